"""Decision trees that tie triphone states, with questions found by clustering the units.

The statistics of a set of frames are one row: their count, sum and sum of squares. Rows add, and
give the likelihood of the frames under one diagonal Gaussian.
"""

import dataclasses
import heapq
from collections.abc import Iterator

import numpy as np

from hybrid.graph.units import OUTSIDE, SILENCE, Tree, Units


def tie_states(
    units: Units, contexts: np.ndarray, statistics: np.ndarray, most: int, least_frames: int
) -> Units:
    """Split states, the greatest gain first, into at most `most` columns.

    Args:
        contexts: [N, 3] a state, and the units on its left and right.
        statistics: [N, 1 + 2 D] for the frames of each context.
    """
    floor = 0.01 * _variance(statistics.sum(0)) + 1e-12
    questions = _questions(units, contexts, statistics, floor)
    breadth = np.minimum(questions.mean(1), 1 - questions.mean(1))
    trees: list[Tree] = list(range(units.first_state[-1]))
    splits: list[tuple[float, int, list[Tree], int, int, int, np.ndarray]] = []

    def consider(holder: list[Tree], place: int, rows: np.ndarray) -> None:
        whole = statistics[rows].sum(0)
        yes = np.stack(
            [questions[:, contexts[rows, 1 + side]] @ statistics[rows] for side in (0, 1)]
        )
        gain = _likelihood(yes, floor) + _likelihood(whole - yes, floor) - _likelihood(whole, floor)
        gain[np.minimum(yes[..., 0], whole[0] - yes[..., 0]) < least_frames] = 0
        # Of questions that split the data alike, the broadest says most about unseen contexts.
        side, question = divmod(int((gain * (1 + 1e-6 * breadth)).argmax()), len(questions))
        if gain[side, question] > 0:
            heapq.heappush(
                splits, (-gain[side, question], holder[place], holder, place, side, question, rows)
            )

    for state, unit in enumerate(units.unit_of_state):
        if units.names[unit] != SILENCE:
            consider(trees, state, np.flatnonzero(contexts[:, 0] == state))
    for column in range(len(trees), most):
        if not splits:
            break
        _, leaf, holder, place, side, question, rows = heapq.heappop(splits)
        asked = [unit for unit in range(OUTSIDE, len(units.names)) if questions[question, unit]]
        holder[place] = branch = [side, asked, leaf, column]
        answers = questions[question, contexts[rows, 1 + side]]
        consider(branch, 2, rows[answers])
        consider(branch, 3, rows[~answers])
    return dataclasses.replace(units, trees=trees)


def _questions(
    units: Units, contexts: np.ndarray, statistics: np.ndarray, floor: np.ndarray
) -> np.ndarray:
    """[Q, U + 1] sets of neighbours; the last column, index -1, is the edge of the word."""
    count = len(units.names)
    owners = units.unit_of_state[contexts[:, 0]]
    places = (units.place_of_state[contexts[:, 0]] + 0.5) / np.array(units.sizes)[owners]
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
