"""Vocal-tract length normalisation (VTLN): scaling frequencies until a voice is the usual one.

A small mixture of the training's voices judges each scale. It needs no transcript or speaker label.
"""

import functools

import torch
import torchaudio
from torch import Tensor, nn

from hybrid.features.analysis import warp_matrices
from hybrid.gaussians import log_density

LOG_FACTORS = (-0.14, -0.105, -0.07, -0.035, 0.0, 0.035, 0.07, 0.105, 0.14)
GAUSSIANS = 32
CEPSTRA = 13
LEAST_LEVEL = -1.0  # nats from the mean of the speech: weaker frames say little of the voice
EVIDENCE_SCALE = 0.1  # neighbouring frames are far from independent
CPU_FRAMES = 512  # at once, so that their Gaussians' scores stay in the cache


class Vtln(nn.Module):
    """Works on normalised mel bands [..., R], with K scales."""

    mixture: Tensor  # [M, 1 + 2 D] over cepstra, as a linear form in (1, x, x²)
    log_volumes: Tensor  # [K] each scale's Jacobian; one that shrinks the cepstra would always win

    def __init__(self, bands: int, rate: int) -> None:
        super().__init__()
        self.bands = bands
        self.rate = rate
        self.register_buffer("mixture", torch.zeros(GAUSSIANS, 1 + 2 * min(CEPSTRA, bands)))
        self.register_buffer("log_volumes", torch.zeros(len(LOG_FACTORS)))

    def cepstra(self, frames: Tensor) -> Tensor:
        """[..., K, D] at each scale."""
        to_cepstra = _matrices(self.bands, self.rate, frames.device)[1]
        return torch.tensordot(frames, to_cepstra.to(frames), ([-1], [1]))

    def evidence(self, frames: Tensor) -> Tensor:
        """[..., K] each frame's log likelihood at each scale; zeros for a weak frame."""
        rows = frames.flatten(0, -2)
        parts = rows.split(CPU_FRAMES) if rows.is_cpu else [rows]
        found = torch.cat([self._log_likelihoods(part) for part in parts])
        return found.unflatten(0, frames.shape[:-1]) * is_strong(frames)[..., None]

    def _log_likelihoods(self, frames: Tensor) -> Tensor:
        totals = log_density(self.mixture[None], self.cepstra(frames).flatten(0, 1))
        return totals.reshape(-1, len(LOG_FACTORS)) + self.log_volumes

    def warped(self, frames: Tensor, summed_evidence: Tensor) -> Tensor:
        """The mean over the scales, by their posteriors; a short recording is changed less."""
        shares = (EVIDENCE_SCALE * summed_evidence).softmax(-1)
        warps = _matrices(self.bands, self.rate, frames.device)[0]
        result = torch.zeros_like(frames)
        for warp, share in zip(warps, shares.split(1, -1), strict=True):
            result.addcmul_(frames @ warp.to(frames), share)
        return result


def is_strong(frames: Tensor) -> Tensor:
    return frames.mean(-1) > LEAST_LEVEL


@functools.lru_cache(maxsize=8)
@torch.inference_mode(False)
def _matrices(bands: int, rate: int, device: torch.device) -> tuple[Tensor, Tensor]:
    """From bands to warped bands [K, R, R], and to their cepstra [K, R, D]."""
    warps = warp_matrices(bands, rate, torch.tensor(LOG_FACTORS)[:, None, None])
    cosines = torchaudio.functional.create_dct(min(CEPSTRA, bands), bands, "ortho")
    return warps.to(device), (warps @ cosines).to(device)
