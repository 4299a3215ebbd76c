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

    blocks: np.ndarray  # [C] the first of each eight columns among which such states read
    fours: np.ndarray  # [C, 8, 4] flat, those columns' scores in the frames at hand
    places: np.ndarray  # [S] of each such state's column in `fours`


@helper
def scattered_of(columns: Columns, size: int) -> Scattered:
    """For a table of scores with `size` columns, of which there must be eight for it to be used."""
    ids = columns.ids
    count = 0
    blocks, places = np.empty(len(ids), np.int64), np.empty(len(ids), np.int64)
    numbers = np.empty(size // LANES + 1, np.int64)
    for column in ids:
        numbers[column // LANES] = -1
    for state in range(len(ids)):
        if not columns.adjacent[state // LANES]:
            block = ids[state] // LANES
            first = min(block * LANES, size - LANES)
            if numbers[block] < 0:
                blocks[count] = first
                numbers[block] = count
                count += 1
            places[state] = 4 * (numbers[block] * LANES + ids[state] - first)
    return Scattered(blocks[:count], aligned(4 * LANES * count, 0.0), places)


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
        at = 2 * (t * vectors + (state >> 3))
        lane = state & 7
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
    table = arcs.table
    last = (len(arcs.jumps) - 1) * arcs.width
    return load(table, state), load(table, arcs.width + state), load(table, last + state)


@inlined
def _walk_one_vector(
    scores: np.ndarray, frames: int, arcs: Arcs, columns: Columns, trail: Trail
) -> None:
    """A word's few states stay in a register, which halves the time of a frame."""
    here = load(trail.row, trail.margin)
    weights = _weights_into(arcs, np.int64(0))
    for t in range(1, frames):
        best = _arriving(splat(-np.inf), here, weights, len(arcs.jumps) == 3, trail, t)
        here = best + emitted(scores, t * scores.shape[1], columns, 0)
    store(trail.row, trail.margin, here)


@inlined
def _walk_frame(scores: np.ndarray, t: int, arcs: Arcs, columns: Columns, trail: Trail) -> None:
    before = splat(-np.inf)
    skips = len(arcs.jumps) == 3
    for state in range(0, arcs.width, LANES):
        here = load(trail.row, trail.margin + state)
        cell = (t * arcs.width + state) // LANES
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
    return simd.load_four(scores, t * size + columns.ids[np.uint64(state)], size)


@inlined
def fill_fours(scores: np.ndarray, t: int, scattered: Scattered) -> None:
    size = scores.shape[1]
    for place, first in enumerate(scattered.blocks):
        by_column = simd.transposed(simd.load_four(scores, t * size + first, size))
        for part in range(4):
            store(scattered.fours, (4 * place + part) * LANES, by_column[part])


@inlined
def ends_of(graph: View, arcs: Arcs) -> tuple[int, int]:
    """The last state in which a path can start, and the first in which one can end."""
    last_start, first_final = 0, arcs.width
    for state in range(len(graph.log_start)):
        last_start = state if graph.log_start[state] > -np.inf else last_start
        first_final = min(first_final, state) if graph.log_final[state] > -np.inf else first_final
    return last_start, first_final


@inlined
def live_vectors(ends: tuple[int, int], arcs: Arcs, t: int, frames: int) -> tuple[int, int]:
    """The lowest and highest vector that a whole path can be in, from frame t - 1 to t + 3."""
    jump = len(arcs.jumps) - 1
    lowest = ends[1] - jump * (frames - t)
    highest = ends[0] + jump * (t + 3)
    return max(lowest, 0) // LANES, min(highest, arcs.width - 1) // LANES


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
    """Four frames a pass, which share their loads."""
    vectors = arcs.width // LANES
    skips = len(arcs.jumps) == 3
    ends = ends_of(graph, arcs)
    odd = (frames - 1) % 4 if scores.shape[1] >= LANES else frames - 1
    for t in range(1, 1 + odd):
        _walk_frame(scores, t, arcs, columns, trail)
    for t in range(1 + odd, frames, 4):
        fill_fours(scores, t, scattered)
        lowest, highest = live_vectors(ends, arcs, t, frames)
        below = (splat(-np.inf), splat(-np.inf), splat(-np.inf), splat(-np.inf))
        for vector in range(lowest, highest + 1):
            state = vector * LANES
            cell = t * vectors + vector
            read = _read_four(scores, t, columns, scattered, state)
            here = load(trail.row, trail.margin + state)
            weights = _weights_into(arcs, state)
            one = _arriving(below[0], here, weights, skips, trail, cell) + read[0]
            two = _arriving(below[1], one, weights, skips, trail, cell + vectors) + read[1]
            three = _arriving(below[2], two, weights, skips, trail, cell + 2 * vectors) + read[2]
            four = _arriving(below[3], three, weights, skips, trail, cell + 3 * vectors) + read[3]
            store(trail.row, trail.margin + state, four)
            below = (here, one, two, three)


@inlined
def search_chain(
    scores: np.ndarray,
    graph: View,
    arcs: Arcs,
    columns: Columns,
    scattered: Scattered,
    trail: Trail,
    path: np.ndarray,
) -> float:
    """For a graph that `is_left_to_right`. The path is as long as the utterance, and not empty."""
    frames = len(path)
    begin(graph, trail, arcs.width)
    for state in range(0, arcs.width, LANES):
        at = trail.margin + state
        store(trail.row, at, load(trail.row, at) + emitted(scores, 0, columns, state))
    if arcs.width == LANES:
        _walk_one_vector(scores, frames, arcs, columns, trail)
    else:
        _walk(scores, frames, graph, arcs, columns, scattered, trail)
    return trace(graph, trail, arcs.jumps[1], len(arcs.jumps) == 3, path)
