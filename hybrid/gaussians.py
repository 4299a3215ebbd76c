"""A diagonal Gaussian's log density is linear in (1, x, x²), so scoring is one matrix product."""

import math

import torch
from torch import Tensor

LEAST_LOG = -50.0  # clamping at this keeps `exp` on its fast path


def terms_of(frames: Tensor) -> Tensor:
    """[..., D] to [..., 1 + 2 D]."""
    return torch.cat([torch.ones_like(frames[..., :1]), frames, frames * frames], -1)


def linear_form(log_weights: Tensor, means: Tensor, variances: Tensor) -> Tensor:
    """[..., 1 + 2 D] the factors of the terms, for weights [...] and the others [..., D]."""
    normalizers = ((2 * math.pi * variances).log() + means**2 / variances).sum(-1)
    constants = log_weights - 0.5 * normalizers
    return torch.cat([constants[..., None], means / variances, -0.5 / variances], -1)


def log_density(forms: Tensor, frames: Tensor) -> Tensor:
    """[N, E] of mixtures [E, M, 1 + 2 D] at frames [N, D]."""
    by_gaussian = forms.to(frames).flatten(0, 1) @ terms_of(frames).T  # sums down are the fastest
    return log_sum(by_gaussian.unflatten(0, forms.shape[:2]), 1).T


def log_sum(components: Tensor, axis: int) -> Tensor:
    """As `logsumexp`, but it overwrites its input."""
    if components.shape[axis] == 1:
        return components.squeeze(axis)
    if components.requires_grad:
        return components.logsumexp(axis)
    peak = components.amax(axis, keepdim=True)
    return components.sub_(peak).clamp_(min=LEAST_LOG).exp_().sum(axis).log_() + peak.squeeze(axis)
