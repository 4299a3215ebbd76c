"""Forward-backward in the log domain: always exact, and holding only a block of rows at a time."""

import math
from typing import NamedTuple

import numpy as np

from hybrid.jit import helper, inlined
from hybrid.search.cpu.exponentials import exp
from hybrid.search.cpu.layout import (
    NEGLIGIBLE,
    Arcs,
    Columns,
    View,
    arrange,
    columns_of,
    emitted,
    enter_block,
    record,
)
from hybrid.search.cpu.semirings import log_add, log_fill_block, log_follow, log_propagate
from hybrid.search.cpu.simd import LANES, Vector, aligned, load, splat, store, where_at_least

LOG_NEGLIGIBLE = math.log(NEGLIGIBLE)


class Logarithmic(NamedTuple):
    onward: Arcs
    backward: Arcs
    columns: Columns
    sums: np.ndarray  # arc posteriors, laid out like backward.table
    beta: np.ndarray  # one row
    ahead: np.ndarray  # the second of three rows: beta plus the emitted score, a frame later


@helper
def logarithmic_of(graph: View) -> Logarithmic:
    onward = arrange(graph, graph.log_weights, -np.inf, np.bool_(0))
    backward = arrange(graph, graph.log_weights, -np.inf, np.bool_(1))
    rows = aligned(onward.width, 0.0), aligned(3 * onward.width, 0.0)
    return Logarithmic(
        onward, backward, columns_of(graph), aligned(len(backward.table), 0.0), rows[0], rows[1]
    )


@inlined
def _probabilities(logs: Vector) -> Vector:
    least = splat(LOG_NEGLIGIBLE)
    return where_at_least(logs, least, exp(max(logs, least)), splat(0.0))


@inlined
def _count(
    arcs: Arcs,
    which: np.ndarray,
    rows: np.ndarray,
    at: int,
    later: np.ndarray,
    later_at: int,
    counts: np.ndarray,
) -> None:
    for arc in which:
        through = (
            rows[at + arcs.targets[arc]] + arcs.weights[arc] + later[later_at + arcs.sources[arc]]
        )
        if through > LOG_NEGLIGIBLE:
            counts[arc] += math.exp(through)


@inlined
def _retreat(logs: Logarithmic, rows: np.ndarray, at: int, counts: np.ndarray) -> None:
    """Make beta from `ahead`, and count the arcs that leave the row of alpha at rows[at]."""
    _, arcs, _, sums, beta, ahead = logs
    width = arcs.width
    log_propagate(arcs, ahead, width, beta, 0)
    log_follow(arcs, arcs.joins, beta, 0, beta, 0)
    _count(arcs, arcs.loose, rows, at, ahead, width, counts)
    _count(arcs, arcs.joins, rows, at, beta, 0, counts)
    for arc in arcs.joins:  # a junction shares its frame with the state that feeds it
        beta[arcs.sources[arc]] = -np.inf
    for row in range(arcs.dense_rows + len(arcs.jumps)):
        for state in range(0, width, LANES):
            cell = row * width + state
            later = (
                splat(ahead[width + row])
                if arcs.dense_rows
                else load(ahead, width + state - arcs.jumps[row])
            )
            through = load(rows, at + state) + load(arcs.table, cell) + later
            store(sums, cell, load(sums, cell) + _probabilities(through))


@inlined
def log_search(
    scores: np.ndarray,
    frames: int,
    graph: View,
    logs: Logarithmic,
    block: int,
    rows: np.ndarray,
    checkpoints: np.ndarray,
    occupancy: np.ndarray,
    counts: np.ndarray,
    ends: np.ndarray,
) -> float:
    """The total. Adds to occupancy [T or 0, E], counts [A], and start and final counts [2, S]."""
    onward, backward, columns, sums, beta, ahead = logs
    width = onward.width
    states = len(graph.log_start)
    blocks = (frames + block - 1) // block
    total = -np.inf
    for cell in range(len(sums)):
        sums[cell] = 0.0
    for turn in range(2 * blocks - 1):
        first, stop = enter_block(turn, frames, block, rows, checkpoints, width)
        log_fill_block(scores, graph, onward, columns, rows, first, stop, -1)
        if turn == blocks - 1:
            for state in range(states):
                total = log_add(
                    total, rows[(stop - first + 1) * width + state] + graph.log_final[state]
                )
            if total == -np.inf or len(occupancy) == 0:
                break
            # With the total taken out of beta, alpha + beta is a log posterior.
            for state in range(width):
                beta[state] = graph.log_final[state] - total if state < states else -np.inf
        for t in range(stop - 1, first - 1 if turn >= blocks - 1 else stop, -1):
            at = (t - first + 2) * width
            if t < frames - 1:
                _retreat(logs, rows, at, counts)
            for state in range(0, width, LANES):
                later = load(beta, state)
                store(
                    ahead,
                    width + state,
                    later + emitted(scores, t * scores.shape[1], columns, state),
                )
                store(beta, state, _probabilities(load(rows, at + state) + later))
            record(graph, columns, beta, t, frames, occupancy, ends)
    for arc in range(len(backward.cells)):
        if backward.cells[arc] >= 0:
            counts[arc] = sums[backward.cells[arc]]
    return total
