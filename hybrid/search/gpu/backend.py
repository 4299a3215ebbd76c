"""The Triton back end: tensors in and out of the kernels, with no wait for the card."""

import contextlib
import functools
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import numpy as np
import torch
import triton
from torch import Tensor

from hybrid.errors import HybridError
from hybrid.search.gpu import kernels
from hybrid.search.gpu.resident import Resident, as_pairs, on_card
from hybrid.search.problem import BestPath, Posteriors, Problem, check_scores
from hybrid.tensors import send

# Frames x states: of one utterance at most, and of the utterances that are searched together.
MOST_CELLS, BATCH_CELLS = 2**29, 2**27
Found = TypeVar("Found")


class _Trellis(NamedTuple):
    graphs: Resident
    lengths: Tensor
    graph_of: Tensor
    rows: Tensor
    pointers: Tensor
    ending: Tensor  # [B, S] the last rows plus the final weights, in float64


def fits(problem: Problem) -> bool:
    return problem.scores.shape[1] * problem.most_states <= MOST_CELLS


def _in_parts(search: Callable[[Problem], Found]) -> Callable[[Problem], Found]:
    """Halve a batch whose trellis is too large, or for which the card has no room."""

    @functools.wraps(search)
    def call(problem: Problem) -> Any:
        check_scores(problem)
        problem = problem._replace(scores=problem.scores.contiguous(), is_checked=True)
        batch, frames, _ = problem.scores.shape
        if batch == 1 or batch * frames * problem.most_states <= BATCH_CELLS:
            with contextlib.suppress(*[torch.OutOfMemoryError] * (batch > 1)):
                return search(problem)
        first = call(_part(problem, slice(batch // 2)))
        second = call(_part(problem, slice(batch // 2, None)))
        if isinstance(first, Tensor):
            return torch.cat([first, second])
        return type(first)(*map(torch.cat, zip(first, second, strict=True)))

    return call


@_in_parts
def viterbi(problem: Problem) -> BestPath:
    trellis = _run(problem, best=True, both_ways=False)
    score, last_states = trellis.ending.max(1)
    paths = last_states.new_full(problem.scores.shape[:2], -1)
    tensors = trellis.pointers, trellis.lengths, score, last_states, paths
    _launch(kernels.backtrace_kernel, (len(paths),), *tensors, *trellis.pointers.shape[1:])
    return BestPath(score.to(problem.scores.dtype), paths)


@_in_parts
def forward(problem: Problem) -> Tensor:
    return _run(problem, best=False, both_ways=False).ending.logsumexp(1).to(problem.scores.dtype)


@_in_parts
def forward_backward(problem: Problem) -> Posteriors:
    scores, trellis = problem.scores, _run(problem, best=False, both_ways=True)
    (batch, frames, columns), shape = scores.shape, trellis.graphs.shape
    width, block = shape.layout.width, shape.layout.block
    total = trellis.ending.logsumexp(1)
    # With no path, an infinite total makes every posterior zero.
    totals = as_pairs(total.nan_to_num(neginf=torch.inf), scores.dtype)
    occupancy, ends = torch.zeros_like(scores), scores.new_zeros(batch, 2, problem.most_states)
    _launch(
        kernels.occupancy_kernel,
        (batch * frames, triton.cdiv(problem.most_states, block)),
        *(scores, trellis.lengths, trellis.graph_of, shape.state_bounds, shape.emission_ids),
        *(trellis.rows, totals, occupancy, ends),
        *(batch, frames, columns, width, problem.most_states),
        BLOCK=block,
    )
    # Over a long utterance rounding drifts alike in all states, which this cancels.
    occupancy /= occupancy.sum(2, keepdim=True).clamp_(min=0.5)
    counts = scores.new_zeros(batch, problem.most_arcs)
    if problem.wants_counts and problem.most_arcs:
        _launch(
            kernels.arc_counts_kernel,
            (batch, triton.cdiv(problem.most_arcs, block)),
            *(trellis.lengths, trellis.graph_of, shape.arc_bounds, shape.sources, shape.targets),
            *(trellis.graphs.weights.arcs, trellis.rows, totals, counts),
            *(batch, frames, width, problem.most_arcs),
            BLOCK=block,
        )
    return Posteriors(total.to(scores.dtype), occupancy, counts, ends[:, 0], ends[:, 1])


def _run(problem: Problem, best: bool, both_ways: bool) -> _Trellis:
    scores, graphs = problem.scores, on_card(problem, both_ways)
    (batch, frames, columns), shape = scores.shape, graphs.shape
    width, kept_rows = shape.layout.width, frames if both_ways else 2
    graph_of = problem.packed.graph_of
    programs = np.append(graph_of, graph_of + len(problem.graphs)) if both_ways else graph_of
    lengths, programs_on_card = send(problem.lengths, scores.device), send(programs, scores.device)
    rows = scores.new_empty(len(programs), kept_rows, width, 2)
    origins = scores.new_empty(batch, 2 if best else 1, width, dtype=torch.int32)
    pointers = origins.new_empty(batch, frames, width) if best else origins
    _launch(
        kernels.trellis_kernel,
        (len(programs),),
        *(scores, lengths, programs_on_card, shape.tile_bounds, shape.tiles, shape.nodes),
        *(shape.lane_columns, graphs.weights.lane_starts, shape.slot_sources, graphs.weights.slots),
        *(rows, origins, pointers),
        *(batch, frames, columns, width, kept_rows),
        BEST=best,
        BLOCK=shape.layout.block,
    )
    last_rows = send(
        np.arange(batch) * kept_rows + (problem.lengths - 1) % kept_rows, scores.device
    )
    last = rows.flatten(0, 1)[last_rows, : problem.most_states].sum(2, dtype=torch.float64)
    final = graphs.weights.log_final[programs_on_card[:batch]]
    # What no kernel wrote may hold anything.
    ending = torch.where((final > -torch.inf) & (lengths[:, None] > 0), last + final, -torch.inf)
    return _Trellis(graphs, lengths, programs_on_card, rows, pointers, ending)


def _part(problem: Problem, own: slice) -> Problem:
    packed = problem.packed._replace(graph_of=problem.packed.graph_of[own])
    return problem._replace(scores=problem.scores[own], lengths=problem.lengths[own], packed=packed)


def _launch(kernel: Any, grid: tuple[int, ...], *arguments: Any, **constants: int) -> None:
    device = arguments[0].device
    if device.type != "cuda" and isinstance(kernel, triton.JITFunction):
        raise HybridError(
            "backend='triton' needs CUDA tensors; move the scores to the GPU, or set "
            "TRITON_INTERPRET=1 before starting Python"
        )
    with torch.cuda.device(device) if device.type == "cuda" else contextlib.nullcontext():
        kernel[grid](*arguments, **constants, **launch_options(constants.get("BLOCK", 32)))


def launch_options(block: int) -> dict[str, int]:
    """One stage, since a load that was fetched ahead would miss what the last tile stored."""
    return {"num_warps": min(block // 32, 16), "num_stages": 1}
