"""Features made elsewhere: NumPy files, Kaldi archives and HTK parameter files."""

import io
import struct
from pathlib import Path

import numpy as np

from hybrid.data.utterance import Signal
from hybrid.errors import HybridError
from hybrid.files import read_bytes, unreadable

HTK_SUFFIXES = frozenset({".htk", ".mfc", ".mfcc", ".plp", ".fbk"})
SUFFIXES = HTK_SUFFIXES | {".npy", ".ark"}
_COMPRESSED, _CHECKSUM = 0o2000, 0o10000
_WAVEFORM, _INTEGER_KINDS = 0, (5, 10)


def read_features(path: Path, offset: int | None = None) -> Signal:
    """Features [T, D]; an HTK waveform file gives samples."""
    try:
        if path.suffix.lower() in HTK_SUFFIXES and offset is None:
            return _htk(read_bytes(path), path)
        if path.suffix.lower() == ".npy":
            values = np.load(path, mmap_mode="r", allow_pickle=False)
        else:
            values = _kaldi(path, offset)
        if values.ndim != 2 or not values.size or values.dtype.kind not in "fiu":
            raise HybridError(
                f"{path} holds {values.dtype} {list(values.shape)}; save numbers as [frames, "
                "features]"
            )
        return Signal(np.array(values, np.float32), 0)
    except HybridError:
        raise
    except OSError as error:
        raise unreadable(path, error) from None
    except Exception as error:  # the libraries' readers signal damage in many ways
        raise HybridError(
            f"{path} is cut off or is not a feature file ({error}); write it again"
        ) from None


def _kaldi(path: Path, offset: int | None) -> np.ndarray:
    # kaldiio's own entry points would run commands and load pickles.
    from kaldiio import matio

    with path.open("rb") as file:
        if offset is None:
            matio.read_token(file)
        else:
            file.seek(offset)
        binary = file.read(2) == b"\0B"
        file.seek(-2, io.SEEK_CUR)
        values = matio.read_matrix_or_vector(file) if binary else matio.read_ascii_mat(file)
        if offset is None and file.read(64).strip():
            raise HybridError(
                f"{path} holds several utterances; name one as {path.name}:OFFSET, as feats.scp "
                "does"
            )
    return values


@np.errstate(all="ignore")  # a damaged scale gives NaN, which the caller reports
def _htk(raw: bytes, path: Path) -> Signal:
    for order in "><":
        count, period, width, kind = struct.unpack(f"{order}iihH", raw[:12])
        if (
            count > 0
            and width > 0
            and len(raw) - 12 - count * width == (2 if kind & _CHECKSUM else 0)
        ):
            break
    else:
        raise HybridError(
            f"{path} is cut off, or is not an HTK file: its size and header disagree; write it "
            "again"
        )
    body = raw[12 : 12 + count * width]
    if kind & 0o77 == _WAVEFORM:
        return Signal(
            np.frombuffer(body, f"{order}i2").astype(np.float32) / 32768, round(1e7 / period)
        )
    if kind & _COMPRESSED:  # four of the rows hold each feature's scale and offset
        scale, shift = np.frombuffer(body[: 4 * width], f"{order}f4").reshape(2, -1)
        values = (
            np.frombuffer(body[4 * width :], f"{order}i2").reshape(count - 4, -1) + shift
        ) / scale
    else:
        values = np.frombuffer(
            body, order + ("i2" if kind & 0o77 in _INTEGER_KINDS else "f4")
        ).reshape(count, -1)
    return Signal(values.astype(np.float32), 0)
