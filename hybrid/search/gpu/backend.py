"""The Triton back end: graphs as tables, and at most two launches a search."""

import contextlib
from typing import Any, NamedTuple

import numpy as np
import torch
import triton
from torch import Tensor

from hybrid.errors import HybridError
from hybrid.search.gpu import kernels
from hybrid.search.padded import Padded, pad
from hybrid.search.problem import BestPath, Packed, Posteriors, Problem

# A row must fit in one block's registers, and `tl.gather` passes it through shared memory.
MOST_STATES = 4096
MOST_TABLE_CELLS = 2**26
MOST_TRELLIS_CELLS = 2**28


class _Table(NamedTuple):
    """Each state's arcs [G, K, STATES], and each packed arc's place in its graph's table."""

    ends: Tensor
    weights: Tensor
    places: np.ndarray
    sizes: tuple[int, int, int]  # K, and the slots in use along steps and into junctions


def fits(problem: Problem) -> bool:
    states, packed = _block_states(problem), problem.packed
    batch, frames, _ = problem.scores.shape
    degree = max(
        np.bincount(ends + _first_states(packed)).max(initial=1)
        for ends in (packed.sources, packed.targets)
    )
    return bool(
        states <= MOST_STATES
        and batch * degree * states <= MOST_TABLE_CELLS
        and batch * frames * states <= MOST_TRELLIS_CELLS
    )


def viterbi(problem: Problem) -> BestPath:
    padded = pad(problem, _block_states(problem))
    pointers, ending = _run_forward(problem, padded, best=True, keep=True)
    score, last_states = ending.max(1)
    paths = last_states.new_full(problem.scores.shape[:2], -1)
    lengths = (padded.lengths * (score > -torch.inf)).int()
    tensors = pointers, lengths, padded.graph_of, padded.emission_ids, last_states.int(), paths
    _launch(kernels.backtrace_kernel, problem, *tensors, paths.shape[1])
    return BestPath(score.to(problem.scores.dtype), paths)


def forward(problem: Problem) -> Tensor:
    _, ending = _run_forward(problem, pad(problem, _block_states(problem)), best=False, keep=False)
    return ending.logsumexp(1).to(problem.scores.dtype)


def forward_backward(problem: Problem) -> Posteriors:
    scores, padded = problem.scores, pad(problem, _block_states(problem))
    alphas, ending = _run_forward(problem, padded, best=False, keep=True)
    total, table = ending.logsumexp(1), _table(problem, leaving=True)
    occupancy, start_counts = scores.new_zeros(scores.shape), torch.zeros_like(ending)
    counts = ending.new_zeros(len(scores), table.sizes[0] * ending.shape[1])
    _launch(
        kernels.backward_kernel,
        problem,
        scores.contiguous(),
        (padded.lengths * (total > -torch.inf)).int(),
        padded.graph_of,
        padded.emission_ids,
        padded.log_final,
        table.ends,
        table.weights,
        alphas,
        total,
        occupancy,
        counts,
        start_counts,
        *scores.shape[1:],
        *table.sizes,
    )
    places = np.full((len(problem.graphs), problem.most_arcs), counts.shape[1] - 1)
    places[np.arange(problem.most_arcs) < np.diff(problem.packed.arc_bounds)[:, None]] = (
        table.places
    )
    arc_counts = counts.gather(1, torch.as_tensor(places, device=scores.device)[padded.graph_of])
    final_counts = (ending - total.nan_to_num(neginf=0.0)[:, None]).exp()
    ends = (part[:, : problem.most_states] for part in (start_counts, final_counts))
    return Posteriors(*(part.to(scores.dtype) for part in (total, occupancy, arc_counts, *ends)))


def _run_forward(problem: Problem, padded: Padded, best: bool, keep: bool) -> tuple[Tensor, Tensor]:
    """What the kernel kept of each frame, and the last rows plus the final weights."""
    batch, frames, columns = problem.scores.shape
    table, states = _table(problem, leaving=False), _block_states(problem)
    last_rows = padded.log_start.new_empty(batch, states)
    kept = last_rows.new_empty(
        batch, frames if keep else 1, states, dtype=torch.int32 if best else None
    )
    _launch(
        kernels.forward_kernel,
        problem,
        problem.scores.contiguous(),
        padded.lengths.int(),
        padded.graph_of,
        padded.emission_ids,
        padded.log_start,
        table.ends,
        table.weights,
        kept,
        last_rows,
        frames,
        columns,
        *table.sizes,
        BEST=best,
        KEEP=keep,
    )
    return kept, last_rows + padded.log_final[padded.graph_of]


def _launch(kernel: Any, problem: Problem, *arguments: Any, **constants: bool) -> None:
    device, states = problem.scores.device, _block_states(problem)
    if device.type != "cuda" and isinstance(kernel, triton.JITFunction):
        raise HybridError(
            "backend='triton' needs CUDA tensors; move the scores to the GPU, or set "
            "TRITON_INTERPRET=1 before starting Python"
        )
    with torch.cuda.device(device) if device.type == "cuda" else contextlib.nullcontext():
        kernel[(len(problem.scores),)](
            *arguments, **constants, STATES=states, num_warps=warps_for(states)
        )


def warps_for(states: int) -> int:
    return min(max(states // 64, 1), 16)


def _block_states(problem: Problem) -> int:
    return max(32, triton.next_power_of_2(problem.most_states))


def _first_states(packed: Packed) -> np.ndarray:
    """For each arc, where its graph's states begin."""
    return np.repeat(packed.state_bounds[:-1], np.diff(packed.arc_bounds))


def _table(problem: Problem, leaving: bool) -> _Table:
    packed, states = problem.packed, _block_states(problem)
    owners, others = (
        (packed.sources, packed.targets) if leaving else (packed.targets, packed.sources)
    )
    first_states = _first_states(packed)
    joins = packed.emission_ids[first_states + packed.targets] < 0
    # A state's arcs into junctions come first, so that their pass stops early.
    order = np.lexsort((~joins, first_states + owners))
    sorted_owners = (first_states + owners)[order]
    slots = np.empty_like(order)
    slots[order] = np.arange(len(order)) - np.searchsorted(sorted_owners, sorted_owners)
    # One spare slot stays empty, for the padding of the arc counts to read.
    shape = len(problem.graphs), int(slots.max(initial=-1)) + 2, states
    ends, weights = np.zeros(shape, np.int32), np.full(shape, -np.inf)
    graphs = np.repeat(np.arange(shape[0]), np.diff(packed.arc_bounds))
    ends[graphs, slots, owners], weights[graphs, slots, owners] = others, packed.log_weights
    step_degree, join_degree = (int(slots[kind].max(initial=-1)) + 1 for kind in (~joins, joins))
    device = problem.scores.device
    return _Table(
        torch.as_tensor(ends, device=device),
        torch.as_tensor(weights, device=device),
        slots * states + owners,
        (shape[1], step_degree, join_degree),
    )
