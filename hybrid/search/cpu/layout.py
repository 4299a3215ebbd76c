"""A graph rearranged for vector instructions, by its shape.

Arcs that jump the same number of states form a band, a diagonal of the transition matrix, and
move eight states at a time. The arcs of no band are followed one by one. A graph with arcs nearly
everywhere becomes a matrix.

Rows of the trellis lie end to end in one flat array, `width` cells each, with a spare row at
both ends: a band reads past its own row, and its empty weights cancel what it finds there.
"""

from typing import NamedTuple

import numpy as np

from hybrid.jit import helper, inlined
from hybrid.search.cpu.simd import (
    LANES,
    Vector,
    aligned,
    all_below_infinity,
    gather,
    load,
    store,
    whole_vectors,
)
from hybrid.search.problem import Packed

# Following one arc costs about as much as this many cells of a band or matrix.
CELLS_PER_ARC = 6
# A posterior below this becomes exactly zero, which keeps slow denormal numbers out of later sums.
NEGLIGIBLE = 1e-24


class View(NamedTuple):
    """One of the packed graphs."""

    sources: np.ndarray
    targets: np.ndarray
    log_weights: np.ndarray
    log_start: np.ndarray
    log_final: np.ndarray
    emission_ids: np.ndarray


class Arcs(NamedTuple):
    """Arcs as bands or a matrix, and the rest."""

    width: int
    dense_rows: int  # the number of states if `table` is a matrix, else 0
    jumps: np.ndarray  # [bands] target minus source
    table: np.ndarray  # [bands or sources, width] flat, by target
    cells: np.ndarray  # [A] each arc's place in `table`, or -1
    loose: np.ndarray  # the arcs outside `table`, other than `joins`
    joins: np.ndarray  # the arcs into junctions
    sources: np.ndarray
    targets: np.ndarray
    weights: np.ndarray
    heaviest: np.ndarray  # [width] the largest weight in each row of a matrix


class Columns(NamedTuple):
    """Which score each state reads, and which vectors of states read adjacent scores."""

    ids: np.ndarray  # [width]
    adjacent: np.ndarray  # [width / 8]


@helper
def view_of(packed: Packed, graph: int) -> View:
    arcs = slice(packed.arc_bounds[graph], packed.arc_bounds[graph + 1])
    states = slice(packed.state_bounds[graph], packed.state_bounds[graph + 1])
    return View(
        packed.sources[arcs],
        packed.targets[arcs],
        packed.log_weights[arcs],
        packed.log_start[states],
        packed.log_final[states],
        packed.emission_ids[states],
    )


@helper
def arrange(graph: View, weights: np.ndarray, empty: float, backwards: bool) -> Arcs:
    """Lay the arcs out, reversed if `backwards`; `empty` is the weight of an absent arc."""
    sources, targets = (
        (graph.targets, graph.sources) if backwards else (graph.sources, graph.targets)
    )
    states = len(graph.log_start)
    count = len(sources)
    width = whole_vectors(states)
    # In a short row, bands would reread cells that were only just stored, which stalls.
    dense = count * CELLS_PER_ARC >= states * width and (states > 2 * LANES or count > 3 * states)
    band_of = np.zeros(2 * states, np.int64)
    jumps = np.empty(2 * states, np.int64)
    bands = 0
    if not dense:
        for arc in range(count):
            band_of[targets[arc] - sources[arc] + states] += 1
        for place in range(2 * states):
            if band_of[place] * CELLS_PER_ARC >= width:
                band_of[place] = bands
                jumps[bands] = place - states
                bands += 1
            else:
                band_of[place] = -1
    table = aligned((states if dense else bands) * width, empty)
    cells, loose, joins = (
        np.empty(count, np.int64),
        np.empty(count, np.int64),
        np.empty(count, np.int64),
    )
    heaviest = aligned(width if dense else 0, empty)
    loose_count = join_count = 0
    for arc in range(count):
        row = sources[arc] if dense else band_of[targets[arc] - sources[arc] + states]
        cells[arc] = -1
        if graph.emission_ids[graph.targets[arc]] < 0:
            joins[join_count] = arc
            join_count += 1
        elif row >= 0 and table[row * width + targets[arc]] == empty:
            cells[arc] = row * width + targets[arc]
            table[cells[arc]] = weights[arc]
            if dense:
                heaviest[row] = max(heaviest[row], weights[arc])
        else:
            loose[loose_count] = arc
            loose_count += 1
    return Arcs(
        width,
        states if dense else 0,
        jumps[:bands],
        table,
        cells,
        loose[:loose_count],
        joins[:join_count],
        sources,
        targets,
        weights,
        heaviest,
    )


@inlined
def is_left_to_right(arcs: Arcs) -> bool:
    """Whether the bands are stay, step and perhaps skip one state, with no arc outside them."""
    bands = len(arcs.jumps)
    if not 2 <= bands <= 3 or len(arcs.loose) + len(arcs.joins) > 0:
        return False
    return arcs.jumps[0] == 0 and arcs.jumps[bands - 1] == bands - 1


@helper
def columns_of(graph: View) -> Columns:
    states = len(graph.emission_ids)
    ids = np.empty(whole_vectors(states), np.int64)
    adjacent = np.empty(len(ids) // LANES, np.bool_)
    # Junctions and padding read a column that some state reads too, so a row's peak stays true.
    used = 0
    for state in range(states):
        used = max(used, graph.emission_ids[state])
    for state in range(len(ids)):
        ids[state] = graph.emission_ids[state] if state < states else -1
        block, lane = divmod(state, LANES)
        follows = lane == 0 or (adjacent[block] and ids[state] == ids[state - 1] + 1)
        adjacent[block] = follows and ids[state] >= 0
        if ids[state] < 0:
            ids[state] = used
    return Columns(ids, adjacent)


@helper
def group_by(keys: np.ndarray, groups: int) -> tuple[np.ndarray, np.ndarray]:
    """A counting sort: the items with key k are order[bounds[k] : bounds[k + 1]]."""
    bounds = np.zeros(groups + 2, np.int64)
    order = np.empty(len(keys), np.int64)
    for key in keys:
        bounds[key + 2] += 1
    for key in range(groups):
        bounds[key + 2] += bounds[key + 1]
    for item in range(len(keys)):
        order[bounds[keys[item] + 1]] = item
        bounds[keys[item] + 1] += 1
    return bounds, order


@inlined
def emitted(scores: np.ndarray, frame_at: int, columns: Columns, state: int) -> Vector:
    """The scores of eight states, for the frame that starts at scores.flat[frame_at]."""
    if columns.adjacent[np.uint64(state) // np.uint64(LANES)]:
        return load(scores, frame_at + columns.ids[np.uint64(state)])
    return gather(scores, frame_at, columns.ids, state)


@inlined
def is_unusable(scores: np.ndarray, frames: int) -> bool:
    """Whether the first frames of scores [T, E] hold NaN or +inf."""
    size = frames * scores.shape[1]
    usable = True
    for at in range(0, size - LANES + 1, LANES):
        usable &= all_below_infinity(scores, at)
    for at in range(size - size % LANES, size):
        usable &= scores.flat[at] < np.inf
    return not usable


@inlined
def best_ending(graph: View, rows: np.ndarray, at: int) -> tuple[float, int]:
    best = -np.inf
    winner = -1
    for state in range(len(graph.log_final)):
        if rows[at + state] + graph.log_final[state] > best:
            best = rows[at + state] + graph.log_final[state]
            winner = state
    return best, winner


@inlined
def enter_block(
    turn: int, frames: int, block: int, rows: np.ndarray, checkpoints: np.ndarray, width: int
) -> tuple[int, int]:
    """The frames of the block to compute at this turn, with the frame before them put in row 1.

    Turns go up through the blocks, saving that row, and then down again from the last but one.
    """
    blocks = (frames + block - 1) // block
    number = turn if turn < blocks else 2 * blocks - 2 - turn
    for state in range(0, width if number > 0 else 0, LANES):
        if turn < blocks:
            store(checkpoints, number * width + state, load(rows, (block + 1) * width + state))
        store(rows, width + state, load(checkpoints, number * width + state))
    return number * block, min(frames, (number + 1) * block)


@inlined
def record(
    graph: View,
    columns: Columns,
    gamma: np.ndarray,
    t: int,
    frames: int,
    occupancy: np.ndarray,
    ends: np.ndarray,
) -> None:
    """Add a row of state posteriors to the occupancy, and at each end to the counts there."""
    states = len(graph.emission_ids)
    for first in range(0, states, LANES):
        if columns.adjacent[np.uint64(first // LANES)]:
            at = t * occupancy.shape[1] + columns.ids[np.uint64(first)]
            store(occupancy, at, load(occupancy, at) + load(gamma, first))
        else:
            for state in range(first, min(first + LANES, states)):
                occupancy[t, np.uint64(columns.ids[np.uint64(state)])] += gamma[np.uint64(state)]
    for state in range(states if t == 0 else 0):
        ends[0, state] = gamma[state]
    for state in range(states if t == frames - 1 else 0):
        ends[1, state] = gamma[state]
