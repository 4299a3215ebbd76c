"""Viterbi on chains shaped like CTC's: the even states read one column, and none is skipped to.

Such blanks and the labels after them are kept in separate vectors, so that a pair of them needs
one shift, five arcs and one gathered column, where `chains.py` would spend four, six and two.
"""

from typing import NamedTuple

import numpy as np

from hybrid.jit import helper, inlined
from hybrid.search.cpu import simd
from hybrid.search.cpu.chains import (
    SKIPPED,
    STEPPED,
    Scattered,
    Trail,
    better,
    ends_of,
    fill_fours,
    live_vectors,
    scattered_of,
)
from hybrid.search.cpu.layout import Arcs, Columns, View, best_ending, is_left_to_right
from hybrid.search.cpu.simd import LANES, Vector, aligned, load, splat, store

PAIRED = 2 * LANES  # the states in a vector of blanks and its vector of labels
Pair = tuple[Vector, Vector]


class Pairs(NamedTuple):
    """Each PAIRED states lie as their eight blanks, and then their eight labels."""

    width: int
    weights: np.ndarray  # [width / PAIRED, 3, PAIRED] flat: of staying, stepping and skipping
    row: np.ndarray  # [width] the states' scores
    labels: Columns
    scattered: Scattered
    weighted: bool  # false if staying and stepping are free, as they are in CTC itself


@inlined
def is_like_ctc(graph: View, arcs: Arcs, size: int) -> bool:
    """`size` is the number of columns in the scores."""
    if not (is_left_to_right(arcs) and len(arcs.jumps) == 3 and size >= LANES):
        return False
    for state in range(0, len(graph.emission_ids), 2):
        is_skipped_to = arcs.table[2 * arcs.width + state] > -np.inf
        if is_skipped_to or graph.emission_ids[state] != graph.emission_ids[0]:
            return False
    return True


@inlined
def _place(state: int) -> int:
    return (state & -PAIRED) + (state & 1) * LANES + (state >> 1 & LANES - 1)


@helper
def pairs_of(graph: View, arcs: Arcs, size: int) -> Pairs:
    states = len(graph.emission_ids)
    width = (states + PAIRED - 1) // PAIRED * PAIRED
    weights = aligned(3 * width, -np.inf)
    ids = np.empty(width // 2, np.int64)
    for state in range(states):
        for move in range(3):
            at = 2 * (state & -PAIRED) + move * PAIRED + _place(state)
            weights[at] = arcs.table[move * arcs.width + state]
    adjacent = np.empty(len(ids) // LANES, np.bool_)
    for pair in range(len(ids)):
        ids[pair] = graph.emission_ids[min(2 * pair + 1, states - 1)]
        adjacent[pair // LANES] = False
    labels = Columns(ids, adjacent)
    weighted = arcs.table[0] != 0
    for state in range(1, states):
        weighted |= arcs.table[state] != 0 or arcs.table[arcs.width + state] != 0
    return Pairs(width, weights, aligned(width, 0.0), labels, scattered_of(labels, size), weighted)


@inlined
def _advance(
    before: Vector, here: Pair, read: Pair, weights: tuple[Vector, ...], trail: Trail, cell: int
) -> Pair:
    """One frame on. `before` holds the labels of the states below these."""
    blanks, labels = here
    blank_stay, label_stay, blank_step, label_step, label_skip = weights
    earlier = simd.slide_one(before, labels)
    into_blanks = better(earlier + blank_step, blanks + blank_stay, trail, cell, STEPPED)
    into_labels = better(blanks + label_step, labels + label_stay, trail, cell + 1, STEPPED)
    into_labels = better(earlier + label_skip, into_labels, trail, cell + 1, SKIPPED)
    return into_blanks + read[0], into_labels + read[1]


@inlined
def _weights_into(pairs: Pairs, state: int, weighted: bool) -> tuple[Vector, ...]:
    skipping = load(pairs.weights, 3 * state + 5 * LANES)
    if not weighted:
        free = splat(-0.0)  # the compiler drops the additions of this zero, but not of the other
        return free, free, free, free, skipping
    return (*simd.load_four(pairs.weights, 3 * state, LANES), skipping)


@inlined
def _keep(pairs: Pairs, state: int, scores: Pair) -> None:
    store(pairs.row, state, scores[0])
    store(pairs.row, state + LANES, scores[1])


@inlined
def _walk_frame(scores: np.ndarray, t: int, blank: int, pairs: Pairs, trail: Trail) -> None:
    before = splat(-np.inf)
    for state in range(0, pairs.width, PAIRED):
        here = load(pairs.row, state), load(pairs.row, state + LANES)
        labels = simd.gather(scores, t * scores.shape[1], pairs.labels.ids, state // 2)
        read = (splat(scores[t, blank]), labels)
        cell = (t * pairs.width + state) // LANES
        weights = _weights_into(pairs, state, pairs.weighted)
        _keep(pairs, state, _advance(before, here, read, weights, trail, cell))
        before = here[1]


@inlined
def _walk_four(
    scores: np.ndarray,
    t: int,
    blank: int,
    live: tuple[int, int],
    pairs: Pairs,
    trail: Trail,
    weighted: bool,
) -> None:
    fill_fours(scores, t, pairs.scattered)
    first = splat(scores[t, blank])
    second = splat(scores[t + 1, blank])
    third, fourth = splat(scores[t + 2, blank]), splat(scores[t + 3, blank])
    below = (splat(-np.inf), splat(-np.inf), splat(-np.inf), splat(-np.inf))
    vectors = pairs.width // LANES
    for pair in range(live[0] // 2, live[1] // 2 + 1):
        state = pair * PAIRED
        cell = t * vectors + 2 * pair
        read = simd.gather_fours(pairs.scattered.fours, pairs.scattered.places, pair * LANES)
        here = load(pairs.row, state), load(pairs.row, state + LANES)
        weights = _weights_into(pairs, state, weighted)
        one = _advance(below[0], here, (first, read[0]), weights, trail, cell)
        two = _advance(below[1], one, (second, read[1]), weights, trail, cell + vectors)
        three = _advance(below[2], two, (third, read[2]), weights, trail, cell + 2 * vectors)
        four = _advance(below[3], three, (fourth, read[3]), weights, trail, cell + 3 * vectors)
        _keep(pairs, state, four)
        below = (here[1], one[1], two[1], three[1])


@inlined
def _trace(state: int, pairs: Pairs, trail: Trail, path: np.ndarray) -> None:
    for t in range(len(path) - 1, 0, -1):
        path[np.uint64(t)] = state
        at = 2 * (t * (pairs.width // LANES) + 2 * (state >> 4) + (state & 1))
        lane = state >> 1 & LANES - 1
        stepped = trail.moves[np.uint64(at + STEPPED)] >> lane & 1
        skipped = trail.moves[np.uint64(at + SKIPPED)] >> lane & state & 1
        state -= max(stepped, 2 * skipped)
    path[0] = state


@inlined
def search_ctc(
    scores: np.ndarray, graph: View, arcs: Arcs, pairs: Pairs, trail: Trail, path: np.ndarray
) -> float:
    """For a graph that `is_like_ctc`. The path is as long as the utterance, and not empty."""
    frames = len(path)
    states = len(graph.log_start)
    blank = graph.emission_ids[0]
    for state in range(0, pairs.width, LANES):
        store(pairs.row, state, splat(-np.inf))
    for state in range(states):
        pairs.row[_place(state)] = graph.log_start[state] + scores[0, graph.emission_ids[state]]
    odd = (frames - 1) % 4
    ends = ends_of(graph, arcs)
    for t in range(1, 1 + odd):
        _walk_frame(scores, t, blank, pairs, trail)
    for t in range(1 + odd, frames, 4):
        live = live_vectors(ends, arcs, t, frames)
        if pairs.weighted:  # a constant in each call, so that each is compiled for its case
            _walk_four(scores, t, blank, live, pairs, trail, np.bool_(1))
        else:
            _walk_four(scores, t, blank, live, pairs, trail, np.bool_(0))
    for state in range(states):
        trail.row[trail.margin + state] = pairs.row[_place(state)]
    best, state = best_ending(graph, trail.row, trail.margin)
    if state >= 0:
        _trace(state, pairs, trail, path)
    return best
