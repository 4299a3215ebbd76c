"""An emission's large tensors in fewer bits."""

import torch
from torch import Tensor

from hybrid.models.packing import Tensors

LEAST_TO_QUANTISE = 4096  # numbers in one tensor
LEVELS = 256
LEAST_GAUSSIANS = 8 * LEVELS  # with fewer, the table of levels takes most of what it saves
_SCALES = "/scales"
_LEVELS = "/levels"


def quantised(tensors: Tensors) -> Tensors:
    """A network's matrices and many diagonal Gaussians as bytes; other large tensors as halves."""
    packed = {}
    has_many_gaussians = _has_many_diagonal_gaussians(tensors)
    for name, values in tensors.items():
        if not values.is_floating_point() or values.numel() < LEAST_TO_QUANTISE:
            packed[name] = values
        elif name.startswith("network.") and values.ndim > 1:
            peaks = values.abs().amax(tuple(range(1, values.ndim)), keepdim=True)
            packed[name + _SCALES] = scales = peaks.clamp(min=1e-12) / 127
            packed[name] = (values / scales).round().to(torch.int8)
        elif has_many_gaussians and name == "means":
            packed[name], packed[name + _LEVELS] = _on_even_levels(values)
        elif has_many_gaussians and name == "covariances":
            packed[name], levels = _on_even_levels(values.log())
            packed[name + _LEVELS] = levels.exp()
        else:
            halves = values.half()
            fits = torch.allclose(halves.to(values), values, rtol=1e-3, atol=1e-7)
            packed[name] = halves if fits else values
    return packed


def dequantised(tensors: Tensors) -> Tensors:
    found = {}
    for name, values in tensors.items():
        if name + _SCALES in tensors:
            found[name] = values * tensors[name + _SCALES]
        elif name + _LEVELS in tensors:
            places = values.flatten(0, -2).long()
            found[name] = tensors[name + _LEVELS].gather(0, places).view(values.shape)
        elif not name.endswith((_SCALES, _LEVELS)):
            found[name] = values
    return found


def _has_many_diagonal_gaussians(tensors: Tensors) -> bool:
    means, variances = tensors.get("means"), tensors.get("covariances")
    if means is None or variances is None or means.ndim != 3 or means.shape != variances.shape:
        return False
    return means.shape[:2].numel() >= LEAST_GAUSSIANS and bool((variances > 0).all())


def _on_even_levels(values: Tensor) -> tuple[Tensor, Tensor]:
    """For values [E, M, D]: the nearest level of each, and each feature's levels [LEVELS, D]."""
    least, most = values.flatten(0, 1).aminmax(dim=0)
    step = (most - least).clamp(min=1e-30) / (LEVELS - 1)
    levels = least + step * torch.arange(LEVELS)[:, None]
    return ((values - least) / step).round().to(torch.uint8), levels.float()
