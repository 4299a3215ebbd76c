"""Duration densities and time windows, from where the states lay in the training alignments."""

from typing import NamedTuple

import numpy as np
import torch

from hybrid.decoding.task import Task
from hybrid.errors import HybridError
from hybrid.graph.compiled import Compiled
from hybrid.graph.graph import Graph
from hybrid.graph.units import SILENCE
from hybrid.search.timed import TimedGraph
from hybrid.settings import Timing

# Past this many frames in one state, an unbounded density goes on falling at its last rate.
TABLE_FRAMES = 200
LEAST_VARIANCE = 0.25


# The columns of a model's timing table.
MEAN, VARIANCE, LEAST, MOST = range(4)
WINDOW = slice(4, 6)


class Segments(NamedTuple):
    """Runs of rows in one state."""

    states: np.ndarray
    starts: np.ndarray
    stops: np.ndarray
    lengths: np.ndarray  # of the utterance


def summarize(segments: Segments, states: int, trim: float) -> np.ndarray:
    """[states, 6] the timing table. `trim` of the segments may stick out of a window's ends."""
    table = np.tile([3.0, 6.0, 1.0, TABLE_FRAMES, 0.0, 1.0], (states, 1))
    order = np.lexsort(segments[::-1])
    seen, firsts = np.unique(segments.states[order], return_index=True)
    for state, own in zip(seen, np.split(order, firsts[1:]), strict=True):
        starts, stops, lengths = segments.starts[own], segments.stops[own], segments.lengths[own]
        frames = stops - starts
        window = np.quantile(starts / lengths, trim), np.quantile(stops / lengths, 1 - trim)
        table[state] = frames.mean(), frames.var(), frames.min(), frames.max(), *window
    return table


def log_densities(
    timing: Timing, summary: np.ndarray, staying: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Log probabilities [S, D] of 1 to D frames, and the step [S] for each frame after that.

    `staying` [S] is the log probability of each state's self-loop, for the geometric density.
    """
    mean, variance, least, most = (summary[:, [part]] for part in (MEAN, VARIANCE, LEAST, MOST))
    variance = np.maximum(variance, LEAST_VARIANCE)
    longest = np.full_like(most, timing.max_frames or np.inf)
    shortest = np.full_like(least, timing.min_frames)
    if timing.bounded or timing.durations == "uniform":
        longest = np.minimum(longest, np.maximum(most, shortest))
    if timing.bounded:
        shortest = np.minimum(np.maximum(shortest, least), longest)
    size = (
        int(longest.max()) if np.isfinite(longest).all() else max(TABLE_FRAMES, timing.min_frames)
    )
    frames = np.arange(1.0, size + 2)
    logs = {
        "gamma": lambda: (mean**2 / variance - 1) * np.log(frames) - frames * mean / variance,
        "poisson": lambda: (
            (frames - 1) * np.log(np.maximum(mean - 1, 0.01))
            - torch.lgamma(torch.from_numpy(frames)).numpy()
        ),
        "gaussian": lambda: -0.5 * (frames - mean) ** 2 / variance,
        "uniform": lambda: 0 * frames * mean,
        "geometric": lambda: (frames - 1) * staying[:, None],
    }[timing.durations]()
    tails = np.where(longest[:, 0] > size, np.minimum(logs[:, -1] - logs[:, -2], -1e-9), -np.inf)
    logs = np.where((shortest <= frames) & (frames <= longest), logs, -np.inf)[:, :-1]
    beyond = logs[:, -1] + tails - np.log1p(-np.exp(tails))
    return logs - np.logaddexp(np.logaddexp.reduce(logs, 1), beyond)[:, None], tails


def timed_graph(task: Task, compiled: Compiled, timing: Timing) -> TimedGraph:
    """The compiled graph with the durations and windows that `timing` asks for."""
    if "timing" not in task.tables:
        raise HybridError(
            "this model was saved before its training ended, so it has no timing table; turn the "
            "timing settings off"
        )
    units, states = task.units, compiled.unit_state
    summary = task.tables["timing"].numpy()[states]
    windows = summary[:, WINDOW] if timing.constraint else np.tile([0.0, 1.0], (len(states), 1))
    graph = compiled.weighted(task.log_transitions)
    if timing.durations == "none":
        return TimedGraph(graph, np.zeros((len(states), 0)), np.zeros(len(states)), windows)
    loops = units.move_between[states, units.place_of_state[states]]
    staying = task.log_transitions[loops].clip(-30, -1e-9)
    durations, tails = log_densities(timing, summary, staying)
    # A pause may be of any length, whatever training saw; a state with no loop lasts one row.
    pauses = units.unit_of_state[states] == units.index.get(SILENCE, -1)
    leaving = np.where(loops > 0, np.log1p(-np.exp(staying)), 0.0)
    further_rows = np.arange(durations.shape[1])
    durations[pauses] = leaving[pauses, None] + further_rows * staying[pauses, None]
    tails[pauses] = staying[pauses]
    durations[loops == 0] = np.where(further_rows == 0, 0.0, -np.inf)
    tails[loops == 0] = -np.inf
    # The density now pays for leaving, so the arcs out of a state sum to 1 without its loop.
    refund = torch.from_numpy(np.pad(leaving, (0, graph.num_states - len(states))))
    kept = (graph.sources != graph.targets) | (torch.arange(graph.num_arcs) >= compiled.inner_arcs)
    weights = graph.log_weights - refund[graph.sources]
    final = graph.log_final - (0 if units.open_end else refund)
    loopless = Graph(
        graph.sources[kept],
        graph.targets[kept],
        weights[kept],
        graph.log_start,
        final,
        graph.emission_ids,
    )
    return TimedGraph(loopless, durations, tails, windows)
