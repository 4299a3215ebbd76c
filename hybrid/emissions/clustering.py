"""k-means, from k-means++ seeds or by Linde-Buzo-Gray splitting. Points are [N, D]."""

import torch
from torch import Tensor

from hybrid import gaussians

LEAST_VARIANCE = 0.1  # of the squared spread, so that no mixture is sure far from its frames
Draws = torch.Generator | None  # None is torch's own


def nearest(points: Tensor, centres: Tensor) -> Tensor:
    half_norms = 0.5 * centres.square().sum(1)
    flat = points.reshape(-1, points.shape[-1])
    found = [
        torch.addmm(half_norms, part, centres.T, alpha=-1).min(1).indices
        for part in flat.split(8192)
    ]
    return torch.cat(found).view(points.shape[:-1])


def kmeans(points: Tensor, count: int, iterations: int = 20, draws: Draws = None) -> Tensor:
    distances = torch.ones_like(points[:, 0])
    seeds = []
    for _ in range(count):
        seeds.append(points[torch.multinomial(distances + 1e-20, 1, generator=draws)[0]])
        to_seed = (points - seeds[-1]).square().sum(1)
        distances = torch.minimum(distances, to_seed) if len(seeds) > 1 else to_seed
    return _refine(points, torch.stack(seeds), iterations, draws)


def lbg(points: Tensor, count: int) -> Tensor:
    """Split the fullest cells in two and refine, until there are `count`."""
    centres = points.mean(0, keepdim=True)
    while len(centres) < count:
        sizes = torch.bincount(nearest(points, centres), minlength=len(centres))
        split = sizes.argsort(descending=True, stable=True)[: count - len(centres)]
        nudge = 0.01 * points.std(0, correction=0) * torch.randn_like(centres[split])
        doubled = torch.cat([centres.index_add(0, split, nudge), centres[split] - nudge])
        centres = _refine(points, doubled, 8, None)
    return centres


def _refine(points: Tensor, centres: Tensor, iterations: int, draws: Draws) -> Tensor:
    for _ in range(iterations):
        cells = nearest(points, centres)
        sizes = torch.bincount(cells, minlength=len(centres))[:, None]
        means = torch.zeros_like(centres).index_add_(0, cells, points) / sizes.clamp(min=1)
        spare = torch.randint(len(points), [len(centres)], device=points.device, generator=draws)
        centres = torch.where(sizes > 0, means, points[spare])
    return centres


def mixture_form(frames: Tensor, spread: Tensor, count: int) -> Tensor:
    """[M, 1 + 2 D] a Gaussian for each cluster, as a linear form."""
    cells = nearest(frames / spread, lbg(frames[::2] / spread, count))
    terms = gaussians.terms_of(frames).double()
    sums = terms.new_zeros(count, terms.shape[1]).index_add_(0, cells, terms)
    counts = sums[:, 0].clamp(min=1e-3)
    means, squares = (sums[:, 1:] / counts[:, None]).chunk(2, 1)
    variances = torch.maximum(squares - means**2, LEAST_VARIANCE * spread**2)
    return gaussians.linear_form((counts / len(frames)).log(), means, variances)
