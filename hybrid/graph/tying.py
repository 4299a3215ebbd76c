"""Decision trees that tie triphone states into senones, by questions that clustering finds.

The statistics of a set of frames are one row: their count, sum and sum of squares. Rows add, and
give the likelihood of the frames under one diagonal Gaussian.
"""

import dataclasses
import heapq
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from hybrid.graph.units import FIRST, LAST, LEFT, OUTSIDE, PLACE, RIGHT, SILENCE, Tree, Units

_YES, _NO = 2, 3  # where a branch holds its two subtrees
_PLACE_QUESTIONS = (
    [0],
    [FIRST],
    [LAST],
    [FIRST + LAST],
    [FIRST, FIRST + LAST],
    [LAST, FIRST + LAST],
)


class _Split(NamedTuple):
    """The best question for the leaf at holder[place]. These sort with the greatest gain first."""

    loss: float
    column: int
    holder: list[Tree]
    place: int
    side: int
    values: np.ndarray
    rows: np.ndarray


def tie_states(
    units: Units,
    states: np.ndarray,
    contexts: np.ndarray,
    statistics: np.ndarray,
    most: int,
    least_frames: int,
    sides: Sequence[int] = (LEFT, RIGHT),
) -> Units:
    """Split states, the greatest gain first, into at most `most` columns.

    Args:
        states, contexts: [N] and [N, 3] each state in each context that was seen.
        statistics: [N, 1 + 2 D] for the frames there.
        sides: the parts of a context that may be asked about.
    """
    floor = 0.01 * _variance(statistics.sum(0)) + 1e-12
    neighbours = _questions(units, states, statistics, floor)
    places = np.array([np.isin(range(FIRST + LAST + 1), asked) for asked in _PLACE_QUESTIONS])
    asked = {side: places if side == PLACE else neighbours for side in sides}
    questions = [(side, values) for side in sides for values in asked[side]]
    breadth = np.array([min(values.mean(), 1 - values.mean()) for _, values in questions])
    trees: list[Tree] = list(range(units.first_state[-1]))
    splits: list[_Split] = []

    def consider(holder: list[Tree], place: int, rows: np.ndarray) -> None:
        whole = statistics[rows].sum(0)
        members = np.concatenate([asked[side][:, contexts[rows, side]] for side in sides])
        yes = members @ statistics[rows]
        gain = _likelihood(yes, floor) + _likelihood(whole - yes, floor) - _likelihood(whole, floor)
        gain[np.minimum(yes[:, 0], whole[0] - yes[:, 0]) < least_frames] = 0
        # Of questions that split the data alike, the broadest says most about unseen contexts.
        best = int((gain * (1 + 1e-6 * breadth)).argmax())
        if gain[best] > 0:
            split = _Split(-gain[best], holder[place], holder, place, *questions[best], rows)
            heapq.heappush(splits, split)

    for state, unit in enumerate(units.unit_of_state):
        if units.names[unit] != SILENCE:
            consider(trees, state, np.flatnonzero(states == state))
    for column in range(len(trees), most):
        if not splits:
            break
        split = heapq.heappop(splits)
        possible = (
            range(len(split.values)) if split.side == PLACE else range(OUTSIDE, len(units.names))
        )
        values = [value for value in possible if split.values[value]]
        split.holder[split.place] = branch = [split.side, values, split.column, column]
        answers = split.values[contexts[split.rows, split.side]]
        consider(branch, _YES, split.rows[answers])
        consider(branch, _NO, split.rows[~answers])
    return dataclasses.replace(units, trees=trees)


def _questions(
    units: Units, states: np.ndarray, statistics: np.ndarray, floor: np.ndarray
) -> np.ndarray:
    """[Q, U + 1] sets of neighbours; the last column, index -1, is the edge of the word."""
    count = len(units.names)
    owners = units.unit_of_state[states]
    places = (units.place_of_state[states] + 0.5) / np.array(units.sizes)[owners]
    sets = list(np.eye(count + 1, dtype=bool))
    # A unit's start shapes its left neighbour and its end the right one: cluster by each.
    for part in places <= 0.5, places >= 0.5:
        pooled = np.zeros((count, statistics.shape[1]))
        np.add.at(pooled, owners[part], statistics[part])
        sets.extend(_merges(pooled, floor))
    edge = sets[count]
    return np.unique([*sets, *(members | edge for members in sets)], axis=0)


def _merges(pooled: np.ndarray, floor: np.ndarray) -> Iterator[np.ndarray]:
    """Join the two clusters that lose the least likelihood, again and again."""
    members = np.eye(len(pooled), len(pooled) + 1, dtype=bool)
    pooled = pooled / np.maximum(pooled[:, :1], 1)  # a rare unit counts as much as a common one
    while len(pooled) > 2:
        alone = _likelihood(pooled, floor)
        loss = alone[:, None] + alone - _likelihood(pooled[:, None] + pooled, floor)
        np.fill_diagonal(loss, np.inf)
        kept, gone = divmod(int(loss.argmin()), len(pooled))
        pooled[kept] += pooled[gone]
        members[kept] |= members[gone]
        yield members[kept].copy()
        pooled, members = np.delete(pooled, gone, 0), np.delete(members, gone, 0)


def _variance(statistics: np.ndarray) -> np.ndarray:
    means, squares = np.split(statistics[..., 1:] / np.maximum(statistics[..., :1], 1e-9), 2, -1)
    return np.maximum(squares - means**2, 0)


def _likelihood(statistics: np.ndarray, floor: np.ndarray) -> np.ndarray:
    return -0.5 * statistics[..., 0] * np.log(np.maximum(_variance(statistics), floor)).sum(-1)
