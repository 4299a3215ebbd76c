"""The weighted graph of states that search runs on."""

import copy
from typing import Any

import numpy as np
import torch
from torch import Tensor

from hybrid import limits
from hybrid.errors import HybridError

JUNCTION = -1


class Graph:
    """A sparse HMM: `A` arcs between `S` states, each reading one column of the scores.

    A state whose emission id is -1 is a junction: a path crosses it between two frames without
    reading one. It joins m states to n with m + n arcs, which keeps a word loop linear in its
    vocabulary. A path cannot start or end in a junction, nor pass from one straight to another.

    Attributes:
        sources, targets: [A] the states that each arc leaves and enters.
        log_weights: [A] natural logs; they need not be normalised, and may require gradients.
        log_start, log_final: [S] -inf where a path may not start or end.
        emission_ids: [S] the column of the scores that each state reads.
    """

    def __init__(
        self,
        sources: Any,
        targets: Any,
        log_weights: Any,
        log_start: Any,
        log_final: Any = None,
        emission_ids: Any = None,
    ) -> None:
        self.sources = _ids(sources, "sources")
        self.targets = _ids(targets, "targets")
        self.log_weights = _weights(log_weights, "log_weights")
        self.log_start = _weights(log_start, "log_start")
        states = self.log_start.numel()
        if not 0 < states <= limits.GRAPH_STATES:
            raise HybridError(f"a graph needs 1 to {limits.GRAPH_STATES:,} states, not {states:,}")
        self.emission_ids = (
            torch.arange(states) if emission_ids is None else _ids(emission_ids, "emission_ids")
        )
        if log_final is None:
            log_final = torch.where(self.emission_ids == JUNCTION, -torch.inf, 0.0)
        self.log_final = _weights(log_final, "log_final")
        self._check_shapes()
        self._check_structure()

    @classmethod
    def from_matrix(
        cls, log_transitions: Any, log_start: Any, log_final: Any = None, emission_ids: Any = None
    ) -> "Graph":
        """Build a graph from an [S, S] matrix, from row to column, with -inf for no arc.

        Arcs are numbered row by row. `log_final=None` lets a path end anywhere, and with
        `emission_ids=None` state i reads column i.
        """
        matrix = _weights(log_transitions, "log_transitions")
        if matrix.shape != (len(log_start),) * 2:
            raise HybridError(
                f"log_transitions must be [S, S] with S = {len(log_start)}, the length of "
                f"log_start; got {list(matrix.shape)}"
            )
        if emission_ids is not None and (_ids(emission_ids, "emission_ids") < 0).any():
            raise HybridError("emission_ids must not be negative: they count columns from 0")
        sources, targets = (matrix > -torch.inf).nonzero(as_tuple=True)
        return cls(sources, targets, matrix[sources, targets], log_start, log_final, emission_ids)

    @property
    def num_states(self) -> int:
        return self.log_start.shape[0]

    @property
    def num_arcs(self) -> int:
        return self.sources.shape[0]

    def __repr__(self) -> str:
        return f"Graph({self.num_states} states, {self.num_arcs} arcs)"

    def _check_shapes(self) -> None:
        for names in (
            ("sources", "targets", "log_weights"),
            ("log_start", "log_final", "emission_ids"),
        ):
            shapes = [list(getattr(self, name).shape) for name in names]
            if len(shapes[0]) != 1 or shapes.count(shapes[0]) != 3:
                raise HybridError(f"{', '.join(names)} must be vectors of one length; got {shapes}")

    def _check_structure(self) -> None:
        ends = np.stack([self.sources.numpy(), self.targets.numpy()])
        if ends.size and not 0 <= ends.min() <= ends.max() < self.num_states:
            raise HybridError(f"arcs must join states 0 to {self.num_states - 1}")
        ids = self.emission_ids.numpy()
        if ids.min() < JUNCTION or ids.max() == JUNCTION:
            raise HybridError("emission_ids must count columns from 0, with -1 for a junction")
        junction = ids == JUNCTION
        if not junction.any():
            return
        if junction[ends].all(axis=0).any():
            raise HybridError("an arc joins two junctions; merge them into one")
        for weights in self.log_start, self.log_final:
            if (weights.detach().cpu()[junction] > -torch.inf).any():
                raise HybridError("a junction's log_start and log_final must be -inf")


def altered(graph: Graph, **fields: Tensor) -> Graph:
    """A copy with some fields replaced by others of the same shape, without the checks' cost."""
    changed = copy.copy(graph)
    vars(changed).update(fields)
    return changed


def _tensor(values: Any) -> Tensor:
    return values if isinstance(values, Tensor) else torch.from_numpy(np.array(values, order="C"))


def _ids(values: Any, name: str) -> Tensor:
    ids = _tensor(values)
    if ids.numel() and ids.is_floating_point():
        raise HybridError(f"{name} must hold integers, not {ids.dtype}")
    return ids.to("cpu", torch.int64)


def _weights(values: Any, name: str) -> Tensor:
    weights = _tensor(values)
    if not (weights < torch.inf).all():
        raise HybridError(f"{name} holds NaN or +inf; use -inf for what cannot happen")
    return weights if weights.is_floating_point() else weights.double()


def column_for_each_state(emission_ids: Tensor) -> Tensor:
    """[S] ids by which no two states share a column, so that each can have its own window."""
    return torch.where(emission_ids == JUNCTION, JUNCTION, torch.arange(len(emission_ids)))


def open_ended(graph: Graph) -> Graph:
    """For frames that stop in the midst of a sentence: a path may end in any state."""
    return altered(graph, log_final=(graph.emission_ids != JUNCTION).double().log())
