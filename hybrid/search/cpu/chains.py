"""Viterbi on chains, whose states can only stay, step, and perhaps skip one state.

There the way into a state fits in two bits. So one row of scores is updated in place, the bits
are all that is kept, and the backtrace needs no arithmetic.
"""

from typing import NamedTuple

import numpy as np

from hybrid.jit import helper, inlined
from hybrid.search.cpu import simd
from hybrid.search.cpu.layout import (
    Arcs,
    Columns,
    View,
    best_ending,
    emitted,
)
from hybrid.search.cpu.simd import LANES, Vector, aligned, load, splat, store

STEPPED, SKIPPED = range(2)
Weights = tuple[Vector, Vector, Vector]  # of staying, stepping and skipping


class Trail(NamedTuple):
    row: np.ndarray  # the states' scores, from `margin` on; before it, -inf for the arcs to read
    margin: int
    moves: np.ndarray  # [T, vectors, 2] flat bytes, a bit for each lane that STEPPED or SKIPPED


class Scattered(NamedTuple):
    """For states whose columns are no neighbours: one load fetches a column for four frames."""

    columns: np.ndarray  # [C] those that such states read, each once
    fours: np.ndarray  # [C, 4] flat, their scores in the frames at hand
    places: np.ndarray  # [S] of each such state's column in `fours`


@helper
def scattered_of(columns: Columns, size: int) -> Scattered:
    """For a table of scores with `size` columns."""
    ids, count = columns.ids, 0
    distinct, places = np.empty(len(ids), np.int64), np.empty(len(ids), np.int64)
    place_of_column = np.empty(size + 1, np.int64)
    for column in ids:
        place_of_column[column] = -1
    for state in range(len(ids)):
        if not columns.adjacent[state // LANES] and place_of_column[ids[state]] < 0:
            distinct[count], place_of_column[ids[state]] = ids[state], 4 * count
            count += 1
        places[state] = place_of_column[ids[state]]
    return Scattered(distinct[:count], aligned(4 * count, 0.0), places)


@helper
def new_trail(frames: int, width: int, longest_jump: int) -> Trail:
    margin = simd.whole_vectors(longest_jump)
    moves = np.empty(frames * width // LANES * 2, np.uint8)
    return Trail(aligned(margin + width, -np.inf), margin, moves)


@inlined
def begin(graph: View, trail: Trail, width: int) -> None:
    for state in range(width):
        is_real = state < len(graph.log_start)
        trail.row[trail.margin + state] = graph.log_start[state] if is_real else -np.inf


@inlined
def better(arriving: Vector, best: Vector, trail: Trail, cell: int, move: int) -> Vector:
    """A tie, or a NaN, keeps `best`."""
    trail.moves[np.uint64(2 * cell + move)] = simd.greater(arriving, best)
    return max(arriving, best)


@inlined
def trace(graph: View, trail: Trail, step: int, skips: bool, path: np.ndarray) -> float:
    """Fill the path, which is as long as the walk was. `step` is the states that a step jumps."""
    best, state = best_ending(graph, trail.row, trail.margin)
    if state < 0:
        return best
    vectors = simd.whole_vectors(len(graph.log_final)) // LANES
    for t in range(len(path) - 1, 0, -1):
        path[np.uint64(t)] = state
        at, lane = 2 * (t * vectors + (state >> 3)), state & 7
        back = trail.moves[np.uint64(at + STEPPED)] >> lane & 1
        if skips:
            back = max(back, 2 * (trail.moves[np.uint64(at + SKIPPED)] >> lane & 1))
        state -= step * back
    path[0] = state
    return best


@inlined
def _arriving(
    before: Vector, here: Vector, weights: Weights, skips: bool, trail: Trail, cell: int
) -> Vector:
    """The best ways into a vector of states, from their last scores and the vector's before."""
    stay, step, skip = weights
    best = better(simd.slide_one(before, here) + step, here + stay, trail, cell, STEPPED)
    if skips:
        return better(simd.slide_two(before, here) + skip, best, trail, cell, SKIPPED)
    return best


@inlined
def _weights_into(arcs: Arcs, state: int) -> Weights:
    table, last = arcs.table, (len(arcs.jumps) - 1) * arcs.width
    return load(table, state), load(table, arcs.width + state), load(table, last + state)


@inlined
def _walk_one_vector(
    scores: np.ndarray, frames: int, arcs: Arcs, columns: Columns, trail: Trail
) -> None:
    """A word's few states stay in a register, which halves the time of a frame."""
    here, weights = load(trail.row, trail.margin), _weights_into(arcs, np.int64(0))
    for t in range(1, frames):
        best = _arriving(splat(-np.inf), here, weights, len(arcs.jumps) == 3, trail, t)
        here = best + emitted(scores, t * scores.shape[1], columns, 0)
    store(trail.row, trail.margin, here)


@inlined
def _walk_frame(scores: np.ndarray, t: int, arcs: Arcs, columns: Columns, trail: Trail) -> None:
    before, skips = splat(-np.inf), len(arcs.jumps) == 3
    for state in range(0, arcs.width, LANES):
        here, cell = load(trail.row, trail.margin + state), (t * arcs.width + state) // LANES
        best = _arriving(before, here, _weights_into(arcs, state), skips, trail, cell)
        read = emitted(scores, t * scores.shape[1], columns, state)
        store(trail.row, trail.margin + state, best + read)
        before = here


@inlined
def _read_four(
    scores: np.ndarray, t: int, columns: Columns, scattered: Scattered, state: int
) -> tuple[Vector, Vector, Vector, Vector]:
    if not columns.adjacent[np.uint64(state) // np.uint64(LANES)]:
        return simd.gather_fours(scattered.fours, scattered.places, state)
    size = scores.shape[1]
    at = t * size + columns.ids[np.uint64(state)]
    return (
        load(scores, at),
        load(scores, at + size),
        load(scores, at + 2 * size),
        load(scores, at + 3 * size),
    )


@inlined
def _walk(
    scores: np.ndarray,
    frames: int,
    graph: View,
    arcs: Arcs,
    columns: Columns,
    scattered: Scattered,
    trail: Trail,
) -> None:
    """Four frames a pass, which share their loads; and only states that a whole path can hold."""
    vectors, jump, odd = arcs.width // LANES, len(arcs.jumps) - 1, (frames - 1) % 4
    last_start, first_final, skips = 0, arcs.width, jump == 2
    for state in range(len(graph.log_start)):
        last_start = state if graph.log_start[state] > -np.inf else last_start
        first_final = min(first_final, state) if graph.log_final[state] > -np.inf else first_final
    for t in range(1, 1 + odd):
        _walk_frame(scores, t, arcs, columns, trail)
    for t in range(1 + odd, frames, 4):
        for place in range(len(scattered.columns)):
            column = np.uint64(scattered.columns[place])
            for later in range(4):
                scattered.fours[np.uint64(4 * place + later)] = scores[np.uint64(t + later), column]
        lowest = max(first_final - jump * (frames - t), 0) // LANES
        highest = min((last_start + jump * (t + 3)) // LANES, vectors - 1)
        below = (splat(-np.inf), splat(-np.inf), splat(-np.inf), splat(-np.inf))
        for vector in range(lowest, highest + 1):
            state, cell = vector * LANES, t * vectors + vector
            read = _read_four(scores, t, columns, scattered, state)
            here, weights = load(trail.row, trail.margin + state), _weights_into(arcs, state)
            one = _arriving(below[0], here, weights, skips, trail, cell) + read[0]
            two = _arriving(below[1], one, weights, skips, trail, cell + vectors) + read[1]
            three = _arriving(below[2], two, weights, skips, trail, cell + 2 * vectors) + read[2]
            four = _arriving(below[3], three, weights, skips, trail, cell + 3 * vectors) + read[3]
            store(trail.row, trail.margin + state, four)
            below = (here, one, two, three)


@inlined
def search_chain(
    scores: np.ndarray,
    frames: int,
    graph: View,
    arcs: Arcs,
    columns: Columns,
    scattered: Scattered,
    trail: Trail,
    path: np.ndarray,
) -> float:
    """For a graph that `is_left_to_right`, and at least one frame."""
    begin(graph, trail, arcs.width)
    for state in range(0, arcs.width, LANES):
        at = trail.margin + state
        store(trail.row, at, load(trail.row, at) + emitted(scores, 0, columns, state))
    if arcs.width == LANES:
        _walk_one_vector(scores, frames, arcs, columns, trail)
    else:
        _walk(scores, frames, graph, arcs, columns, scattered, trail)
    return trace(graph, trail, arcs.jumps[1], len(arcs.jumps) == 3, path[:frames])
