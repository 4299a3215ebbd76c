"""Exact Viterbi with explicit durations and a global path constraint, on any device."""

import functools
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from hybrid import limits
from hybrid.errors import HybridError
from hybrid.graph.graph import Graph, altered, column_for_each_state
from hybrid.search.api import viterbi
from hybrid.search.cpu.backend import best_paths
from hybrid.search.cpu.band import SideBySide, band_kernel, side_by_side
from hybrid.search.cpu.simd import LANES
from hybrid.search.cpu.timed import UNROLL, Tables, timed_kernel
from hybrid.search.problem import BestPath, pose


@dataclass(frozen=True)
class TimedGraph:
    """A graph whose S emitting states come before its junctions, and their timing.

    Attributes:
        log_durations: [S, D] for staying 1 to D frames; the graph then needs no self-loops.
            With D = 0 the graph's own loops decide.
        log_tails: [S] added to the last of those for each further frame.
        windows: [S, 2] frame t of T may be in a state only if (t + 0.5) / T lies between these.
    """

    graph: Graph
    log_durations: np.ndarray
    log_tails: np.ndarray
    windows: np.ndarray

    def viterbi(self, scores: Tensor, lengths: Tensor, backend: str = "auto") -> BestPath:
        if backend == "numba" or (backend == "auto" and scores.device.type == "cpu"):
            if 24 * scores.shape[1] * self.graph.num_states > limits.SEARCH_BYTES:
                raise HybridError(
                    "the recording is too long for the timing settings; cut it, or turn them off"
                )
            problem = pose(scores, self.graph, lengths)
            chains = self._side_by_side
            if chains and scores.shape[2] == chains.weights.shape[1]:
                return best_paths(band_kernel, problem, chains, problem.lengths.argsort())
            return best_paths(timed_kernel, problem, self._tables)
        graph, owners = self._unrolled
        allowed = self.allowed(lengths, scores.shape[1])
        own = scores[..., self.graph.emission_ids[: len(self.windows)]].masked_fill(
            ~allowed, -torch.inf
        )
        score, states = viterbi(own, graph, lengths, backend)
        return BestPath(score, torch.where(states < 0, -1, owners.to(states.device)[states]))

    def allowed(self, lengths: Tensor, frames: int) -> Tensor:
        """[B, T, S] the cells that the windows leave."""
        steps = torch.arange(frames, dtype=torch.float64, device=lengths.device)
        moments = ((steps + 0.5) / lengths[:, None])[..., None]
        opens, closes = torch.as_tensor(self.windows, device=lengths.device).T
        return (opens <= moments) & (moments <= closes)

    def cells(self, lengths: np.ndarray) -> tuple[int, int]:
        """How many cells the windows leave, and how many there are."""
        first = np.ceil(self.windows[:, 0] * lengths[:, None] - 0.5)
        last = np.floor(self.windows[:, 1] * lengths[:, None] - 0.5)
        return int((last - first + 1).clip(0).sum()), int(lengths.sum()) * len(self.windows)

    @functools.cached_property
    def _side_by_side(self) -> SideBySide | None:
        """For the band's kernel: windows are all the timing, and each state has a column."""
        graph = self.graph
        if self.log_durations.size or not graph.emission_ids.equal(torch.arange(graph.num_states)):
            return None
        sources, targets = graph.sources.numpy(), graph.targets.numpy()
        return side_by_side(sources, targets, graph.log_weights.numpy(), self._tables.windows)

    @functools.cached_property
    def _tables(self) -> Tables:
        states, size = self.log_durations.shape
        vectors = -(-self.graph.num_states // LANES)
        durations = np.full((vectors * LANES, size + -size % UNROLL), -np.inf)
        further = np.arange(1, 1 + -size % UNROLL) * self.log_tails[:, None]
        if size:
            durations[:states] = np.hstack(
                [self.log_durations, self.log_durations[:, -1:] + further]
            )
        durations = np.ascontiguousarray(
            durations.reshape(vectors, LANES, durations.shape[1]).swapaxes(1, 2)
        )
        possible = (durations > -np.inf).any(2) * np.arange(1, 1 + durations.shape[1])
        tails = np.zeros(vectors * LANES)
        windows = np.repeat([[1.0], [0.0]], vectors * LANES, 1)
        tails[:states] = self.log_tails
        windows[:, :states] = self.windows.T
        opens, closes = windows.reshape(2, vectors, LANES)
        return Tables(
            durations,
            possible.max(1, initial=0),
            tails,
            windows,
            np.stack([opens.min(1), closes.max(1), opens.max(1), closes.min(1)], 1),
        )

    @functools.cached_property
    def _unrolled(self) -> tuple[Graph, Tensor]:
        """A plain graph that reads a column for each state, and the state behind each of its own.

        State s becomes a countdown: it is entered at the number of frames that will follow.
        """
        graph = self.graph
        states, size = self.log_durations.shape
        numbers = torch.arange(graph.num_states)
        ids = column_for_each_state(graph.emission_ids)
        if size == 0:
            return altered(graph, emission_ids=ids), numbers
        entry = torch.full((graph.num_states, size + 1), -torch.inf, dtype=torch.float64)
        entry[:states, :size] = torch.from_numpy(self.log_durations)
        entry[:states, size] = entry[:states, size - 1] + torch.from_numpy(self.log_tails)
        entry[states:, 0] = 0
        # Keep each state's countdown only as high as it can be entered.
        kept = (entry > -torch.inf).flip(1).cummax(1).values.flip(1)
        kept[:, 0] = True
        owners, counts = kept.nonzero(as_tuple=True)
        index = kept.flatten().cumsum(0).view_as(kept) - 1
        arcs, remaining = (entry[graph.targets] > -torch.inf).nonzero(as_tuple=True)
        down = (counts > 0).nonzero()[:, 0]
        looping = (counts == size).nonzero()[:, 0]
        weights = [
            graph.log_weights[arcs] + entry[graph.targets[arcs], remaining],
            torch.zeros(len(down)),
            torch.from_numpy(self.log_tails)[owners[looping]],
        ]
        return Graph(
            torch.cat([index[graph.sources[arcs], 0], down, looping]),
            torch.cat([index[graph.targets[arcs], remaining], down - 1, looping]),
            torch.cat(weights),
            graph.log_start[owners] + entry[kept],
            graph.log_final[owners].masked_fill(counts > 0, -torch.inf),
            ids[owners],
        ), owners
