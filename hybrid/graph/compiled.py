"""A graph that knows which word and unit each of its states stands for."""

import dataclasses
import functools
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch

from hybrid.graph.graph import Graph, altered
from hybrid.graph.units import Units
from hybrid.language.g2p import Pronunciation


class Chain(NamedTuple):
    """One pronunciation of a word on one edge of the grammar; or, with no word, a pause."""

    word: str | None
    units: Pronunciation
    node: int  # of the grammar, where it begins


class OwnColumns(NamedTuple):
    columns: torch.Tensor  # [C] those that the graph reads
    emission_ids: torch.Tensor  # counted among those alone


@dataclass(frozen=True)
class Compiled:
    """A graph with the grammar's weights alone. The S emitting states come before the junctions."""

    graph: Graph
    units: Units
    chains: list[Chain]
    chain: np.ndarray  # [S]
    position: np.ndarray  # [S] counted from the chain's first state
    unit_place: np.ndarray  # [S] which of the chain's units
    unit_state: np.ndarray  # [S] among all units' states
    arc_moves: np.ndarray  # [2, A] the transitions that each arc takes; 0 is none
    start_moves: np.ndarray  # [S + junctions] the transition that enters a unit here
    end_moves: np.ndarray  # [S + junctions] the transition that leaves a unit here
    inner_arcs: int  # the arcs before this stay inside a chain

    def weighted(self, log_transitions: np.ndarray) -> Graph:
        graph = self.graph
        arcs = graph.log_weights.numpy() + log_transitions[self.arc_moves].sum(0)
        starts = graph.log_start.numpy() + log_transitions[self.start_moves]
        ends = graph.log_final.numpy() + log_transitions[self.end_moves]
        return altered(
            graph,
            log_weights=torch.from_numpy(arcs),
            log_start=torch.from_numpy(starts),
            log_final=torch.from_numpy(ends),
        )

    @functools.cached_property
    def own_columns(self) -> OwnColumns:
        ids = self.graph.emission_ids.numpy()
        columns = np.unique(ids[ids >= 0])
        renumbered = np.where(ids < 0, ids, columns.searchsorted(ids))
        return OwnColumns(torch.from_numpy(columns), torch.from_numpy(renumbered))

    @functools.cached_property
    def is_pause(self) -> np.ndarray:
        """For each chain."""
        return np.array([chain.word is None for chain in self.chains])

    @functools.cached_property
    def last_place(self) -> np.ndarray:
        """[S] that of the last unit in each state's chain."""
        return np.array([len(chain.units) - 1 for chain in self.chains])[self.chain]

    @functools.cached_property
    def node(self) -> np.ndarray:
        """[S] that of each state's chain."""
        return np.array([chain.node for chain in self.chains])[self.chain]

    def word_starts(self, path: np.ndarray) -> np.ndarray:
        """The frames where a path [T] enters a chain: another one, or the same one again."""
        return self._enters_chain(path).nonzero()[0]

    def unit_starts(self, path: np.ndarray) -> np.ndarray:
        enters = self._enters_chain(path)
        places = self.unit_place[path]
        enters[1:] |= places[1:] != places[:-1]
        return enters.nonzero()[0]

    def _enters_chain(self, path: np.ndarray) -> np.ndarray:
        chain = self.chain[path]
        topology = self.units.topology
        progress = (self.unit_place if topology == "ergodic" else self.position)[path]
        again = progress[1:] < progress[:-1]
        if topology == "onset":  # a first state with no loop is reached only by entering
            has_loop = self.units.move_between[self.unit_state[path[1:]], 0] > 0
            again |= (progress[1:] == 0) & ~has_loop
        again &= ~self.is_pause[chain[1:]]
        return np.concatenate([[True], (chain[1:] != chain[:-1]) | again])

    def words_on(self, path: np.ndarray) -> list[str]:
        if path[0] < 0:
            return []
        chains = (self.chains[number] for number in self.chain[path[self.word_starts(path)]])
        return [chain.word for chain in chains if chain.word is not None]

    def by_position(self) -> "Compiled":
        """All chains' first states, then all their second states, and so on."""
        graph = self.graph
        order = np.argsort(self.position, kind="stable")
        whole = np.concatenate([order, np.arange(len(order), graph.num_states)])
        renumber = torch.from_numpy(np.argsort(whole))
        states = (part[whole] for part in (graph.log_start, graph.log_final, graph.emission_ids))
        sources, targets = renumber[graph.sources], renumber[graph.targets]
        return dataclasses.replace(
            self,
            graph=Graph(sources, targets, graph.log_weights, *states),
            chain=self.chain[order],
            position=self.position[order],
            unit_place=self.unit_place[order],
            unit_state=self.unit_state[order],
            start_moves=self.start_moves[whole],
            end_moves=self.end_moves[whole],
        )
