"""From a graph of units to a graph of their states."""

from typing import NamedTuple

import numpy as np

from hybrid.arrays import ranges
from hybrid.graph.graph import JUNCTION, Graph
from hybrid.graph.units import OUTSIDE, Units


class UnitGraph(NamedTuple):
    """N units in their contexts, then J junctions, and the A arcs between them."""

    units: np.ndarray  # [N]
    contexts: np.ndarray  # [N, 3]
    sources: np.ndarray  # [A]
    targets: np.ndarray
    log_weights: np.ndarray
    log_start: np.ndarray  # [N + J]
    log_final: np.ndarray


class Expanded(NamedTuple):
    """The fields are as in `Compiled`. The units' own arcs come first, then those between them."""

    graph: Graph
    owners: np.ndarray  # [S] the unit of the unit graph that each state belongs to
    unit_state: np.ndarray
    arc_moves: np.ndarray
    start_moves: np.ndarray
    end_moves: np.ndarray
    first_arc: np.ndarray  # [A + 1] where the arcs made of each of the unit graph's arcs begin


def expand(units: Units, outline: UnitGraph) -> Expanded:
    sizes = np.diff(units.first_state)
    junctions = len(outline.log_start) - len(outline.units)
    owners, unit_state = ranges(units.first_state[outline.units], sizes[outline.units])
    first_state = np.cumsum([0, *sizes[outline.units], *[1] * junctions])
    columns = units.columns(unit_state, outline.contexts[owners])

    holders, moves = ranges(
        units.first_move[outline.units], np.diff(units.first_move)[outline.units]
    )
    move_from, move_to = units.move_ends[:, moves]
    from_state, to_state = first_state[holders] + move_from, first_state[holders] + move_to
    enters, leaves = move_from == OUTSIDE, move_to == OUTSIDE
    inner = ~enters & ~leaves
    start_moves, end_moves = np.zeros((2, first_state[-1]), np.int64)
    start_moves[to_state[enters]], end_moves[from_state[leaves]] = moves[enters], moves[leaves]

    # A junction is its own entry and exit, and a unit with an open end may be left anywhere.
    owners_of_all = np.repeat(np.arange(len(first_state) - 1), np.diff(first_state))
    is_junction = owners_of_all >= len(outline.units)
    has_exit = np.bincount(holders[leaves], minlength=len(first_state))[owners_of_all] > 0
    is_entry = (start_moves > 0) | is_junction
    is_exit = (end_moves > 0) | ~has_exit
    arcs, sources = _marked_states(is_exit, first_state, outline.sources)
    picks, targets = _marked_states(is_entry, first_state, outline.targets[arcs])
    arcs, sources = arcs[picks], sources[picks]

    graph = Graph(
        np.concatenate([from_state[inner], sources]),
        np.concatenate([to_state[inner], targets]),
        np.concatenate([np.zeros(inner.sum()), outline.log_weights[arcs]]),
        np.where(is_entry, outline.log_start[owners_of_all], -np.inf),
        np.where(is_exit, outline.log_final[owners_of_all], -np.inf),
        np.concatenate([columns, np.full(junctions, JUNCTION)]),
    )
    leaving = np.concatenate([moves[inner], end_moves[sources]])
    entering = np.concatenate([np.zeros_like(moves[inner]), start_moves[targets]])
    first_arc = inner.sum() + arcs.searchsorted(np.arange(len(outline.sources) + 1))
    arc_moves = np.stack([leaving, entering])
    return Expanded(graph, owners, unit_state, arc_moves, start_moves, end_moves, first_arc)


def _marked_states(
    marked: np.ndarray, first_state: np.ndarray, nodes: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """For the nodes [n] in turn, their marked states: whose each one is, and its number."""
    states = np.flatnonzero(marked)
    bounds = states.searchsorted(first_state)
    owners, places = ranges(bounds[nodes], np.diff(bounds)[nodes])
    return owners, states[places]
