"""Which pieces of which utterances a network trains on, in an order that any update can find."""

import itertools
import math
from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np

LONGEST_WHOLE = 1.5  # in pieces: an utterance up to this long is not cut


class Group(NamedTuple):
    """B pieces of like length."""

    numbers: list[int]
    spans: np.ndarray  # [B, 2] the first frame, and the one after the last
    whole: np.ndarray  # [B] whether the piece is its entire utterance


class Pieces:
    """Every epoch cuts the long utterances at other places, and takes all pieces in a new order."""

    def __init__(self, frames: Mapping[int, int], length: float, seed: int) -> None:
        totals = np.array(list(frames.values()))
        counts = np.where(totals <= LONGEST_WHOLE * length, 1, np.ceil(totals / length)).astype(int)
        self._numbers = np.repeat(list(frames), counts)
        self._totals = np.repeat(totals, counts)
        self._counts = np.repeat(counts, counts)
        self._seed = seed
        self._ranks = np.arange(counts.sum()) - np.repeat(counts.cumsum() - counts, counts)
        self._lengths = np.where(self._counts == 1, self._totals, min(length, 2**30)).astype(int)

    def groups(self, frames_wanted: int, sorted_together: int, first: int) -> Iterator[Group]:
        """Endless groups from the `first` on. A few at a time are sorted, which saves padding."""
        pool_size = sorted_together * max(1, round(frames_wanted / self._lengths.mean()))
        first_pool, skipped = divmod(first, sorted_together)
        stream = self._stream(first_pool * pool_size)
        for number in itertools.count(first_pool):
            draw = np.random.default_rng([self._seed, 1, number])
            pool = np.fromiter(itertools.islice(stream, pool_size), int)
            pool = pool[self._lengths[pool].argsort(kind="stable")]
            lengths, totals, counts = self._lengths[pool], self._totals[pool], self._counts[pool]
            places = (self._ranks[pool] + draw.uniform(-0.5, 0.5, len(pool))) / (counts - 1).clip(1)
            starts = (places.clip(0, 1) * (totals - lengths)).astype(int)
            spans = np.column_stack([starts, starts + lengths])
            parts = self._even_parts(lengths, sorted_together)
            for part in draw.permutation(sorted_together)[skipped:]:
                own = parts[part]
                yield Group(self._numbers[pool[own]].tolist(), spans[own], counts[own] == 1)
            skipped = 0

    def _stream(self, position: int) -> Iterator[int]:
        first_epoch, skipped = divmod(position, len(self._numbers))
        for epoch in itertools.count(first_epoch):
            order = np.random.default_rng([self._seed, 0, epoch]).permutation(len(self._numbers))
            yield from order[skipped:].tolist()
            skipped = 0

    @staticmethod
    def _even_parts(lengths: np.ndarray, count: int) -> list[slice]:
        """Cut ascending lengths into parts with about as many frames each, and none empty."""
        cuts = [0]
        sums = lengths.cumsum()
        for part in range(1, count):
            cut = int(sums.searchsorted(math.ceil(sums[-1] * part / count), "right"))
            cuts.append(min(max(cut, cuts[-1] + 1), len(lengths) - count + part))
        return list(map(slice, cuts, [*cuts[1:], len(lengths)]))
