"""The public search functions, the choice of back end, and the gradient."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, TypeVar, cast

import torch
from torch import Tensor

from hybrid.errors import HybridError
from hybrid.graph.graph import Graph
from hybrid.search.backends import choose_backend, search
from hybrid.search.cpu import backend as cpu_backend
from hybrid.search.problem import BestPath, Posteriors, Problem, pose

Graphs = Graph | Sequence[Graph]
Search = TypeVar("Search", bound=Callable[..., Any])


def _outside_compiled_code(function: Search) -> Search:
    """torch.compile cannot trace the kernels. Saying so at import would load the compiler."""

    @functools.wraps(function)
    def call(*arguments: Any, **options: Any) -> Any:
        chosen = torch.compiler.disable(function) if torch.compiler.is_compiling() else function
        return chosen(*arguments, **options)

    return cast(Search, call)


class SecondDerivative(HybridError, RuntimeError):
    """A RuntimeError too, as torch's own refusals are."""


@_outside_compiled_code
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
    if beam is not None and choose_backend(backend, problem) is cpu_backend:
        return cpu_backend.beam_viterbi(problem, beam)
    return search("viterbi", backend, problem)


@_outside_compiled_code
def forward(scores: Tensor, graphs: Graphs, lengths: Any = None, backend: str = "auto") -> Tensor:
    """The log sum over all paths, [B]: alpha_t(j) = logsum_i [alpha_t-1(i) + w_ij] + scores_t(j).

    Differentiable once in the scores and in the graphs' arc, start and final weights.
    """
    problem = pose(scores, graphs, lengths)
    weights = [w for g in problem.graphs for w in (g.log_weights, g.log_start, g.log_final)]
    needs_gradient = any(getattr(part, "requires_grad", False) for part in (scores, *weights))
    if needs_gradient and torch.is_grad_enabled():
        return _Total.apply(backend, problem, scores, *weights)
    return search("forward", backend, problem)


@_outside_compiled_code
def forward_backward(
    scores: Tensor, graphs: Graphs, lengths: Any = None, backend: str = "auto"
) -> Posteriors:
    """The total of `forward`, with the occupancy of each column and the expected arc counts."""
    problem = pose(scores, graphs, lengths)
    return search("forward_backward", backend, problem)


class _Total(torch.autograd.Function):
    """The gradient of the total is the posterior, which stays finite where cells are -inf."""

    @staticmethod
    def forward(ctx: Any, backend: str, problem: Problem, *inputs: Tensor) -> Tensor:
        problem = problem._replace(wants_counts=any(ctx.needs_input_grad[3:]))
        total, *expected = search("forward_backward", backend, problem)
        ctx.save_for_backward(total > -torch.inf, *expected)
        ctx.inputs = [part for part in inputs if part.requires_grad]
        ctx.graph_of = problem.packed.graph_of
        ctx.weights = [(len(part), part.device) for part in inputs[1:]]
        return total

    @staticmethod
    def backward(ctx: Any, upstream: Tensor) -> tuple[Tensor | None, ...]:
        with torch.no_grad():
            gradients = _Total.gradients(ctx, upstream)
        if torch.is_grad_enabled():  # the caller is building a graph of the gradient
            inputs = ctx.inputs
            gradients = [
                one if one is None else _Final.apply(one, upstream, *inputs) for one in gradients
            ]
        return None, None, *gradients

    @staticmethod
    def gradients(ctx: Any, upstream: Tensor) -> list[Tensor | None]:
        has_path, occupancy, *counts = ctx.saved_tensors
        upstream = torch.where(has_path, upstream, 0.0)
        gradients = [occupancy * upstream[:, None, None] if ctx.needs_input_grad[2] else None]
        if not any(ctx.needs_input_grad[3:]):
            return gradients + [None] * len(ctx.weights)
        graph_of = torch.as_tensor(ctx.graph_of, device=upstream.device)
        by_graph = [
            part.new_zeros(len(ctx.weights) // 3, part.shape[1]).index_add(
                0, graph_of, part * upstream[:, None]
            )
            for part in counts
        ]
        for place, (size, device) in enumerate(ctx.weights):
            gradients.append(by_graph[place % 3][place // 3, :size].to(device))
        return gradients


class _Final(torch.autograd.Function):
    """A gradient that refuses to be differentiated, where autograd would take it for a constant."""

    @staticmethod
    def forward(ctx: Any, gradient: Tensor, *inputs: Tensor) -> Tensor:
        return gradient.clone()

    @staticmethod
    def backward(ctx: Any, upstream: Tensor) -> None:
        raise SecondDerivative(
            "forward cannot be differentiated twice; take finite differences of its gradient"
        )
