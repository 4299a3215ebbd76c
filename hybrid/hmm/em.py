"""Searching the sequences, and Baum-Welch on them."""

from collections.abc import Collection
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from hybrid.graph.graph import Graph, altered
from hybrid.hmm import small_jobs
from hybrid.hmm.outputs import Outputs
from hybrid.hmm.parameters import Parameters, logs, normalized
from hybrid.hmm.sequences import Sequences, joined
from hybrid.search import forward, forward_backward, viterbi


class Expected(NamedTuple):
    total: float
    occupancy: Tensor  # [M, S]
    arc_counts: np.ndarray  # for the moves that are not zero, row by row
    start_counts: np.ndarray


class Chain:
    """The states and their moves as a graph. A move that is zero has no arc, so it stays zero."""

    def __init__(self, parameters: Parameters) -> None:
        self.parameters = parameters
        self.arcs = parameters["transmat_"].nonzero()
        sources, targets = self.arcs
        moves, start = self._weights()
        self._graph = Graph(sources, targets, moves, start, np.zeros(len(parameters["transmat_"])))

    def total(self, data: Sequences, scores: Tensor) -> float:
        totals = (forward(table, self._graph, sizes) for table, sizes in data.tables(scores))
        return sum(float(part.sum()) for part in totals)

    def best(self, data: Sequences, scores: Tensor) -> tuple[float, np.ndarray]:
        """The best paths' log probability, and their states [N]."""
        found = [viterbi(table, self._graph, sizes) for table, sizes in data.tables(scores)]
        states = data.unpadded(joined([one.states for one in found]))
        _refuse_impossible(data, states < 0)
        return sum(float(one.score.sum()) for one in found), states

    def expect(self, data: Sequences, scores: Tensor) -> Expected:
        found = [
            forward_backward(table, self._graph, sizes) for table, sizes in data.tables(scores)
        ]
        total = sum(float(one.total.numpy(force=True).sum()) for one in found)
        occupancy = joined([one.occupancy for one in found])
        if total == -np.inf:
            _refuse_impossible(data, data.unpadded(occupancy).sum(1) == 0)
        arcs = np.add.reduce([one.arc_counts.numpy(force=True).sum(0) for one in found])
        starts = np.add.reduce([one.start_counts.numpy(force=True).sum(0) for one in found])
        return Expected(total, occupancy, arcs, starts)

    def follow_best(self, data: Sequences, scores: Tensor) -> Expected:
        """As `expect`, if the best paths were the only ones."""
        total, states = self.best(data, scores)
        count = scores.shape[1]
        moves = np.delete(np.roll(states, 1) * count + states, data.starts)
        arcs = np.bincount(moves, minlength=count**2).reshape(count, count)[self.arcs]
        occupancy = torch.as_tensor(data.weights_of(states, count), device=scores.device)
        return Expected(total, occupancy, arcs, np.bincount(states[data.starts], minlength=count))

    def update(self, expected: Expected, learned: Collection[str]) -> None:
        given = self.parameters
        if "startprob_" in learned:
            given["startprob_"] = normalized(expected.start_counts, given["startprob_"])
        if "transmat_" in learned:
            counts = np.zeros(given["transmat_"].shape)
            counts[self.arcs] = expected.arc_counts
            given["transmat_"] = normalized(counts, given["transmat_"])
        moves, start = map(torch.from_numpy, self._weights())
        self._graph = altered(self._graph, log_weights=moves, log_start=start)

    def _weights(self) -> tuple[np.ndarray, np.ndarray]:
        return logs(self.parameters["transmat_"][self.arcs]), logs(self.parameters["startprob_"])


def baum_welch(
    data: Sequences,
    outputs: Outputs,
    learned: Collection[str],
    iterations: int,
    tol: float,
    by_best: bool,
) -> list[float]:
    """The log likelihood before each update. It stops after the first gain below `tol`."""
    totals = [] if by_best else small_jobs.iterate(data, outputs, learned, iterations, tol)
    if len(totals) == iterations or has_converged(totals, tol):
        return totals
    chain = Chain(outputs.parameters)
    while len(totals) < iterations and not has_converged(totals, tol):
        expected = (chain.follow_best if by_best else chain.expect)(data, outputs.scores())
        chain.update(expected, learned)
        outputs.update(expected.occupancy, learned)
        totals.append(expected.total)
    return totals


def has_converged(totals: list[float], tol: float) -> bool:
    return len(totals) > 1 and totals[-1] - totals[-2] < tol


def _refuse_impossible(data: Sequences, is_impossible: np.ndarray) -> None:
    data.refuse(
        is_impossible,
        "has probability zero under the model; look for zeros in startprob_, transmat_ and "
        "emissionprob_",
    )
