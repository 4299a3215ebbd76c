"""The N best label sequences, exactly: each state keeps its N best different histories."""

import numpy as np
from torch import Tensor

from hybrid.graph.graph import Graph
from hybrid.jit import helper, inlined, kernel
from hybrid.search.cpu.layout import view_of
from hybrid.search.problem import Packed, pose

_NONE = -1


def nbest(
    scores: Tensor, graph: Graph, arc_labels: np.ndarray, start_labels: np.ndarray, count: int
) -> list[tuple[list[int], float]]:
    """Label sequences for scores [T, E], each with its best path's score, best first.

    A path gathers the labels, other than -1, of the state it starts in [S] and its arcs [A].
    Runs on the CPU.
    """
    problem = pose(scores[None].float().cpu(), graph, None)
    table = np.ascontiguousarray(problem.scores[0].numpy())
    totals, histories, tree = _search(table, problem.packed, arc_labels, start_labels, count)
    found = []
    for total, history in zip(totals, histories, strict=True):
        labels = []
        while history != _NONE and total > -np.inf:
            history, label = tree[history]
            labels.append(label)
        if total > -np.inf:
            found.append((labels[::-1], float(total)))
    return found


@inlined
def _insert(
    totals: np.ndarray, histories: np.ndarray, state: int, total: float, history: int
) -> None:
    """Keep the state's list sorted, with each history at most once."""
    place = totals.shape[1] - 1
    for rank in range(place):
        if histories[state, rank] == history and totals[state, rank] > -np.inf:
            place = rank
    if total > totals[state, place]:
        while place > 0 and totals[state, place - 1] < total:
            totals[state, place] = totals[state, place - 1]
            histories[state, place] = histories[state, place - 1]
            place -= 1
        totals[state, place] = total
        histories[state, place] = history


@helper
def _extended(tree: list, known: dict, history: int, label: int) -> int:
    if (history, label) not in known:
        known[history, label] = len(tree)
        tree.append((history, label))
    return known[history, label]


@kernel
def _search(
    scores: np.ndarray, packed: Packed, arc_labels: np.ndarray, start_labels: np.ndarray, count: int
) -> tuple[np.ndarray, np.ndarray, list]:
    sources, targets, weights, start, final, ids = view_of(packed, np.int64(0))
    states = len(ids)
    none = np.int64(_NONE)
    tree = [(none, none)]
    known = {(none, none): 0}
    # The frame before, the present frame, and one list for the complete paths.
    totals = np.full((2 * states + 1, count), -np.inf)
    histories = np.full((2 * states + 1, count), none)
    now = 0
    for t in range(len(scores)):
        before = now
        now = states - now
        totals[now : now + states] = -np.inf
        for state in range(states if t == 0 else 0):
            totals[now + state, 0] = start[state]
            if start_labels[state] != none:
                histories[now + state, 0] = _extended(tree, known, none, start_labels[state])
        for joins in False, True:
            for arc in range(len(sources)):
                source, target = (now if joins else before) + sources[arc], now + targets[arc]
                for rank in range(count if (ids[targets[arc]] < 0) == joins else 0):
                    total = totals[source, rank] + weights[arc]
                    history = histories[source, rank]
                    if total <= totals[target, count - 1]:
                        break
                    if arc_labels[arc] != none:
                        history = _extended(tree, known, history, arc_labels[arc])
                    _insert(totals, histories, target, total, history)
            for state in range(0 if joins else states):
                for rank in range(count if ids[state] >= 0 else 0):
                    totals[now + state, rank] += scores[t, ids[state]]
    for state in range(states):
        for rank in range(count):
            total = totals[now + state, rank] + final[state]
            _insert(totals, histories, 2 * states, total, histories[now + state, rank])
    return totals[2 * states], histories[2 * states], tree
