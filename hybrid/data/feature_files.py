"""Features made elsewhere: NumPy files, Kaldi archives and HTK parameter files."""

import contextlib
import struct
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO

import numpy as np

from hybrid.data import kaldi_archives
from hybrid.data.utterance import Signal
from hybrid.errors import HybridError
from hybrid.files import read_bytes, unreadable

HTK_SUFFIXES = frozenset({".htk", ".mfc", ".mfcc", ".plp", ".fbk"})
SUFFIXES = HTK_SUFFIXES | {".npy", ".ark"}
_COMPRESSED = 0o2000
_CHECKSUM = 0o10000
_BASE_KIND = 0o77
_WAVEFORM = 0
_INTEGER_REFLECTIONS = 5
_DISCRETE = 10
_HTK_SECOND = 10**7


def read_entry(path: Path, offset: int | None = None) -> Signal | bytes:
    """Features [T, D]. An HTK waveform gives samples, and audio in an archive gives its bytes."""
    with _clear_errors(path):
        if path.suffix.lower() in HTK_SUFFIXES and offset is None:
            return _htk(read_bytes(path), path)
        if path.suffix.lower() == ".npy":
            return _features(np.load(path, mmap_mode="r", allow_pickle=False), path)
        with path.open("rb") as file:
            return archive_entry(file, path, offset)


def archive_entry(file: BinaryIO, path: Path, offset: int | None) -> Signal | bytes:
    """Without an offset, the archive must hold one entry, with or without its key."""
    with _clear_errors(path):
        has_key = offset is None and not file.read(16).lstrip().startswith((b"\0B", b"["))
        file.seek(offset or 0)
        if has_key:
            kaldi_archives.skip_key(file)
        entry = kaldi_archives.read_entry(file)
        if offset is None and file.read(64).strip():
            raise HybridError(
                f"{path} holds several utterances; name one as {path.name}:OFFSET, as feats.scp "
                "does"
            )
        return entry if isinstance(entry, bytes) else _features(entry, path)


@contextlib.contextmanager
def _clear_errors(path: Path) -> Iterator[None]:
    try:
        yield
    except HybridError:
        raise
    except OSError as error:
        raise unreadable(path, error) from None
    except Exception as error:  # NumPy's reader signals damage in many ways
        raise HybridError(
            f"{path} is cut off or is not a feature file ({error}); write it again"
        ) from None


@np.errstate(all="ignore")  # what overflows becomes infinite, which the caller reports
def _features(values: np.ndarray, path: Path) -> Signal:
    if values.ndim != 2 or not values.size or values.dtype.kind not in "fiu":
        raise HybridError(
            f"{path} holds {values.dtype} {list(values.shape)}; save numbers as [frames, features]"
        )
    return Signal(np.array(values, np.float32), 0)


@np.errstate(all="ignore")
def _htk(raw: bytes, path: Path) -> Signal:
    for order in "><":
        count, period, width, kind = struct.unpack(f"{order}iihH", raw[:12])
        spare = len(raw) - 12 - count * width
        if min(count, period, width) > 0 and spare == (2 if kind & _CHECKSUM else 0):
            break
    else:
        raise HybridError(
            f"{path} is cut off, or is not an HTK file: its size and header disagree; write it "
            "again"
        )
    body = raw[12 : 12 + count * width]
    base = kind & _BASE_KIND
    if base == _WAVEFORM:
        samples = np.frombuffer(body, f"{order}i2").astype(np.float32) / 32768
        return Signal(samples, max(round(_HTK_SECOND / period), 1))
    if kind & _COMPRESSED:  # four of the rows hold each feature's scale and offset
        scale, shift = np.frombuffer(body[: 4 * width], f"{order}f4").reshape(2, -1)
        codes = np.frombuffer(body[4 * width :], f"{order}i2").reshape(count - 4, -1)
        values = (codes + shift) / scale
    elif base in (_INTEGER_REFLECTIONS, _DISCRETE):
        codes = np.frombuffer(body, f"{order}i2").reshape(count, -1)
        values = codes / 32767 if base == _INTEGER_REFLECTIONS else codes
    else:
        values = np.frombuffer(body, f"{order}f4").reshape(count, -1)
    return Signal(values.astype(np.float32), 0, period / _HTK_SECOND)
