"""Forward-backward on rescaled probabilities, with a proof that rescaling lost nothing.

Probabilities need no logarithm in the inner loop, but a cell far below its row's peak underflows,
and it may be the only one on a complete path. So no cell falls below TINY. That can only add
probability, and what it adds at a frame is about TINY / overlap of the total, where the overlap is
sum(alpha * beta) on the rescaled rows. If every overlap is far above TINY the result is exact to
rounding; otherwise the caller searches again in the log domain.
"""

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
    record,
)
from hybrid.search.cpu.semirings import sum_follow, sum_propagate, sum_times_matrix
from hybrid.search.cpu.simd import (
    LANES,
    aligned,
    lane_max,
    lane_sum,
    load,
    splat,
    store,
    where_at_least,
)

TINY = 1e-150
LOG_TINY = math.log(TINY)
LEAST_OVERLAP = 1e-100
# Larger weights would magnify what the floor adds beyond the margin between the two above.
LARGEST_LOG_WEIGHT = 15.0
FRAMES_AT_ONCE = 32  # enough for their exponentials to overlap, and few enough to stay in the cache


class Linear(NamedTuple):
    """A graph with probabilities for weights. `log_scale` was taken out of `start` and `final`."""

    usable: bool
    onward: Arcs
    backward: Arcs
    columns: Columns
    start: np.ndarray
    final: np.ndarray
    log_scale: float
    sums: np.ndarray  # like onward.table


class Workspace(NamedTuple):
    """Frame t is row t + 1 of `alpha` and `ahead`."""

    alpha: np.ndarray
    ahead: np.ndarray  # emitted probabilities; then, going back, those times beta
    beta: np.ndarray  # one row
    scales: np.ndarray  # [T] 1 / sum(alpha)


@helper
def _below_peak(log_weights: np.ndarray, width: int) -> tuple[np.ndarray, float]:
    peak = -1e300
    weights = aligned(width, 0.0)
    for weight in log_weights:
        peak = max(peak, weight)
    for state in range(len(log_weights)):
        weights[state] = math.exp(log_weights[state] - peak)
    return weights, peak


@helper
def linear_of(graph: View) -> Linear:
    count = len(graph.log_weights)
    weights = aligned(count + LANES, 0.0)
    usable = True
    for arc in range(count):
        weights[arc] = graph.log_weights[arc]
        usable &= weights[arc] <= LARGEST_LOG_WEIGHT
    for arc in range(0, count, LANES):
        logs = load(weights, arc)
        least = splat(-700.0)
        store(weights, arc, where_at_least(logs, least, exp(max(logs, least)), splat(0.0)))
    onward, backward = (
        arrange(graph, weights, 0.0, np.bool_(0)),
        arrange(graph, weights, 0.0, np.bool_(1)),
    )
    start, start_peak = _below_peak(graph.log_start, onward.width)
    final, final_peak = _below_peak(graph.log_final, onward.width)
    sums = aligned(len(onward.table), 0.0)
    return Linear(
        usable, onward, backward, columns_of(graph), start, final, start_peak + final_peak, sums
    )


@inlined
def _emit(scores: np.ndarray, frames: int, linear: Linear, ahead: np.ndarray) -> float:
    """Write exp(score - the frame's peak) for every cell, and return the sum of the peaks."""
    width = linear.onward.width
    peaks = 0.0
    for t in range(frames):
        at = (t + 1) * width
        highest = splat(-1e300)
        for state in range(0, width, LANES):
            read = emitted(scores, t * scores.shape[1], linear.columns, state)
            store(ahead, at + state, read)
            highest = max(highest, read)
        peak = lane_max(highest)
        peaks += peak
        for cell in range(at, at + width, LANES):
            store(ahead, cell, max(load(ahead, cell) - splat(peak), splat(LOG_TINY)))
        if t % FRAMES_AT_ONCE == FRAMES_AT_ONCE - 1 or t == frames - 1:
            for cell in range(at - t % FRAMES_AT_ONCE * width, at + width, LANES):
                store(ahead, cell, exp(load(ahead, cell)))
    return peaks


@inlined
def _forward(frames: int, linear: Linear, work: Workspace) -> float:
    """Fill alpha, and return the log of all that its last row was divided by."""
    arcs = linear.onward
    alpha = work.alpha
    width = linear.onward.width
    scale = 1.0
    product = 1.0
    logs = 0.0
    for t in range(frames):
        at = (t + 1) * width
        row_sum = splat(0.0)
        if t > 0:
            sum_propagate(arcs, alpha, at - width, alpha, at)
        else:
            for state in range(0, width, LANES):
                store(alpha, at + state, load(linear.start, state))
        for cell in range(at, at + width, LANES):
            value = max(load(alpha, cell) * splat(scale) * load(work.ahead, cell), splat(TINY))
            store(alpha, cell, value)
            row_sum = row_sum + value
        sum_follow(arcs, arcs.joins, alpha, at, alpha, at)
        product *= scale
        if not 1e-100 < product < 1e100:
            logs = logs - math.log(product)
            product = 1.0
        scale = work.scales[t] = 1.0 / lane_sum(row_sum)
    return logs - math.log(product)


@inlined
def _count_arcs(frames: int, linear: Linear, work: Workspace, counts: np.ndarray) -> None:
    """Add up alpha_t-1(i) w_ij ahead_t(j), with `ahead` scaled so that it is a posterior."""
    arcs = linear.onward
    sums = linear.sums
    width = linear.onward.width
    if arcs.dense_rows and width == LANES:  # one pass, since a long trellis is not in the cache
        for source in range(arcs.dense_rows):
            store(sums, source * LANES, splat(0.0))
        for at in range(LANES, frames * LANES, LANES):
            ahead = load(work.ahead, at + LANES)
            for source in range(arcs.dense_rows):
                taken = splat(work.alpha[np.uint64(at + source)]) * ahead
                store(sums, source * LANES, load(sums, source * LANES) + taken)
    for source in range(arcs.dense_rows if width > LANES else 0):
        later = work.ahead[2 * width :]
        sum_times_matrix(
            work.alpha, width + source, width, frames - 1, later, width, sums, source * width
        )
    for band in range(len(arcs.jumps)):
        for state in range(0, width, LANES):
            total = splat(0.0)
            back = width + arcs.jumps[band]
            for cell in range(2 * width + state, (frames + 1) * width, width):
                total = total + load(work.alpha, cell - back) * load(work.ahead, cell)
            store(sums, band * width + state, total)
    for at in range(width, frames * width if len(arcs.loose) else 0, width):
        for arc in arcs.loose:
            counts[arc] += (
                work.alpha[at + arcs.sources[arc]] * work.ahead[at + width + arcs.targets[arc]]
            )
    for arc in range(len(arcs.cells)):
        count = arcs.weights[arc] * (counts[arc] if arcs.cells[arc] < 0 else sums[arcs.cells[arc]])
        counts[arc] = count if count >= NEGLIGIBLE else 0.0


@inlined
def scaled_search(
    scores: np.ndarray,
    frames: int,
    graph: View,
    linear: Linear,
    work: Workspace,
    occupancy: np.ndarray,
    counts: np.ndarray,
    ends: np.ndarray,
) -> float:
    """The total, or NaN if it cannot be trusted.

    Adds to occupancy [T, E], counts [A] and the start and final counts in ends [2, S]. With an
    empty occupancy only the total is wanted.
    """
    alpha, ahead, beta, scales = work
    arcs = linear.backward
    width = linear.onward.width
    wanted = len(occupancy) > 0
    total = linear.log_scale + _emit(scores, frames, linear, ahead) + _forward(frames, linear, work)
    scale = to_posterior = 1.0
    for t in range(frames - 1, -1, -1):
        at = (t + 1) * width
        if t == frames - 1:
            for state in range(0, width, LANES):
                store(beta, state, load(linear.final, state))
        else:
            sum_propagate(arcs, ahead, at + width, beta, 0)
            sum_follow(arcs, arcs.joins, beta, 0, beta, 0)
            for cell in range(at + width, at + 2 * width, LANES):
                store(ahead, cell, load(ahead, cell) * splat(to_posterior))
        # A junction shares its frame with the state that feeds it, and must not count twice.
        for arc in arcs.joins:
            counts[arc] += alpha[at + arcs.targets[arc]] * beta[arcs.sources[arc]] * to_posterior
        for arc in arcs.joins:
            beta[arcs.sources[arc]] = 0.0
        row_sum = both = splat(0.0)
        for state in range(0, width, LANES):
            onward = load(beta, state) * splat(scale)
            through = onward * load(alpha, at + state)
            value = max(onward * load(ahead, at + state), splat(TINY))
            store(beta, state, through)
            store(ahead, at + state, value)
            row_sum, both = row_sum + value, both + through
        overlap = lane_sum(both)
        scale = 1.0 / lane_sum(row_sum)
        if not overlap >= LEAST_OVERLAP:
            return np.nan
        if t == frames - 1:
            total += math.log(overlap)
        to_posterior = scales[max(t - 1, 0)] / overlap
        if wanted:
            for state in range(0, width, LANES):
                gamma = load(beta, state) * splat(1.0 / overlap)
                store(beta, state, where_at_least(gamma, splat(NEGLIGIBLE), gamma, splat(0.0)))
            record(graph, linear.columns, beta, t, frames, occupancy, ends)
    if wanted:
        _count_arcs(frames, linear, work, counts)
    return total
