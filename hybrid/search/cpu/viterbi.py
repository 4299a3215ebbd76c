"""Exact Viterbi.

The forward pass keeps scores and no back pointers, so its inner loop is an add and a max; the
backtrace finds the best arc again, for one state a frame. Long inputs keep one row a block, and
recompute the others: in a left-to-right graph, only the few states just behind the path.
Left-to-right graphs that fit in one block go to `chains.py` or `ctc.py`.
"""

from typing import NamedTuple

import numpy as np

from hybrid.jit import helper, inlined, kernel
from hybrid.search.cpu.chains import Scattered, Trail, new_trail, scattered_of, search_chain
from hybrid.search.cpu.ctc import Pairs, is_like_ctc, pairs_of, search_ctc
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
from hybrid.search.cpu.simd import LANES, aligned, take_ticket, whole_vectors
from hybrid.search.problem import Packed


class Incoming(NamedTuple):
    """The arcs into state s are at bounds[s] : bounds[s + 1]."""

    bounds: np.ndarray
    sources: np.ndarray
    weights: np.ndarray
    loops: np.ndarray  # [S] the weight of each state's arc to itself


class Run(NamedTuple):
    """Utterances `first` to `stop` of a batch, which share a graph and a method.

    Each method loops over them itself: in the kernel, every turn would count references.
    """

    scores: np.ndarray
    lengths: np.ndarray
    best: np.ndarray
    paths: np.ndarray
    first: int
    stop: int


@helper
def incoming_of(graph: View) -> Incoming:
    bounds, order = group_by(graph.targets, len(graph.log_start))
    sources = np.empty(len(order), np.int64)
    weights = np.empty(len(order))
    for place in range(len(order)):
        sources[place] = graph.sources[order[place]]
        weights[place] = graph.log_weights[order[place]]
    loops = aligned(len(graph.log_start), -np.inf)
    for arc in range(len(order)):
        if graph.sources[arc] == graph.targets[arc]:
            loops[graph.sources[arc]] = graph.log_weights[arc]
    return Incoming(bounds, sources, weights, loops)


@inlined
def _best_arc_source(incoming: Incoming, rows: np.ndarray, at: int, state: int) -> int:
    best = -np.inf
    winner = 0
    for arc in range(incoming.bounds[np.uint64(state)], incoming.bounds[np.uint64(state + 1)]):
        source = incoming.sources[np.uint64(arc)]
        score = rows[np.uint64(at + source)] + incoming.weights[np.uint64(arc)]
        if score > best:
            best = score
            winner = source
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
    width = arcs.width
    blocks = (frames + block - 1) // block
    best = -np.inf
    state = -1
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
                at = (t - first + 1) * width
                own = np.uint64(state)
                # Most frames stay where they are, and this test is one that the processor predicts.
                stayed = rows[np.uint64(at + state)] + incoming.loops[own]
                stayed += scores[np.uint64(t), np.uint64(columns.ids[own])]
                if t > 0 and stayed != rows[np.uint64(at + width + state)]:
                    state = best_source(graph, incoming, rows, at, state)
    return best


@inlined
def _finish(run: Run, b: int, score: float) -> None:
    run.best[b] = score
    for t in range(run.lengths[b] if score > -np.inf else 0, run.paths.shape[1]):
        run.paths[b, np.uint64(t)] = -1


@inlined
def _finish_chain(run: Run, b: int, score: float) -> None:
    """No NaN can mislead a chain's backtrace, so the check waits until the scores are cached."""
    _finish(run, b, np.nan if is_unusable(run.scores[b], run.lengths[b]) else score)


@inlined
def _search_chains(
    run: Run, graph: View, arcs: Arcs, columns: Columns, scattered: Scattered, trail: Trail
) -> None:
    for b in range(run.first, run.stop):
        own = run.scores[b]
        path = run.paths[b, : run.lengths[b]]
        _finish_chain(run, b, search_chain(own, graph, arcs, columns, scattered, trail, path))


@inlined
def _search_ctcs(run: Run, graph: View, arcs: Arcs, pairs: Pairs, trail: Trail) -> None:
    for b in range(run.first, run.stop):
        own = run.scores[b]
        path = run.paths[b, : run.lengths[b]]
        _finish_chain(run, b, search_ctc(own, graph, arcs, pairs, trail, path))


@inlined
def _end_of_run(
    graph_of: np.ndarray, lengths: np.ndarray, block: int, first: int, last: int
) -> int:
    """The first utterance that has another graph than `first`, no frames, or more than a block."""
    stop = first
    while stop < last and graph_of[stop] == graph_of[first] and 0 < lengths[stop] <= block:
        stop += 1
    return stop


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
    width = whole_vectors(most_states)
    _, longest, size = scores.shape
    trail = new_trail(min(block, longest), width + LANES, np.int64(0))
    rows = checkpoints = trail.row[:0]
    current = -1
    for _ in range(0, len(lengths), share):
        first = take_ticket(tickets) * share
        last = min(first + share, len(lengths))
        while first < last:
            if packed.graph_of[first] != current:
                current = packed.graph_of[first]
                graph = view_of(packed, current)
                arcs = arrange(graph, graph.log_weights, -np.inf, False)
                columns = columns_of(graph)
                has_incoming = False
                is_chain = is_left_to_right(arcs)
                is_ctc = is_like_ctc(graph, arcs, size)
                if is_ctc:
                    pairs = pairs_of(graph, arcs, size)
                elif is_chain:
                    scattered = scattered_of(columns, size)
            stop = _end_of_run(packed.graph_of, lengths, block, first, last) if is_chain else first
            run = Run(scores, lengths, best, paths, first, max(stop, first + 1))
            if stop == first:
                if len(rows) == 0:
                    rows = aligned((block + 3) * width, 0.0)
                    checkpoints = aligned((longest // block + 1) * width, 0.0)
                if not has_incoming:
                    incoming, has_incoming = incoming_of(graph), True
                own = scores[first]
                frames = lengths[first]
                path = paths[first]
                score = np.nan
                if not is_unusable(own, frames):
                    score = _search(
                        own, frames, graph, arcs, columns, incoming, block, rows, checkpoints, path
                    )
                _finish(run, first, score)
            elif is_ctc:
                _search_ctcs(run, graph, arcs, pairs, trail)
            else:
                _search_chains(run, graph, arcs, columns, scattered, trail)
            first = run.stop
