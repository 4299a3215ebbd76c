"""The numba back end: tensors in and out of the kernels, on all of torch's threads."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from hybrid.jit import run_on_threads
from hybrid.search.cpu import lockstep
from hybrid.search.cpu.beam import beam_kernel
from hybrid.search.cpu.layout import CELLS_PER_ARC
from hybrid.search.cpu.posteriors import posteriors_kernel
from hybrid.search.cpu.scaled import LARGEST_LOG_WEIGHT
from hybrid.search.cpu.simd import LANES
from hybrid.search.cpu.viterbi import viterbi_kernel
from hybrid.search.problem import BestPath, Posteriors, Problem, block_frames, refuse_unusable

# Waking a thread takes about as long as following this many arcs.
ARCS_PER_THREAD = 100_000
BEAM_WIDENINGS = (1, 4, 16)
LOCKSTEP_CELLS = 2**21


def viterbi(problem: Problem) -> BestPath:
    return best_paths(viterbi_kernel, problem, problem.most_states, _block(problem))


def beam_viterbi(problem: Problem, beam: float) -> BestPath:
    """Widen the beam for the utterances that lose every path, and at last search them exactly."""
    batch, frames, _ = problem.scores.shape
    best = np.full(batch, -np.inf)
    paths = np.full((batch, frames), -1, np.int64)
    for widening in BEAM_WIDENINGS:
        _launch(beam_kernel, problem, float(beam * widening), best, paths)
        refuse_unusable(np.isnan(best))
        lost = best == -np.inf
        if not lost.any():
            break
    found = BestPath(_like_scores(best, problem), _like_scores(paths, problem))
    if lost.any():
        exact = viterbi(problem._replace(lengths=problem.lengths * lost))
        found.score[lost] = exact.score[lost]
        found.states[lost] = exact.states[lost]
    return found


def forward(problem: Problem) -> Tensor:
    return _posteriors(problem, 0).total


def forward_backward(problem: Problem) -> Posteriors:
    return _posteriors(problem, problem.scores.shape[1])


def best_paths(search: Callable[..., None], problem: Problem, *arguments: Any) -> BestPath:
    """Run a kernel whose last two arguments are the scores and paths that it fills."""
    batch, frames, _ = problem.scores.shape
    best = np.empty(batch)
    paths = np.empty((batch, frames), np.int64)
    _launch(search, problem, *arguments, best, paths)
    refuse_unusable(np.isnan(best))
    return BestPath(_like_scores(best, problem), _like_scores(paths, problem))


def _posteriors(problem: Problem, occupancy_frames: int) -> Posteriors:
    batch, _, columns = problem.scores.shape
    dtype, in_lockstep = _precision(problem), _suits_lockstep(problem)
    # Lockstep writes only the cells that the graph reads; clearing the others is a pass of its own.
    make = np.zeros if in_lockstep and not _reads_every_cell(problem) else np.empty
    totals = np.empty(batch)
    occupancy = make((batch, occupancy_frames, columns), dtype)
    arcs = np.zeros((batch, problem.most_arcs), dtype)
    ends = np.zeros((batch, 2, problem.most_states), dtype)
    found = totals, occupancy, arcs, ends
    if not in_lockstep:
        _launch(posteriors_kernel, problem, problem.most_states, _block(problem), *found)
    else:
        counted = arcs if problem.wants_counts and occupancy_frames else arcs[:, :0].copy()
        _lockstep(problem, totals, occupancy, counted, ends)
        if len(again := np.flatnonzero(totals == lockstep.UNTRUSTED)):
            packed = problem.packed._replace(graph_of=problem.packed.graph_of[again])
            rest = problem._replace(
                scores=problem.scores[again], lengths=problem.lengths[again], packed=packed
            )
            parts = [part[again] for part in found]
            _launch(posteriors_kernel, rest, rest.most_states, _block(rest), *parts)
            totals[again], occupancy[again], arcs[again], ends[again] = parts
    refuse_unusable(np.isnan(totals))
    wanted = totals, occupancy, arcs, ends[:, 0], ends[:, 1]
    return Posteriors(*(_like_scores(part, problem) for part in wanted))


def _suits_lockstep(problem: Problem) -> bool:
    """For one graph that rescaling suits, unless it is dense, where whole rows are faster."""
    batch, frames, _ = problem.scores.shape
    states = problem.most_states
    arcs = problem.most_arcs
    if len(problem.graphs) != 1 or not 0 < frames * states <= LOCKSTEP_CELLS:
        return False
    is_small = states <= 2 * LANES
    is_irregular = 4 * states < arcs < states**2 / CELLS_PER_ARC
    if not ((is_small and batch >= 4 * LANES) or (is_irregular and batch > 1)):
        return False
    return bool(problem.packed.log_weights.max(initial=0) <= LARGEST_LOG_WEIGHT)


def _reads_every_cell(problem: Problem) -> bool:
    _, frames, columns = problem.scores.shape
    read = np.bincount(problem.packed.emission_ids + 1, minlength=columns + 1)[1:]
    return bool(read.all() and problem.lengths.min() == frames)


def _lockstep(problem: Problem, *results: np.ndarray) -> None:
    scores = np.ascontiguousarray(problem.scores.numpy(force=True))
    tickets = np.zeros(1, np.int64)
    graph = lockstep.shared_of(problem.packed)
    order = problem.lengths.argsort(kind="stable")
    run_on_threads(
        lambda: lockstep.lockstep_kernel(scores, problem.lengths, graph, order, tickets, *results),
        min(
            -(-len(order) // LANES), 1 + scores[..., 0].size * problem.most_arcs // ARCS_PER_THREAD
        ),
    )


def _launch(search: Callable[..., None], problem: Problem, *arguments: Any) -> None:
    scores = np.ascontiguousarray(problem.scores.numpy(force=True))
    batch, frames, _ = scores.shape
    tickets = np.zeros(1, np.int64)
    share = batch // 64 + 1
    run_on_threads(
        lambda: search(scores, problem.lengths, problem.packed, tickets, share, *arguments),
        min(batch, 1 + batch * frames * problem.most_arcs // ARCS_PER_THREAD),
    )


def _block(problem: Problem) -> int:
    return block_frames(int(problem.lengths.max(initial=0)), problem.most_states)


def _precision(problem: Problem) -> type[np.floating]:
    return np.float64 if problem.scores.dtype == torch.float64 else np.float32


def _like_scores(array: np.ndarray, problem: Problem) -> Tensor:
    if array.dtype.kind == "f":
        array = array.astype(_precision(problem), copy=False)
    return torch.from_numpy(array).to(problem.scores.device)
