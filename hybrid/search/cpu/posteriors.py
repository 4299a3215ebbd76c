"""Forward-backward over a batch: rescaled where that is provably exact, else in the log domain."""

import math

import numpy as np

from hybrid.jit import helper, inlined, kernel
from hybrid.search.cpu.layout import View, is_unusable, view_of
from hybrid.search.cpu.scaled import NEGLIGIBLE, Workspace, linear_of, scaled_search
from hybrid.search.cpu.simd import aligned, take_ticket, whole_vectors
from hybrid.search.problem import Packed

LOG_NEGLIGIBLE = math.log(NEGLIGIBLE)


@inlined
def _log_add(a: float, b: float) -> float:
    high, low = max(a, b), min(a, b)
    return high + math.log1p(math.exp(low - high)) if low > high - 40.0 else high


@inlined
def _probability(log_probability: float) -> float:
    return math.exp(log_probability) if log_probability > LOG_NEGLIGIBLE else 0.0


@inlined
def _advance(scores: np.ndarray, t: int, graph: View, before: np.ndarray, row: np.ndarray) -> None:
    sources, targets, weights, start, _, ids = graph
    for state in range(len(row)):
        row[state] = start[state] if t == 0 else -np.inf
    for arc in range(len(sources) if t > 0 else 0):
        if ids[targets[arc]] >= 0:
            row[targets[arc]] = _log_add(row[targets[arc]], before[sources[arc]] + weights[arc])
    for state in range(len(row)):
        if ids[state] >= 0:
            row[state] += scores[t, ids[state]]
    for arc in range(len(sources)):
        if ids[targets[arc]] < 0:
            row[targets[arc]] = _log_add(row[targets[arc]], row[sources[arc]] + weights[arc])


@inlined
def _retreat(
    graph: View,
    alpha: np.ndarray,
    ahead: np.ndarray,
    beta: np.ndarray,
    total: float,
    counts: np.ndarray,
) -> None:
    """Add to beta what lies ahead, and count the arcs on the way: those into junctions last."""
    sources, targets, weights, _, _, ids = graph
    for joins in False, True:
        later = beta if joins else ahead
        for arc in range(len(sources)):
            if (ids[targets[arc]] < 0) == joins:
                onward = weights[arc] + later[targets[arc]]
                beta[sources[arc]] = _log_add(beta[sources[arc]], onward)
                counts[arc] += _probability(alpha[sources[arc]] + onward - total)


@helper
def _log_search(
    scores: np.ndarray,
    frames: int,
    graph: View,
    block: int,
    occupancy: np.ndarray,
    counts: np.ndarray,
    ends: np.ndarray,
) -> float:
    """As `scaled_search`, but always exact, and holding only a block of rows at a time."""
    states, blocks = len(graph.log_start), (frames + block - 1) // block
    rows, checkpoints = np.empty((block, states)), np.empty((blocks + 1, states))
    beta, ahead = np.empty(states), aligned(states, -np.inf)
    total = -np.inf
    for turn in range(2 * blocks - 1):
        number = turn if turn < blocks else 2 * blocks - 2 - turn
        first, stop = number * block, min(frames, (number + 1) * block)
        for t in range(first, stop):
            before = rows[t - first - 1] if t > first else checkpoints[number]
            _advance(scores, t, graph, before, rows[t - first])
        for state in range(states):
            checkpoints[number + 1, state] = rows[stop - first - 1, state]
        if turn < blocks - 1:
            continue
        if turn == blocks - 1:
            for state in range(states):
                total = _log_add(total, checkpoints[blocks, state] + graph.log_final[state])
            if total == -np.inf or len(occupancy) == 0:
                break
        for t in range(stop - 1, first - 1, -1):
            for state in range(states):
                beta[state] = graph.log_final[state] if t == frames - 1 else -np.inf
            _retreat(graph, rows[t - first], ahead, beta, total, counts)
            for state in range(states):
                column = graph.emission_ids[state]
                if column >= 0:
                    gamma = ends[0, state] = _probability(
                        rows[t - first, state] + beta[state] - total
                    )
                    occupancy[t, column] += gamma
                    ahead[state] = beta[state] + scores[t, column]
                    if t == frames - 1:
                        ends[1, state] = gamma
    return total


@inlined
def _clear(array: np.ndarray) -> None:
    for at in range(array.size):
        array.flat[at] = 0


@kernel
def posteriors_kernel(
    scores: np.ndarray,
    lengths: np.ndarray,
    packed: Packed,
    tickets: np.ndarray,
    share: int,
    most_states: int,
    block: int,
    totals: np.ndarray,
    occupancy: np.ndarray,
    arc_counts: np.ndarray,
    ends: np.ndarray,
) -> None:
    """Fill totals [B], occupancy [B, T or 0, E], arc_counts [B, A] and ends [B, 2, S]."""
    width = whole_vectors(most_states)
    cells = (block + 2) * width
    work = Workspace(
        aligned(cells, 0.0), aligned(cells, 0.0), aligned(width, 0.0), aligned(block, 0.0)
    )
    counts = np.empty(arc_counts.shape[1])
    current = -1
    for _ in range(0, len(lengths), share):
        first = take_ticket(tickets) * share
        for b in range(first, min(first + share, len(lengths))):
            if packed.graph_of[b] != current:
                current = packed.graph_of[b]
                graph = view_of(packed, current)
                linear = linear_of(graph)
            own, frames, occupied, own_ends = scores[b], lengths[b], occupancy[b], ends[b]
            total = np.nan
            for attempt in range(0 if is_unusable(own, frames) else 2):
                _clear(occupied)
                _clear(counts)
                _clear(own_ends)
                if attempt == 1:
                    total = _log_search(own, frames, graph, block, occupied, counts, own_ends)
                elif linear.usable and 0 < frames <= block:
                    total = scaled_search(
                        own, frames, graph, linear, work, occupied, counts, own_ends
                    )
                if not math.isnan(total):
                    break
            totals[b] = total
            for arc in range(len(counts)):
                arc_counts[b, arc] = counts[arc]
