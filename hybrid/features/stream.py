"""Samples to raw frames, a block at a time."""

import collections
import statistics

import numpy as np
from torch import Tensor

from hybrid.features.frontend import SILENT_SPAN, FrontEnd

JUDGED_BLOCKS = 61  # the latest that have sound tell how high it reaches


class FeatureStream:
    """The first half of a front end, with the state of one recording."""

    def __init__(self, front_end: FrontEnd, rate: int, is_live: bool = False) -> None:
        self.front_end = front_end
        self.rate = rate
        self.samples = 0
        self._resampling = front_end.resampling_windows(rate)
        self._analysis = front_end.analysis_windows(is_live)
        self._reaches: collections.deque[float] = collections.deque(maxlen=JUDGED_BLOCKS)

    @property
    def is_silent(self) -> bool:
        return not self._reaches

    @property
    def hertz(self) -> float:
        return statistics.median_high(self._reaches or [self.rate / 2])

    def feed(self, block: Tensor, is_last: bool) -> list[Tensor]:
        """Samples [N] on the CPU to pieces of frames [T, R]."""
        self.samples += len(block)
        if len(block) and np.ptp(block.numpy()) >= SILENT_SPAN:
            self._reaches.append(self.front_end.reach_of(block.numpy(), self.rate))
        resampled = self._resampling.feed([block.to(self.front_end.centre.device)], is_last)
        return [raw for raw in self._analysis.feed(resampled, is_last) if len(raw)]
