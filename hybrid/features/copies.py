"""Changed copies of a waveform, for a front end whose frames cannot be changed afterwards."""

import numpy as np
import torch
import torchaudio
from torch import Tensor

from hybrid.features.frontend import FrontEnd
from hybrid.settings import Augment

SPEEDS = (1.1, 0.9, 1.05, 0.95)  # speed perturbation moves the formants too
SNR_DB = (8.0, 30.0)
ECHO_SECONDS = (0.02, 0.07)  # in which a room's echo falls to 1/e
NOISE_SMOOTHING = 8  # samples, at most: it makes a hiss duller


def speed_of(copy: int) -> float:
    """Copies count from 1."""
    return SPEEDS[(copy - 1) % len(SPEEDS)]


def changed_copy(
    front_end: FrontEnd, settings: Augment, samples: Tensor, copy: int, seed: int
) -> Tensor:
    """Samples [N] at another speed, and perhaps in a room and in noise. `seed` decides all."""
    draw = np.random.default_rng([seed, copy])

    def hiss(count: int) -> Tensor:
        return torch.from_numpy(draw.standard_normal(count, np.float32)).to(samples.device)

    def filtered(sound: Tensor, response: Tensor) -> Tensor:
        return torchaudio.functional.fftconvolve(sound, response)[: len(sound)]

    samples = front_end.resample(samples, round(front_end.rate * speed_of(copy)))
    if draw.random() < settings.reverb:
        seconds = torch.arange(front_end.rate // 3, device=samples.device) / front_end.rate
        tail = hiss(len(seconds)) * (-seconds / draw.uniform(*ECHO_SECONDS)).exp()
        samples = samples + filtered(samples, tail / tail.norm()) * draw.uniform(0.2, 0.8)
    if draw.random() < settings.noise:
        smoothing = samples.new_ones(int(draw.integers(1, NOISE_SMOOTHING + 1)))
        noise = filtered(hiss(len(samples)), smoothing / smoothing.norm())
        samples = samples + noise * samples.std() * 10 ** (-draw.uniform(*SNR_DB) / 20)
    return samples
