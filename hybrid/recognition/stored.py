"""A recording of any length as raw frames in a temporary file, for searches that go back."""

import numpy as np
import torch
from torch import Tensor

from hybrid.data.audio import Blocks
from hybrid.data.store import Store
from hybrid.data.utterance import Signal, Utterance
from hybrid.features.endpoints import NATS_PER_DB
from hybrid.features.frontend import NORMALISING_FRAMES, FrontEnd
from hybrid.features.stream import FeatureStream
from hybrid.models.model import Model
from hybrid.recognition import recordings
from hybrid.recognition.recordings import Recording
from hybrid.recognition.scoring import scores_within

BLOCK_FRAMES = 6000


class StoredFeatures:
    """Frames count from the recording's start; `recording` has its times but not its values.

    The spans of frames that a method is to treat as `ignored` [n, 2] have no say in normalisation.
    """

    def __init__(self, front_ends: list[FrontEnd], utterance: Utterance) -> None:
        by_name = {front_end.analysis_name: front_end for front_end in front_ends}
        self._stores = {name: Store(one.repeats) for name, one in by_name.items()}
        source = recordings.whole_or_blocks(front_ends[0], utterance)
        if isinstance(source, Signal):
            for name, front_end in by_name.items():
                recording = recordings.analyzed(front_end, utterance, source)
                self._stores[name][0] = recording.values
        else:
            recording = self._recorded(list(by_name.values()), utterance.start, source)
        self.recording = recording._replace(values=torch.zeros(0))
        self.frames = self._stores[front_ends[0].analysis_name].rows(0)

    def features(self, front_end: FrontEnd, start: int, stop: int, ignored: np.ndarray) -> Tensor:
        """[1, T, D]"""
        first = max(start - NORMALISING_FRAMES, 0)
        device = front_end.centre.device
        raw = self._raw(front_end, first, stop + NORMALISING_FRAMES).to(device)
        counted = _counted(ignored - first, len(raw)).to(device)
        lengths = torch.tensor([len(raw)], device=device)
        return front_end.finish(raw[None], lengths, counted[None])[:, start - first : stop - first]

    def scores(
        self, model: Model, start: int, stop: int, ignored: np.ndarray | None, gain_db: float = 0.0
    ) -> Tensor:
        """[rows, E] from row `start` to row `stop`."""
        stride = model.stride
        step, margin = BLOCK_FRAMES // stride, NORMALISING_FRAMES // stride
        table = torch.empty(stop - start, model.emission.count, device=model.device)
        for first in range(start, stop, step):
            last = min(first + step, stop)
            low = max(first - margin, 0)
            raw = self._raw(model.front_end, low * stride, (last + margin) * stride)
            counted = None if ignored is None else _counted(ignored - low * stride, len(raw))
            block, _ = scores_within(model, raw, slice(first - low, last - low), counted, gain_db)
            table[first - start : last - start] = block
        return table

    def decibels(self, front_end: FrontEnd) -> np.ndarray:
        """[T] each frame's level; empty unless the frames are mel bands."""
        starts = range(0, self.frames * front_end.is_mel, BLOCK_FRAMES)
        blocks = (self._raw(front_end, start, start + BLOCK_FRAMES) for start in starts)
        return np.concatenate([[], *(raw.logsumexp(1).numpy() / NATS_PER_DB for raw in blocks)])

    def _raw(self, front_end: FrontEnd, start: int, stop: int) -> Tensor:
        span = start, min(stop, self.frames)
        frames, _ = self._stores[front_end.analysis_name].stack([0], [span])
        return front_end.without_bands_above(frames[0], self.recording.hertz)

    def _recorded(self, front_ends: list[FrontEnd], start: float, source: Blocks) -> Recording:
        streams = [FeatureStream(one, source.rate) for one in front_ends]

        def feed(block: Tensor, is_last: bool) -> None:
            for stream, store in zip(streams, self._stores.values(), strict=True):
                for raw in stream.feed(block, is_last):
                    store.extend(0, raw)

        for block in source.blocks:
            feed(torch.from_numpy(np.ascontiguousarray(block)), is_last=False)
        feed(torch.zeros(0), is_last=True)
        return recordings.heard_by(streams[0], start)


def _counted(ignored: np.ndarray, frames: int) -> Tensor:
    counted = torch.ones(frames, dtype=torch.bool)
    for first, stop in ignored.clip(0).tolist():
        counted[first:stop] = False
    return counted
