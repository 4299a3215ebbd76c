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
from hybrid.search.gpu.resident import Resident, on_card
from hybrid.search.problem import BestPath, Posteriors, Problem, check_scores
from hybrid.tensors import send

# Frames x states: of one utterance at most, and of the utterances that are searched together.
MOST_CELLS, BATCH_CELLS = 2**29, 2**27
IS_COMPILED = isinstance(kernels.trellis_kernel, triton.JITFunction)
UNROLL = 4 if IS_COMPILED else 1  # the interpreter waits for nothing
STATE_BLOCK = 256  # for the kernels that have a program for each frame
COUNTED_FRAMES, MOST_SHARES = 16, 32  # how the frames are shared out to count the arcs
Found = TypeVar("Found")


class Batch(NamedTuple):
    """All on the card."""

    scores: Tensor  # [B, T, E], contiguous
    lengths: Tensor
    graph_of: Tensor
    graphs: Resident


class _Trellis(NamedTuple):
    rows: Tensor
    totals: Tensor  # [B] in float64
    paths: Tensor  # [B, T], for Viterbi


def fits(problem: Problem) -> bool:
    return problem.scores.shape[1] * problem.most_states <= MOST_CELLS


def _in_parts(search: Callable[[Problem], Found]) -> Callable[[Problem], Found]:
    """Halve a batch whose trellis is too large, or for which the card has no room."""

    def in_parts(problem: Problem) -> Any:
        batch, frames, _ = problem.scores.shape
        if batch == 1 or batch * frames * problem.most_states <= BATCH_CELLS:
            with contextlib.suppress(*[torch.OutOfMemoryError] * (batch > 1)):
                return search(problem)
        first = in_parts(_part(problem, slice(batch // 2)))
        second = in_parts(_part(problem, slice(batch // 2, None)))
        if isinstance(first, Tensor):
            return torch.cat([first, second])
        return type(first)(*map(torch.cat, zip(first, second, strict=True)))

    @functools.wraps(search)
    def call(problem: Problem) -> Any:
        found = in_parts(problem._replace(scores=problem.scores.contiguous()))
        check_scores(problem)  # last, since it waits for the card; a NaN does the kernels no harm
        return found

    return call


@_in_parts
def viterbi(problem: Problem) -> BestPath:
    trellis = _run(_sent(problem, both_ways=False), best=True, both_ways=False)
    return BestPath(trellis.totals.to(problem.scores.dtype), trellis.paths)


@_in_parts
def forward(problem: Problem) -> Tensor:
    trellis = _run(_sent(problem, both_ways=False), best=False, both_ways=False)
    return trellis.totals.to(problem.scores.dtype)


@_in_parts
def forward_backward(problem: Problem) -> Posteriors:
    return posteriors(_sent(problem, both_ways=True), problem.most_arcs, problem.wants_counts)


def posteriors(batch: Batch, most_arcs: int = 0, wants_counts: bool = False) -> Posteriors:
    """With no work on the host that depends on the values, so a CUDA graph can hold it."""
    trellis = _run(batch, best=False, both_ways=True)
    scores, lengths, graph_of, (shape, weights) = batch
    count, frames, columns = scores.shape
    states = weights.log_final.shape[1]
    occupancy = torch.zeros_like(scores)
    ends = scores.new_zeros(count, 2, states)
    _launch(
        kernels.occupancy_kernel,
        (count * frames,),
        *(scores, lengths, graph_of, shape.state_bounds, shape.emission_ids),
        *(trellis.rows, trellis.totals, occupancy, ends),
        *(count, frames, columns, shape.width, states),
        BLOCK=STATE_BLOCK if IS_COMPILED else shape.block,
    )
    counts = scores.new_zeros(count, most_arcs)
    if wants_counts and most_arcs and shape.arcs:
        shares = min(triton.cdiv(frames, COUNTED_FRAMES), MOST_SHARES)
        _launch(
            kernels.arc_counts_kernel,
            (count, triton.cdiv(most_arcs, shape.block), shares),
            *(lengths, graph_of, *shape.arcs, weights.arcs, trellis.rows, trellis.totals, counts),
            *(count, frames, shape.width, most_arcs),
            BLOCK=shape.block,
        )
    return Posteriors(trellis.totals.to(scores.dtype), occupancy, counts, *ends.unbind(1))


def _sent(problem: Problem, both_ways: bool) -> Batch:
    numbers = np.stack([problem.lengths, problem.packed.graph_of])
    lengths, graph_of = send(numbers, problem.scores.device).unbind()
    return Batch(problem.scores, lengths, graph_of, on_card(problem, both_ways))


def _run(batch: Batch, best: bool, both_ways: bool) -> _Trellis:
    scores, lengths, graph_of, (shape, weights) = batch
    count, frames, columns = scores.shape
    programs, kept_rows = (2 * count, frames) if both_ways else (count, 2)
    rows = scores.new_empty(programs, kept_rows, shape.width, 2)
    origins = pointers = shape.emission_ids  # which only Viterbi reads or writes
    if best:
        origins = scores.new_empty(count, 2, shape.width, dtype=torch.int32)
        pointers = origins.new_empty(count, frames, shape.width)
    _launch(
        kernels.trellis_kernel,
        (programs,),
        *(scores, lengths, graph_of, *shape.tiles, weights.lane_starts, weights.slots),
        *(rows, origins, pointers),
        *(count, shape.graphs, frames, columns, shape.width),
        BEST=best,
        KEEP=both_ways,
        UNROLL=UNROLL,
        BLOCK=shape.block,
    )
    totals = scores.new_empty(count, dtype=torch.float64)
    paths = lengths.new_full((count, frames), -1) if best else lengths
    _launch(
        kernels.ending_kernel,
        (count,),
        *(rows, lengths, graph_of, weights.log_final, totals, pointers, paths),
        *(frames, kept_rows, shape.width, weights.log_final.shape[1]),
        BEST=best,
        BLOCK=STATE_BLOCK if IS_COMPILED else shape.block,
    )
    return _Trellis(rows, totals, paths)


def _part(problem: Problem, own: slice) -> Problem:
    packed = problem.packed._replace(graph_of=problem.packed.graph_of[own])
    return problem._replace(scores=problem.scores[own], lengths=problem.lengths[own], packed=packed)


def _launch(kernel: Any, grid: tuple[int, ...], *arguments: Any, **constants: int) -> None:
    device = arguments[0].device
    if device.type != "cuda" and IS_COMPILED:
        raise HybridError(
            "backend='triton' needs CUDA tensors; move the scores to the GPU, or set "
            "TRITON_INTERPRET=1 before starting Python"
        )
    with torch.cuda.device(device) if device.type == "cuda" else contextlib.nullcontext():
        kernel[grid](*arguments, **constants, **launch_options(constants["BLOCK"]))


def launch_options(block: int) -> dict[str, int]:
    """A thread for each lane. One stage, or a load fetched ahead would miss the last stores."""
    return {"num_warps": block // 32, "num_stages": 1}
