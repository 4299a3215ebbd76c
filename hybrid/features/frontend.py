"""The front end, in two halves: `analyze` is costly and cached, and `finish` is cheap.

Augmentation works between the two, and a GMM's cepstra and a network's bands share the first.
"""

import functools
import math
from collections.abc import Sequence
from typing import ClassVar

import numpy as np
import torch
import torchaudio
from torch import Tensor, nn
from torch.nn import functional

from hybrid.errors import HybridError
from hybrid.features import analysis
from hybrid.features.bandwidth import bandwidth
from hybrid.features.endpoints import NATS_PER_DB, speech_span
from hybrid.features.levels import quiet_speaker_gain
from hybrid.features.vtln import Vtln
from hybrid.settings import Features
from hybrid.tensors import inside, nearby_max, take, windows
from hybrid.windows import Windows

# Long recordings are normalised by the frames this near, since speakers and levels change.
REACH_FRAMES = 700
NORMALISING_FRAMES = 2 * REACH_FRAMES + 100  # on each side, that a row of scores depends on
DERIVING_FRAMES = 6  # likewise for deltas and splicing
LOWEST_USUAL_RATE, HIGHEST_USUAL_RATE = 8000, 16000
WIDE_RATE = 12000  # from here on there is room for more bands
SPEECH_DB = 30
UNCOUNTED_DB = 40
USUAL_LEVEL = -6.5  # a band's log power below the loudest frame's, in speech
CHUNK_FRAMES = 1000
SILENT_SPAN = 1e-6  # samples that span less are digital silence: a step of 16 bits is 3e-5
SILENT_BAND = math.log(100 * analysis.POWER_FLOOR)  # likewise, 30 dB under that step's noise
MISSING = math.log(analysis.POWER_FLOOR) - 1  # marks a raw band that the recording does not reach


def resolve_features(
    features: Features, usual_kind: str, corpus_rate: int | None, whole_words: bool = True
) -> Features:
    """Fill in the automatic settings. No `corpus_rate` means that the corpus holds features."""
    kind: str = features.kind if corpus_rate else "given"
    if kind == "auto":
        kind = usual_kind
    usual_rate = min(corpus_rate or HIGHEST_USUAL_RATE, HIGHEST_USUAL_RATE)
    rate = features.sample_rate or max(LOWEST_USUAL_RATE, usual_rate)
    normalize = "mean" if kind in ("mfcc", "fbank") else "none"
    deltas = 2 if kind == "mfcc" else 0
    resolved = {
        "kind": kind,
        "sample_rate": rate,
        "bands": features.bands or (24 if rate < WIDE_RATE else 32),
        # Phones need the weak bands; single words gain more from hiding the noise floor.
        "range_db": features.range_db or (60.0 if whole_words else 80.0),
        "deltas": deltas if features.deltas is None else features.deltas,
        "normalize": normalize if features.normalize == "auto" else features.normalize,
    }
    return features.model_copy(update=resolved)


def raw_size_of(features: Features, given_size: int) -> int:
    """The width of a raw frame, for resolved settings."""
    bands = features.bands or 0
    samples_per_ms = (features.sample_rate or 0) / 1000
    window = features.window_ms * samples_per_ms
    most = {"mfcc": bands - (not features.c0), "lpcc": window - 1, "peaks": window / 4}
    if features.coefficients > most.get(features.kind, features.coefficients):
        raise HybridError(
            f"features.coefficients = {features.coefficients} is too many; these features have at "
            f"most {int(most[features.kind])}"
        )
    hop = round(features.hop_ms * samples_per_ms)
    sizes = {
        "mfcc": bands,
        "fbank": bands,
        "waveform": hop,
        "given": given_size,
        "encoder": given_size,
    }
    return sizes.get(features.kind, features.coefficients)


@functools.lru_cache(maxsize=8)
@torch.inference_mode(False)
def _cosines(count: int, skip: int, bands: int, device: torch.device) -> Tensor:
    return torchaudio.functional.create_dct(count + skip, bands, "ortho")[:, skip:].to(device)


@functools.lru_cache(maxsize=8)
@torch.inference_mode(False)
def _resampler(source: int, target: int) -> torchaudio.transforms.Resample:
    # The filter bank grows with source x target / gcd², so an odd rate is rounded, by under 0.3%.
    if math.gcd(source, target) < 20:
        source, target = round(source / 40), round(target / 40)
    return torchaudio.transforms.Resample(source, target, lowpass_filter_width=32)


class FrontEnd(nn.Module):
    """`settings` must be resolved; `raw_size` is the width of what `analyze` returns."""

    typical: Tensor  # [R] the training set's mean frame of speech
    rotation: Tensor
    centre: Tensor
    repeats: ClassVar[int] = 1  # so many raw frames in a row are equal
    live_lookahead: ClassVar[int] = 0  # the frames that its analysis of live sound waits for
    spliced: ClassVar[Sequence[int]] = range(-4, 5)  # the frames that a projection is made from

    def __init__(self, settings: Features, raw_size: int) -> None:
        super().__init__()
        self.settings = settings
        self.raw_size = raw_size
        self.rate = settings.sample_rate or 0
        self.window = round(self.rate * settings.window_ms / 1000)
        self.hop = round(self.rate * settings.hop_ms / 1000)
        self.is_mel = settings.kind in ("mfcc", "fbank")
        self.can_augment = self.is_mel or settings.kind == "encoder"
        static = settings.coefficients if settings.kind == "mfcc" else raw_size
        self.size = static * (1 + (settings.deltas or 0))
        inputs = outputs = self.size if settings.whiten else 0
        if settings.projected:
            inputs = static * len(self.spliced)
            outputs = self.size = min(settings.projected, inputs)
        self.register_buffer("typical", torch.zeros(raw_size))
        self.register_buffer("rotation", torch.eye(inputs, outputs))
        self.register_buffer("centre", torch.zeros(inputs))
        self.voices = Vtln(raw_size, self.rate) if settings.warp_voices else None

    @property
    def analysis_name(self) -> str:
        """Front ends of one model that agree on this can share their raw frames."""
        return "mel" if self.is_mel else self.settings.kind

    @property
    def recipe(self) -> str:
        """All that its raw frames depend on, besides the samples."""
        return self.settings.model_dump_json()

    @property
    def only_normalizes(self) -> bool:
        return self.settings.kind != "mfcc" and not self.settings.deltas and not len(self.centre)

    @property
    def normalizes_cheaply(self) -> bool:
        """Whether each augmented copy of a recording can be normalised afresh."""
        return not (self.voices or self.settings.mask_missing)

    def with_settings(self, settings: Features) -> "FrontEnd":
        """Another way to finish the same raw frames, not yet whitened."""
        other = FrontEnd(settings, self.raw_size).to(self.typical.device)
        other.typical.copy_(self.typical)
        other.voices = other.voices and self.voices
        return other

    def resample(self, samples: Tensor, rate: int) -> Tensor:
        if rate == self.rate:
            return samples
        return _resampler(rate, self.rate).to(samples.device)(samples)

    def resampling_windows(self, rate: int) -> Windows[Tensor]:
        """As `resample`, a piece at a time."""

        def resampled(samples: Tensor, wanted: slice) -> Tensor:
            return self.resample(samples, rate)[wanted]

        if rate == self.rate:
            return Windows(resampled, 1, 1, 0, 0)
        resampler = _resampler(rate, self.rate)
        # Pieces that begin at a multiple of the two rates' common period resample alike.
        period, made = (one // resampler.gcd for one in (resampler.orig_freq, resampler.new_freq))
        margin = -(-resampler.width // period) + 1
        return Windows(resampled, period, made, margin, margin)

    def analysis_windows(self, is_live: bool) -> Windows[Tensor]:
        """As `analyze`, a piece at a time."""

        def analysed(samples: Tensor, wanted: slice) -> Tensor:
            return self.analyze(samples)[wanted] if len(samples) >= self.window else samples[:0]

        return Windows(analysed, self.hop, 1, 0, (self.window - 1) // self.hop)

    def load_weights(self) -> None:
        """Those that it would load on first use."""

    def reach_of(self, samples: np.ndarray, rate: int) -> float:
        """How high their sound reaches, in hertz. Only a model wider than a telephone cares."""
        return bandwidth(samples, rate) if min(self.rate, rate) > LOWEST_USUAL_RATE else rate / 2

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
        step = CHUNK_FRAMES * self.hop
        pieces = []
        for first in range(0, samples.shape[-1] - self.window + 1, step):
            piece = samples[..., first : first + step - self.hop + self.window]
            if self.settings.kind == "waveform":  # the middle of each window, so that they join up
                margin = max(self.window - self.hop, 0) // 2
                piece = functional.pad(piece, (0, max(self.hop - self.window, 0)))
                whole = piece.unfold(-1, max(self.window, self.hop), self.hop)
                pieces.append(whole[..., margin : margin + self.hop])
                continue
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
        if len(recordings) == 1:
            return [self.analyze(recordings[0]).cpu()]
        padded = [functional.pad(samples, (0, -len(samples) % self.hop)) for samples in recordings]
        raw = self.analyze(torch.cat(padded)).cpu()
        found = []
        first = 0
        for samples, whole in zip(recordings, padded, strict=True):
            found.append(raw[first : first + (len(samples) - self.window) // self.hop + 1])
            first += len(whole) // self.hop
        return found

    def without_bands_above(self, raw: Tensor, hertz: float) -> Tensor:
        """Raw frames [T, R], with the bands that a narrow recording lacks marked as missing."""
        if not (self.settings.mask_missing and self.is_mel):
            return raw
        return raw.masked_fill(
            analysis.band_tops(self.raw_size, self.rate, raw.device) > hertz, MISSING
        )

    def is_digital_silence(self, raw: Tensor) -> Tensor:
        """[B, T] for raw frames [B, T, R], where they can tell."""
        return (raw.amax(2) < SILENT_BAND) & self.is_mel

    def finish(self, raw: Tensor, lengths: Tensor, counted: Tensor | None = None) -> Tensor:
        """Raw frames [B, T, R] to features [B, T, D]. What lies past `lengths` has no effect."""
        return self.derive(self.normalize(raw, lengths, counted), lengths)

    def normalize(self, raw: Tensor, lengths: Tensor, counted: Tensor | None = None) -> Tensor:
        """The mean of CMVN, and any VTLN: as far as there is enough speech to trust them.

        A long recording's mean is mostly its microphone; a single word's is mostly its vowel. So
        the mean starts as `prior_frames` of the training set's. Frames that `counted` [B, T]
        leaves out are known to be other sound, and have no say.
        """
        if self.settings.normalize != "mean":
            return raw
        frames, weights = self._leveled(raw, lengths, counted)
        prior = self.settings.prior_frames + 1e-6
        sums = _nearby_sum(frames, weights) + prior * self.typical
        frames = frames - sums / (_nearby_sum(None, weights) + prior)
        if self.voices:
            frames = self.voices.warped(frames, _nearby_sum(self.voices.evidence(frames), weights))
        return frames * self._present(raw) if self.settings.mask_missing else frames

    def derive(self, frames: Tensor, lengths: Tensor) -> Tensor:
        """Normalised frames [B, T, R] to features [B, T, D]."""
        settings = self.settings
        frames = self.static(frames)
        if settings.projected:
            frames = windows(frames, lengths, self.spliced).flatten(2)
        elif settings.deltas:
            parts = [frames]
            for _ in range(settings.deltas):
                near = windows(parts[-1], lengths, (-2, -1, 1, 2)).unbind(2)
                parts.append((2 * (near[3] - near[0]) + near[2] - near[1]) / 10)
            frames = torch.cat(parts, 2)
        if len(self.centre):
            frames = (frames - self.centre) @ self.rotation.to(frames)
        return frames

    def static(self, frames: Tensor) -> Tensor:
        """What describes each normalised frame alone: itself, or its cepstra."""
        if self.settings.kind != "mfcc":
            return frames
        skip = 0 if self.settings.c0 else 1
        cosines = _cosines(self.settings.coefficients, skip, self.raw_size, frames.device)
        return frames @ cosines.to(frames)

    def speech_mean(self, raw: Tensor, lengths: Tensor) -> Tensor:
        """[B, R] each utterance's mean frame of speech, with its level taken out."""
        frames, weights = self._leveled(raw, lengths)
        return (weights.mT @ frames)[:, 0] / weights.sum(1)

    def _present(self, raw: Tensor) -> Tensor:
        """[B, 1, R] one for the bands that are not missing."""
        return (raw[:, :1] > MISSING + 0.5).to(raw.dtype)

    def _leveled(
        self, raw: Tensor, lengths: Tensor, counted: Tensor | None = None
    ) -> tuple[Tensor, Tensor]:
        """Mel bands floored and at a standard level, and how far each frame [B, T, 1] is speech.

        A mean over all frames would change with the amount of silence around the words.
        """
        frames = take(raw, torch.arange(raw.shape[1], device=raw.device)[None], lengths)
        weights = inside(lengths, raw.shape[1])[..., None].to(raw.dtype)
        if not self.is_mel:
            return frames, weights
        power = frames.exp_()
        if self.settings.raise_quiet:
            power.mul_(quiet_speaker_gain(power, lengths, self.rate, self.settings.hop_ms))
        energy = power.sum(2, keepdim=True).log()
        if counted is not None:
            energy = energy - UNCOUNTED_DB * NATS_PER_DB * ~counted[..., None]
            weights = weights * counted[..., None]
        peak = _nearby_peak(energy)
        frames = power.mul_((-peak).exp()).add_(10 ** (-(self.settings.range_db or 0) / 10)).log_()
        weights = weights * torch.sigmoid(energy - peak + SPEECH_DB * NATS_PER_DB)
        if self.settings.mask_missing:
            # A missing band counts as what the others lead one to expect.
            present = self._present(raw)
            above = ((frames - self.typical) * present).sum(2, keepdim=True)
            expected = self.typical + above / present.sum(2, keepdim=True).clamp(min=1)
            frames = torch.where(present > 0, frames, expected)
        # Where nobody speaks, the level stays near that of usual speech.
        sums = _nearby_sum(frames.mean(2, keepdim=True), weights) + USUAL_LEVEL
        return frames.sub_(sums / (_nearby_sum(None, weights) + 1)), weights


def _nearby_peak(energy: Tensor) -> Tensor:
    overall = energy.amax(1, keepdim=True)
    if energy.shape[1] <= REACH_FRAMES:
        return overall
    nearby = nearby_max(energy[..., 0], REACH_FRAMES)[..., None]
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
