"""The front end, in two halves: `analyze` is costly and cached, and `finish` is cheap.

Augmentation works between the two, and a GMM's cepstra and a network's bands share the first.
"""

import functools
import math
from collections.abc import Sequence

import torch
import torchaudio
from torch import Tensor, nn
from torch.nn import functional

from hybrid.features import analysis
from hybrid.features.endpoints import NATS_PER_DB, speech_span
from hybrid.settings import Features
from hybrid.tensors import inside, take, windows

# Long recordings are normalised by the frames this near, since speakers and levels change.
REACH_FRAMES = 700
SPEECH_DB = 30
USUAL_LEVEL = -6.5  # a band's log power below the loudest frame's, in speech
CHUNK_FRAMES = 1000


def resolve_features(
    features: Features, emission: str, rates: Sequence[int], whole_words: bool = True
) -> Features:
    """Fill in the automatic settings. No `rates` means that the corpus holds features."""
    kind = features.kind if rates else "given"
    if kind == "auto":
        kind = "fbank" if emission == "mlp" else "mfcc"
    rate = features.sample_rate or max(8000, min([16000, *rates]))
    normalize = "mean" if kind in ("mfcc", "fbank") else "none"
    deltas = 2 if kind == "mfcc" else 0
    return features.model_copy(
        update={
            "kind": kind,
            "sample_rate": rate,
            "bands": features.bands or (24 if rate < 12000 else 32),
            # Phones need the weak bands; single words gain more from hiding the noise floor.
            "range_db": features.range_db or (60.0 if whole_words else 80.0),
            "deltas": deltas if features.deltas is None else features.deltas,
            "normalize": normalize if features.normalize == "auto" else features.normalize,
        }
    )


@functools.lru_cache(maxsize=8)
def _resampler(source: int, target: int) -> nn.Module:
    # The filter bank grows with source x target / gcd², so an odd rate is rounded, by under 0.3%.
    if math.gcd(source, target) < 20:
        source, target = round(source / 40), round(target / 40)
    return torchaudio.transforms.Resample(source, target, lowpass_filter_width=32)


class FrontEnd(nn.Module):
    """`settings` must be resolved; `raw_size` is the width of what `analyze` returns."""

    typical: Tensor  # [R] the training set's mean frame of speech
    rotation: Tensor
    centre: Tensor

    def __init__(self, settings: Features, raw_size: int) -> None:
        super().__init__()
        self.settings, self.raw_size = settings, raw_size
        self.rate = settings.sample_rate or 0
        self.window = round(self.rate * settings.window_ms / 1000)
        self.hop = round(self.rate * settings.hop_ms / 1000)
        self.is_mel = settings.kind in ("mfcc", "fbank")
        static = settings.coefficients if settings.kind == "mfcc" else raw_size
        self.size = static * (1 + (settings.deltas or 0))
        whitened = self.size if settings.whiten else 0
        self.register_buffer("typical", torch.zeros(raw_size))
        self.register_buffer("rotation", torch.eye(whitened))
        self.register_buffer("centre", torch.zeros(whitened))

    def with_settings(self, settings: Features) -> "FrontEnd":
        """Another way to finish the same raw frames, not yet whitened."""
        other = FrontEnd(settings, self.raw_size).to(self.typical.device)
        other.typical.copy_(self.typical)
        return other

    def resample(self, samples: Tensor, rate: int) -> Tensor:
        if rate == self.rate:
            return samples
        return _resampler(rate, self.rate).to(samples.device)(samples)

    def trim(self, samples: Tensor) -> tuple[Tensor, float]:
        """The samples [N] between the end points, and the seconds cut from the start."""
        frames = analysis.windowed(samples, self.window, self.hop, self.settings.preemphasis)
        first, stop = speech_span((frames.square().sum(1) + analysis.POWER_FLOOR).log())
        first, stop = max(first - 2, 0), stop + 2
        return samples[
            first * self.hop : (stop - 1) * self.hop + self.window
        ], first * self.hop / self.rate

    def analyze(self, samples: Tensor) -> Tensor:
        """Samples [..., N] at the model's rate to raw frames [..., T, R]."""
        step, pieces = CHUNK_FRAMES * self.hop, []
        for first in range(0, samples.shape[-1] - self.window + 1, step):
            piece = samples[..., first : first + step - self.hop + self.window]
            frames = analysis.windowed(piece, self.window, self.hop, self.settings.preemphasis)
            if self.is_mel:
                pieces.append(analysis.log_mel(frames, self.raw_size, self.rate))
            elif self.settings.kind == "lpcc":
                pieces.append(analysis.lpc_cepstra(frames, self.raw_size))
            else:
                pieces.append(analysis.spectral_peaks(frames, self.raw_size, self.rate))
        return torch.cat(pieces, -2)

    def analyze_each(self, recordings: Sequence[Tensor]) -> list[Tensor]:
        """`analyze` for several recordings [N] of any lengths, in one pass over them end to end."""
        padded = [functional.pad(samples, (0, -len(samples) % self.hop)) for samples in recordings]
        raw, found, first = self.analyze(torch.cat(padded)).cpu(), [], 0
        for samples, whole in zip(recordings, padded, strict=True):
            found.append(raw[first : first + (len(samples) - self.window) // self.hop + 1])
            first += len(whole) // self.hop
        return found

    def finish(self, raw: Tensor, lengths: Tensor, gain_db: float = 0.0) -> Tensor:
        """Raw frames [B, T, R] to features [B, T, D]. What lies past `lengths` has no effect.

        `gain_db` raises mel bands above the level that normalisation gave them.
        """
        settings = self.settings
        frames = self._normalized(raw, lengths) if settings.normalize == "mean" else raw
        if gain_db:
            frames = frames + gain_db * NATS_PER_DB
        if settings.kind == "mfcc":
            skip = 0 if settings.c0 else 1
            basis = torchaudio.functional.create_dct(
                settings.coefficients + skip, self.raw_size, "ortho"
            )
            frames = frames @ basis[:, skip:].to(frames)
        parts = [frames]
        for _ in range(settings.deltas or 0):
            near = windows(parts[-1], lengths, (-2, -1, 1, 2)).unbind(2)
            parts.append((2 * (near[3] - near[0]) + near[2] - near[1]) / 10)
        frames = torch.cat(parts, 2)
        if settings.whiten:
            frames = (frames - self.centre) @ self.rotation.to(frames)
        return frames

    def speech_mean(self, raw: Tensor, lengths: Tensor) -> Tensor:
        """[B, R] each utterance's mean frame of speech, with its level taken out."""
        frames, weights = self._leveled(raw, lengths)
        return (weights.mT @ frames)[:, 0] / weights.sum(1)

    def _normalized(self, raw: Tensor, lengths: Tensor) -> Tensor:
        """Subtract the mean of the speech, as far as there is enough speech to trust it.

        A long recording's mean is mostly its microphone; a single word's is mostly its vowel. So
        the mean starts as `prior_frames` of the training set's.
        """
        frames, weights = self._leveled(raw, lengths)
        prior = self.settings.prior_frames + 1e-6
        return frames - (_nearby_sum(frames, weights) + prior * self.typical) / (
            _nearby_sum(None, weights) + prior
        )

    def _leveled(self, raw: Tensor, lengths: Tensor) -> tuple[Tensor, Tensor]:
        """Mel bands floored and at a standard level, and how far each frame [B, T, 1] is speech.

        A mean over all frames would change with the amount of silence around the words.
        """
        frames = take(raw, torch.arange(raw.shape[1], device=raw.device)[None], lengths)
        weights = inside(lengths, raw.shape[1])[..., None].to(raw.dtype)
        if not self.is_mel:
            return frames, weights
        power = frames.exp_()
        energy = power.sum(2, keepdim=True).log()
        peak = _nearby_peak(energy)
        frames = power.mul_((-peak).exp()).add_(10 ** (-(self.settings.range_db or 0) / 10)).log_()
        weights = weights * torch.sigmoid(energy - peak + SPEECH_DB * NATS_PER_DB)
        # Where nobody speaks, the level stays near that of usual speech.
        level = (_nearby_sum(frames.mean(2, keepdim=True), weights) + USUAL_LEVEL) / (
            _nearby_sum(None, weights) + 1
        )
        return frames.sub_(level), weights


def _nearby_peak(energy: Tensor) -> Tensor:
    overall = energy.amax(1, keepdim=True)
    if energy.shape[1] <= REACH_FRAMES:
        return overall
    nearby = functional.max_pool1d(energy.mT, 2 * REACH_FRAMES + 1, 1, REACH_FRAMES).mT
    return torch.maximum(nearby, overall - 20 * NATS_PER_DB)  # a long pause must stay quiet


def _nearby_sum(values: Tensor | None, weights: Tensor) -> Tensor:
    """The weighted sum of the values, or of ones, within reach of each frame."""
    weighted = weights if values is None else values * weights
    if weights.shape[1] <= REACH_FRAMES:
        return weighted.sum(1, keepdim=True)
    running = functional.pad(weighted, (0, 0, REACH_FRAMES + 1, REACH_FRAMES)).cumsum(
        1, dtype=torch.float64
    )
    return (running[:, 2 * REACH_FRAMES + 1 :] - running[:, : -2 * REACH_FRAMES - 1]).to(
        weights.dtype
    )
