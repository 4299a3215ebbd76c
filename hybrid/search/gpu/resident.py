"""Graphs that stay on the card between searches."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional
from torch.utils.weak import WeakIdKeyDictionary

from hybrid.search.chains import Chains
from hybrid.search.gpu.layout import Layout, block_for, lay_out, with_reversals
from hybrid.search.problem import Packed, Problem
from hybrid.tensors import send


class Tiles(NamedTuple):
    """As in `Layout`, and in the order in which the trellis kernel takes them."""

    tile_bounds: Tensor
    lane_bounds: Tensor
    round_bounds: Tensor
    slot_bounds: Tensor
    nodes: Tensor
    lane_columns: Tensor
    sources: Tensor


class Arcs(NamedTuple):
    """As in `Packed`."""

    arc_bounds: Tensor
    sources: Tensor
    targets: Tensor


class Shape(NamedTuple):
    """What the arcs alone decide, for so many `graphs`; any reversals follow those."""

    graphs: int
    width: int
    block: int
    tiles: Tiles
    state_bounds: Tensor
    emission_ids: Tensor
    arcs: Arcs | None


class Weights(NamedTuple):
    """Pairs [n, 2] in the scores' precision, but for `log_final` [G, S] in float64."""

    lane_starts: Tensor
    slots: Tensor
    arcs: Tensor | None
    log_final: Tensor


class Resident(NamedTuple):
    shape: Shape
    weights: Weights


class _Kept(NamedTuple):
    packed: Packed  # a copy, to notice changes by
    layout: Layout
    resident: Resident


_SHAPE = ("state_bounds", "arc_bounds", "sources", "targets", "emission_ids")
_WEIGHTS = ("log_weights", "log_start", "log_final")
# By the first graph's sources, which its reweighted copies share, and for as long as they live.
_kept = WeakIdKeyDictionary()


def on_card(problem: Problem, both_ways: bool) -> Resident:
    """Arcs are laid out and sent once. Weights are sent again when they have changed."""
    scores, given = problem.scores, problem.packed
    own = _kept.setdefault(problem.graphs[0].sources, {})
    key = scores.device, scores.dtype, both_ways
    old: _Kept | None = own.get(key)
    if old and not _agree(old.packed, given, _SHAPE):
        old = None
    if old and _agree(old.packed, given, _WEIGHTS):
        return old.resident
    packed = with_reversals(given) if both_ways else given
    layout = old.layout if old else lay_out(packed)
    shape = old.resident.shape if old else _shape(packed, layout, len(problem.graphs), key[0])
    resident = Resident(shape, _weights(packed, layout, scores))
    own[key] = _Kept(Packed(*(field.copy() for field in given)), layout, resident)
    return resident


def of_chains(chains: Chains) -> Resident:
    """Both ways. Their layout is regular, so the card works it out alone."""
    count, depth, states = chains.log_weights.shape
    block = block_for(states)
    device = chains.columns.device
    each = -(-states // block)  # tiles
    spare = (0, each * block - states)
    width = each * block

    def steps(number: int, size: int = 1) -> Tensor:
        return torch.arange(0, number * size, size, dtype=torch.int32, device=device)

    def in_tiles(slots: Tensor) -> Tensor:
        return slots.unflatten(2, (each, block)).transpose(1, 2).flatten()

    def as_exact_pairs(values: Tensor) -> Tensor:
        return functional.pad(values.flatten()[:, None], (0, 1))

    columns = functional.pad(chains.columns.int(), spare, value=-1).repeat(2, 1).flatten()
    onward, ends = (
        functional.pad(part, spare, value=-torch.inf)
        for part in (chains.log_weights, torch.cat([chains.log_start, chains.log_final]))
    )
    offsets = steps(depth)[:, None] + chains.least_offset
    sources = torch.stack([steps(width) - offsets, steps(width) + offsets])
    inside = sources.clamp(0, width - 1)
    backward = onward.gather(2, inside[1].long().expand_as(onward))
    weights = torch.stack([onward, backward]).masked_fill((sources != inside)[:, None], -torch.inf)
    tiles = 2 * count * each
    layout = Tiles(
        steps(2 * count + 1, each),
        steps(tiles + 1, block),
        steps(tiles + 1, depth),
        steps(tiles * depth + 1, block),
        steps(width).repeat(2 * count),
        columns,
        in_tiles(inside.repeat_interleave(count, 0)),
    )
    slots = as_exact_pairs(in_tiles(weights.flatten(0, 1)))
    return Resident(
        Shape(count, width, block, layout, steps(count + 1, width), columns, None),
        Weights(as_exact_pairs(ends), slots, None, ends[count:].double()),
    )


def _as_pairs(values: np.ndarray, dtype: torch.dtype) -> Tensor:
    """Float64 [n] as [2 n]: each one's nearest in `dtype`, and what that leaves."""
    exact = torch.from_numpy(values)
    scales = exact.to(dtype)
    return torch.stack([scales, (exact - scales).nan_to_num(0, 0, 0).to(dtype)], 1).flatten()


def _agree(first: Packed, second: Packed, names: tuple[str, ...]) -> bool:
    return all(np.array_equal(getattr(first, name), getattr(second, name)) for name in names)


def _shape(packed: Packed, layout: Layout, count: int, device: torch.device) -> Shape:
    parts = [
        packed.state_bounds,
        packed.emission_ids,
        packed.arc_bounds,
        packed.sources,
        packed.targets,
        layout.tile_bounds,
        layout.lane_bounds,
        layout.round_bounds,
        layout.slot_bounds,
        layout.nodes,
        np.append(packed.emission_ids, -1)[layout.states],
        layout.sources,
    ]
    sent = _sent_together([torch.from_numpy(one).int() for one in parts], device)
    state_bounds, emission_ids, arc_bounds, sources, targets, *tiles = sent
    arcs = Arcs(arc_bounds, sources, targets)
    return Shape(count, layout.width, layout.block, Tiles(*tiles), state_bounds, emission_ids, arcs)


def _weights(packed: Packed, layout: Layout, scores: Tensor) -> Weights:
    by_slot = np.append(packed.log_weights, 0.0)[layout.arcs]  # the last is NO_WEIGHT's
    parts = packed.log_start[layout.states], by_slot, packed.log_weights
    pairs = [_as_pairs(one, scores.dtype) for one in parts]
    sizes = np.diff(packed.state_bounds)
    final = np.full((len(sizes), sizes.max()), -np.inf)
    final[np.arange(sizes.max()) < sizes[:, None]] = packed.log_final
    starts, slots, arcs = _sent_together(pairs, scores.device)
    return Weights(starts, slots, arcs, send(final, scores.device))


def _sent_together(parts: list[Tensor], device: torch.device) -> list[Tensor]:
    """In one copy. Each part stays aligned, since Triton compiles anew for another alignment."""
    padded = [functional.pad(part, (0, 4 - len(part) % 4)) for part in parts]
    return list(send(torch.cat(padded), device).split([len(part) for part in padded]))
