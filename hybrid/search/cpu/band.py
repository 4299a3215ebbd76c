"""Viterbi that walks only the band of cells that the states' time windows leave.

The graph is chains that lie side by side: all their first states, then all their second, and so
on. A step is then a jump over the other chains, and states that are open together are neighbours.
"""

from typing import NamedTuple

import numpy as np

from hybrid.jit import inlined, kernel
from hybrid.search.cpu import simd
from hybrid.search.cpu.chains import SKIPPED, STEPPED, Trail, begin, better, new_trail, trace
from hybrid.search.cpu.layout import view_of
from hybrid.search.cpu.simd import LANES, load, splat, store, take_ticket
from hybrid.search.problem import Packed


class SideBySide(NamedTuple):
    step: int  # the number of chains
    weights: np.ndarray  # [2 or 3, S] of staying in, stepping into and skipping into each state
    windows: np.ndarray  # [2, S]


class Band(NamedTuple):
    """The cells that the windows leave to an utterance of one length."""

    gates: np.ndarray  # [T, vectors] flat bytes, a bit for each open lane
    spans: np.ndarray  # [T, 2] the first vector to update, and the last


def side_by_side(
    sources: np.ndarray, targets: np.ndarray, log_weights: np.ndarray, windows: np.ndarray
) -> SideBySide | None:
    """None if the arcs have another shape. `windows` is [2, S], in whole vectors."""
    jumps = targets - sources
    width = windows.shape[1]
    step = int(jumps[jumps > 0].min(initial=width))
    if not np.isin(jumps, (0, step, 2 * step)).all():
        return None
    weights = np.full((3 if 2 * step in jumps else 2, width), -np.inf)
    np.maximum.at(weights, (jumps // step, targets), log_weights)
    return SideBySide(step, weights, windows)


@inlined
def _mark_band(windows: np.ndarray, frames: int, band: Band) -> None:
    """A vector is updated once more after its last state has closed, which empties it."""
    width = windows.shape[1]
    vectors = width // LANES
    earlier_first, earlier_last = 0, vectors - 1
    for t in range(frames):
        moment = splat((t + 0.5) / frames)
        first = vectors
        last = -1
        for vector in range(vectors):
            opens, closes = load(windows, vector * LANES), load(windows, width + vector * LANES)
            gate = ~(simd.greater(opens, moment) | simd.greater(moment, closes)) & 255
            band.gates[np.uint64(t * vectors + vector)] = gate
            first = min(first, vector if gate else vectors)
            last = vector if gate else last
        band.spans[t, 0] = min(first, earlier_first)
        band.spans[t, 1] = max(last, earlier_last)
        earlier_first, earlier_last = first, last


@inlined
def _walk_band(
    scores: np.ndarray,
    following: np.ndarray,
    frames: int,
    chains: SideBySide,
    band: Band,
    trail: Trail,
) -> None:
    """Downwards through the states, so that each reads the last frame's score of those below.

    The processor cannot foresee a band, so the same cells of the `following` scores are asked for.
    """
    width = scores.shape[1]
    table = chains.weights
    row = trail.row
    nothing = splat(-np.inf)
    vectors = width // LANES
    step = chains.step
    skips = len(table) == 3
    for vector in range(vectors):
        at = trail.margin + vector * LANES
        read = simd.where_bits(band.gates, vector, load(scores, vector * LANES), nothing)
        store(row, at, load(row, at) + read)
    for t in range(1, frames):
        first, last = band.spans[np.uint64(t), 0], band.spans[np.uint64(t), 1]
        for vector in range(last, first - 1, -1):
            state = vector * LANES
            cell = t * vectors + vector
            at = trail.margin + state
            stepping = load(row, at - step) + load(table, width + state)
            best = better(stepping, load(row, at) + load(table, state), trail, cell, STEPPED)
            if skips:
                skipping = load(row, at - 2 * step) + load(table, 2 * width + state)
                best = better(skipping, best, trail, cell, SKIPPED)
            read = load(scores, t * width + state)
            simd.prefetch(following, t * width + state)
            store(row, at, best + simd.where_bits(band.gates, cell, read, nothing))


@inlined
def _is_spoilt(trail: Trail) -> bool:
    """A NaN or +inf that the walk has read stays in its state to the end."""
    usable = True
    for at in range(0, len(trail.row), LANES):
        usable &= simd.all_below_infinity(trail.row, at)
    return not usable


@kernel
def band_kernel(
    scores: np.ndarray,
    lengths: np.ndarray,
    packed: Packed,
    tickets: np.ndarray,
    share: int,
    chains: SideBySide,
    order: np.ndarray,
    best: np.ndarray,
    paths: np.ndarray,
) -> None:
    """As `viterbi_kernel`. Scores [B, T, S] have a column for each state, in whole vectors.

    `order` has the utterances by length, so that most find their band marked already.
    """
    graph = view_of(packed, np.int64(0))
    _, longest, width = scores.shape
    trail = new_trail(longest, width, 2 * chains.step)
    band = Band(np.empty(longest * width // LANES, np.uint8), np.empty((longest, 2), np.int64))
    marked = 0
    for _ in range(0, len(lengths), share):
        first = take_ticket(tickets) * share
        for place in range(first, min(first + share, len(lengths))):
            b = order[place]
            frames = lengths[b]
            path = paths[b]
            score = -np.inf
            if frames != marked:
                _mark_band(chains.windows, frames, band)
                marked = frames
            if frames > 0:
                begin(graph, trail, width)
                following = scores[order[min(place + 1, len(order) - 1)]]
                _walk_band(scores[b], following, frames, chains, band, trail)
                score = trace(graph, trail, chains.step, len(chains.weights) == 3, path[:frames])
                score = np.nan if _is_spoilt(trail) else score
            best[b] = score
            for t in range(frames if score > -np.inf else 0, longest):
                path[np.uint64(t)] = -1
