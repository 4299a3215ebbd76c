"""The units that words are made of: their states, transitions and emission columns."""

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

SILENCE = "<sil>"
OUTSIDE = -1  # as a state, a unit's entry or exit; as a neighbour, a pause or the edge of the word
# A unit's context has three sides. Its place in the word is a sum of FIRST and LAST.
LEFT, RIGHT, PLACE = range(3)
FIRST, LAST = 1, 2

# A leaf is an emission column. A branch is [side, values, yes, no], and asks whether that side of
# the context is among the values.
Tree = Any


@functools.cache
def moves(size: int, topology: str, open_end: bool) -> np.ndarray:
    """[2, moves] from and to, for a unit of `size` states. With an open end, leaving is free."""
    states = range(size)
    if topology == "ergodic":
        pairs = [(i, j) for i in (OUTSIDE, *states) for j in states]
        exits = list(states)
    elif topology == "onset":  # for few frames a second: a unit may be its first frame alone
        pairs = [(OUTSIDE, 0)] + [(i, min(i + 1, size - 1)) for i in states]
        exits = list(states)
    elif topology == "ctc":  # a label, and then perhaps blanks
        pairs = [(OUTSIDE, 0)] + [(i, j) for i in states for j in states if i <= j]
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
    is a constant zero. Without `trees`, each state has its own emission column. With them, a
    unit's neighbours stop at the edges of its word, unless `across_words` is set.
    """

    names: list[str]
    sizes: list[int]
    topology: str = "linear"
    open_end: bool = False
    trees: list[Tree] = field(default_factory=list)
    across_words: bool = False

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
        owners = {leaf: state for state, tree in enumerate(self.trees) for leaf, _ in _leaves(tree)}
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
    def move_ends(self) -> np.ndarray:
        """[2, moves] the states that each move leaves and enters, counted within its unit."""
        own = (self.moves_of(unit) for unit in range(len(self.names)))
        return np.concatenate([np.full((2, 1), OUTSIDE), *own], 1)

    @functools.cached_property
    def entry_moves(self) -> np.ndarray:
        """For each state, the move that enters its unit there, or 0."""
        return self._outer_moves(0)

    @functools.cached_property
    def exit_moves(self) -> np.ndarray:
        return self._outer_moves(1)

    def _outer_moves(self, outside_end: int) -> np.ndarray:
        own = np.flatnonzero(self.move_ends[outside_end, 1:] == OUTSIDE) + 1
        owners = self.first_move.searchsorted(own, "right") - 1
        moves = np.zeros(self.first_state[-1], np.int64)
        moves[self.first_state[owners] + self.move_ends[1 - outside_end, own]] = own
        return moves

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
    def silence_columns(self) -> int:
        """Silence comes first and is never split, so it has that many columns from 0."""
        return self.sizes[0] if self.names[0] == SILENCE else 0

    @property
    def pause_or_not(self) -> float:
        """The log probability of either choice after a word. CTC weighs no path."""
        return math.log(0.5) if SILENCE in self.index and self.topology != "ctc" else 0.0

    @functools.cached_property
    def is_pause(self) -> np.ndarray:
        """[E] the columns in which nothing is said."""
        return np.arange(len(self.state_of_column)) < self.silence_columns

    @functools.cached_property
    def is_spoken(self) -> np.ndarray:
        """[states] those that count towards their unit's time and confidence."""
        return np.ones(self.first_state[-1], bool)

    def usable(self, word: str, entries: Sequence[tuple[str, ...]]) -> list[tuple[str, ...]]:
        """The ways to say a word in these units, given the lexicon's."""
        return [spoken for spoken in entries if self.index.keys() >= set(spoken)]

    def moves_of(self, unit: int) -> np.ndarray:
        if self.names[unit] == SILENCE:
            return moves(self.sizes[unit], "ergodic", False)
        return moves(self.sizes[unit], self.topology, self.open_end)

    def even_transitions(self) -> np.ndarray:
        return -np.log(np.bincount(self.move_groups)[self.move_groups].astype(float))

    def least_frames(self, unit: int) -> int:
        size = self.sizes[unit]
        return {"linear": size, "skip": size // 2 + 1}.get(
            "" if self.open_end else self.topology, 1
        )

    @functools.cached_property
    def looks_across(self) -> tuple[bool, bool]:
        """Whether a column can depend on the word to the left, and on the word to the right."""
        asked = set(self._flat_trees.sides[self._flat_trees.columns < 0].tolist())
        return self.across_words and LEFT in asked, self.across_words and RIGHT in asked

    def columns(self, states: np.ndarray, contexts: np.ndarray) -> np.ndarray:
        """The emission column of each state [N] in its context [N, 3]."""
        if not self.trees:
            return states
        if not self.across_words:
            contexts = within_words(contexts)
        trees = self._flat_trees
        nodes = states.astype(np.int64)
        rows = np.flatnonzero(trees.columns[nodes] < 0)
        while len(rows):
            at = nodes[rows]
            answers = trees.values[at, contexts[rows, trees.sides[at]]]
            nodes[rows] = trees.first_child[at] + ~answers
            rows = rows[trees.columns[nodes[rows]] < 0]
        return trees.columns[nodes]

    def columns_in(self, unit: int, context: tuple[int, int, int]) -> tuple[int, ...]:
        """As `columns`, for the states of one unit, whose neighbours may lie in other words."""
        found = []
        for state in range(self.first_state[unit], self.first_state[unit + 1]):
            node = self.trees[state]
            while not isinstance(node, int):
                side, values, yes, no = node
                node = yes if context[side] in values else no
            found.append(node)
        return tuple(found)

    def column_names(self) -> list[str]:
        """Such as "seven/3": the unit, and its state counted from 0."""
        units = self.unit_of_column
        places = self.place_of_state[self.state_of_column]
        return [f"{self.names[unit]}/{place}" for unit, place in zip(units, places, strict=True)]

    def context_names(self) -> list[str]:
        """For each column, the contexts that share it, as "left=B,P right=#"; "#" is an edge."""
        names = dict(enumerate(self.names)) | {OUTSIDE: "#"}
        names.pop(self.index.get(SILENCE, len(names)), None)
        places = {0: "inside", FIRST: "first", LAST: "last", FIRST + LAST: "only"}
        sides = {LEFT: ("left", names), RIGHT: ("right", names), PLACE: ("place", places)}
        found = [""] * len(self.state_of_column)
        for column, answers in (leaf for tree in self.trees for leaf in _leaves(tree)):
            for side, (title, labels) in sides.items():
                asked = [answer for answer in answers if answer.side == side]
                members = [
                    label
                    for value, label in labels.items()
                    if all((value in answer.values) == answer.yes for answer in asked)
                ]
                found[column] += f" {title}={','.join(members)}" if asked else ""
        return [text.strip() for text in found]

    @functools.cached_property
    def _flat_trees(self) -> "_FlatTrees":
        nodes = list(self.trees)
        count = 2 * len(self.state_of_column) if nodes else 0
        values = np.zeros((count, max(len(self.names), FIRST + LAST + 1) + 1), bool)
        sides, first_child, columns = np.full((3, count), -1)
        for number, node in enumerate(nodes):  # the list grows as the loop meets branches
            if isinstance(node, int):
                columns[number] = node
            else:
                sides[number], asked, yes, no = node
                values[number, asked] = True
                first_child[number] = len(nodes)
                nodes += [yes, no]
        return _FlatTrees(sides, values, first_child, columns)


class _FlatTrees(NamedTuple):
    """Node s is the root of state s. A branch has column -1, and its "yes" child comes first."""

    sides: np.ndarray
    values: np.ndarray
    first_child: np.ndarray
    columns: np.ndarray


class _Answer(NamedTuple):
    side: int
    values: list[int]
    yes: bool


def within_words(contexts: np.ndarray) -> np.ndarray:
    """The contexts [N, 3] without the neighbours that lie in other words."""
    left, right, place = contexts.T
    left, right = np.where(place & FIRST, OUTSIDE, left), np.where(place & LAST, OUTSIDE, right)
    return np.column_stack([left, right, place])


def _leaves(tree: Tree) -> list[tuple[int, list[_Answer]]]:
    """Each column, with the answers that lead to it."""
    if isinstance(tree, int):
        return [(tree, [])]
    side, values, yes, no = tree
    return [
        (column, [_Answer(side, values, branch is yes), *answers])
        for branch in (yes, no)
        for column, answers in _leaves(branch)
    ]
