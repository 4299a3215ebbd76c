"""Random changes of voice, room and microphone, made on log mel bands [B, T, R].

That is cheap enough to give every update of a network a version that it has not seen.
Randomness comes from torch's global generator.
"""

import math

import torch
from torch import Tensor
from torch.nn import functional

from hybrid.features.analysis import mel_banks
from hybrid.features.endpoints import NATS_PER_DB
from hybrid.features.frontend import FrontEnd
from hybrid.settings import Augment
from hybrid.tensors import inside, take

PAD_FRAMES = 25
CROP_SHARE = 0.12
SNR_DB = (12.0, 50.0)  # from the loudest frame to the noise


def augmented(
    front_end: FrontEnd, settings: Augment, raw: Tensor, lengths: Tensor, may_pad: bool
) -> tuple[Tensor, Tensor, Tensor]:
    """Finished features [B, T', D], their lengths, and each frame's source time, -1 if padded."""
    times = torch.arange(raw.shape[1], device=raw.device).expand(len(raw), -1)
    if not (settings.enabled and front_end.is_mel):
        return front_end.finish(raw, lengths), lengths, times
    times, new_lengths = _retime(settings, lengths, may_pad)
    bands = take(raw, times, lengths)
    bands = _warp(bands, settings.warp, front_end.rate) + _curve(bands, settings.equalizer_db)
    power = (bands - bands.amax((1, 2), keepdim=True)).clamp(min=-30).exp() * (times >= 0)[
        ..., None
    ]
    power = _echo(power, settings.reverb)
    padded = ((times < 0) & inside(new_lengths, times.shape[1])).any(1)
    bands = (power + _noise(power, settings.noise, padded)).log()
    frames = front_end.finish(bands, new_lengths)
    return _mask(frames, new_lengths, settings), new_lengths, times


def _uniform(like: Tensor, low: float, high: float) -> Tensor:
    """One number for each utterance, shaped to broadcast over `like`."""
    return torch.empty(len(like), *[1] * (like.ndim - 1), device=like.device).uniform_(low, high)


def _retime(settings: Augment, lengths: Tensor, may_pad: bool) -> tuple[Tensor, Tensor]:
    """Change the tempo; and at each end, sometimes cut a little off or add a pause."""
    speed = _uniform(lengths, -settings.tempo, settings.tempo).exp()
    margins = []
    for _ in range(2):
        draw = _uniform(lengths, 0, 1)
        pause = _uniform(lengths, 0, PAD_FRAMES) * (draw < settings.edges) * may_pad
        cut = _uniform(lengths, 0, CROP_SHARE) * lengths.clamp(max=60) * (draw > 1 - settings.edges)
        margins.append(pause - cut)
    new_lengths = ((lengths + margins[0] + margins[1]) / speed).long().clamp(min=1)
    steps = torch.arange(int(new_lengths.max()), device=lengths.device)
    times = (steps * speed[:, None] - margins[0][:, None]).floor().long()
    return torch.where((times >= 0) & (times < lengths[:, None]), times, -1), new_lengths


def _warp(bands: Tensor, most: float, rate: int) -> Tensor:
    """Scale the frequency axis, as a longer or shorter vocal tract does."""
    count = bands.shape[2]
    hertz = mel_banks(count, 512, rate)[1].flatten().to(bands.device)
    mels = torch.log1p(hertz / 700)
    wanted = torch.log1p(hertz * _uniform(bands, -most, most).exp() / 700)
    places = ((wanted - mels[0]) / (mels[1] - mels[0])).clamp(0, count - 1)
    return bands @ (1 - (places - torch.arange(count, device=bands.device)[:, None]).abs()).clamp(
        min=0
    )


def _curve(bands: Tensor, decibels: float) -> Tensor:
    """A smooth random response [B, 1, R] in nats."""
    orders = torch.arange(1, 7, device=bands.device)[:, None]
    shapes = torch.cos(orders * torch.linspace(0, math.pi, bands.shape[2], device=bands.device))
    weights = torch.randn(len(bands), 1, len(orders), device=bands.device)
    return weights @ (shapes / orders.sqrt()) * decibels * NATS_PER_DB


def _echo(power: Tensor, share: float) -> Tensor:
    rooms = torch.randperm(len(power), device=power.device)[
        : int(share * len(power) + torch.rand(()))
    ]
    dry = power[rooms]
    decay = torch.exp(-1 / _uniform(dry, 1.5, 6.0))
    tail = functional.pad(dry, (0, 0, 1, -1)) * decay * _uniform(dry, 0.02, 0.4)
    for reach in 1, 2, 4, 8, 16:  # each pass doubles the length of the exponential tail
        tail[:, reach:] += tail[:, :-reach] * decay**reach
    return power.index_add_(0, rooms, tail)


def _noise(power: Tensor, share: float, padded: Tensor) -> Tensor:
    """Coloured noise that flickers as a real spectrum does; a pause always gets a little."""
    batch, frames, count = power.shape
    snr = torch.where(padded[:, None, None], _uniform(power, 45, 70), 100.0)
    snr = torch.where(_uniform(power, 0, 1) < share, _uniform(power, *SNR_DB), snr)
    rise = torch.linspace(0, 1, count, device=power.device)
    colour = (_curve(power, 4.0) + rise * _uniform(power, -3, 4)).log_softmax(2)
    flicker = torch.randn(frames + 256, count, device=power.device) * (0.8 - 0.4 * rise)
    starts = torch.randint(256, (batch, 1), device=power.device)  # drawing afresh for each is slow
    flicker = functional.embedding(starts + torch.arange(frames, device=power.device), flicker)
    swell = torch.sin(
        torch.arange(frames, device=power.device)[:, None] * _uniform(power, 0, 0.3)
        + _uniform(power, 0, 7)
    )
    level = (
        power.sum(2, keepdim=True).amax(1, keepdim=True).clamp(min=1e-6).log() - snr * NATS_PER_DB
    )
    return flicker.add_(colour).add_(level + swell * _uniform(power, 0, 1)).exp_()


def _mask(frames: Tensor, lengths: Tensor, settings: Augment) -> Tensor:
    """Zero a run of features, and a run of frames about once a second."""
    _, count, size = frames.shape
    width = _uniform(frames, 0, settings.band_mask * size)
    offset = torch.arange(size, device=frames.device) - _uniform(frames, 0, 1) * (size - width)
    width_in_time = torch.minimum(
        _uniform(frames, 0, settings.time_mask), lengths[:, None, None] / 6
    )
    phase = (torch.arange(count, device=frames.device)[:, None] + _uniform(frames, 0, 80)) % 80
    return frames * ((offset < 0) | (offset >= width)) * (phase >= width_in_time)
