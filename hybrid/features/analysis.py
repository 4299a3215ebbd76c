"""What is measured in each window of samples. All take [..., window] and work on any device."""

import functools
import math

import torch
from torch import Tensor
from torchaudio.compliance.kaldi import get_mel_banks

LOW_HZ = 20.0
# Far below any recording's noise, so that a quiet copy of a recording gives the same features.
POWER_FLOOR = 1e-12


def windowed(samples: Tensor, window: int, hop: int, preemphasis: float) -> Tensor:
    """[..., N] to [..., T, window]: mean removed, pre-emphasised and Hamming-weighted, as Kaldi."""
    frames = samples.unfold(-1, window, hop)
    frames = frames - frames.mean(-1, keepdim=True)
    frames = frames.sub_(preemphasis * torch.cat([frames[..., :1], frames[..., :-1]], -1))
    return frames.mul_(_hamming(window).to(samples.device))


@functools.cache
@torch.inference_mode(False)
def _hamming(window: int) -> Tensor:
    return torch.hamming_window(window, periodic=False)


def _power(frames: Tensor) -> Tensor:
    spectrum = torch.fft.rfft(frames, 2 ** math.ceil(math.log2(frames.shape[-1])))
    return spectrum.real.square().add_(spectrum.imag.square())


@functools.cache
def mel_banks(bands: int, size: int, rate: int) -> tuple[Tensor, Tensor]:
    """Triangles [bands, size / 2] and their centres [bands] in hertz."""
    return get_mel_banks(bands, size, rate, LOW_HZ, 0.0, 100.0, -500.0, 1.0)


@functools.cache
@torch.inference_mode(False)
def band_centres(bands: int, rate: int, device: torch.device) -> Tensor:
    return mel_banks(bands, 512, rate)[1].flatten().to(device)


def band_tops(bands: int, rate: int, device: torch.device) -> Tensor:
    """[bands] the hertz up to which each band has most of its weight."""
    centres = band_centres(bands, rate, device)
    return centres + torch.cat([centres.diff(), centres.diff()[-1:]]) / 2


def log_mel(frames: Tensor, bands: int, rate: int) -> Tensor:
    power = _power(frames)[..., :-1]
    banks, _ = mel_banks(bands, 2 * power.shape[-1], rate)
    return (power @ banks.to(power.device).T).clamp(min=POWER_FLOOR).log()


def lpc_cepstra(frames: Tensor, order: int) -> Tensor:
    """c_1 to c_order of the all-pole model, by Levinson-Durbin on the autocorrelation."""
    frames = frames.double()
    size = frames.shape[-1]
    lags = torch.stack(
        [(frames[..., k:] * frames[..., : size - k]).sum(-1) for k in range(order + 1)], -1
    )
    error = lags[..., :1] * (1 + 1e-9) + POWER_FLOOR
    predictor = lags[..., :0]
    for k in range(1, order + 1):
        explained = (predictor * lags[..., 1:k].flip(-1)).sum(-1, keepdim=True)
        reflection = (lags[..., k : k + 1] - explained) / error
        predictor = torch.cat([predictor - reflection * predictor.flip(-1), reflection], -1)
        error = error * (1 - reflection**2)
    cepstra = predictor[..., :0]
    for n in range(1, order + 1):
        weights = torch.arange(1, n, device=frames.device) / n
        earlier = (weights * cepstra * predictor[..., : n - 1].flip(-1)).sum(-1, keepdim=True)
        cepstra = torch.cat([cepstra, predictor[..., n - 1 : n] + earlier], -1)
    return cepstra.float()


def spectral_peaks(frames: Tensor, count: int, rate: int) -> Tensor:
    """The frequencies, in kilohertz, of the largest local maxima, largest first; 0 if too few."""
    power = _power(frames)
    middle = power[..., 1:-1]
    is_peak = (middle > power[..., :-2]) & (middle >= power[..., 2:])
    heights, bins = (middle * is_peak).topk(count)
    return (bins + 1) * (heights > 0) * (rate / 2000 / (power.shape[-1] - 1))


def warp_matrices(bands: int, rate: int, log_factors: Tensor) -> Tensor:
    """[K, bands, bands] that scale the frequency axis by factors.

    Their logs are [K, 1, 1], or [K, 1, bands] for a factor at each band.
    """
    hertz = band_centres(bands, rate, log_factors.device)
    mels = torch.log1p(hertz / 700)
    wanted = torch.log1p(hertz * log_factors.exp() / 700)
    places = ((wanted - mels[0]) / (mels[1] - mels[0])).clamp(0, bands - 1)
    distances = (places - torch.arange(bands, device=hertz.device)[:, None]).abs()
    return (1 - distances).clamp(min=0)
