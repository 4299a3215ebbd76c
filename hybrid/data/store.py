"""Matrices on disk, so that a corpus need not fit in memory."""

import contextlib
import copy
import math
import tempfile
import threading
import weakref
from collections.abc import Sequence
from typing import IO, NamedTuple

import numpy as np
import torch
from torch import Tensor

from hybrid.errors import HybridError

IN_MEMORY_BYTES = 32 * 2**20


class NoRoom(HybridError):
    """The disk is at fault, and not the recording that was being stored."""


class _Place(NamedTuple):
    offset: int
    shape: tuple[int, ...]
    dtype: np.dtype
    first: int = 0  # the row, of those at the offset, with which it begins


class Store:
    """Arrays by number, in one temporary file. It is read, not mapped, so memory stays flat.

    Where each row comes `repeats` times in a row, it is kept once.
    """

    def __init__(self, repeats: int = 1) -> None:
        self._repeats = repeats
        self._file = tempfile.SpooledTemporaryFile(IN_MEMORY_BYTES)  # noqa: SIM115
        self._places: dict[int, _Place] = {}
        self._lock = threading.Lock()
        self._whole: Store | None = None
        weakref.finalize(self, _discard, self._file)

    def __contains__(self, number: int) -> bool:
        return number in self._places

    def __setitem__(self, number: int, matrix: Tensor | np.ndarray) -> None:
        array = matrix.numpy(force=True) if isinstance(matrix, Tensor) else matrix
        try:
            with self._lock:
                self._places[number] = _Place(self._file.seek(0, 2), array.shape, array.dtype)
                self._file.write(array[:: self._repeats].tobytes())
                self._file.flush()
        except OSError as error:
            raise NoRoom(
                f"cannot store features in {tempfile.gettempdir()}: {error.strerror}; set TMPDIR "
                "to a larger disk"
            ) from None

    def extend(self, number: int, rows: Tensor | np.ndarray) -> None:
        """Add rows to the array that was stored last, or begin a new one."""
        earlier = self._places.get(number)
        self[number] = rows
        if earlier:
            self._places[number] = earlier._replace(
                shape=(earlier.shape[0] + len(rows), *rows.shape[1:])
            )

    def rows(self, number: int) -> int:
        return self._places[number].shape[0]

    def __getitem__(self, number: int) -> Tensor:
        return self.stack([number])[0][0]

    def renumber(self, new_numbers: dict[int, int]) -> None:
        """Those that are not named are forgotten."""
        self._places = {new: self._places[old] for old, new in new_numbers.items() if old in self}

    def of_spans(self, spans: Sequence[tuple[int, int, int]]) -> "Store":
        """A view whose array n is the rows that spans[n] gives as number, start and stop."""
        view = copy.copy(self)
        view._whole, view._places = self, {}  # the file closes with the store that made it
        for new, (number, start, stop) in enumerate(spans):
            if place := self._places.get(number):
                shape = stop - start, *place.shape[1:]
                view._places[new] = place._replace(shape=shape, first=place.first + start)
        return view

    def stack(
        self, numbers: Sequence[int], spans: Sequence[Sequence[int]] | None = None, width: int = 0
    ) -> tuple[Tensor, Tensor]:
        """The arrays, or a span of rows from each, as a batch [B, T, ...] with its lengths [B].

        T is at least `width`.
        """
        places = [self._places[number] for number in numbers]
        spans = [(0, place.shape[0]) for place in places] if spans is None else spans
        lengths = [stop - start for start, stop in spans]
        shape, dtype = places[0].shape, places[0].dtype
        batch = np.zeros((len(numbers), max(width, *lengths), *shape[1:]), dtype)
        for row, place, (start, stop) in zip(batch, places, spans, strict=True):
            self._read(place, place.first + start, row[: stop - start])
        return torch.from_numpy(batch), torch.tensor(lengths)

    def _read(self, place: _Place, start: int, rows: np.ndarray) -> None:
        first, skipped = divmod(start, self._repeats)
        count = -(-(skipped + len(rows)) // self._repeats)
        kept = rows if self._repeats == 1 else np.empty((count, *rows.shape[1:]), rows.dtype)
        with self._lock:
            self._file.seek(place.offset + first * math.prod(rows.shape[1:]) * rows.itemsize)
            self._file.readinto(kept.data)
        if kept is not rows:
            np.take(kept, (skipped + np.arange(len(rows))) // self._repeats, 0, rows, "clip")


def _discard(file: IO[bytes]) -> None:
    with contextlib.suppress(OSError):  # closing tries again to write what a full disk refused
        file.close()
