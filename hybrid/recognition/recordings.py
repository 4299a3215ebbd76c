"""An utterance through the first half of a front end."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from hybrid.data.utterance import Signal, Utterance
from hybrid.errors import HybridError
from hybrid.features.bandwidth import bandwidth
from hybrid.features.cache import FeatureCache
from hybrid.features.frontend import SILENT_SPAN, FrontEnd
from hybrid.recognition.confidence import Clock

TELEPHONE_RATE = 8000
SHORT_SECONDS = 3
PAUSE_FRAMES, PAUSE_LEVEL = 21, 4e-3  # the level is a share of the highest sample
# An end is in speech if one of its frames comes this near to the loudest one.
END_FRAMES, END_DB = 10, 30


class TooShort(HybridError):
    """Training skips such a recording, where other bad files stop it."""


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


def reach_of(front_end: FrontEnd, signal: Signal) -> float:
    """How high its sound reaches, in hertz. Only a model of more than a telephone's band cares."""
    is_wide = min(front_end.rate, signal.rate) > TELEPHONE_RATE
    return bandwidth(signal.values, signal.rate) if is_wide else signal.rate / 2


def convert(front_end: FrontEnd, utterance: Utterance, signal: Signal) -> Recording:
    """Check that the model can take the signal, and bring it to the model's rate."""
    settings, start = front_end.settings, utterance.start
    hop, values = signal.period or settings.hop_ms / 1000, torch.from_numpy(signal.values)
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
    samples, cut = front_end.resample(values.to(front_end.centre.device), signal.rate), 0.0
    if settings.endpoints:
        samples, cut = front_end.trim(samples)
    hop = front_end.hop / front_end.rate
    first_frame = start + cut + max(front_end.window / front_end.rate - hop, 0) / 2
    silent = bool(np.ptp(signal.values) < SILENT_SPAN)
    hertz = reach_of(front_end, signal)
    return Recording(samples, first_frame, hop, start, start + seconds, silent, hertz)
