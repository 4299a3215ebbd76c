"""k-means, from k-means++ seeds or by Linde-Buzo-Gray splitting. Points are [N, D]."""

import math

import torch
from torch import Tensor

LEAST_VARIANCE = 0.1  # of the squared spread, so that no mixture is sure far from its frames


def nearest(points: Tensor, centres: Tensor) -> Tensor:
    half_norms = 0.5 * centres.square().sum(1)
    flat = points.reshape(-1, points.shape[-1])
    found = [
        torch.addmm(half_norms, part, centres.T, alpha=-1).min(1).indices
        for part in flat.split(8192)
    ]
    return torch.cat(found).view(points.shape[:-1])


def kmeans(points: Tensor, count: int) -> Tensor:
    distances, seeds = torch.ones_like(points[:, 0]), []
    for _ in range(count):
        seeds.append(points[torch.multinomial(distances + 1e-20, 1)[0]])
        to_seed = (points - seeds[-1]).square().sum(1)
        distances = torch.minimum(distances, to_seed) if len(seeds) > 1 else to_seed
    return _refine(points, torch.stack(seeds), 20)


def lbg(points: Tensor, count: int) -> Tensor:
    """Split the fullest cells in two and refine, until there are `count`."""
    centres = points.mean(0, keepdim=True)
    while len(centres) < count:
        sizes = torch.bincount(nearest(points, centres), minlength=len(centres))
        split = sizes.argsort(descending=True, stable=True)[: count - len(centres)]
        nudge = 0.01 * points.std(0, correction=0) * torch.randn_like(centres[split])
        centres = _refine(
            points, torch.cat([centres.index_add(0, split, nudge), centres[split] - nudge]), 8
        )
    return centres


def _refine(points: Tensor, centres: Tensor, iterations: int) -> Tensor:
    for _ in range(iterations):
        cells = nearest(points, centres)
        sizes = torch.bincount(cells, minlength=len(centres))[:, None]
        means = torch.zeros_like(centres).index_add_(0, cells, points) / sizes.clamp(min=1)
        spare = points[torch.randint(len(points), (len(centres),), device=points.device)]
        centres = torch.where(sizes > 0, means, spare)
    return centres


def mixture_form(frames: Tensor, spread: Tensor, count: int) -> Tensor:
    """[M, 1 + 2 D] a Gaussian for each cluster, as a linear form in (1, x, x²)."""
    cells = nearest(frames / spread, lbg(frames[::2] / spread, count))
    terms = torch.cat([torch.ones_like(frames[:, :1]), frames, frames**2], 1).double()
    sums = terms.new_zeros(count, terms.shape[1]).index_add_(0, cells, terms)
    counts = sums[:, :1].clamp(min=1e-3)
    means, squares = (sums[:, 1:] / counts).chunk(2, 1)
    variances = torch.maximum(squares - means**2, LEAST_VARIANCE * spread**2)
    normalizers = ((2 * math.pi * variances).log() + means**2 / variances).sum(1, keepdim=True)
    constants = (counts / len(frames)).log() - 0.5 * normalizers
    return torch.cat([constants, means / variances, -0.5 / variances], 1)
