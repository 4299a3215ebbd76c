"""Features on disk, so that a corpus need not fit in memory."""

import hashlib
import tempfile
import weakref
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from hybrid.data.utterance import Signal, Utterance
from hybrid.errors import HybridError
from hybrid.features.frontend import FrontEnd
from hybrid.files import replacing
from hybrid.models.recordings import analyze, convert

IN_MEMORY_BYTES = 32 * 2**20


class Store:
    """Matrices by number, in one temporary file. It is read, not mapped, so memory stays flat."""

    def __init__(self) -> None:
        self._file = tempfile.SpooledTemporaryFile(IN_MEMORY_BYTES)  # noqa: SIM115
        self._places: dict[int, tuple[int, tuple[int, ...], np.dtype]] = {}
        weakref.finalize(self, self._file.close)

    def __contains__(self, number: int) -> bool:
        return number in self._places

    def __setitem__(self, number: int, matrix: Tensor) -> None:
        array = np.ascontiguousarray(matrix.numpy(force=True))
        try:
            self._places[number] = self._file.seek(0, 2), array.shape, array.dtype
            self._file.write(array.data)
        except OSError as error:
            raise HybridError(
                f"cannot store features in {tempfile.gettempdir()}: {error.strerror}; set TMPDIR "
                "to a larger disk"
            ) from None

    def __getitem__(self, number: int) -> Tensor:
        return self.stack([number])[0][0]

    def stack(self, numbers: list[int]) -> tuple[Tensor, Tensor]:
        """The matrices, read straight into a batch [B, T, D] of zeros, and their lengths [B]."""
        places, shapes, dtypes = zip(*(self._places[number] for number in numbers), strict=True)
        lengths = [shape[0] for shape in shapes]
        batch = np.zeros((len(numbers), *max(shapes)), dtypes[0])
        for row, place, length in zip(batch, places, lengths, strict=True):
            self._file.seek(place)
            self._file.readinto(row[:length].data)
        return torch.from_numpy(batch), torch.tensor(lengths)


def fingerprint(signal: Signal) -> str:
    """By content, so that a file that is overwritten never gets its old features."""
    return hashlib.sha256(str(signal.rate).encode() + signal.values.tobytes()).hexdigest()[:32]


def raw_frames(
    front_end: FrontEnd, utterance: Utterance, signal: Signal, cache: Path | None
) -> Tensor:
    """The first half of the front end, kept between runs in the folder `cache`."""
    if cache is None or signal.rate == 0:
        return analyze(front_end, [convert(front_end, utterance, signal)])[0].values
    recipe = hashlib.sha256(front_end.settings.model_dump_json().encode()).hexdigest()[:16]
    name = fingerprint(signal)
    path = cache / recipe / name[:2] / f"{name}.npy"
    try:
        return torch.from_numpy(np.load(path, allow_pickle=False))
    except (OSError, ValueError, EOFError):
        raw = analyze(front_end, [convert(front_end, utterance, signal)])[0].values
    with replacing(path) as partial, partial.open("wb") as file:
        np.save(file, raw.numpy())
    return raw
