"""Viterbi with explicit state durations, time windows for the states, or both.

Let cum_t be a state's running sum of scores, and key_t its entry score at t minus cum_t-1. The
best segment that ends at t is then cum_t + max_d [key_t-d + log p(d + 1 frames)]: an add and a max
for each duration. A vector of states is skipped outside the windows of all eight.
"""

from typing import NamedTuple

import numpy as np

from hybrid.jit import inlined, kernel
from hybrid.search.cpu.layout import (
    Arcs,
    Columns,
    View,
    arrange,
    best_ending,
    columns_of,
    emitted,
    is_unusable,
    view_of,
)
from hybrid.search.cpu.semirings import max_along_bands, max_follow, max_propagate
from hybrid.search.cpu.simd import (
    LANES,
    Vector,
    aligned,
    load,
    splat,
    store,
    take_ticket,
    where_at_least,
)
from hybrid.search.cpu.viterbi import Incoming, best_source, incoming_of
from hybrid.search.problem import Packed

UNROLL = 4


class Tables(NamedTuple):
    """V vectors of eight states. With D = 0 the graph's own loops set the durations."""

    durations: np.ndarray  # [V, D, 8], D a multiple of UNROLL
    longest: np.ndarray  # [V] rows of `durations` that are not all -inf
    tails: np.ndarray  # [8 V] added for each frame past D
    windows: np.ndarray  # [2, 8 V]
    spans: np.ndarray  # [V, 4] the union of each vector's windows, and their intersection


class _Work(NamedTuple):
    rows: np.ndarray  # frame t is row t + 2: the best score of a segment that ends there
    keys: np.ndarray  # [V, UNROLL + T, 8]
    overlong: np.ndarray  # like `keys`: the best of the segments longer than D, less cum
    arrivals: np.ndarray  # one row, along the arcs outside the bands
    sums: np.ndarray  # one row of cum
    ahead: np.ndarray  # one row: the next frame's best segment, of those already begun
    opened: np.ndarray  # [V] the frame at which the vector's window opened, or -1


@inlined
def _best_segment(tables: Tables, work: _Work, vector: int, at: int, age: int) -> Vector:
    """`age` counts the frames since the vector's window opened."""
    table = tables.durations
    keys = work.keys
    size = tables.durations.shape[1]
    key = at
    cell = vector * size * LANES
    if age % 2:
        best = max(load(keys, key) + load(table, cell), load(work.ahead, vector * LANES))
    else:  # loads are the cost, so this pass serves the next frame too
        last = at - min(age + 1, tables.longest[np.uint64(vector)] - 1) * LANES
        best = ahead = newer = splat(-np.inf)
        while key >= last:
            for _ in range(UNROLL // 2):
                one = load(keys, key)
                other = load(keys, key - LANES)
                short = load(table, cell)
                long = load(table, cell + LANES)
                best = max(max(one + short, other + long), best)
                ahead = max(max(newer + short, one + long), ahead)
                newer = other
                key = key - 2 * LANES
                cell = cell + 2 * LANES
        store(work.ahead, vector * LANES, ahead)
    if age < size - 1:
        return best
    longer = splat(-np.inf)
    if age >= size:
        full = load(keys, at - size * LANES) + load(table, ((vector + 1) * size - 1) * LANES)
        longer = max(full, load(work.overlong, at - LANES)) + load(tables.tails, vector * LANES)
    store(work.overlong, at, longer)
    return max(best, longer)


@inlined
def _fill(
    scores: np.ndarray,
    frames: int,
    graph: View,
    arcs: Arcs,
    columns: Columns,
    tables: Tables,
    work: _Work,
) -> None:
    rows = work.rows
    width = arcs.width
    nothing = splat(-np.inf)
    zero = splat(0.0)
    for vector in range(len(work.opened)):
        work.opened[vector] = -1
    for state in range(width):
        work.arrivals[state] = graph.log_start[state] if state < len(graph.log_start) else -np.inf
        rows[state + width] = -np.inf
        work.sums[state] = 0.0
    for t in range(frames):
        at = (t + 2) * width
        moment = (t + 0.5) / frames
        if t > 0 and arcs.dense_rows:
            max_propagate(arcs, rows, at - width, work.arrivals, 0)
        elif t > 0:
            max_follow(arcs, arcs.loose, rows, at - width, work.arrivals, 0)
        any_arrivals = t == 0 or arcs.dense_rows > 0 or len(arcs.loose) > 0
        for vector in range(len(work.opened)):
            own = np.uint64(vector)
            state = vector * LANES
            result = nothing
            if tables.spans[own, 0] <= moment <= tables.spans[own, 1]:
                entry = max_along_bands(arcs, rows, at - width, state)
                if any_arrivals:
                    entry = max(entry, load(work.arrivals, state))
                read = emitted(scores, t * scores.shape[1], columns, state)
                gate = zero
                if not tables.spans[own, 2] <= moment <= tables.spans[own, 3]:
                    gate = where_at_least(splat(moment), load(tables.windows, state), zero, nothing)
                    closes = load(tables.windows, width + state)
                    gate = where_at_least(closes, splat(moment), gate, nothing)
                    entry = entry + gate
                    read = where_at_least(gate, zero, read, zero)
                if tables.durations.shape[1] == 0:
                    result = entry + read
                else:
                    key_at = (vector * (UNROLL + scores.shape[0]) + UNROLL + t) * LANES
                    if work.opened[own] < 0:
                        work.opened[own] = t
                        for back in range(1, UNROLL):
                            store(work.keys, key_at - back * LANES, nothing)
                    age = t - work.opened[own]
                    before = load(work.sums, state)
                    store(work.keys, key_at, entry - before)
                    store(work.sums, state, before + read)
                    result = before + read + gate + _best_segment(tables, work, vector, key_at, age)
            if any_arrivals:
                store(work.arrivals, state, nothing)
            store(rows, at + state, result)
        max_follow(arcs, arcs.joins, rows, at, rows, at)


@inlined
def _segment_start(tables: Tables, work: _Work, capacity: int, state: int, t: int) -> int:
    size = tables.durations.shape[1]
    vector, lane = divmod(state, LANES)
    if size == 0:
        return t
    base = (vector * (UNROLL + capacity) + UNROLL) * LANES + lane
    age = t - work.opened[vector]
    best = work.overlong[base + t * LANES] if age >= size else -np.inf
    start = -1
    for back in range(min(age + 1, tables.longest[vector])):
        score = work.keys[np.uint64(base + (t - back) * LANES)]
        score += tables.durations[np.uint64(vector), np.uint64(back), np.uint64(lane)]
        if score > best:
            best = score
            start = t - back
    while start < 0:
        full = work.keys[base + (t - size) * LANES] + tables.durations[vector, size - 1, lane]
        if full >= work.overlong[base + (t - 1) * LANES]:
            start = t - size
        t -= 1
    return start


@inlined
def _trace(
    graph: View, incoming: Incoming, tables: Tables, work: _Work, frames: int, path: np.ndarray
) -> float:
    width = len(work.sums)
    best, state = best_ending(graph, work.rows, (frames + 1) * width)
    t = frames - 1 if state >= 0 else -1
    while t >= 0:
        start = _segment_start(tables, work, len(path), state, t)
        for frame in range(start, t + 1):
            path[frame] = state
        t = start - 1
        state = best_source(graph, incoming, work.rows, (t + 2) * width, state)
    return best


@kernel
def timed_kernel(
    scores: np.ndarray,
    lengths: np.ndarray,
    packed: Packed,
    tickets: np.ndarray,
    share: int,
    tables: Tables,
    best: np.ndarray,
    paths: np.ndarray,
) -> None:
    """As `viterbi_kernel`, for one graph. With durations, the scores must be finite."""
    graph = view_of(packed, np.int64(0))
    arcs = arrange(graph, graph.log_weights, -np.inf, np.bool_(0))
    columns = columns_of(graph)
    incoming = incoming_of(graph)
    width = arcs.width
    cells = (scores.shape[1] + UNROLL) * width
    kept = cells if tables.durations.shape[1] else 0
    work = _Work(
        aligned(cells, 0.0),
        aligned(kept, 0.0),
        aligned(kept, 0.0),
        aligned(width, 0.0),
        aligned(width, 0.0),
        aligned(width, 0.0),
        np.zeros(width // LANES, np.int64),
    )
    for _ in range(0, len(lengths), share):
        first = take_ticket(tickets) * share
        for b in range(first, min(first + share, len(lengths))):
            paths[b] = -1
            if is_unusable(scores[b], lengths[b]):
                best[b] = np.nan
            else:
                _fill(scores[b], lengths[b], graph, arcs, columns, tables, work)
                best[b] = _trace(graph, incoming, tables, work, lengths[b], paths[b])
