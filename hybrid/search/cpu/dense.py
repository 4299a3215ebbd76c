"""Viterbi's step through a dense matrix, which skips the sources that cannot win anywhere.

No arc from a source scores more than the source plus its heaviest arc. The sources with the highest
such bounds go first; any other matters only if its bound beats the weakest target. So it is exact.
"""

import numpy as np
from numba.cpython.unsafe.numbers import trailing_zeros

from hybrid.jit import inlined
from hybrid.search.cpu.layout import Arcs
from hybrid.search.cpu.simd import LANES, greater, lane_max, load, load_four, splat, store

# In nats below the highest bound. It changes the speed alone.
LEADING = 1.5
WORD_BITS = 64


@inlined
def _picked(arcs: Arcs, rows: np.ndarray, at: int, first: int, low: float, high: float) -> int:
    """A bit for each of the sources from `first` on whose bound is in (low, high]."""
    bits = 0
    for source in range(first, min(first + WORD_BITS, arcs.width), LANES):
        bounds = load(rows, at + source) + load(arcs.heaviest, source)
        bits |= (greater(bounds, splat(low)) & ~greater(bounds, splat(high))) << (source - first)
    return bits


@inlined
def _follow_sources(
    arcs: Arcs, low: float, high: float, rows: np.ndarray, at: int, out: np.ndarray, out_at: int
) -> None:
    """Follow every arc of the sources whose bound is in (low, high]."""
    width = arcs.width
    for first in range(0, width, WORD_BITS):
        picked = _picked(arcs, rows, at, first, low, high)
        for unclipped in range(0, width, 4 * LANES):
            state = min(unclipped, width - 4 * LANES)  # a maximum can be taken twice
            a, b, c, d = load_four(out, out_at + state, LANES)
            left = picked
            while left:
                source = first + trailing_zeros(left)  # type: ignore[call-arg]
                left &= left - 1
                value = splat(rows[np.uint64(at + source)])
                to_a, to_b, to_c, to_d = load_four(arcs.table, source * width + state, LANES)
                a, b = max(value + to_a, a), max(value + to_b, b)
                c, d = max(value + to_c, c), max(value + to_d, d)
            store(out, out_at + state, a)
            store(out, out_at + state + LANES, b)
            store(out, out_at + state + 2 * LANES, c)
            store(out, out_at + state + 3 * LANES, d)


@inlined
def max_through_matrix(arcs: Arcs, rows: np.ndarray, at: int, out: np.ndarray, out_at: int) -> None:
    """Carry the row at rows[at] into out[out_at], for a matrix of at least four vectors a row."""
    states = arcs.dense_rows
    nothing = splat(-np.inf)
    highest = nothing
    for state in range(0, arcs.width, LANES):
        highest = max(load(rows, at + state) + load(arcs.heaviest, state), highest)
        store(out, out_at + state, nothing)
    leading = lane_max(highest) - LEADING
    _follow_sources(arcs, leading, np.inf, rows, at, out, out_at)
    negated = nothing
    for state in range(0, states, LANES):
        negated = max(splat(0.0) - load(out, out_at + min(state, states - LANES)), negated)
    weakest = -lane_max(negated)
    _follow_sources(arcs, weakest, leading, rows, at, out, out_at)
