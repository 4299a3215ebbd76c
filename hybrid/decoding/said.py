"""The words on a path, with the rows and confidences of their units."""

import itertools
from typing import NamedTuple

import numpy as np

from hybrid.decoding.paths import Path
from hybrid.decoding.task import Task
from hybrid.graph.compiled import Chain


class Said(NamedTuple):
    """One word. In an alignment, it is of the reading that fits that `entry` of the script."""

    entry: int
    chain: Chain
    bounds: np.ndarray  # [units + 1] in frames
    log_confidences: np.ndarray  # [units]


class Spikes(NamedTuple):
    """In frames. A CTC network marks a sound briefly, and some time after it has begun."""

    lead: int  # from a word's start to its first label
    first_lead: int  # the same after a pause
    tail: int  # from the end of its last label to its own, before a pause
    joined: int  # labels of two words that are no further apart have no pause between them


def said_on(task: Task, path: Path, log_posteriors: np.ndarray, first_row: int = 0) -> list[Said]:
    """A unit's confidence is the geometric mean of its rows' posteriors [T] against other units.

    The blanks and breaks of CTC count for neither times nor confidences.
    """
    compiled, states = path.compiled, path.states
    edges = compiled.unit_starts(states)
    is_spoken = compiled.units.is_spoken[compiled.unit_state[states]]
    rows = np.add.reduceat(is_spoken, edges, dtype=int)
    logs = np.add.reduceat(log_posteriors[: len(states)] * is_spoken, edges) / rows.clip(1)
    firsts = edges.searchsorted(compiled.word_starts(states)).tolist()
    said = []
    for first, stop in itertools.pairwise([*firsts, len(edges)]):
        chain = compiled.chains[compiled.chain[states[edges[first]]]]
        if chain.word is not None:
            own = first + np.flatnonzero(rows[first:stop])
            bounds = np.append(edges[own], edges[own[-1]] + rows[own[-1]])
            chain = chain._replace(units=tuple(chain.units[place] for place in own - first))
            said.append(Said(chain.node, chain, (first_row + bounds) * task.stride, logs[own]))
    return said


def with_true_edges(task: Task, said: list[Said], frames: range) -> list[Said]:
    """If the task has a table of `Spikes`, each word reaches from its sound's start to its end."""
    if "spikes" not in task.tables:
        return said
    lead, first_lead, tail, joined = task.tables["spikes"].tolist()
    pauses = [
        after.bounds[0] - word.bounds[-1] > joined for word, after in itertools.pairwise(said)
    ]
    leads = [first_lead if pause else lead for pause in [True, *pauses]]
    starts = [word.bounds[0] - own for word, own in zip(said, leads, strict=False)]
    mended: list[Said] = []
    for word, start, pause, following in zip(
        said, starts, [*pauses, True], [*starts[1:], frames.stop], strict=False
    ):
        bounds = word.bounds - lead
        bounds[0] = start
        bounds[-1] = min(word.bounds[-1] + tail, following) if pause else following
        mended.append(word._replace(bounds=bounds.clip(frames.start, frames.stop)))
    return mended
