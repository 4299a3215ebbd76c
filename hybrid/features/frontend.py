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
CHUNK_FRAMES = 1000


def resolve_features(features: Features, emission: str, rates: Sequence[int]) -> Features:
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
        self.register_buffer("rotation", torch.eye(whitened))
        self.register_buffer("centre", torch.zeros(whitened))

    def resample(self, samples: Tensor, rate: int) -> Tensor:
        if rate == self.rate:
            return samples
        return _resampler(rate, self.rate).to(samples.device)(samples)

    def trim(self, samples: Tensor) -> tuple[Tensor, float]:
        """The samples [N] between the end points, and the seconds cut from the start."""
        frames = analysis.windowed(samples, self.window, self.hop, self.settings.preemphasis)
        first, stop = speech_span((frames.square().sum(1) + analysis.POWER_FLOOR).log())
        first, stop = max(first - 2, 0), stop + 2
        return samples[first * self.hop : (stop - 1) * self.hop + self.window], first * self.hop / self.rate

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

    def finish(self, raw: Tensor, lengths: Tensor) -> Tensor:
        """Raw frames [B, T, R] to features [B, T, D]. What lies past `lengths` has no effect."""
        settings, valid = self.settings, inside(lengths, raw.shape[1])[..., None]
        frames = take(raw, torch.arange(raw.shape[1], device=raw.device)[None], lengths)
        if settings.normalize != "none":
            frames = self._normalize(frames, valid)
        if settings.kind == "mfcc":
            skip = 0 if settings.c0 else 1
            basis = torchaudio.functional.create_dct(settings.coefficients + skip, self.raw_size, "ortho")
            frames = frames @ basis[:, skip:].to(frames)
        parts = [frames]
        for _ in range(settings.deltas or 0):
            near = windows(parts[-1], lengths, (-2, -1, 1, 2)).unbind(2)
            parts.append((2 * (near[3] - near[0]) + near[2] - near[1]) / 10)
        frames = torch.cat(parts, 2)
        if settings.whiten:
            frames = (frames - self.centre) @ self.rotation.to(frames)
        return frames

    def _normalize(self, frames: Tensor, valid: Tensor) -> Tensor:
        """Take out the level, and with "mean" the channel, as measured on speech alone.

        A mean over all frames would change with the amount of silence around the words.
        """
        weights = valid.to(frames.dtype)
        if self.is_mel:
            power = frames.exp()
            energy = power.sum(2, keepdim=True).log()
            peak = _nearby_peak(energy)
            frames = power.mul_((-peak).exp()).add_(10 ** (-self.settings.range_db / 10)).log_()
            weights = weights * torch.sigmoid(energy - peak + SPEECH_DB * NATS_PER_DB)
        mean = _nearby_mean(frames, weights)
        return frames - (mean if self.settings.normalize == "mean" else mean.mean(2, keepdim=True))


def _nearby_peak(energy: Tensor) -> Tensor:
    overall = energy.amax(1, keepdim=True)
    if energy.shape[1] <= REACH_FRAMES:
        return overall
    nearby = functional.max_pool1d(energy.mT, 2 * REACH_FRAMES + 1, 1, REACH_FRAMES).mT
    return torch.maximum(nearby, overall - 20 * NATS_PER_DB)  # a long pause must stay quiet


def _nearby_mean(frames: Tensor, weights: Tensor) -> Tensor:
    overall = weights.mT @ frames / weights.sum(1, keepdim=True)
    if frames.shape[1] <= REACH_FRAMES:
        return overall

    def nearby_sum(values: Tensor) -> Tensor:
        running = functional.pad(values, (0, 0, REACH_FRAMES + 1, REACH_FRAMES)).cumsum(1, dtype=torch.float64)
        return (running[:, 2 * REACH_FRAMES + 1 :] - running[:, : -2 * REACH_FRAMES - 1]).to(frames.dtype)

    # A second's worth of the overall mean stands in where nobody speaks.
    return (nearby_sum(frames * weights) + 100 * overall) / (nearby_sum(weights) + 100)
