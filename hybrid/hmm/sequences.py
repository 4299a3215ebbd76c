"""The caller's sequences, checked, and laid out so that search takes them in batches."""

import itertools
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from hybrid.errors import HybridError

# A batch's longest sequence is at most this many times its shortest, which bounds the padding.
LENGTH_RATIO = 1.25
FEW_FRAMES = 2048  # so much padding costs less than another batch


class Batch(NamedTuple):
    rows: slice  # of the padded frames
    lengths: np.ndarray


class Sequences:
    """`frames` [N, D] are all the sequences end to end, and `lengths` cut them.

    Searches work on M padded rows, in which each batch is one block.
    """

    def __init__(self, X: Any, lengths: Any = None) -> None:
        self._is_list = _is_list(X)
        self._is_stacked = getattr(X, "ndim", 0) == 3
        parts = [_numbers(part) for part in (X if self._is_list else [X])]
        parts = [one for part in parts for one in (part if part.ndim == 3 else [part])]
        parts = [part[:, None] if part.ndim == 1 else part for part in parts]
        for number, part in enumerate(parts or [np.zeros(0)]):
            if part.ndim != 2 or not part.size or part.shape[1] != parts[0].shape[1]:
                raise HybridError(
                    f"sequence {number} must be [frames, features], not empty and as wide as the "
                    f"first; got {list(part.shape)}"
                )
        self.frames = parts[0] if len(parts) == 1 else np.concatenate(parts)
        self.lengths = _lengths(lengths, [len(part) for part in parts])
        self.starts = self.lengths.cumsum() - self.lengths
        self.refuse(~np.isfinite(self.frames).all(1), "holds NaN or inf; fill or cut those frames")
        self._lay_out()

    def refuse(self, is_bad: np.ndarray, reason: str) -> None:
        """Name the first sequence with a frame that `is_bad` [N] marks."""
        if is_bad.any():
            number = self.starts.searchsorted(is_bad.argmax(), "right") - 1
            raise HybridError(f"sequence {number} {reason}")

    def padded(self, values: np.ndarray) -> np.ndarray:
        """[N, ...] to [M, ...]. Padding repeats a sequence's last frame."""
        return values if self._sources is None else values[self._sources]

    def unpadded(self, rows: Tensor) -> np.ndarray:
        values = rows.numpy(force=True)
        return values if self._sources is None else values[self._is_frame][self._order]

    def weights_of(self, states: np.ndarray, count: int) -> np.ndarray:
        """[M, count] as an occupancy: 1 for each frame's state [N], and 0 in the padding."""
        weights = np.eye(count)[self.padded(states)]
        return weights if self._sources is None else weights * self._is_frame[:, None]

    def tables(self, rows: Tensor) -> Iterator[tuple[Tensor, np.ndarray]]:
        """For each batch, its part of rows [M, K] as [B, T, K], and its lengths."""
        for batch in self.batches:
            yield rows[batch.rows].view(len(batch.lengths), -1, rows.shape[1]), batch.lengths

    def shaped_as_given(self, values: np.ndarray) -> Any:
        """Values [N, ...] as a list, a stack or one array, whichever the sequences came as."""
        if self._is_list:
            return np.split(values, self.starts[1:])
        return (
            values.reshape(len(self.lengths), -1, *values.shape[1:]) if self._is_stacked else values
        )

    def flattened(self, values: Any) -> np.ndarray:
        """[N] from a value for each frame, in any of the shapes that sequences come in."""
        return np.concatenate(
            [_numbers(one).ravel() for one in (values if _is_list(values) else [values])]
        )

    def _lay_out(self) -> None:
        self._sources: np.ndarray | None = None
        if self.lengths.min() == self.lengths.max():
            self.batches = [Batch(slice(0, len(self.frames)), self.lengths)]
            return
        by_length = self.lengths.argsort(kind="stable")
        self.batches = []
        sources = []
        real = []
        at = 0
        for first, stop in itertools.pairwise(_cuts(self.lengths[by_length])):
            numbers = by_length[first:stop]
            lengths = self.lengths[numbers]
            steps = np.arange(lengths[-1])
            sources.append(self.starts[numbers, None] + np.minimum(steps, lengths[:, None] - 1))
            real.append(steps < lengths[:, None])
            self.batches.append(Batch(slice(at, at + real[-1].size), lengths))
            at += real[-1].size
        self._sources = np.concatenate(sources, None)
        self._is_frame = np.concatenate(real, None)
        self._order = np.empty(len(self.frames), np.int64)
        self._order[self._sources[self._is_frame]] = np.arange(len(self.frames))


def joined(parts: list[Tensor]) -> Tensor:
    """Each batch's results [B, T, ...] as rows [M, ...]."""
    return (
        parts[0].flatten(0, 1)
        if len(parts) == 1
        else torch.cat([one.flatten(0, 1) for one in parts])
    )


def _cuts(ascending: np.ndarray) -> list[int]:
    cuts = [0]
    while (first := cuts[-1]) < len(ascending):
        alike = int(ascending.searchsorted(LENGTH_RATIO * ascending[first], "right"))
        rest = ascending[first : first + FEW_FRAMES]
        few = int((rest * np.arange(1, len(rest) + 1)).searchsorted(FEW_FRAMES, "right"))
        cuts.append(max(alike, first + few))
    return cuts


def _is_list(X: Any) -> bool:
    """A list of sequences, as against one sequence written as nested lists."""
    if not isinstance(X, list | tuple) or not X:
        return False
    if not isinstance(X[0], list | tuple):
        return getattr(X[0], "ndim", 0) > 0
    is_ragged = len({len(one) if hasattr(one, "__len__") else 0 for one in X}) > 1
    return is_ragged or np.ndim(X[0][:1]) == 2


def _numbers(values: Any) -> np.ndarray:
    """As int64 or float64."""
    if np.ma.is_masked(values):
        raise HybridError("the array has masked values; fill them, or cut the sequence at them")
    if isinstance(values, Tensor):
        values = (values.double() if values.is_floating_point() else values).numpy(force=True)
    try:
        if hasattr(values, "to_numpy") and np.asarray(values).dtype == object:
            values = values.to_numpy(float, na_value=np.nan)  # pandas' nullable columns
        array = np.asarray(values)
        if array.dtype.kind not in "biufO":
            raise ValueError(f"it holds {array.dtype}")
        return np.array(array, np.int64 if array.dtype.kind in "biu" else float, order="C")
    except (ValueError, TypeError) as error:
        raise HybridError(f"sequences must be arrays of real numbers: {error}") from None


def _lengths(given: Any, own: list[int]) -> np.ndarray:
    if given is None:
        return np.array(own)
    lengths = _numbers(given).ravel()
    is_whole = (lengths >= 1).all() and (lengths == lengths.round()).all()
    if len(own) != 1 or not is_whole or lengths.sum() != own[0]:
        raise HybridError(
            f"lengths must be positive integers that cut one array, and sum to its {own[0]} frames"
        )
    return lengths.astype(np.int64)
