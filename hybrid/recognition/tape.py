"""A recording of any length as raw frames in a temporary file, scored a stretch at a time."""

import itertools
from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from hybrid.data.audio import Stream
from hybrid.data.signals import open_signal
from hybrid.data.store import Store
from hybrid.data.utterance import Signal, Utterance
from hybrid.features.endpoints import NATS_PER_DB
from hybrid.features.frontend import REACH_FRAMES, SILENT_SPAN, FrontEnd
from hybrid.models.model import Model
from hybrid.recognition.decoder import score_table
from hybrid.recognition.recordings import analyze, convert, reach_of
from hybrid.recognition.silence import digital_silence, silenced

LONG_SECONDS = 45  # a longer recording is never held whole
NORMALISING_FRAMES = 2 * REACH_FRAMES  # on each side, that a frame's features depend on
CONTEXT_FRAMES = 120  # likewise for its scores
BLOCK_FRAMES = 6000


def short_or_stream(utterance: Utterance) -> Signal | Stream:
    """A short recording whole, and a long one a block at a time."""
    source = open_signal(utterance)
    if isinstance(source, Signal):
        if not source.rate or len(source.values) <= LONG_SECONDS * source.rate:
            return source
        step = LONG_SECONDS * source.rate
        source = Stream(
            source.rate, iter(np.split(source.values, range(step, len(source.values), step)))
        )
    head, count = [], 0
    for block in source.blocks:
        head.append(block)
        if (count := count + len(block)) > LONG_SECONDS * source.rate:
            return Stream(source.rate, itertools.chain([np.concatenate(head)], source.blocks))
    return Signal(np.concatenate(head), source.rate)


class Tape:
    """Frames count from the recording's start; `recording` has its times but not its values."""

    def __init__(
        self, front_ends: list[FrontEnd], utterance: Utterance, source: Signal | Stream
    ) -> None:
        by_name = {front_end.analysis_name: front_end for front_end in front_ends}
        self._stores = {name: Store(one.repeats) for name, one in by_name.items()}
        main = front_ends[0]
        if isinstance(source, Stream) and (
            main.settings.endpoints or main.settings.kind == "given"
        ):
            source = Signal(np.concatenate(list(source.blocks)), source.rate)
        if isinstance(source, Signal):
            for name, front_end in by_name.items():
                self.recording = analyze(front_end, [convert(front_end, utterance, source)])[0]
                self._stores[name][0] = self.recording.values
        else:
            self._record(by_name, utterance, source)
        self.recording = self.recording._replace(values=torch.zeros(0))
        self.frames = self._stores[main.analysis_name].rows(0)

    def raw(self, front_end: FrontEnd, start: int, stop: int) -> Tensor:
        """[1, T, R] on the front end's device."""
        frames, _ = self._stores[front_end.analysis_name].stack([0], [(start, stop)])
        return front_end.without_bands_above(frames, self.recording.hertz).to(
            front_end.centre.device
        )

    def features(
        self,
        front_end: FrontEnd,
        start: int,
        stop: int,
        ignored: np.ndarray | None = None,
        gain_db: float = 0.0,
    ) -> Tensor:
        """[1, T, D]. The spans `ignored` [n, 2] have no say in normalisation."""
        first, last = (
            max(start - NORMALISING_FRAMES, 0),
            min(stop + NORMALISING_FRAMES, self.frames),
        )
        raw, counted = self.raw(front_end, first, last), None
        if ignored is not None:
            counted = torch.ones(raw.shape[:2], dtype=torch.bool, device=raw.device)
            for low, high in (ignored - first).clip(0).tolist():
                counted[0, low:high] = False
        lengths = torch.tensor([last - first], device=raw.device)
        frames = front_end.normalize(raw, lengths, counted)
        frames = frames + gain_db * NATS_PER_DB if gain_db else frames
        return front_end.derive(frames, lengths)[:, start - first : stop - first]

    def scores(
        self,
        model: Model,
        start: int,
        stop: int,
        ignored: np.ndarray | None = None,
        gain_db: float = 0.0,
    ) -> Tensor:
        """[rows, E] from row `start` to row `stop`."""
        stride = model.emission.stride
        table = torch.empty(stop - start, model.emission.count, device=model.device)
        for first in range(start, stop, BLOCK_FRAMES // stride):
            last = min(first + BLOCK_FRAMES // stride, stop)
            low = max(first - CONTEXT_FRAMES // stride, 0)
            high = min(last * stride + CONTEXT_FRAMES, self.frames)
            frames = self.features(model.front_end, low * stride, high, ignored, gain_db)
            block = score_table(model, frames, torch.tensor([frames.shape[1]], device=model.device))
            raw = self.raw(model.front_end, low * stride, high)
            block = silenced(model, block, digital_silence(model, raw))
            table[first - start : last - start] = block[0, first - low : last - low]
        return table

    def decibels(self, front_end: FrontEnd, start: int, stop: int) -> np.ndarray | None:
        """[T] each frame's level, if the frames are mel bands."""
        if not front_end.is_mel:
            return None
        return (self.raw(front_end, start, stop)[0].logsumexp(1) / NATS_PER_DB).numpy(force=True)

    def _record(
        self, front_ends: dict[str, FrontEnd], utterance: Utterance, stream: Stream
    ) -> None:
        main, samples, reaches = next(iter(front_ends.values())), 0, []
        head = next(stream.blocks)
        self.recording = convert(main, utterance, Signal(head, stream.rate))

        def blocks() -> Iterator[Tensor]:
            nonlocal samples
            for block in itertools.chain([head], stream.blocks):
                samples += len(block)
                if np.ptp(block) >= SILENT_SPAN:
                    reaches.append(reach_of(main, Signal(block, stream.rate)))
                yield torch.from_numpy(np.ascontiguousarray(block)).to(main.centre.device)

        copies = itertools.tee(main.resample_blocks(blocks(), stream.rate), len(front_ends))
        analyses = (
            one.analyze_blocks(own) for one, own in zip(front_ends.values(), copies, strict=True)
        )
        for parts in itertools.zip_longest(*analyses):
            for store, raw in zip(self._stores.values(), parts, strict=True):
                if raw is not None:
                    store.extend(0, raw)
        self.recording = self.recording._replace(
            end=utterance.start + samples / stream.rate,
            silent=not reaches,
            hertz=float(np.median(reaches or [stream.rate / 2])),
        )
