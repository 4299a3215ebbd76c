"""One program searches one utterance, with the time loop inside and its row in registers.

A graph is a table [K, STATES]: entry (k, s) is the k-th arc of state s, as the state at its other
end and its weight. `tl.gather` fetches that state's score from the row. No kernel reads back what
it wrote, so none needs a barrier: what one stores, only a later launch loads. Counts go out as
atomic adds. Rows are float64, so long inputs need no rescaling.
"""

import triton
import triton.language as tl

NOTHING = tl.constexpr(float("-inf"))


@triton.jit
def _log_add(a: tl.tensor, b: tl.tensor) -> tl.tensor:
    high = tl.maximum(a, b)
    safe = tl.where(high > NOTHING, high, 0.0)
    return high + tl.log(1.0 + tl.exp(tl.minimum(a, b) - safe))


@triton.jit
def _along_arcs(
    row: tl.tensor,
    ends: tl.tensor,
    weights: tl.tensor,
    degree: tl.tensor,
    BEST: tl.constexpr,
    STATES: tl.constexpr,
) -> tuple[tl.tensor, tl.tensor]:
    """For each state, the best or the log sum over its arcs, and the other end of the best."""
    total = tl.full([STATES], NOTHING, tl.float64)
    winner = tl.zeros([STATES], tl.int32)
    for k in range(degree):
        other = tl.load(ends + k * STATES)
        score = tl.gather(row, other, 0) + tl.load(weights + k * STATES)
        if BEST:
            winner = tl.where(score > total, other, winner)
            total = tl.maximum(total, score)
        else:
            total = _log_add(total, score)
    return total, winner


@triton.jit(do_not_specialize=["frames", "columns", "slots", "step_degree", "join_degree"])
def forward_kernel(
    scores: tl.tensor,
    lengths: tl.tensor,
    graph_of: tl.tensor,
    emission_ids: tl.tensor,
    log_start: tl.tensor,
    ends: tl.tensor,
    weights: tl.tensor,
    kept: tl.tensor,
    last_rows: tl.tensor,
    frames: int,
    columns: int,
    slots: int,
    step_degree: int,
    join_degree: int,
    BEST: tl.constexpr,
    KEEP: tl.constexpr,
    STATES: tl.constexpr,
) -> None:
    """With KEEP, `kept` [B, T, STATES] gets back pointers if BEST, else the rows."""
    b = tl.program_id(0).to(tl.int64)
    state = tl.arange(0, STATES)
    graph = tl.load(graph_of + b)
    ids = tl.load(emission_ids + graph * STATES + state)
    start = tl.load(log_start + graph * STATES + state)
    own_ends = ends + graph * slots * STATES + state
    own_weights = weights + graph * slots * STATES + state
    row = tl.full([STATES], NOTHING, tl.float64)
    for t in range(tl.load(lengths + b)):
        arriving, before = _along_arcs(row, own_ends, own_weights, step_degree, BEST, STATES)
        emitted = tl.load(scores + (b * frames + t) * columns + ids, mask=ids >= 0, other=0.0)
        row = tl.where(
            ids >= 0, tl.where(t == 0, start, arriving) + emitted.to(tl.float64), NOTHING
        )
        joined, feeder = _along_arcs(row, own_ends, own_weights, join_degree, BEST, STATES)
        row = tl.where(ids >= 0, row, joined)
        if KEEP:
            if BEST:
                tl.store(
                    kept + (b * frames + t) * STATES + state, tl.where(ids >= 0, before, feeder)
                )
            else:
                tl.store(kept + (b * frames + t) * STATES + state, row)
    tl.store(last_rows + b * STATES + state, row)


@triton.jit(do_not_specialize=["frames"])
def backtrace_kernel(
    pointers: tl.tensor,
    lengths: tl.tensor,
    graph_of: tl.tensor,
    emission_ids: tl.tensor,
    last_states: tl.tensor,
    paths: tl.tensor,
    frames: int,
    STATES: tl.constexpr,
) -> None:
    b = tl.program_id(0).to(tl.int64)
    length = tl.load(lengths + b)
    ids = emission_ids + tl.load(graph_of + b) * STATES
    state = tl.load(last_states + b)
    for step in range(length):
        frame = b * frames + length - 1 - step
        state = tl.where(
            tl.load(ids + state) < 0, tl.load(pointers + frame * STATES + state), state
        )
        tl.store(paths + frame, state.to(tl.int64))
        state = tl.load(pointers + frame * STATES + state)


@triton.jit
def _leave(
    later: tl.tensor,
    alpha: tl.tensor,
    beta: tl.tensor,
    ends: tl.tensor,
    weights: tl.tensor,
    counts: tl.tensor,
    degree: tl.tensor,
    STATES: tl.constexpr,
) -> tl.tensor:
    """Add each state's arcs to beta, and their posteriors to the counts."""
    for k in range(degree):
        onward = tl.gather(later, tl.load(ends + k * STATES), 0) + tl.load(weights + k * STATES)
        posterior = tl.exp(alpha + onward)
        tl.atomic_add(counts + k * STATES, posterior, mask=posterior > 0, sem="relaxed")
        beta = _log_add(beta, onward)
    return beta


@triton.jit(do_not_specialize=["frames", "columns", "slots", "step_degree", "join_degree"])
def backward_kernel(
    scores: tl.tensor,
    lengths: tl.tensor,
    graph_of: tl.tensor,
    emission_ids: tl.tensor,
    log_final: tl.tensor,
    ends: tl.tensor,
    weights: tl.tensor,
    alphas: tl.tensor,
    totals: tl.tensor,
    occupancy: tl.tensor,
    counts: tl.tensor,
    start_counts: tl.tensor,
    frames: int,
    columns: int,
    slots: int,
    step_degree: int,
    join_degree: int,
    STATES: tl.constexpr,
) -> None:
    """The tables hold the arcs that leave each state; `counts` [B, K, STATES] matches them."""
    b = tl.program_id(0).to(tl.int64)
    state = tl.arange(0, STATES)
    graph, length, total = tl.load(graph_of + b), tl.load(lengths + b), tl.load(totals + b)
    ids = tl.load(emission_ids + graph * STATES + state)
    own_ends = ends + graph * slots * STATES + state
    own_weights = weights + graph * slots * STATES + state
    own_counts = counts + b * slots * STATES + state
    final = tl.load(log_final + graph * STATES + state)
    nothing = tl.full([STATES], NOTHING, tl.float64)
    ahead, gamma = nothing, tl.zeros([STATES], tl.float64)
    for step in range(length):
        frame = b * frames + length - 1 - step
        alpha = tl.load(alphas + frame * STATES + state) - total
        beta = _leave(ahead, alpha, nothing, own_ends, own_weights, own_counts, step_degree, STATES)
        joining = tl.where(ids < 0, beta, NOTHING)
        beta = _leave(joining, alpha, beta, own_ends, own_weights, own_counts, join_degree, STATES)
        beta = tl.where(step == 0, final, beta)
        gamma = tl.where(ids >= 0, tl.exp(alpha + beta), 0.0)
        cells = frame * columns + ids
        tl.atomic_add(
            occupancy + cells, gamma.to(occupancy.dtype.element_ty), mask=gamma > 0, sem="relaxed"
        )
        emitted = tl.load(scores + cells, mask=ids >= 0, other=0.0)
        ahead = tl.where(ids >= 0, beta + emitted.to(tl.float64), NOTHING)
    tl.store(start_counts + b * STATES + state, gamma)
