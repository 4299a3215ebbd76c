"""Forward-backward inside a training update, where the host must not wait for the card."""

import functools
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from hybrid.graph.graph import Graph
from hybrid.search import backends
from hybrid.search.chains import Chains
from hybrid.search.cpu import backend as cpu_backend
from hybrid.search.problem import Posteriors, Problem, pose


@functools.cache
def stays_on(device: torch.device) -> bool:
    """Whether that device can search. If it is a card that cannot, a warning says why."""
    if device.type == "cpu":
        return False
    loop = Graph([0], [0], [0.0], [0.0])
    problem = pose(torch.zeros(1, 2, 1, device=device), loop, None)
    backends.search("forward_backward", "auto", problem)
    return backends.choose_backend("auto", problem) is not cpu_backend


def occupancies(
    scores: Tensor, graphs: Graph | Chains | Sequence[Graph], lengths: Tensor
) -> Posteriors:
    """As `forward_backward` for finite float32 scores, without the arcs' counts.

    `lengths` and any chains are on the scores' device. Only a list of graphs makes the host wait.
    """
    if isinstance(graphs, Graph | Chains) and stays_on(scores.device):
        return _on_card(scores.contiguous(), graphs, lengths)
    if not isinstance(graphs, Chains):
        problem = pose(scores, graphs, lengths)._replace(wants_counts=False)
        return backends.search("forward_backward", "auto", problem)
    packed = graphs.packed()
    most_states = int(np.diff(packed.state_bounds).max())
    most_arcs = int(np.diff(packed.arc_bounds).max())
    problem = Problem(scores, lengths.numpy(force=True), [], packed, most_states, most_arcs, False)
    return cpu_backend.forward_backward(problem)


def _on_card(scores: Tensor, graphs: Graph | Chains, lengths: Tensor) -> Posteriors:
    from hybrid.search.gpu import backend, resident

    if isinstance(graphs, Chains):
        graph_of = torch.arange(len(scores), device=scores.device)
        own = resident.of_chains(graphs)
    else:
        graph_of = torch.zeros_like(lengths)
        own = resident.on_card(pose(scores, graphs, None), both_ways=True)
    return backend.posteriors(backend.Batch(scores, lengths, graph_of, own))
