"""Graphs as tiles of arcs, in the order in which a kernel works through a frame.

A *lane* sums the arcs into one *node*. A state with many arcs is fed by extra nodes that sum a few
each, so no lane is long. A *tile* is the lanes that run together, longest first. In its k-th
*round*, those that have a k-th arc take it, so nothing is padded (jagged diagonal storage). The
tiles into emitting states come first, then those into junctions; each reads only what earlier
tiles or the previous frame wrote.
"""

from typing import NamedTuple

import numpy as np

from hybrid.arrays import bounds_of, ranges, run_starts
from hybrid.search.problem import Packed

FAN_IN = 16  # the most arcs of a lane
LEAST_LANES, MOST_LANES = 32, 1024
NO_WEIGHT = -1  # in place of the number of an arc from an extra node


class Layout(NamedTuple):
    """A row of the trellis has `width` cells: a graph's states, then its extra nodes."""

    width: int
    block: int  # the most lanes of a tile
    tile_bounds: np.ndarray  # [G + 1]
    lane_bounds: np.ndarray  # [tiles + 1]
    round_bounds: np.ndarray  # [tiles + 1]
    slot_bounds: np.ndarray  # [rounds + 1]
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


def block_for(lanes: int) -> int:
    """The power of two that holds them all, within the limits."""
    return min(max(1 << (lanes - 1).bit_length(), LEAST_LANES), MOST_LANES)


def lay_out(packed: Packed) -> Layout:
    arcs, owners, levels = _in_levels(packed)
    cells = _ranks(owners)
    width = int(cells.max()) + 1
    block = block_for(width)

    degrees = np.bincount(arcs.targets, minlength=len(owners))
    lanes = np.lexsort((-degrees, levels, owners))
    groups = run_starts(owners[lanes], levels[lanes])
    _, ranks = ranges(np.zeros_like(groups), np.diff(groups, append=len(lanes)))
    opens_tile = ranks % block == 0
    longest = lanes[opens_tile]
    round_bounds = np.append(0, degrees[longest].cumsum())

    first_round, place = np.empty((2, len(lanes)), np.int64)
    first_round[lanes] = round_bounds[opens_tile.cumsum() - 1]
    place[lanes] = ranks % block
    rounds = first_round[arcs.targets] + _ranks(arcs.targets)
    slot_bounds = bounds_of(rounds, round_bounds[-1])
    slots = slot_bounds[rounds] + place[arcs.targets]
    sources, numbers = np.empty((2, len(slots)), np.int64)
    sources[slots] = cells[arcs.sources] + width * arcs.in_same_row
    numbers[slots] = arcs.numbers
    return Layout(
        width,
        block,
        bounds_of(owners[longest], len(packed.state_bounds) - 1),
        np.append(np.flatnonzero(opens_tile), len(lanes)),
        round_bounds,
        slot_bounds,
        cells[lanes],
        np.where(lanes < packed.state_bounds[-1], lanes, -1),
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
    arcs = _Arcs(sources, targets, np.arange(len(sources)), is_junction[targets])
    done = []
    while (is_wide := np.bincount(arcs.targets)[arcs.targets] > FAN_IN).any():
        done.append(_Arcs(*(field[~is_wide] for field in arcs)))
        wide = _Arcs(*(field[is_wide] for field in arcs))
        parts = _ranks(wide.targets) // FAN_IN
        keys, places = np.unique(wide.targets * len(parts) + parts, return_inverse=True)
        fed = keys // len(parts)
        extra = len(owners) + np.arange(len(keys))
        done.append(wide._replace(targets=extra[places]))
        owners, levels = np.append(owners, owners[fed]), np.append(levels, levels[fed])
        levels[fed] += 1
        arcs = _Arcs(extra, fed, np.full(len(fed), NO_WEIGHT), np.ones(len(fed), bool))
    return _Arcs(*map(np.concatenate, zip(*done, arcs, strict=True))), owners, levels


def _ranks(keys: np.ndarray) -> np.ndarray:
    """How many equal keys come before each."""
    order = keys.argsort(kind="stable")
    ranks = np.empty_like(keys)
    ranks[order] = np.arange(len(keys)) - keys[order].searchsorted(keys[order])
    return ranks
