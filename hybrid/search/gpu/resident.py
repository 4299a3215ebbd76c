"""Graphs that stay on the card between searches."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.utils.weak import WeakIdKeyDictionary

from hybrid.search.gpu.layout import Layout, lay_out, with_reversals
from hybrid.search.problem import Packed, Problem
from hybrid.tensors import send


class Shape(NamedTuple):
    """What the arcs alone decide. The kernels' arguments of the same names describe them."""

    layout: Layout
    tile_bounds: Tensor
    tiles: Tensor
    nodes: Tensor
    lane_columns: Tensor
    slot_sources: Tensor
    state_bounds: Tensor
    emission_ids: Tensor
    arc_bounds: Tensor
    sources: Tensor
    targets: Tensor


class Weights(NamedTuple):
    """Pairs [n, 2] in the scores' precision, but for `log_final` [G, S] in float64."""

    slots: Tensor
    lane_starts: Tensor
    arcs: Tensor
    log_final: Tensor


class Resident(NamedTuple):
    packed: Packed  # a copy, to notice changes by
    shape: Shape
    weights: Weights


_SHAPE = ("state_bounds", "arc_bounds", "sources", "targets", "emission_ids")
_WEIGHTS = ("log_weights", "log_start", "log_final")
# By the first graph's sources, which its reweighted copies share, and for as long as they live.
_kept = WeakIdKeyDictionary()


def on_card(problem: Problem, both_ways: bool) -> Resident:
    """Arcs are laid out and sent once. Weights are sent again when they have changed."""
    scores, given = problem.scores, problem.packed
    own = _kept.setdefault(problem.graphs[0].sources, {})
    key = scores.device, scores.dtype, both_ways
    old: Resident | None = own.get(key)
    has_shape = old is not None and _agree(old.packed, given, _SHAPE)
    if old is not None and has_shape and _agree(old.packed, given, _WEIGHTS):
        return old
    packed = with_reversals(given) if both_ways else given
    shape = old.shape if old is not None and has_shape else _shape(packed, scores.device)
    weights = _weights(packed, shape.layout, scores)
    own[key] = Resident(Packed(*(field.copy() for field in given)), shape, weights)
    return own[key]


def as_pairs(values: Tensor, dtype: torch.dtype) -> Tensor:
    """Float64 [n] as [n, 2]: the nearest in `dtype`, and what that leaves."""
    scales = values.to(dtype)
    return torch.stack([scales, (values - scales).nan_to_num(0, 0, 0).to(dtype)], 1)


def _agree(first: Packed, second: Packed, names: tuple[str, ...]) -> bool:
    return all(np.array_equal(getattr(first, name), getattr(second, name)) for name in names)


def _shape(packed: Packed, device: torch.device) -> Shape:
    layout = lay_out(packed)
    parts = [
        layout.tile_bounds,
        layout.tiles.ravel(),
        layout.nodes,
        np.append(packed.emission_ids, -1)[layout.states],
        layout.sources,
        packed.state_bounds,
        packed.emission_ids,
        packed.arc_bounds,
        packed.sources,
        packed.targets,
    ]
    return Shape(layout, *_sent_together([torch.from_numpy(one).int() for one in parts], device))


def _weights(packed: Packed, layout: Layout, scores: Tensor) -> Weights:
    by_slot = np.append(packed.log_weights, [-np.inf, 0.0])[layout.arcs]  # NO_ARC, NO_WEIGHT
    parts = by_slot, packed.log_start[layout.states], packed.log_weights
    pairs = [as_pairs(torch.from_numpy(one), scores.dtype).flatten() for one in parts]
    sizes = np.diff(packed.state_bounds)
    final = np.full((len(sizes), sizes.max()), -np.inf)
    final[np.arange(sizes.max()) < sizes[:, None]] = packed.log_final
    slots, starts, arcs = _sent_together(pairs, scores.device)
    return Weights(slots, starts, arcs, send(final, scores.device))


def _sent_together(parts: list[Tensor], device: torch.device) -> list[Tensor]:
    """In one copy. Each part stays aligned, since Triton compiles anew for another alignment."""
    padded = [torch.nn.functional.pad(part, (0, 4 - len(part) % 4)) for part in parts]
    return list(send(torch.cat(padded), device).split([len(part) for part in padded]))
