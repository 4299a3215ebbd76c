"""Exact Viterbi.

The forward pass keeps scores and no back pointers, so its inner loop is an add and a max; the
backtrace finds the best arc again, for one state a frame. Long inputs keep one row a block, and
recompute the others: in a left-to-right graph, only the few states just behind the path.
Left-to-right graphs that fit in one block go to `chains.py`.
"""

from typing import NamedTuple

import numpy as np

from hybrid.jit import helper, inlined, kernel
from hybrid.search.cpu.chains import new_trail, scattered_of, search_chain
from hybrid.search.cpu.layout import (
    Arcs,
    Columns,
    View,
    arrange,
    best_ending,
    columns_of,
    enter_block,
    group_by,
    is_left_to_right,
    is_unusable,
    view_of,
)
from hybrid.search.cpu.semirings import max_fill_block
from hybrid.search.cpu.simd import aligned, take_ticket, whole_vectors
from hybrid.search.problem import Packed


class Incoming(NamedTuple):
    """The arcs into state s are at bounds[s] : bounds[s + 1]."""

    bounds: np.ndarray
    sources: np.ndarray
    weights: np.ndarray
    loops: np.ndarray  # [S] the weight of each state's arc to itself


@helper
def incoming_of(graph: View) -> Incoming:
    bounds, order = group_by(graph.targets, len(graph.log_start))
    sources, weights = np.empty(len(order), np.int64), np.empty(len(order))
    for place in range(len(order)):
        sources[place], weights[place] = (
            graph.sources[order[place]],
            graph.log_weights[order[place]],
        )
    loops = aligned(len(graph.log_start), -np.inf)
    for arc in range(len(order)):
        if graph.sources[arc] == graph.targets[arc]:
            loops[graph.sources[arc]] = graph.log_weights[arc]
    return Incoming(bounds, sources, weights, loops)


@inlined
def _best_arc_source(incoming: Incoming, rows: np.ndarray, at: int, state: int) -> int:
    best, winner = -np.inf, 0
    for arc in range(incoming.bounds[np.uint64(state)], incoming.bounds[np.uint64(state + 1)]):
        source = incoming.sources[np.uint64(arc)]
        score = rows[np.uint64(at + source)] + incoming.weights[np.uint64(arc)]
        if score > best:
            best, winner = score, source
    return winner


@inlined
def best_source(graph: View, incoming: Incoming, rows: np.ndarray, at: int, state: int) -> int:
    """The emitting state, in the row at rows[at], from which `state` is best entered."""
    source = _best_arc_source(incoming, rows, at, state)
    if graph.emission_ids[np.uint64(source)] < 0:
        return _best_arc_source(incoming, rows, at, source)
    return source


@inlined
def _search(
    scores: np.ndarray,
    frames: int,
    graph: View,
    arcs: Arcs,
    columns: Columns,
    incoming: Incoming,
    block: int,
    rows: np.ndarray,
    checkpoints: np.ndarray,
    path: np.ndarray,
) -> float:
    width, blocks = arcs.width, (frames + block - 1) // block
    best, state = -np.inf, -1
    for turn in range(2 * blocks - 1):
        first, stop = enter_block(turn, frames, block, rows, checkpoints, width)
        max_fill_block(scores, graph, arcs, columns, rows, first, stop, state)
        if turn == blocks - 1:
            best, state = best_ending(graph, rows, (stop - first + 1) * width)
            if state < 0:
                break
        if turn >= blocks - 1:
            for t in range(stop - 1, first - 1, -1):
                path[np.uint64(t)] = state
                at, own = (t - first + 1) * width, np.uint64(state)
                # Most frames stay where they are, and this test is one that the processor predicts.
                stayed = rows[np.uint64(at + state)] + incoming.loops[own]
                stayed += scores[np.uint64(t), np.uint64(columns.ids[own])]
                if t > 0 and stayed != rows[np.uint64(at + width + state)]:
                    state = best_source(graph, incoming, rows, at, state)
    return best


@kernel
def viterbi_kernel(
    scores: np.ndarray,
    lengths: np.ndarray,
    packed: Packed,
    tickets: np.ndarray,
    share: int,
    most_states: int,
    block: int,
    best: np.ndarray,
    paths: np.ndarray,
) -> None:
    """Fill best [B] and paths [B, T], `share` utterances a ticket. Unusable scores give NaN."""
    width, longest = whole_vectors(most_states), scores.shape[1]
    trail = new_trail(min(block, longest), width, np.int64(0))
    rows = checkpoints = trail.row[:0]
    current = -1
    for _ in range(0, len(lengths), share):
        first = take_ticket(tickets) * share
        for b in range(first, min(first + share, len(lengths))):
            if packed.graph_of[b] != current:
                current = packed.graph_of[b]
                graph = view_of(packed, current)
                arcs = arrange(graph, graph.log_weights, -np.inf, False)
                columns, incoming = columns_of(graph), incoming_of(graph)
                scattered = scattered_of(columns, scores.shape[2])
            own, path, frames = scores[b], paths[b], lengths[b]
            if is_unusable(own, frames):
                score = np.nan
            elif 0 < frames <= block and is_left_to_right(arcs):
                score = search_chain(own, frames, graph, arcs, columns, scattered, trail, path)
            else:
                if len(rows) == 0:
                    rows = aligned((block + 3) * width, 0.0)
                    checkpoints = aligned((longest // block + 1) * width, 0.0)
                score = _search(
                    own, frames, graph, arcs, columns, incoming, block, rows, checkpoints, path
                )
            best[b] = score
            for t in range(frames if score > -np.inf else 0, longest):
                path[np.uint64(t)] = -1
