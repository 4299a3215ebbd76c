"""Moving a row of the trellis along a graph's arcs, written once for three kinds of arithmetic.

Viterbi keeps the best log score; forward-backward sums paths, as logs or as probabilities.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from hybrid.jit import inlined
from hybrid.search.cpu import exponentials, simd
from hybrid.search.cpu.dense import max_through_matrix
from hybrid.search.cpu.layout import Arcs, Columns, View, emitted, is_left_to_right
from hybrid.search.cpu.simd import LANES, Vector, load, splat, store

Step = Callable[..., Any]


class Steps(NamedTuple):
    times_matrix: Step
    along_bands: Step
    follow: Step
    propagate: Step
    fill_block: Step


def _steps(times: Step, plus: Step, plus_one: Step, empty: float) -> Steps:
    """`times` extends a path; `plus` merges two vectors of paths, and `plus_one` two paths."""
    keeps_the_best = plus is _larger

    @inlined
    def times_matrix(
        values: np.ndarray,
        at: int,
        stride: int,
        count: int,
        matrix: np.ndarray,
        width: int,
        out: np.ndarray,
        out_at: int,
    ) -> None:
        wide = width - width % (4 * LANES)
        for state in range(0, wide, 4 * LANES):  # four sums at once hide the adder's latency
            a = b = c = d = splat(empty)
            for row in range(count):
                value = splat(values[np.uint64(at + row * stride)])
                cell = row * width + state
                a = plus(times(value, load(matrix, cell)), a)
                b = plus(times(value, load(matrix, cell + LANES)), b)
                c = plus(times(value, load(matrix, cell + 2 * LANES)), c)
                d = plus(times(value, load(matrix, cell + 3 * LANES)), d)
            store(out, out_at + state, a)
            store(out, out_at + state + LANES, b)
            store(out, out_at + state + 2 * LANES, c)
            store(out, out_at + state + 3 * LANES, d)
        for state in range(wide, width, LANES):
            a = splat(empty)
            for row in range(count):
                value = splat(values[np.uint64(at + row * stride)])
                a = plus(times(value, load(matrix, row * width + state)), a)
            store(out, out_at + state, a)

    @inlined
    def along_band(arcs: Arcs, band: int, rows: np.ndarray, at: int, state: int) -> Vector:
        before = load(rows, at + state - arcs.jumps[np.uint64(band)])
        return times(before, load(arcs.table, band * arcs.width + state))

    @inlined
    def along_bands(arcs: Arcs, rows: np.ndarray, at: int, state: int) -> Vector:
        """Speech graphs have two or three bands, too few to pay for a loop."""
        bands = len(arcs.jumps)
        if bands == 0:
            return splat(empty)
        total = along_band(arcs, 0, rows, at, state)
        if bands > 1:
            total = plus(along_band(arcs, 1, rows, at, state), total)
        if bands > 2:
            total = plus(along_band(arcs, 2, rows, at, state), total)
        for band in range(3, bands):
            total = plus(along_band(arcs, band, rows, at, state), total)
        return total

    @inlined
    def follow(
        arcs: Arcs, which: np.ndarray, rows: np.ndarray, at: int, out: np.ndarray, out_at: int
    ) -> None:
        for place in range(len(which)):
            arc = np.uint64(which[place])
            source, target = (
                np.uint64(at + arcs.sources[arc]),
                np.uint64(out_at + arcs.targets[arc]),
            )
            out[target] = plus_one(times(rows[source], arcs.weights[arc]), out[target])

    @inlined
    def propagate(arcs: Arcs, rows: np.ndarray, at: int, out: np.ndarray, out_at: int) -> None:
        """Carry the row at rows[at] along every arc but the joins, into out[out_at]."""
        if keeps_the_best and arcs.dense_rows > 4 * LANES:
            max_through_matrix(arcs, rows, at, out, out_at)
        elif arcs.dense_rows:
            times_matrix(rows, at, 1, arcs.dense_rows, arcs.table, arcs.width, out, out_at)
        else:
            for state in range(0, arcs.width, LANES):
                store(out, out_at + state, along_bands(arcs, rows, at, state))
        follow(arcs, arcs.loose, rows, at, out, out_at)

    @inlined
    def fill_block(
        scores: np.ndarray,
        graph: View,
        arcs: Arcs,
        columns: Columns,
        rows: np.ndarray,
        first: int,
        stop: int,
        goal: int,
    ) -> None:
        """Log rows for frames `first` to `stop`, from row 2 on; row 1 holds the frame before.

        With a `goal` other than -1, only the cells that lead to that state at the last frame
        are sure to be right.
        """
        width = arcs.width
        step = scores.shape[1]
        if first == 0:
            for state in range(width):
                rows[2 * width + state] = (
                    graph.log_start[state] if state < len(graph.log_start) else empty
                )
        general_until = max(first, 1) if is_left_to_right(arcs) else stop
        for t in range(first, general_until):
            at = (t - first + 2) * width
            if t > 0:
                propagate(arcs, rows, at - width, rows, at)
            for state in range(0, width, LANES):
                store(
                    rows,
                    at + state,
                    load(rows, at + state) + emitted(scores, t * step, columns, state),
                )
            follow(arcs, arcs.joins, rows, at, rows, at)
        skips = len(arcs.jumps) == 3
        lowest = max(goal - 2 * (stop - first), 0) // LANES
        past_highest = goal // LANES + 1 if goal >= 0 else width // LANES
        for t in range(general_until, stop):
            at = (t - first + 2) * width
            before = splat(empty)
            for vector in range(lowest, past_highest):
                state = vector * LANES
                # A load across two fresh stores would wait for both to reach the cache.
                here = load(rows, at - width + state)
                arriving = plus(
                    times(simd.slide_one(before, here), load(arcs.table, width + state)),
                    times(here, load(arcs.table, state)),
                )
                if skips:
                    weights = load(arcs.table, 2 * width + state)
                    arriving = plus(times(simd.slide_two(before, here), weights), arriving)
                store(rows, at + state, arriving + emitted(scores, t * step, columns, state))
                before = here

    return Steps(times_matrix, along_bands, follow, propagate, fill_block)


@inlined
def log_add(a: float, b: float) -> float:
    high, low = max(a, b), min(a, b)
    return high + math.log1p(math.exp(low - high)) if low > high - 40.0 else high


_add = inlined(lambda a, b: a + b)
_multiply = inlined(lambda a, b: a * b)
_larger = inlined(lambda a, b: max(a, b))
_, max_along_bands, max_follow, max_propagate, max_fill_block = _steps(
    _add, _larger, _larger, -np.inf
)
_, _, log_follow, log_propagate, log_fill_block = _steps(
    _add, exponentials.log_add, log_add, -np.inf
)
sum_times_matrix, _, sum_follow, sum_propagate, _ = _steps(_multiply, _add, _add, 0.0)
