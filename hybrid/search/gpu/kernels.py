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
    """Both halves in one access to memory."""
    half = tl.arange(0, 2)[None, :]
    missing = tl.where(half == 0, NOTHING, 0.0)
    return tl.split(tl.load(pairs + 2 * places[:, None] + half, mask=mask[:, None], other=missing))


@triton.jit(
    do_not_specialize=["lengths", "graph_of", "batch", "graphs", "frames", "columns", "width"]
)
def trellis_kernel(
    scores: tl.tensor,
    lengths: tl.tensor,
    graph_of: tl.tensor,
    tile_bounds: tl.tensor,
    lane_bounds: tl.tensor,
    round_bounds: tl.tensor,
    slot_bounds: tl.tensor,
    nodes: tl.tensor,
    lane_columns: tl.tensor,
    sources: tl.tensor,
    lane_starts: tl.tensor,
    weights: tl.tensor,
    rows: tl.tensor,
    origins: tl.tensor,
    pointers: tl.tensor,
    batch: int,
    graphs: int,
    frames: int,
    columns: int,
    width: int,
    BEST: tl.constexpr,
    KEEP: tl.constexpr,
    UNROLL: tl.constexpr,
    BLOCK: tl.constexpr,
) -> None:
    """Fills `rows` [programs, T, width, 2]; without KEEP there are two rows, which take turns.

    Programs from `batch` on take the frames last first, in the graphs from `graphs` on. With BEST,
    `pointers` [B, T, width] gets the emitting state before each, and `origins` [B, 2, width] the
    last one on each cell's path. UNROLL rounds wait for memory together.
    """
    program = tl.program_id(0).to(tl.int64)
    utterance = program % batch
    lane = tl.arange(0, BLOCK)
    length = tl.load(lengths + utterance).to(tl.int32)
    graph = tl.load(graph_of + utterance) + program // batch * graphs
    first_tile = tl.load(tile_bounds + graph)
    stop_tile = tl.load(tile_bounds + graph + 1)
    for t in range(length):
        frame = utterance * frames + tl.where(program < batch, t, length - 1 - t)
        if KEEP:
            here = (program * frames + t) * width
            before = here - width
        else:
            here = (2 * program + t % 2) * width
            before = (2 * program + 1 - t % 2) * width
        step = lane * 0 + t  # Triton 3.2 cannot interpret a plain bool, or negate a mask
        for tile in range(first_tile, stop_tile):
            own = tl.load(lane_bounds + tile) + lane
            is_used = own < tl.load(lane_bounds + tile + 1)
            node = tl.load(nodes + own, mask=is_used, other=0)
            column = tl.load(lane_columns + own, mask=is_used, other=-1)
            emitted = tl.load(scores + frame * columns + column, mask=column >= 0, other=0.0)
            is_start = (column >= 0) & (step == 0)
            start, start_rest = _load(lane_starts, own, is_start)

            top = tl.full([BLOCK], NOTHING, rows.dtype.element_ty)
            top_rest = tl.full([BLOCK], 0.0, rows.dtype.element_ty)
            odds = top_rest + 1.0  # of all arcs against the top one
            winner = tl.full([BLOCK], 0, tl.int32)
            stop_round = tl.load(round_bounds + tile + 1)
            for first_round in range(tl.load(round_bounds + tile), stop_round, UNROLL):
                for k in tl.static_range(UNROLL):
                    slot = tl.load(slot_bounds + tl.minimum(first_round + k, stop_round)) + lane
                    stop_slot = tl.load(slot_bounds + tl.minimum(first_round + k + 1, stop_round))
                    has_arc = slot < stop_slot
                    source = tl.load(sources + slot, mask=has_arc, other=0)
                    cell = tl.where(source < width, before, here - width) + source
                    scale, rest = _load(rows, cell, has_arc & ((step > 0) | (source >= width)))
                    weight, weight_rest = _load(weights, slot, has_arc)
                    scale, rest = _add(scale, rest, weight, weight_rest)
                    lead = (scale - tl.where(scale > NOTHING, top, 0.0)) + (rest - top_rest)
                    if BEST:
                        winner = tl.where(lead > 0, source, winner)
                    else:
                        lesser = tl.exp(-tl.abs(lead))
                        odds = tl.where(lead > 0, odds * lesser + 1.0, odds + lesser)
                    top = tl.where(lead > 0, scale, top)
                    top_rest = tl.where(lead > 0, rest, top_rest)

            top_rest = tl.where(is_start, start_rest, top_rest + tl.log(odds))
            top, top_rest = _add(tl.where(is_start, start, top), top_rest, emitted, 0.0)
            top, top_rest = _add(top, 0.0, top_rest, 0.0)  # so that the remainder stays small
            tl.store(rows + 2 * (here + node), top, mask=is_used)
            tl.store(rows + 2 * (here + node) + 1, top_rest, mask=is_used)
            if BEST:
                cell = tl.where(winner < width, before, here - width) + winner
                has_source = is_used & (top > NOTHING) & ((column < 0) | (step > 0))
                origin = tl.load(origins + cell, mask=has_source, other=0)
                tl.store(origins + here + node, tl.where(column >= 0, node, origin), mask=is_used)
                tl.store(pointers + frame * width + node, origin, mask=column >= 0)
            tl.debug_barrier()


@triton.jit(
    do_not_specialize=["lengths", "graph_of", "frames", "kept_rows", "width", "most_states"]
)
def ending_kernel(
    rows: tl.tensor,
    lengths: tl.tensor,
    graph_of: tl.tensor,
    log_final: tl.tensor,
    totals: tl.tensor,
    pointers: tl.tensor,
    paths: tl.tensor,
    frames: int,
    kept_rows: int,
    width: int,
    most_states: int,
    BEST: tl.constexpr,
    BLOCK: tl.constexpr,
) -> None:
    """`totals` [B] in float64, from the last rows. With BEST, the back-trace fills `paths`."""
    utterance = tl.program_id(0).to(tl.int64)
    length = tl.load(lengths + utterance)
    finals = log_final + tl.load(graph_of + utterance) * most_states
    last = (utterance * kept_rows + (length + kept_rows - 1) % kept_rows) * width
    top = tl.full([BLOCK], NOTHING, tl.float64)
    odds = tl.full([BLOCK], 1.0, tl.float64)
    winner = tl.full([BLOCK], 0, tl.int32)
    for first in range(0, tl.where(length > 0, most_states, 0), BLOCK):
        state = first + tl.arange(0, BLOCK)
        final = tl.load(finals + state, mask=state < most_states, other=NOTHING)
        scale, rest = _load(rows, last + state, final > NOTHING)
        value = scale.to(tl.float64) + rest.to(tl.float64) + final
        lead = value - tl.where(value > NOTHING, top, 0.0)
        lesser = tl.exp(-tl.abs(lead))
        odds = tl.where(lead > 0, odds * lesser + 1.0, odds + lesser)
        winner = tl.where(lead > 0, state, winner)
        top = tl.where(lead > 0, value, top)
    peak = tl.max(top, 0)
    if BEST:
        tl.store(totals + utterance, peak)
        state_now = tl.min(tl.where(top == peak, winner, most_states), 0)
        for step in range(tl.where(peak > NOTHING, length, 0)):
            frame = utterance * frames + length - 1 - step
            tl.store(paths + frame, state_now)
            state_now = tl.load(pointers + frame * width + state_now)
    else:
        shares = odds * tl.exp(top - tl.where(peak > NOTHING, peak, 0.0))
        tl.store(totals + utterance, peak + tl.log(tl.maximum(tl.sum(shares, 0), 1.0)))


@_helper
def _posterior(
    rows: tl.tensor,
    ahead: tl.tensor,
    behind: tl.tensor,
    between: tl.tensor,
    between_rest: tl.tensor,
    total: tl.tensor,
    mask: tl.tensor,
) -> tl.tensor:
    """exp(a forward cell + what lies between + a backward cell - the total), or 0 with no path."""
    scale, rest = _load(rows, ahead, mask)
    other, other_rest = _load(rows, behind, mask)
    scale, rest = _add(scale, rest, other, other_rest)
    scale, rest = _add(scale, rest, between, between_rest)
    finite = tl.where(total > NOTHING, total, 0.0)
    total_scale = finite.to(rows.dtype.element_ty)
    total_rest = (finite - total_scale.to(tl.float64)).to(rows.dtype.element_ty)
    return tl.exp((scale - total_scale) + (rest - total_rest))


@triton.jit(
    do_not_specialize=["lengths", "graph_of", "batch", "frames", "columns", "width", "most_states"]
)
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
    """A program for each frame. `ends` [B, 2, S] gets the states' shares in the outer two.

    Over a long utterance rounding drifts alike in all states. A first pass finds by how much.
    """
    frame = tl.program_id(0).to(tl.int64)
    utterance = frame // frames
    t = frame % frames
    length = tl.load(lengths + utterance)
    graph = tl.load(graph_of + utterance)
    first_state = tl.load(state_bounds + graph)
    states = tl.where(t < length, tl.load(state_bounds + graph + 1) - first_state, 0)
    mirror = (batch + utterance) * frames + length - 1 - t
    total = tl.load(totals + utterance)
    sums = tl.full([BLOCK], 0.0, rows.dtype.element_ty)
    for is_second in tl.static_range(2):
        drift = tl.maximum(tl.sum(sums, 0), 0.5)
        for first in range(0, states, BLOCK):
            state = first + tl.arange(0, BLOCK)
            column = tl.load(emission_ids + first_state + state, mask=state < states, other=-1)
            emitted = tl.load(scores + frame * columns + column, mask=column >= 0, other=NOTHING)
            is_open = emitted > NOTHING
            twice = tl.where(is_open, emitted, 0.0)  # both directions count this frame's score
            ahead = frame * width + state
            behind = mirror * width + state
            gamma = _posterior(rows, ahead, behind, -twice, 0.0, total, is_open)
            if is_second:
                gamma = gamma / drift
                cell = occupancy + frame * columns + column
                tl.atomic_add(cell, gamma, mask=gamma > 0, sem="relaxed")
                own_ends = ends + 2 * utterance * most_states + state
                tl.store(own_ends, gamma, mask=is_open & (t == 0))
                tl.store(own_ends + most_states, gamma, mask=is_open & (t == length - 1))
            else:
                sums += gamma


@triton.jit(do_not_specialize=["lengths", "graph_of", "batch", "frames", "width", "most_arcs"])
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
    """A program for each utterance, block of arcs and share of the frames."""
    utterance = tl.program_id(0).to(tl.int64)
    length = tl.load(lengths + utterance)
    graph = tl.load(graph_of + utterance)
    own = tl.program_id(1) * BLOCK + tl.arange(0, BLOCK)
    arc = tl.load(arc_bounds + graph) + own
    is_used = arc < tl.load(arc_bounds + graph + 1)
    source = tl.load(sources + arc, mask=is_used, other=0)
    target = tl.load(targets + arc, mask=is_used, other=0)
    weight, weight_rest = _load(weights, arc, is_used)
    total = tl.load(totals + utterance)
    count = tl.full([BLOCK], 0.0, rows.dtype.element_ty)
    count_rest = count
    for t in range(tl.program_id(2), length - 1, tl.num_programs(2)):
        ahead = (utterance * frames + t) * width + source
        behind = ((batch + utterance) * frames + length - 2 - t) * width + target
        posterior = _posterior(rows, ahead, behind, weight, weight_rest, total, is_used)
        count, count_rest = _add(count, count_rest, posterior, 0.0)
    own_counts = counts + utterance * most_arcs + own
    tl.atomic_add(own_counts, count + count_rest, mask=is_used, sem="relaxed")
