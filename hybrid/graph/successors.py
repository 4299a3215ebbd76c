"""A phone language model for lattice-free MMI: which column follows which in the alignments.

A column stands for a phone in its context, so pairs of columns know about as much as triples of
phones, and the graph has only one state for each column, whatever the vocabulary.
"""

import functools

import numpy as np
import torch

from hybrid.graph.graph import JUNCTION, Graph, altered
from hybrid.graph.units import Units

UNSEEN_SHARE = 0.01  # of the moves to another unit: these may go to any, through a junction
PSEUDO_COUNT = 0.1


class Successors:
    """`counts` has a row for each pair: two columns, 1 if a unit ends between them, a count."""

    def __init__(self, units: Units, counts: np.ndarray) -> None:
        self.units = units
        size = len(units.state_of_column)
        before, after, crosses, often = counts.T
        table = np.zeros((2, size, size), np.float32)
        np.add.at(table, (crosses, before, after), often)
        inner, across = table
        states = units.state_of_column
        same_unit = units.unit_of_column[:, None] == units.unit_of_column
        self._moves = units.move_between[states[:, None], units.place_of_state[states]] * same_unit
        stays = states[:, None] == states
        inner = (inner + PSEUDO_COUNT) * np.where(stays, np.eye(size, dtype=bool), True)
        by_state = inner @ (states[:, None] == np.arange(states.max() + 1)).astype(np.float32)
        self._inner = inner / by_state[:, states]  # given the state that the move leads to

        seen = table.sum((0, 1)) + PSEUDO_COUNT
        self._start = seen / seen.sum()
        entering = (across.sum(0) + PSEUDO_COUNT) * (self.units.entry_moves[states] > 0)
        self._anywhere = entering / entering.sum()
        leaving = across.sum(1)
        self._unseen = np.where(leaving > 0, UNSEEN_SHARE, 1.0)
        self._across = across * ((1 - self._unseen) / leaving.clip(1))[:, None]

    @np.errstate(divide="ignore")
    def graph(self, log_transitions: np.ndarray) -> Graph:
        """Every sequence of columns. It may start and end anywhere, as a piece of speech does."""
        junction = len(self.log_start)
        leave, enter = self._ends(log_transitions)
        inner = np.nonzero(self._inner * self._moves)
        across = np.nonzero(self._across)
        every = np.arange(junction)
        hub = np.full(junction, junction)
        weights = np.concatenate(
            [
                log_transitions[self._moves[inner]] + np.log(self._inner[inner]),
                leave[across[0]] + np.log(self._across[across]) + enter[across[1]],
                leave + np.log(self._unseen),
                np.log(self._anywhere) + enter,
            ]
        )
        sources = np.concatenate([inner[0], across[0], every, hub])
        targets = np.concatenate([inner[1], across[1], hub, every])
        kept = weights > -np.inf
        start = np.append(self.log_start, -np.inf)
        return Graph(sources[kept], targets[kept], weights[kept], start, None, [*every, JUNCTION])

    @np.errstate(divide="ignore")
    def steps(self, log_transitions: np.ndarray) -> np.ndarray:
        """[2, E, E] as `graph` weighs a step from column to column: in a unit, and to the next."""
        leave, enter = self._ends(log_transitions)
        inner = log_transitions[self._moves] + np.log(self._inner * (self._moves > 0))
        across = np.log(self._across + self._unseen[:, None] * self._anywhere)
        return np.stack([inner, leave[:, None] + across + enter], dtype=np.float32)

    def _ends(self, log_transitions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """[E] the weights of leaving a unit from each column, and of entering one there."""
        states = self.units.state_of_column
        exits, entries = self.units.exit_moves[states], self.units.entry_moves[states]
        leave = np.where((exits > 0) | self.units.open_end, log_transitions[exits], -np.inf)
        return leave, np.where(entries > 0, log_transitions[entries], -np.inf)

    @np.errstate(divide="ignore")
    def weighted(self, graph: Graph, crosses: np.ndarray) -> Graph:
        """A graph without junctions, whose paths get the weights that they have in `graph`.

        It has the transitions' weights already. `crosses` [A] marks its arcs between two units.
        """
        columns = graph.emission_ids.numpy()
        pairs = columns[graph.sources.numpy()], columns[graph.targets.numpy()]
        across = self._across[pairs] + self._unseen[pairs[0]] * self._anywhere[pairs[1]]
        weights = np.log(np.where(crosses, across, self._inner[pairs]))
        return altered(
            graph,
            log_weights=graph.log_weights + torch.from_numpy(weights),
            log_start=graph.log_start + torch.from_numpy(self.log_start[columns]),
        )

    @functools.cached_property
    def log_start(self) -> np.ndarray:
        return np.log(self._start, dtype=float)


def merged_counts(tables: list[np.ndarray]) -> np.ndarray:
    """Tables of counts as one, with a row for each different pair."""
    rows = np.concatenate(tables)
    shape = rows[:, :3].max(0, initial=0) + 1
    keys, places = np.unique(np.ravel_multi_index(rows[:, :3].T, shape), return_inverse=True)
    often = np.bincount(places, rows[:, 3]).astype(np.int64)
    return np.column_stack([*np.unravel_index(keys, shape), often])
