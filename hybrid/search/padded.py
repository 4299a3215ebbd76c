"""Packed graphs as padded tensors on the scores' device, for the torch back end."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from hybrid.search.problem import Problem, check_scores


class Padded(NamedTuple):
    """Arcs [G, A] and states [G, S]; padding has weight -inf. `graph_of` and `lengths` are [B]."""

    graph_of: Tensor
    lengths: Tensor
    sources: Tensor
    targets: Tensor
    log_weights: Tensor
    log_start: Tensor
    log_final: Tensor
    emission_ids: Tensor


def pad(problem: Problem, states: int) -> Padded:
    """Pad each graph to `states` states, after checking the scores."""
    packed, scores = problem.packed, problem.scores

    def rows(values: np.ndarray, bounds: np.ndarray, width: int, fill: float) -> Tensor:
        table = np.full((len(bounds) - 1, max(width, 1)), fill, values.dtype)
        table[np.arange(table.shape[1]) < np.diff(bounds)[:, None]] = values
        return torch.as_tensor(table, device=scores.device)

    lengths = torch.as_tensor(problem.lengths, device=scores.device)
    check_scores(problem)
    return Padded(
        torch.as_tensor(packed.graph_of, device=scores.device),
        lengths,
        rows(packed.sources, packed.arc_bounds, problem.most_arcs, 0),
        rows(packed.targets, packed.arc_bounds, problem.most_arcs, 0),
        rows(packed.log_weights, packed.arc_bounds, problem.most_arcs, -np.inf),
        rows(packed.log_start, packed.state_bounds, states, -np.inf),
        rows(packed.log_final, packed.state_bounds, states, -np.inf),
        rows(packed.emission_ids, packed.state_bounds, states, 0),
    )
