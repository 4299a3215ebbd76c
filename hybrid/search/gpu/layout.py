"""Graphs as tiles of arcs, in the order in which a kernel works through a frame.

A *lane* sums the arcs into one *node*. A state with many arcs is fed by extra nodes that sum a few
each, so no lane is long. Lanes with about as many arcs share a *tile*, so little is padding. The
tiles into emitting states come first, then those into junctions; each reads only what earlier
tiles or the previous frame wrote.
"""

from typing import NamedTuple

import numpy as np

from hybrid.arrays import ranges, run_starts
from hybrid.search.problem import Packed

FAN_IN = 16  # the most arcs of a lane
LEAST_LANES, MOST_LANES = 32, 1024
NO_WEIGHT, NO_ARC = -1, -2  # in place of an arc's number: from an extra node, and padding


class Layout(NamedTuple):
    """A row of the trellis has `width` cells: a graph's states, then its extra nodes."""

    width: int
    block: int  # the most lanes of a tile
    tile_bounds: np.ndarray  # [G + 1]
    tiles: np.ndarray  # [tiles, 4] the first lane, the lanes, the arcs of each, the first slot
    nodes: np.ndarray  # [lanes] each one's cell
    states: np.ndarray  # [lanes] its place among the packed states, or -1 for an extra node
    sources: np.ndarray  # [slots] a cell of the previous row; or plus `width`, of this one
    arcs: np.ndarray  # [slots] among the packed arcs


class _Arcs(NamedTuple):
    """Nodes are numbered through all graphs here."""

    sources: np.ndarray
    targets: np.ndarray
    numbers: np.ndarray
    in_same_row: np.ndarray


def with_reversals(packed: Packed) -> Packed:
    """Graph G + g is graph g backwards, so the forward kernel gives the backward sums too."""
    join = np.concatenate
    return Packed(
        join([packed.graph_of, packed.graph_of + len(packed.state_bounds) - 1]),
        join([packed.state_bounds, packed.state_bounds[1:] + packed.state_bounds[-1]]),
        join([packed.arc_bounds, packed.arc_bounds[1:] + packed.arc_bounds[-1]]),
        join([packed.sources, packed.targets]),
        join([packed.targets, packed.sources]),
        np.tile(packed.log_weights, 2),
        join([packed.log_start, packed.log_final]),
        join([packed.log_final, packed.log_start]),
        np.tile(packed.emission_ids, 2),
    )


def lay_out(packed: Packed) -> Layout:
    sizes = np.diff(packed.state_bounds)
    arcs, owners, levels = _in_levels(packed)
    by_graph = owners.argsort(kind="stable")
    cells = np.empty_like(owners)
    cells[by_graph] = np.arange(len(owners)) - owners[by_graph].searchsorted(owners[by_graph])
    width, degrees = int(cells.max()) + 1, np.bincount(arcs.targets, minlength=len(owners))
    block = int(np.clip(2 ** int(np.log2(sizes.max())), LEAST_LANES, MOST_LANES))

    # Within a class the longest lane has under twice the arcs of the shortest.
    classes = np.ceil(np.log2(degrees + 0.25 * (degrees == 0))).astype(int)
    lanes = np.lexsort((-degrees, levels, owners))
    groups = run_starts(owners[lanes], levels[lanes], classes[lanes])
    _, ranks = ranges(np.zeros_like(groups), np.diff(groups, append=len(lanes)))
    firsts = np.flatnonzero(ranks % block == 0)
    counts, depths = np.diff(firsts, append=len(lanes)), degrees[lanes[firsts]]
    slot_bounds = np.append(0, (counts * depths).cumsum())

    tile_of, first_slot = np.empty_like(lanes), np.empty_like(lanes)
    tile_of[lanes], first_slot[lanes] = ranges(slot_bounds[:-1], counts)
    slots = first_slot[arcs.targets] + _ranks(arcs.targets) * counts[tile_of[arcs.targets]]
    sources, numbers = np.zeros(slot_bounds[-1], int), np.full(slot_bounds[-1], NO_ARC)
    sources[slots], numbers[slots] = cells[arcs.sources] + width * arcs.in_same_row, arcs.numbers
    return Layout(
        width,
        block,
        owners[lanes[firsts]].searchsorted(np.arange(len(sizes) + 1)),
        np.column_stack([firsts, counts, depths, slot_bounds[:-1]]),
        cells[lanes],
        np.where(lanes < sizes.sum(), lanes, -1),
        sources,
        numbers,
    )


def _in_levels(packed: Packed) -> tuple[_Arcs, np.ndarray, np.ndarray]:
    """The arcs with extra nodes put in; and each node's graph, and its turn within a frame."""
    firsts = np.repeat(packed.state_bounds[:-1], np.diff(packed.arc_bounds))
    sources, targets = firsts + packed.sources, firsts + packed.targets
    is_junction = packed.emission_ids < 0
    owners = np.repeat(np.arange(len(packed.state_bounds) - 1), np.diff(packed.state_bounds))
    levels = is_junction * 64  # after all the levels that emitting states can need
    arcs, done = _Arcs(sources, targets, np.arange(len(sources)), is_junction[targets]), []
    while (is_wide := np.bincount(arcs.targets)[arcs.targets] > FAN_IN).any():
        done.append(_Arcs(*(field[~is_wide] for field in arcs)))
        wide = _Arcs(*(field[is_wide] for field in arcs))
        parts = _ranks(wide.targets) // FAN_IN
        keys, places = np.unique(wide.targets * len(parts) + parts, return_inverse=True)
        fed, extra = keys // len(parts), len(owners) + np.arange(len(keys))
        done.append(wide._replace(targets=extra[places]))
        owners, levels = np.append(owners, owners[fed]), np.append(levels, levels[fed])
        levels[fed] += 1
        arcs = _Arcs(extra, fed, np.full(len(fed), NO_WEIGHT), np.ones(len(fed), bool))
    return _Arcs(*map(np.concatenate, zip(*done, arcs, strict=True))), owners, levels


def _ranks(keys: np.ndarray) -> np.ndarray:
    """How many equal keys come before each."""
    order, ranks = keys.argsort(kind="stable"), np.empty_like(keys)
    ranks[order] = np.arange(len(keys)) - keys[order].searchsorted(keys[order])
    return ranks
