"""Random changes of voice, room and microphone, made on log mel bands [B, T, R].

That is cheap enough to give every update of a network a version that it has not seen.
"""

import functools
import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from hybrid.features.analysis import band_tops, warp_matrices
from hybrid.features.endpoints import NATS_PER_DB
from hybrid.features.frontend import SPEECH_DB, FrontEnd
from hybrid.settings import Augment
from hybrid.tensors import inside, take

PAD_FRAMES = 25
CROP_SHARE = 0.12
SNR_DB = (12.0, 50.0)  # from the loudest frame to the noise
PEAK_ABOVE_MEAN = 2.5  # nats from a mean frame of speech to a loud one
BURST_REACH = (2, 25)  # frames on each side of its middle
BURST_DEPTH = (-10.0, 14.0)  # nats down to the rest; under 0 there is no burst
NARROW_HZ = (3300.0, 4100.0)  # where a telephone's band ends
CODEC_HZ = (4100.0, 7800.0)  # and a thrifty codec's
CROSSTALK_DB = (14.0, 35.0)  # from the voice down to the other one
GATE_DB = (8.0, 35.0)  # from a band's mean down to where a noise suppressor closes
SUPPRESSION_DB = (10.0, 45.0)  # how far it closes
RESPONSE_RIPPLES, BEND_RIPPLES = 6, 4
PAUSE = -1


class Retimed(NamedTuple):
    """Where the frames of B pieces of speech come from. It is drawn on the host, which needs it."""

    times: Tensor  # [B, T'] the source of each frame, or PAUSE
    lengths: Tensor  # [B]
    non_speech: Tensor  # [B] the pieces that are replaced by another sound


def retime(
    settings: Augment, lengths: Tensor, may_pad: Tensor, has_silence: bool, draws: torch.Generator
) -> Retimed:
    """Change the tempo; at the ends that allow it [2, B], sometimes cut a little or add a pause.

    It may run ahead on another thread, so it has a generator of its own.
    """
    if not settings.enabled:
        times = torch.arange(int(lengths.max())).expand(len(lengths), -1)
        return Retimed(times, lengths, torch.zeros(len(lengths), dtype=torch.bool))

    def uniform(low: float, high: float) -> Tensor:
        return torch.empty(len(lengths)).uniform_(low, high, generator=draws)

    speed = uniform(-settings.tempo, settings.tempo + settings.faster).exp()
    margins = []
    for allowed in may_pad:
        draw = uniform(0, 1)
        pause = uniform(0, PAD_FRAMES) * (draw < settings.edges) * has_silence
        cut = uniform(0, CROP_SHARE) * lengths.clamp(max=60) * (draw > 1 - settings.edges)
        margins.append((pause - cut) * allowed)
    # A piece from inside a recording has frames to spare, and gives up what its tempo leaves.
    spare = torch.where(may_pad.any(0), speed, math.exp(settings.tempo + settings.faster))
    new_lengths = ((lengths + margins[0] + margins[1]) / spare).long().clamp(min=1)
    steps = torch.arange(int(new_lengths.max()))
    times = (steps * speed[:, None] - margins[0][:, None]).floor().long()
    non_speech = uniform(0, 1) < settings.non_speech * has_silence
    is_speech = (times >= 0) & (times < lengths[:, None]) & ~non_speech[:, None]
    return Retimed(torch.where(is_speech, times, PAUSE), new_lengths, non_speech)


def augmented(
    front_end: FrontEnd,
    settings: Augment,
    pieces: Tensor,
    retimed: Retimed,
    trust: Tensor | None,
    sounds: Tensor,
) -> Tensor:
    """Features [B, T', D] from pieces of mel bands [B, T, R].

    Args:
        trust: None for whole recordings, which come raw and are normalised after the changes, as
            in recognition. Parts come normalised, and it says how far that followed the mean of
            each one's recording [B]. The changes move that mean, and are taken out again as far.
        sounds: [N, R] the power of sounds that are not speech, end to end, with peaks of 1.
    """
    times, lengths, non_speech = retimed
    is_normalized = trust is not None and front_end.settings.normalize == "mean"
    typical = front_end.typical * is_normalized
    source = take(pieces, times, torch.full_like(lengths, pieces.shape[1]))
    clean = source + typical
    spoken = (times != PAUSE)[..., None]
    energy = clean.logsumexp(2, keepdim=True)
    peak = energy.amax(1, keepdim=True)
    if is_normalized:  # the piece may be a pause between loud words
        peak = peak.clamp(min=typical.logsumexp(0) + PEAK_ABOVE_MEAN)
    bands = _warp(clean, settings, front_end.rate) + _curve(clean, settings.equalizer_db)
    power = _echo((bands - peak).clamp(min=-30).exp() * spoken, settings.reverb)
    if settings.crosstalk:
        power = power + _crosstalk(power, settings.crosstalk) * spoken
    valid = inside(lengths, times.shape[1])[..., None]
    noise = _noise(power, settings, (valid & ~spoken).any(1), non_speech, sounds)
    if settings.non_speech:
        noise = noise * torch.where(non_speech[:, None, None], _as_event(noise, lengths), 1.0)
    floor = 10 ** (-(front_end.settings.range_db or 0) / 10)
    power = power + noise + floor * (trust is not None) * ~spoken
    if settings.suppression:
        power = _suppressed(power, settings.suppression).maximum(power.clamp(max=floor))
    bands = power.log() + peak
    if trust is None:
        bands = front_end.normalize(bands, lengths)
    elif is_normalized:
        new_energy = power.sum(2, keepdim=True).log() + peak
        before = _speech_mean(clean, energy - peak, valid & spoken, typical)
        shift = _speech_mean(bands, new_energy - peak, valid, typical) - before
        level = shift.mean(2, keepdim=True)
        bands = bands - typical - level.lerp(shift, trust[:, None, None])
    if settings.mismatch_db:
        bands = bands + _curve(bands, settings.mismatch_db) * _uniform(bands, 0, 1)
    if settings.contrast:
        bands = bands * _uniform(bands, -settings.contrast, settings.contrast).exp()
    if settings.gain_db:
        bands = bands + _uniform(bands, -1, 0.7) ** 3 * (settings.gain_db * NATS_PER_DB)
    if front_end.settings.mask_missing:
        bands = bands * _present(pieces, settings.narrow_band, front_end.rate)
    return _mask(front_end.derive(bands, lengths), lengths, settings)


def augmented_rows(
    front_end: FrontEnd, settings: Augment, pieces: Tensor, retimed: Retimed, sounds: Tensor
) -> Tensor:
    """As `augmented`, for an encoder's raw frames, which can only be retimed, swapped and masked.

    `sounds` [N, R] are its frames for sounds that are not speech, end to end.
    """
    times, lengths, non_speech = retimed
    frames = take(pieces, times, torch.full_like(lengths, pieces.shape[1]))
    if len(sounds):
        starts = torch.randint(len(sounds), (len(frames), 1), device=frames.device)
        places = (starts + torch.arange(times.shape[1], device=frames.device)) % len(sounds)
        frames = torch.where(
            non_speech[:, None, None], functional.embedding(places, sounds), frames
        )
    return _mask(front_end.derive(frames, lengths), lengths, settings)


def _uniform(like: Tensor, low: float, high: float) -> Tensor:
    """One number for each utterance, shaped to broadcast over `like`."""
    return torch.empty(len(like), *[1] * (like.ndim - 1), device=like.device).uniform_(low, high)


def _speech_mean(bands: Tensor, loudness: Tensor, counted: Tensor, typical: Tensor) -> Tensor:
    """[B, 1, R] as the front end finds it; `loudness` [B, T, 1] is in nats from the peak."""
    weights = torch.sigmoid(loudness + SPEECH_DB * NATS_PER_DB) * counted
    return (weights.mT @ bands + typical) / (weights.sum(1, keepdim=True) + 1)


def _present(normalized: Tensor, narrow_share: float, rate: int) -> Tensor:
    """[B, 1, R] false for the bands that a recording lacks, or that a telephone or codec cuts."""
    tops = band_tops(normalized.shape[2], rate, normalized.device)
    draw = _uniform(normalized, 0, 1)
    limits = _uniform(normalized, *NARROW_HZ), _uniform(normalized, *CODEC_HZ)
    cut = (draw < 2 * narrow_share) & (tops > torch.where(draw < narrow_share, *limits))
    return (normalized[:, :1] != 0) & ~cut


def _crosstalk(power: Tensor, share: float) -> Tensor:
    """The next piece's voice, fainter, and backwards so that it says no word."""
    level = (-NATS_PER_DB * _uniform(power, *CROSSTALK_DB)).exp()
    return power.roll(1, 0).flip(1) * (level * (_uniform(power, 0, 1) < share))


def _suppressed(power: Tensor, share: float) -> Tensor:
    """As a call's noise suppressor leaves it: what is weak in its band gets weaker."""
    gate = power.mean(1, keepdim=True) * (-NATS_PER_DB * _uniform(power, *GATE_DB)).exp()
    least = (-NATS_PER_DB * _uniform(power, *SUPPRESSION_DB)).exp()
    gains = (power / (power + gate)).square().maximum(least)
    return torch.where(_uniform(power, 0, 1) < share, power * gains, power)


def _warp(bands: Tensor, settings: Augment, rate: int) -> Tensor:
    """Scale the frequency axis for a longer vocal tract, and bend it for one of another shape."""
    log_factors = _uniform(bands, -settings.warp, settings.warp)
    if settings.bend:
        log_factors = log_factors + _smooth(bands, settings.bend, BEND_RIPPLES)
    return bands @ warp_matrices(bands.shape[2], rate, log_factors)


def _curve(bands: Tensor, decibels: float) -> Tensor:
    """A smooth random response [B, 1, R] in nats."""
    return _smooth(bands, decibels * NATS_PER_DB, RESPONSE_RIPPLES)


def _smooth(bands: Tensor, spread: float, count: int) -> Tensor:
    """[B, 1, R] a random mixture of `count` ripples."""
    ripples = _ripples(bands.shape[2], spread, count, bands.device)
    return torch.randn(len(bands), 1, count, device=bands.device) @ ripples


@functools.lru_cache(maxsize=16)
@torch.inference_mode(False)
def _ripples(bands: int, spread: float, count: int, device: torch.device) -> Tensor:
    """[count, R] cosines, the faster ones weaker."""
    orders = torch.arange(1, count + 1, device=device)[:, None]
    shapes = torch.cos(orders * torch.linspace(0, math.pi, bands, device=device))
    return shapes / orders.sqrt() * spread


def _echo(power: Tensor, share: float) -> Tensor:
    """Reverberation. The shapes do not depend on chance, which a CUDA graph could not follow."""
    count = math.ceil(share * len(power))
    rooms = torch.rand(len(power), device=power.device).topk(count).indices
    dry = power[rooms]
    is_wet = _uniform(dry, 0, count) < share * len(power)
    decay = torch.exp(-1 / _uniform(dry, 1.5, 6.0))
    tail = functional.pad(dry, (0, 0, 1, -1)) * (decay * _uniform(dry, 0.02, 0.4) * is_wet)
    for reach in 1, 2, 4, 8, 16:  # each pass doubles the length of the exponential tail
        tail[:, reach:].add_(tail[:, :-reach] * decay**reach)
    return power.index_add_(0, rooms, tail)


def _noise(
    power: Tensor, settings: Augment, padded: Tensor, alone: Tensor, sounds: Tensor
) -> Tensor:
    """Coloured noise that flickers as a real spectrum does, or a sound from the bank.

    The pieces with an added pause [B, 1] always get a little, and those with no speech [B] a sound.
    """
    batch, frames, count = power.shape
    device = power.device
    alone = alone[:, None, None]
    steps = torch.arange(frames, device=device)
    snr = torch.where(padded[:, None], _uniform(power, 45, 70), 100.0)
    is_noisy = _uniform(power, 0, 1) < settings.noise
    snr = torch.where(is_noisy, _uniform(power, *SNR_DB), snr)
    level = -NATS_PER_DB * snr.masked_fill(alone, 0.0)
    rise = torch.linspace(0, 1, count, device=device)
    colour = (_curve(power, 4.0) + rise * _uniform(power, -3, 4)).log_softmax(2)
    flicker = torch.randn(frames + 256, count, device=device) * (0.8 - 0.4 * rise)
    starts = torch.randint(256, (batch, 1), device=device)  # drawing afresh for each is slow
    flicker = functional.embedding(starts + steps, flicker)
    swell = torch.sin(steps[:, None] * _uniform(power, 0, 0.3) + _uniform(power, 0, 7))
    hiss = flicker.add_(colour).add_(swell * _uniform(power, 0, 1)).exp_()
    places = torch.randint(len(sounds), (batch, 1), device=device) + steps
    sound = functional.embedding(places % len(sounds), sounds) * _curve(power, 3.0).exp()
    from_bank = alone | (is_noisy & (_uniform(power, 0, 1) < settings.sounds))
    return torch.where(from_bank, sound, hiss) * level.exp()


def _as_event(sound: Tensor, lengths: Tensor) -> Tensor:
    """[B, T, 1] gains that often leave only a burst as long as a word, and bring its peak to 1.

    The front end does the latter to a recording with no speech, however quiet it is.
    """
    steps = torch.arange(sound.shape[1], device=sound.device)[:, None]
    distances = (steps - _uniform(sound, 0.2, 0.8) * lengths[:, None, None]).abs()
    fall = (distances - _uniform(sound, *BURST_REACH)) * _uniform(sound, 0.2, 1.5)
    gains = (-torch.minimum(fall, _uniform(sound, *BURST_DEPTH)).clamp(min=0)).exp()
    energy = sound.sum(2, keepdim=True) * gains * (steps < lengths[:, None, None])
    return gains / energy.amax(1, keepdim=True).clamp(min=1e-12)


def _mask(frames: Tensor, lengths: Tensor, settings: Augment) -> Tensor:
    """SpecAugment: zero a run of features, and a run of frames about once a second."""
    _, count, size = frames.shape
    width = _uniform(frames, 0, settings.band_mask * size)
    offset = torch.arange(size, device=frames.device) - _uniform(frames, 0, 1) * (size - width)
    gap = torch.minimum(_uniform(frames, 0, settings.time_mask), lengths[:, None, None] / 6)
    phase = (torch.arange(count, device=frames.device)[:, None] + _uniform(frames, 0, 80)) % 80
    return frames * ((offset < 0) | (offset >= width)) * (phase >= gap)
