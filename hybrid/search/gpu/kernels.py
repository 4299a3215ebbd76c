"""Search over lists of arcs. One program takes an utterance through time, a tile after another.

Every cell is rescaled on its own: a log score is a *pair* of floats, a large scale and the small
remainder that rounding would lose. So sums run in float32, and stay exact over any length and
however far a cell lies under its row's peak. Float64 scores run the same code in float64.

Rows live in memory. A barrier after each tile orders its stores before the next tile's loads, and
no other program touches them until a later launch.
"""

from collections.abc import Callable
from typing import Any

import triton
import triton.language as tl

NOTHING = tl.constexpr(float("-inf"))


def _helper(function: Callable[..., Any]) -> Any:
    """The interpreter runs a plain function many times as fast as one that it has wrapped."""
    compiled = triton.jit(function)
    return compiled if isinstance(compiled, triton.JITFunction) else function


@_helper
def _add(
    scale: tl.tensor, rest: tl.tensor, other: tl.tensor, other_rest: tl.tensor
) -> tuple[tl.tensor, tl.tensor]:
    """The sum of two pairs, by Knuth's two-sum."""
    total = scale + other
    is_finite = total > NOTHING
    first, second = tl.where(is_finite, scale, 0.0), tl.where(is_finite, other, 0.0)
    rounded = first + second
    part = rounded - first
    return total, (first - (rounded - part)) + (second - part) + rest + other_rest


@_helper
def _load(pairs: tl.tensor, places: tl.tensor, mask: tl.tensor) -> tuple[tl.tensor, tl.tensor]:
    at = pairs + 2 * places
    return tl.load(at, mask=mask, other=NOTHING), tl.load(at + 1, mask=mask, other=0.0)


@triton.jit(do_not_specialize=["batch", "frames", "columns", "width", "kept_rows"])
def trellis_kernel(
    scores: tl.tensor,
    lengths: tl.tensor,
    graph_of: tl.tensor,
    tile_bounds: tl.tensor,
    tiles: tl.tensor,
    nodes: tl.tensor,
    lane_columns: tl.tensor,
    lane_starts: tl.tensor,
    sources: tl.tensor,
    weights: tl.tensor,
    rows: tl.tensor,
    origins: tl.tensor,
    pointers: tl.tensor,
    batch: int,
    frames: int,
    columns: int,
    width: int,
    kept_rows: int,
    BEST: tl.constexpr,
    BLOCK: tl.constexpr,
) -> None:
    """Step t goes to row t % kept_rows of `rows` [programs, kept_rows, width, 2].

    Programs from `batch` on take the frames last first. With BEST, `pointers` [B, T, width] gets
    the emitting state before each, and `origins` [B, 2, width] the last one on each cell's path.
    """
    program = tl.program_id(0).to(tl.int64)
    utterance, lane = program % batch, tl.arange(0, BLOCK)
    length, graph = tl.load(lengths + utterance), tl.load(graph_of + program)
    first_tile, stop_tile = tl.load(tile_bounds + graph), tl.load(tile_bounds + graph + 1)
    for t in range(length):
        frame = utterance * frames + tl.where(program < batch, t, length - 1 - t)
        here = (program * kept_rows + t % kept_rows) * width
        before = (program * kept_rows + (t + kept_rows - 1) % kept_rows) * width
        step = lane * 0 + t  # Triton 3.2 cannot interpret a plain bool, or negate a mask
        for tile in range(first_tile, stop_tile):
            own = tl.load(tiles + 4 * tile) + lane
            count = tl.load(tiles + 4 * tile + 1)
            slot, is_used = tl.load(tiles + 4 * tile + 3) + lane, lane < count
            top = tl.full([BLOCK], NOTHING, rows.dtype.element_ty)
            top_rest = tl.full([BLOCK], 0.0, rows.dtype.element_ty)
            odds, winner = top_rest + 1.0, tl.full([BLOCK], 0, tl.int32)  # all arcs against the top
            for _ in range(tl.load(tiles + 4 * tile + 2)):
                source = tl.load(sources + slot, mask=is_used, other=0)
                cell = tl.where(source < width, before + source, here + source - width)
                scale, rest = _load(rows, cell, is_used & ((step > 0) | (source >= width)))
                weight, weight_rest = _load(weights, slot, is_used)
                scale, rest = _add(scale, rest, weight, weight_rest)
                lead = (scale - tl.where(scale > NOTHING, top, 0.0)) + (rest - top_rest)
                if BEST:
                    winner = tl.where(lead > 0, source, winner)
                else:
                    lesser = tl.exp(-tl.abs(lead))
                    odds = tl.where(lead > 0, odds * lesser + 1.0, odds + lesser)
                top, top_rest = tl.where(lead > 0, scale, top), tl.where(lead > 0, rest, top_rest)
                slot += count
            node = tl.load(nodes + own, mask=is_used, other=0)
            column = tl.load(lane_columns + own, mask=is_used, other=-1)
            is_start = (column >= 0) & (step == 0)
            start, start_rest = _load(lane_starts, own, is_start)
            top_rest = tl.where(is_start, start_rest, top_rest + tl.log(odds))
            emitted = tl.load(scores + frame * columns + column, mask=column >= 0, other=0.0)
            top, top_rest = _add(tl.where(is_start, start, top), top_rest, emitted, 0.0)
            top, top_rest = _add(top, 0.0, top_rest, 0.0)  # so that the remainder stays small
            tl.store(rows + 2 * (here + node), top, mask=is_used)
            tl.store(rows + 2 * (here + node) + 1, top_rest, mask=is_used)
            if BEST:
                cell = tl.where(winner < width, before + winner, here + winner - width)
                has_source = is_used & (top > NOTHING) & ((column < 0) | (step > 0))
                origin = tl.load(origins + cell, mask=has_source, other=0)
                tl.store(origins + here + node, tl.where(column >= 0, node, origin), mask=is_used)
                tl.store(pointers + frame * width + node, origin, mask=column >= 0)
            tl.debug_barrier()


@triton.jit(do_not_specialize=["frames", "width"])
def backtrace_kernel(
    pointers: tl.tensor,
    lengths: tl.tensor,
    best: tl.tensor,
    last_states: tl.tensor,
    paths: tl.tensor,
    frames: int,
    width: int,
) -> None:
    utterance = tl.program_id(0).to(tl.int64)
    length = tl.where(tl.load(best + utterance) > NOTHING, tl.load(lengths + utterance), 0)
    state = tl.load(last_states + utterance)
    for step in range(length):
        frame = utterance * frames + length - 1 - step
        tl.store(paths + frame, state)
        state = tl.load(pointers + frame * width + state).to(tl.int64)


@_helper
def _posterior(
    rows: tl.tensor,
    ahead: tl.tensor,
    behind: tl.tensor,
    between: tl.tensor,
    between_rest: tl.tensor,
    totals: tl.tensor,
    mask: tl.tensor,
) -> tl.tensor:
    """exp(a forward cell + what lies between + a backward cell - the total)"""
    scale, rest = _load(rows, ahead, mask)
    other, other_rest = _load(rows, behind, mask)
    scale, rest = _add(scale, rest, other, other_rest)
    scale, rest = _add(scale, rest, between, between_rest)
    return tl.exp((scale - tl.load(totals)) + (rest - tl.load(totals + 1)))


@triton.jit(do_not_specialize=["batch", "frames", "columns", "width", "most_states"])
def occupancy_kernel(
    scores: tl.tensor,
    lengths: tl.tensor,
    graph_of: tl.tensor,
    state_bounds: tl.tensor,
    emission_ids: tl.tensor,
    rows: tl.tensor,
    totals: tl.tensor,
    occupancy: tl.tensor,
    ends: tl.tensor,
    batch: int,
    frames: int,
    columns: int,
    width: int,
    most_states: int,
    BLOCK: tl.constexpr,
) -> None:
    """A program for each frame and block of states. `ends` [B, 2, S] gets the outer two."""
    frame = tl.program_id(0).to(tl.int64)
    utterance, t = frame // frames, frame % frames
    length, graph = tl.load(lengths + utterance), tl.load(graph_of + utterance)
    state, first = tl.program_id(1) * BLOCK + tl.arange(0, BLOCK), tl.load(state_bounds + graph)
    is_inside = (first + state < tl.load(state_bounds + graph + 1)) & (t < length)
    column = tl.load(emission_ids + first + state, mask=is_inside, other=-1)
    emitted = tl.load(scores + frame * columns + column, mask=column >= 0, other=NOTHING)
    is_open = emitted > NOTHING
    mirror = (batch + utterance) * frames + length - 1 - t
    twice = tl.where(is_open, emitted, 0.0)  # both directions count this frame's score
    gamma = _posterior(
        rows,
        frame * width + state,
        mirror * width + state,
        -twice,
        0.0,
        totals + 2 * utterance,
        is_open,
    )
    tl.atomic_add(occupancy + frame * columns + column, gamma, mask=gamma > 0, sem="relaxed")
    own_ends = ends + 2 * utterance * most_states + state
    tl.store(own_ends, gamma, mask=is_open & (t == 0))
    tl.store(own_ends + most_states, gamma, mask=is_open & (t == length - 1))


@triton.jit(do_not_specialize=["batch", "frames", "width", "most_arcs"])
def arc_counts_kernel(
    lengths: tl.tensor,
    graph_of: tl.tensor,
    arc_bounds: tl.tensor,
    sources: tl.tensor,
    targets: tl.tensor,
    weights: tl.tensor,
    rows: tl.tensor,
    totals: tl.tensor,
    counts: tl.tensor,
    batch: int,
    frames: int,
    width: int,
    most_arcs: int,
    BLOCK: tl.constexpr,
) -> None:
    """A program for each utterance and block of arcs."""
    utterance = tl.program_id(0).to(tl.int64)
    length, graph = tl.load(lengths + utterance), tl.load(graph_of + utterance)
    own = tl.program_id(1) * BLOCK + tl.arange(0, BLOCK)
    arc = tl.load(arc_bounds + graph) + own
    is_used = arc < tl.load(arc_bounds + graph + 1)
    source = tl.load(sources + arc, mask=is_used, other=0)
    target = tl.load(targets + arc, mask=is_used, other=0)
    weight, weight_rest = _load(weights, arc, is_used)
    count, count_rest = tl.zeros([BLOCK], weight.dtype), tl.zeros([BLOCK], weight.dtype)
    for t in range(length - 1):
        ahead = (utterance * frames + t) * width + source
        behind = ((batch + utterance) * frames + length - 2 - t) * width + target
        posterior = _posterior(
            rows, ahead, behind, weight, weight_rest, totals + 2 * utterance, is_used
        )
        count, count_rest = _add(count, count_rest, posterior, 0.0)
    tl.store(counts + utterance * most_arcs + own, count + count_rest, mask=is_used)
