"""Forward-backward for a batch that shares one graph, with an utterance in each lane of a vector.

An arc then costs one multiply-add for eight utterances, however irregular the graph is. The
rescaling, and the check that it lost nothing, are those of `scaled.py`.
"""

import math
from typing import NamedTuple

import numpy as np

from hybrid.arrays import bounds_of
from hybrid.jit import inlined, kernel
from hybrid.search.cpu.exponentials import exp_for
from hybrid.search.cpu.layout import NEGLIGIBLE, is_unusable
from hybrid.search.cpu.scaled import LEAST_OVERLAP, LOG_TINY, TINY
from hybrid.search.cpu.simd import (
    LANES,
    Vector,
    aligned,
    gather,
    greater,
    load,
    load_eight,
    load_four,
    scatter,
    splat,
    store,
    take_ticket,
    transposed,
    where_at_least,
)
from hybrid.search.problem import Packed

UNTRUSTED = math.inf  # as a total: the caller must search that utterance another way


class Rows(NamedTuple):
    """Each state's arcs. `owners` and `ends` are the states at their two ends, times LANES."""

    bounds: np.ndarray
    owners: np.ndarray
    ends: np.ndarray
    weights: np.ndarray
    arcs: np.ndarray  # each one's number in the graph


class Shared(NamedTuple):
    """A graph in probabilities, renumbered so that its junctions come last."""

    entering: Rows
    leaving: Rows
    states: np.ndarray  # [S emitting] each one's number in the graph
    columns: np.ndarray  # [C] those that are read
    in_eights: int  # how many of them, from the first, come in runs of eight neighbours
    reads: np.ndarray  # [S emitting] which of those, times LANES
    start: np.ndarray
    final: np.ndarray
    log_scale: float  # taken out of `start` and `final`


class _Work(NamedTuple):
    alpha: np.ndarray  # [T, S, LANES]
    emitted: np.ndarray  # [T, C, LANES]
    scales: np.ndarray  # [T, LANES]
    ahead: np.ndarray  # [S, LANES] beta times what is emitted, one frame later
    beta: np.ndarray  # [S, LANES]
    shares: np.ndarray  # [C, LANES]
    counts: np.ndarray  # [A, LANES]
    ends: np.ndarray  # [2, S, LANES]
    lanes: np.ndarray  # [3, LANES] the lengths, the sum of the peaks, and the last overlap
    offsets: np.ndarray  # [LANES] where each utterance begins in the flat scores


def shared_of(packed: Packed) -> Shared:
    ids = packed.emission_ids
    order = np.argsort(ids < 0, kind="stable")
    emitting = order[: np.count_nonzero(ids >= 0)]
    renumbered = np.argsort(order)
    sources, targets = renumbered[packed.sources], renumbered[packed.targets]
    weights = np.exp(packed.log_weights)

    def rows(owners: np.ndarray, others: np.ndarray) -> Rows:
        arcs = np.argsort(owners, kind="stable")
        return Rows(
            bounds_of(owners, len(ids)),
            (LANES * owners[arcs]).astype(np.int32),
            (LANES * others[arcs]).astype(np.int32),
            weights[arcs],
            arcs,
        )

    columns, reads = np.unique(ids[emitting], return_inverse=True)
    eighths = columns[LANES - 1 :: LANES]
    is_run = eighths - columns[::LANES][: len(eighths)] == LANES - 1
    start, final = packed.log_start[emitting], packed.log_final[emitting]
    peaks = start.max(initial=-1e300), final.max(initial=-1e300)
    return Shared(
        rows(targets, sources),
        rows(sources, targets),
        emitting,
        columns,
        LANES * int(np.cumprod(is_run).sum()),
        LANES * reads,
        np.exp(start - peaks[0]),
        np.exp(final - peaks[1]),
        float(sum(peaks)),
    )


@inlined
def _summed(rows: Rows, state: int, values: np.ndarray, at: int) -> Vector:
    one = other = splat(0.0)  # two sums hide the adder's latency
    arc = rows.bounds[np.uint64(state)]
    stop = rows.bounds[np.uint64(state + 1)]
    while arc + 1 < stop:
        first = np.uint64(arc)
        second = np.uint64(arc + 1)
        one = one + splat(rows.weights[first]) * load(values, at + rows.ends[first])
        other = other + splat(rows.weights[second]) * load(values, at + rows.ends[second])
        arc += 2
    if arc < stop:
        last = np.uint64(arc)
        one = one + splat(rows.weights[last]) * load(values, at + rows.ends[last])
    return one + other


@inlined
def _read_frame(scores: np.ndarray, t: int, graph: Shared, work: _Work) -> None:
    """Put each column's scores, an utterance to a lane, in `emitted`."""
    row = t * scores.shape[2]
    at = t * len(work.shares)
    for first in range(0, graph.in_eights, LANES):
        by_column = transposed(load_eight(scores, row + graph.columns[first], work.offsets))
        for place in range(LANES):
            store(work.emitted, at + (first + place) * LANES, by_column[place])
    for place in range(graph.in_eights, len(graph.columns)):
        read = gather(scores, row + graph.columns[place], work.offsets, 0)
        store(work.emitted, at + place * LANES, read)


@inlined
def _write_frame(occupancy: np.ndarray, t: int, graph: Shared, work: _Work) -> None:
    """Put each lane of `shares` in its own utterance's row, and clear it."""
    row = t * occupancy.shape[2]
    for first in range(0, graph.in_eights, LANES):
        lower = load_four(work.shares, first * LANES, LANES)
        upper = load_four(work.shares, (first + 4) * LANES, LANES)
        by_utterance = transposed(lower + upper)
        for lane in range(LANES):
            store(work.shares, (first + lane) * LANES, splat(0.0))
            store(occupancy, row + graph.columns[first] + work.offsets[lane], by_utterance[lane])
    for place in range(graph.in_eights, len(graph.columns)):
        shares = load(work.shares, place * LANES)
        scatter(occupancy, row + graph.columns[place], work.offsets, shares)
        store(work.shares, place * LANES, splat(0.0))


@inlined
def _forward(scores: np.ndarray, frames: int, graph: Shared, work: _Work) -> None:
    width = len(work.beta)
    read_width = len(work.shares)
    zero = splat(0.0)
    lengths = load(work.lanes, 0)
    peaks = zero
    scale = splat(1.0)
    for t in range(frames):
        at = t * width
        read_at = t * read_width
        now = splat(t + 1.0)
        _read_frame(scores, t, graph, work)
        peak = splat(-1e300)
        for cell in range(read_at, read_at + read_width, LANES):
            # The padding may hold anything.
            read = where_at_least(lengths, now, load(work.emitted, cell), zero)
            store(work.emitted, cell, read)
            peak = max(peak, read)
        peaks = peaks + peak
        for cell in range(read_at, read_at + read_width, LANES):
            below = max(load(work.emitted, cell) - peak, splat(LOG_TINY))
            store(work.emitted, cell, exp_for(scores, below))
        total = zero
        for state in range(len(graph.states)):
            if t:
                arriving = _summed(graph.entering, state, work.alpha, at - width) * scale
            else:
                arriving = splat(graph.start[state])
            emitted = load(work.emitted, read_at + graph.reads[np.uint64(state)])
            value = max(arriving * emitted, splat(TINY))
            store(work.alpha, at + state * LANES, value)
            total = total + value
        for state in range(len(graph.states), width // LANES):
            store(work.alpha, at + state * LANES, _summed(graph.entering, state, work.alpha, at))
        scale = splat(1.0) / total
        store(work.scales, t * LANES, total)
    store(work.lanes, LANES, peaks)


@inlined
def _backward(
    frames: int, graph: Shared, work: _Work, occupancy: np.ndarray, counted: bool
) -> Vector:
    """Returns each lane's least overlap, and leaves the overlap at its last frame in `lanes`."""
    width, read_width, emitting = len(work.beta), len(work.shares), len(graph.states)
    zero = splat(0.0)
    one = splat(1.0)
    rows = graph.leaving
    lengths = load(work.lanes, 0)
    least = one
    last_overlap = one
    scale = zero
    for cell in range(0, width, LANES):
        store(work.ahead, cell, zero)
    for t in range(frames - 1, -1, -1):
        at, read_at = t * width, t * read_width
        inside = where_at_least(lengths, splat(t + 1.0), one, zero)
        goes_on = where_at_least(lengths, splat(t + 2.0), one, zero)
        ends_here = inside - goes_on
        scale = scale * goes_on
        any_ends = greater(ends_here, zero) > 0
        for state in range(emitting, width // LANES):
            store(work.ahead, state * LANES, _summed(rows, state, work.ahead, 0))
        overlap = one - inside
        for state in range(emitting):
            beta = _summed(rows, state, work.ahead, 0) * scale + ends_here * splat(
                graph.final[state]
            )
            store(work.beta, state * LANES, beta)
            overlap = overlap + beta * load(work.alpha, at + state * LANES)
        least = where_at_least(overlap, least, least, overlap)
        last_overlap = where_at_least(ends_here, one, overlap, last_overlap)
        to_posterior = one / max(overlap, splat(LEAST_OVERLAP))
        factor = scale * to_posterior
        for arc in range(len(rows.arcs) if counted else 0):
            leaving = load(work.alpha, at + rows.owners[np.uint64(arc)]) * factor
            taken = leaving * load(work.ahead, np.int64(rows.ends[np.uint64(arc)]))
            store(work.counts, arc * LANES, load(work.counts, arc * LANES) + taken)
        total = zero
        for state in range(emitting):
            cell = state * LANES
            read = graph.reads[np.uint64(state)]
            beta = load(work.beta, cell)
            ahead = max(beta * load(work.emitted, read_at + read), splat(TINY))
            store(work.ahead, cell, ahead)
            total = total + ahead
            gamma = beta * load(work.alpha, at + cell) * to_posterior
            gamma = where_at_least(gamma, splat(NEGLIGIBLE), gamma, zero)
            if occupancy.shape[1]:
                store(work.shares, read, load(work.shares, read) + gamma)
            if any_ends:
                store(work.ends, width + cell, load(work.ends, width + cell) + gamma * ends_here)
            if t == 0:
                store(work.ends, cell, gamma)
        scale = one / total
        if occupancy.shape[1]:
            _write_frame(occupancy, t, graph, work)
    store(work.lanes, 2 * LANES, last_overlap)
    return least


@inlined
def _log_product(values: np.ndarray, lane: int, count: int) -> float:
    logs = 0.0
    product = 1.0
    for t in range(count):
        product *= values[t * LANES + lane]
        if not 1e-100 < product < 1e100:
            logs = logs + math.log(product)
            product = 1.0
    return logs + math.log(product)


@kernel
def lockstep_kernel(
    scores: np.ndarray,
    lengths: np.ndarray,
    graph: Shared,
    order: np.ndarray,
    tickets: np.ndarray,
    totals: np.ndarray,
    occupancy: np.ndarray,
    arc_counts: np.ndarray,
    ends: np.ndarray,
) -> None:
    """Fill totals [B], occupancy [B, T or 0, E], arc_counts [B, A or 0] and ends [B, 2, S].

    Junctions, padding and columns that no state reads may be left as they are.
    `order` has the utterances by length, so that those of one vector end close together.
    """
    width, read_width = (len(graph.leaving.bounds) - 1) * LANES, len(graph.columns) * LANES
    frames, arcs = scores.shape[1], arc_counts.shape[1]
    work = _Work(
        aligned(frames * width, 0.0),
        aligned(frames * read_width, 0.0),
        aligned(frames * LANES, 0.0),
        aligned(width, 0.0),
        aligned(width, 0.0),
        aligned(read_width, 0.0),
        aligned(arcs * LANES, 0.0),
        aligned(2 * width, 0.0),
        aligned(3 * LANES, 0.0),
        np.empty(LANES, np.int64),
    )
    for _ in range(0, len(order), LANES):
        first = take_ticket(tickets) * LANES
        if first >= len(order):
            break
        used = min(LANES, len(order) - first)
        for lane in range(LANES):  # the spare lanes repeat the last utterance
            b = order[first + min(lane, used - 1)]
            work.lanes[lane] = lengths[b]
            work.offsets[lane] = b * frames * scores.shape[2]
        for part in work.counts, work.ends:
            for cell in range(0, len(part), LANES):
                store(part, cell, splat(0.0))
        longest = lengths[order[first + used - 1]]
        _forward(scores, longest, graph, work)
        store(work.lanes, 0, _backward(longest, graph, work, occupancy, arcs > 0))
        for lane in range(used):
            b = order[first + lane]
            if is_unusable(scores[b], lengths[b]):
                totals[b] = np.nan
            elif lengths[b] == 0 or not work.lanes[lane] >= LEAST_OVERLAP:
                totals[b] = UNTRUSTED
            else:
                found = work.lanes[LANES + lane] + math.log(work.lanes[2 * LANES + lane])
                totals[b] = (
                    graph.log_scale + found + _log_product(work.scales, lane, lengths[b] - 1)
                )
            for arc in range(arcs):
                count = graph.leaving.weights[arc] * work.counts[arc * LANES + lane]
                arc_counts[b, graph.leaving.arcs[arc]] = count if count >= NEGLIGIBLE else 0.0
            for state in range(len(graph.states)):
                ends[b, 0, graph.states[state]] = work.ends[state * LANES + lane]
                ends[b, 1, graph.states[state]] = work.ends[width + state * LANES + lane]
