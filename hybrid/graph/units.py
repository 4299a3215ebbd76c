"""The units that words are made of: their states, transitions and emission columns."""

import functools
from dataclasses import dataclass, field
from typing import Any

import numpy as np

SILENCE = "<sil>"
OUTSIDE = -1  # as a state, a unit's entry or exit; as a neighbour, the edge of the word

# A leaf is an emission column. A branch is [side, units, yes, no]: side 0 asks about the unit on
# the left, and side 1 about the one on the right.
Tree = Any


@functools.cache
def moves(size: int, topology: str, open_end: bool) -> np.ndarray:
    """[2, moves] from and to, for a unit of `size` states. With an open end, leaving is free."""
    states = range(size)
    if topology == "ergodic":
        pairs = [(i, j) for i in (OUTSIDE, *states) for j in states]
        exits = list(states)
    else:
        reach = 3 if topology == "skip" else 2
        pairs = [(OUTSIDE, 0)] + [(i, j) for i in states for j in range(i, min(i + reach, size))]
        exits = [size - 1]
    return np.array(pairs + [(i, OUTSIDE) for i in exits if not open_end]).T


@dataclass(frozen=True)
class Units:
    """Unit u has `sizes[u]` states, numbered from `first_state[u]` among all units' states.

    Its moves are numbered from `first_move[u]` in one vector of log probabilities, whose entry 0
    is a constant zero. Without `trees`, each state has its own emission column.
    """

    names: list[str]
    sizes: list[int]
    topology: str = "linear"
    open_end: bool = False
    trees: list[Tree] = field(default_factory=list)

    @functools.cached_property
    def index(self) -> dict[str, int]:
        return {name: unit for unit, name in enumerate(self.names)}

    @functools.cached_property
    def first_state(self) -> np.ndarray:
        return np.cumsum([0, *self.sizes])

    @functools.cached_property
    def first_move(self) -> np.ndarray:
        return np.cumsum([1, *(self.moves_of(unit).shape[1] for unit in range(len(self.names)))])

    @functools.cached_property
    def unit_of_state(self) -> np.ndarray:
        return np.repeat(np.arange(len(self.sizes)), self.sizes)

    @functools.cached_property
    def state_of_column(self) -> np.ndarray:
        if not self.trees:
            return np.arange(self.first_state[-1])
        owners = {leaf: state for state, tree in enumerate(self.trees) for leaf in _leaves(tree)}
        return np.array([owners[column] for column in range(len(owners))])

    @property
    def unit_of_column(self) -> np.ndarray:
        return self.unit_of_state[self.state_of_column]

    @functools.cached_property
    def move_groups(self) -> np.ndarray:
        """For each move, the distribution that it belongs to: those of one group sum to 1."""
        groups = [np.zeros(1, np.int64)]
        for unit in range(len(self.names)):
            groups.append(self.moves_of(unit)[0] + 2 + self.first_state[unit] + unit)
        return np.concatenate(groups)

    @functools.cached_property
    def move_between(self) -> np.ndarray:
        """[states, largest size]: the move from a state to the k-th state of the same unit."""
        table = np.zeros((self.first_state[-1], max(self.sizes)), np.int64)
        for unit in range(len(self.names)):
            pairs = self.moves_of(unit)
            inner = np.flatnonzero((pairs != OUTSIDE).all(0))
            table[self.first_state[unit] + pairs[0, inner], pairs[1, inner]] = (
                self.first_move[unit] + inner
            )
        return table

    @functools.cached_property
    def place_of_state(self) -> np.ndarray:
        return np.arange(self.first_state[-1]) - self.first_state[self.unit_of_state]

    @property
    def silence_column(self) -> int | None:
        """Silence comes first and is never split, so its first column is 0."""
        return 0 if self.names[0] == SILENCE else None

    def moves_of(self, unit: int) -> np.ndarray:
        if self.names[unit] == SILENCE:
            return moves(self.sizes[unit], "ergodic", False)
        return moves(self.sizes[unit], self.topology, self.open_end)

    def even_transitions(self) -> np.ndarray:
        return -np.log(np.bincount(self.move_groups)[self.move_groups].astype(float))

    def columns(self, states: np.ndarray, neighbours: np.ndarray) -> np.ndarray:
        """The emission column of each state [N], given the units on its sides [N, 2]."""
        if not self.trees:
            return states
        found = []
        for state, sides in zip(states.tolist(), neighbours.tolist(), strict=True):
            node = self.trees[state]
            while not isinstance(node, int):
                node = node[2] if sides[node[0]] in node[1] else node[3]
            found.append(node)
        return np.array(found, np.int64)

    def column_names(self) -> list[str]:
        """Such as "seven/3": the unit, and its state counted from 0."""
        units = self.unit_of_column
        places = self.place_of_state[self.state_of_column]
        return [f"{self.names[unit]}/{place}" for unit, place in zip(units, places, strict=True)]


def _leaves(tree: Tree) -> list[int]:
    return [tree] if isinstance(tree, int) else _leaves(tree[2]) + _leaves(tree[3])
