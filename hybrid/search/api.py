"""The public search functions, the choice of back end, and the gradient."""

import functools
import importlib.util
import warnings
from collections.abc import Sequence
from types import ModuleType
from typing import Any

import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from hybrid.errors import HybridError
from hybrid.graph.graph import Graph
from hybrid.search import torch_backend
from hybrid.search.cpu import backend as cpu_backend
from hybrid.search.problem import BestPath, Posteriors, Problem, pose

Graphs = Graph | Sequence[Graph]


def viterbi(
    scores: Tensor,
    graphs: Graphs,
    lengths: Any = None,
    backend: str = "auto",
    *,
    beam: float | None = None,
) -> BestPath:
    """The best path of each utterance: delta_t(j) = max_i [delta_t-1(i) + w_ij] + scores_t(j).

    Args:
        scores: [B, T, E] natural logs.
        graphs: one graph for all utterances, or one each.
        lengths: [B] frames, in any order; None means T for all.
        backend: "auto", "torch", "numba" or "triton".
        beam: on the numba back end, drop paths this many nats behind the best; if no path
            survives, the search widens and tries again. The other back ends stay exact.
    """
    if beam is not None and not beam > 0:
        raise HybridError(f"beam must be a positive number of nats, or None; got {beam}")
    problem = pose(scores, graphs, lengths)
    chosen = choose_backend(backend, problem)
    if beam is not None and chosen is cpu_backend:
        return cpu_backend.beam_viterbi(problem, beam)
    return chosen.viterbi(problem)


def forward(scores: Tensor, graphs: Graphs, lengths: Any = None, backend: str = "auto") -> Tensor:
    """The log sum over all paths, [B]: alpha_t(j) = logsum_i [alpha_t-1(i) + w_ij] + scores_t(j).

    Differentiable once in the scores and in the graphs' arc, start and final weights.
    """
    problem = pose(scores, graphs, lengths)
    chosen = choose_backend(backend, problem)
    weights = [w for g in problem.graphs for w in (g.log_weights, g.log_start, g.log_final)]
    needs_gradient = any(getattr(part, "requires_grad", False) for part in (scores, *weights))
    if needs_gradient and torch.is_grad_enabled():
        return _Total.apply(chosen, problem, scores, *weights)
    return chosen.forward(problem)


def forward_backward(
    scores: Tensor, graphs: Graphs, lengths: Any = None, backend: str = "auto"
) -> Posteriors:
    """The total of `forward`, with the occupancy of each column and the expected arc counts."""
    problem = pose(scores, graphs, lengths)
    return choose_backend(backend, problem).forward_backward(problem)


class _Total(torch.autograd.Function):
    """The gradient of the total is the posterior, which stays finite where cells are -inf."""

    @staticmethod
    def forward(ctx: Any, backend: ModuleType, problem: Problem, *inputs: Tensor) -> Tensor:
        problem = problem._replace(wants_counts=any(ctx.needs_input_grad[3:]))
        total, *expected = backend.forward_backward(problem)
        ctx.save_for_backward(total > -torch.inf, *expected)
        ctx.graph_of = problem.packed.graph_of
        ctx.weights = [(len(part), part.device) for part in inputs[1:]]
        return total

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, upstream: Tensor) -> tuple[Tensor | None, ...]:
        has_path, occupancy, *counts = ctx.saved_tensors
        upstream = torch.where(has_path, upstream, 0.0)
        gradients = [occupancy * upstream[:, None, None] if ctx.needs_input_grad[2] else None]
        if not any(ctx.needs_input_grad[3:]):
            return None, None, *gradients, *[None] * len(ctx.weights)
        graph_of = torch.as_tensor(ctx.graph_of, device=upstream.device)
        by_graph = [
            part.new_zeros(len(ctx.weights) // 3, part.shape[1]).index_add(
                0, graph_of, part * upstream[:, None]
            )
            for part in counts
        ]
        for place, (size, device) in enumerate(ctx.weights):
            gradients.append(by_graph[place % 3][place // 3, :size].to(device))
        return None, None, *gradients


def choose_backend(name: str, problem: Problem) -> ModuleType:
    """The module whose `viterbi`, `forward` and `forward_backward` will take the problem."""
    device = problem.scores.device.type
    if name not in ("auto", "torch", "numba", "triton"):
        raise HybridError(f"unknown backend {name!r}; use auto, torch, numba or triton")
    if name == "numba" or (name == "auto" and device == "cpu"):
        return cpu_backend
    if name == "torch" or (name == "auto" and device != "cuda"):
        return torch_backend
    if importlib.util.find_spec("triton") is None:
        _say_once("Triton is not installed")
        return torch_backend
    from hybrid.search.gpu import backend as gpu_backend

    if not gpu_backend.fits(problem):
        _say_once("the graph or the input is too large for the Triton kernels")
        return torch_backend
    return gpu_backend


@functools.cache
def _say_once(reason: str) -> None:
    warnings.warn(f"{reason}; searching with the slower torch back end", stacklevel=4)
