"""An utterance through the first half of a front end."""

import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from hybrid.data.audio import Blocks
from hybrid.data.signals import open_signal
from hybrid.data.utterance import Signal, Utterance
from hybrid.decoding.confidence import Clock
from hybrid.errors import HybridError, TooShort
from hybrid.features.cache import FeatureCache
from hybrid.features.frontend import SILENT_SPAN, FrontEnd
from hybrid.features.stream import FeatureStream
from hybrid.models.model import Model
from hybrid.progress import log, some_of

LONG_SECONDS = 45  # a longer recording is never held whole
NARROW_SHARE = 0.7  # of the band that a model was trained on
SHORT_SECONDS = 3
PAUSE_FRAMES, PAUSE_LEVEL = 21, 4e-3  # the level is a share of the highest sample
# An end is in speech if one of its frames comes this near to the loudest one.
END_FRAMES, END_DB = 10, 30


class Recording(NamedTuple):
    """Times are seconds in the original file; frame t begins at `first_frame + t * hop`."""

    values: Tensor  # samples [N] at the model's rate; after analysis, raw frames [T, R] on the CPU
    first_frame: float
    hop: float
    start: float
    end: float
    silent: bool
    hertz: float = math.inf  # how high its sound reaches

    def clock(self, stride: int) -> Clock:
        return Clock(self.first_frame, self.hop * stride, self.end, self.start)


def analyze(
    front_end: FrontEnd, recordings: Sequence[Recording], cache: FeatureCache | None = None
) -> list[Recording]:
    if front_end.settings.kind == "given" or not recordings:
        return list(recordings)
    samples = [recording.values for recording in recordings]
    frames = cache.analyze_each(front_end, samples) if cache else front_end.analyze_each(samples)
    return [
        recording._replace(values=front_end.without_bands_above(raw, recording.hertz))
        for recording, raw in zip(recordings, frames, strict=True)
    ]


def with_pauses(front_end: FrontEnd, recording: Recording) -> Recording:
    """A short one, before analysis, with faint noise at each end that has no pause.

    Its times stay true. A longer one has little to gain, and a long noise would seem an event.
    """
    samples, hop = recording.values, front_end.hop
    if not front_end.is_mel or not hop <= len(samples) <= SHORT_SECONDS * front_end.rate:
        return recording
    power = samples.unfold(0, hop, hop).var(1)
    is_loud = power > power.max() * 10 ** (-END_DB / 10)
    before, after = (
        PAUSE_FRAMES * bool(end.any()) for end in (is_loud[:END_FRAMES], is_loud[-END_FRAMES:])
    )
    noise = torch.randn(PAUSE_FRAMES * hop, generator=torch.Generator().manual_seed(0))
    pause = noise.to(samples) * PAUSE_LEVEL * samples.abs().max()
    return recording._replace(
        values=torch.cat([pause[: before * hop], samples, pause[: after * hop]]),
        first_frame=recording.first_frame - before * recording.hop,
    )


def whole_or_blocks(front_end: FrontEnd, utterance: Utterance) -> Signal | Blocks:
    """A long recording a block at a time, unless the front end must have all of it."""
    source = open_signal(utterance)
    can_stream = not front_end.settings.endpoints and front_end.settings.kind != "given"
    if isinstance(source, Signal):
        if not (source.rate and is_long(source) and can_stream):
            return source
        step = LONG_SECONDS * source.rate
        cuts = range(step, len(source.values), step)
        return Blocks(source.rate, iter(np.split(source.values, cuts)))
    head = []
    for block in source.blocks:
        head.append(block)
        if can_stream and sum(map(len, head)) > LONG_SECONDS * source.rate:
            return Blocks(source.rate, itertools.chain(head, source.blocks))
    return Signal(np.concatenate(head), source.rate)


def is_long(signal: Signal, seconds: float = LONG_SECONDS) -> bool:
    return bool(signal.rate) and len(signal.values) > seconds * signal.rate


def analyzed(
    front_end: FrontEnd, utterance: Utterance, signal: Signal, cache: FeatureCache | None = None
) -> Recording:
    return analyze(front_end, [convert(front_end, utterance, signal)], cache)[0]


def heard_by(stream: FeatureStream, start: float) -> Recording:
    """The times of what has been fed to it, which began `start` seconds into its file."""
    front_end = stream.front_end
    hop = front_end.hop / front_end.rate
    end = start + stream.samples / stream.rate
    first_frame = first_frame_of(front_end, start)
    return Recording(torch.zeros(0), first_frame, hop, start, end, stream.is_silent, stream.hertz)


def first_frame_of(front_end: FrontEnd, start: float) -> float:
    """A frame stands for the middle of its window."""
    return start + max(front_end.window - front_end.hop, 0) / front_end.rate / 2


def is_too_narrow(model: Model, recording: Recording) -> bool:
    """Never with proposals: they give most of the words, and Whisper knows such sound."""
    if model.front_end.settings.mask_missing or model.takes_proposals or recording.silent:
        return False
    return recording.hertz < NARROW_SHARE * _trained_hertz(model)


def warn_of_narrow_band(model: Model, labels: list[str]) -> None:
    if labels:
        log.warning(
            f"{some_of(labels, 5)}: the sound is narrow-band, as from a telephone, while the model "
            f"learned from sound up to {_trained_hertz(model):.0f} Hz, so expect more errors; use "
            "a wider recording, or a model trained for this band"
        )


def _trained_hertz(model: Model) -> float:
    return min(float(model.tables.get("hertz", torch.inf)), model.front_end.rate / 2)


def convert(front_end: FrontEnd, utterance: Utterance, signal: Signal) -> Recording:
    """Check that the model can take the signal, and bring it to the model's rate."""
    settings, start = front_end.settings, utterance.start
    hop = signal.period or settings.hop_ms / 1000
    values = torch.from_numpy(signal.values)
    if (settings.kind == "given") != (signal.rate == 0):
        has, wants = ("audio", "features") if signal.rate else ("features", "audio")
        raise HybridError(
            f"{utterance.label} holds {has}, but the model takes {wants}; use one kind throughout"
        )
    if signal.rate == 0:
        if values.shape[1] != front_end.raw_size:
            raise HybridError(
                f"{utterance.label} has {values.shape[1]} features a frame; the model needs "
                f"{front_end.raw_size}"
            )
        if not len(values):
            raise TooShort(f"{utterance.label} is too short: it has no frames")
        return Recording(values, start, hop, start, start + len(values) * hop, False)
    seconds = len(values) / signal.rate
    if seconds * front_end.rate < front_end.window + 1:
        raise TooShort(
            f"{utterance.label} is too short: {1000 * seconds:.0f} ms, less than one "
            f"{settings.window_ms:g} ms frame; use a longer recording"
        )
    samples = front_end.resample(values.to(front_end.centre.device), signal.rate)
    cut = 0.0
    if settings.endpoints:
        samples, cut = front_end.trim(samples)
    hop = front_end.hop / front_end.rate
    first_frame = first_frame_of(front_end, start + cut)
    silent = bool(np.ptp(signal.values) < SILENT_SPAN)
    hertz = front_end.reach_of(signal.values, signal.rate)
    return Recording(samples, first_frame, hop, start, start + seconds, silent, hertz)
