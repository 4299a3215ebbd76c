"""What every back end is given and returns: checked input, packed graphs and results."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from hybrid import limits
from hybrid.errors import HybridError
from hybrid.graph.graph import Graph

# Above this many cells (frames x states), rows are recomputed from checkpoints instead of kept.
KEPT_CELLS = 2**24


class BestPath(NamedTuple):
    """`score` [B], and `states` [B, T], which is -1 past the end and where there is no path."""

    score: Tensor
    states: Tensor


class Posteriors(NamedTuple):
    """The log sum over paths, and what a path drawn from that sum is expected to use.

    Attributes:
        total: [B]
        occupancy: [B, T, E] the probability that frame t reads column e.
        arc_counts: [B, A] in the order of each graph's arcs, padded with zeros.
        start_counts, final_counts: [B, S] the probability of starting and ending in each state.
    """

    total: Tensor
    occupancy: Tensor
    arc_counts: Tensor
    start_counts: Tensor
    final_counts: Tensor


class Packed(NamedTuple):
    """A batch's G distinct graphs, end to end. Utterance b uses graph `graph_of[b]`."""

    graph_of: np.ndarray
    state_bounds: np.ndarray  # [G + 1]
    arc_bounds: np.ndarray  # [G + 1]
    sources: np.ndarray
    targets: np.ndarray
    log_weights: np.ndarray
    log_start: np.ndarray
    log_final: np.ndarray
    emission_ids: np.ndarray


class Problem(NamedTuple):
    """One call's checked input. `scores` is detached, and float32 or float64."""

    scores: Tensor
    lengths: np.ndarray
    graphs: list[Graph]
    packed: Packed
    most_states: int
    most_arcs: int
    wants_counts: bool = True  # if not, a back end may leave the arcs' counts at zero


def pose(scores: Any, graphs: Graph | Sequence[Graph], lengths: Any) -> Problem:
    """Check the arguments of a search and pack its graphs."""
    if not isinstance(scores, Tensor):
        scores = torch.from_numpy(np.array(scores, order="C"))
    if scores.ndim != 3 or not scores.is_floating_point():
        raise HybridError(
            f"scores must be floating point, [batch, frames, emissions]; got {scores.dtype} "
            f"{list(scores.shape)}. For one utterance pass scores[None]"
        )
    scores = scores.detach() if scores.dtype == torch.float64 else scores.detach().float()
    batch, frames, columns = scores.shape
    distinct, graph_of = _distinct(graphs, batch)
    packed = _pack(distinct, graph_of)
    if packed.emission_ids.max(initial=-1) >= columns:
        raise HybridError(
            f"a graph reads column {packed.emission_ids.max()}, but scores has {columns} columns; "
            "pass emission_ids, or scores with a column for each state"
        )
    most_states = max((graph.num_states for graph in distinct), default=0)
    most_arcs = max((graph.num_arcs for graph in distinct), default=0)
    needed = 16 * math.isqrt(frames) * most_states
    if needed > limits.SEARCH_BYTES:
        raise HybridError(
            f"{frames:,} frames x {most_states:,} states need {needed / 2**30:.0f} GB even with "
            "checkpoints; cut the input into shorter pieces"
        )
    return Problem(
        scores, _lengths(lengths, batch, frames), distinct, packed, most_states, most_arcs
    )


def block_frames(frames: int, cells_per_frame: int) -> int:
    """How many frames' rows to hold at once: all if they fit, else the square root."""
    frames = max(frames, 1)
    return frames if frames * cells_per_frame <= KEPT_CELLS else math.isqrt(frames - 1) + 1


def check_scores(problem: Problem) -> None:
    if problem.scores.numel():
        peaks = problem.scores.amax(2).numpy(force=True)
        inside = np.arange(peaks.shape[1]) < problem.lengths[:, None]
        refuse_unusable(np.count_nonzero(inside & ~(peaks < np.inf), 1))


def refuse_unusable(unusable: np.ndarray) -> None:
    """Raise if any utterance, flagged in `unusable` [B], holds NaN or +inf."""
    if np.count_nonzero(unusable):
        named = ", ".join(f"utterance {index}" for index in np.flatnonzero(unusable)[:10])
        raise HybridError(
            f"the scores of {named} hold NaN or +inf; use -inf for what cannot happen, and pass "
            "lengths if this is padding"
        )


def _distinct(graphs: Graph | Sequence[Graph], batch: int) -> tuple[list[Graph], np.ndarray]:
    if isinstance(graphs, Graph):
        return [graphs], np.zeros(batch, np.int64)
    distinct = list({id(graph): graph for graph in graphs}.values())
    if len(graphs) != batch or not all(isinstance(graph, Graph) for graph in distinct):
        raise HybridError(f"graphs must be one Graph, or a list of {batch}: one for each utterance")
    places = {id(graph): place for place, graph in enumerate(distinct)}
    return distinct, np.array([places[id(graph)] for graph in graphs], np.int64)


def _pack(graphs: list[Graph], graph_of: np.ndarray) -> Packed:
    def joined(name: str, dtype: type) -> np.ndarray:
        parts = [getattr(graph, name) for graph in graphs]
        if dtype is np.float64:
            parts = [part.float() if part.dtype == torch.bfloat16 else part for part in parts]
        arrays = [part.numpy(force=True) for part in parts] or [np.empty(0, dtype)]
        if len(arrays) == 1:
            return np.ascontiguousarray(arrays[0], dtype)
        return np.concatenate(arrays, dtype=dtype)

    weights = [joined(name, np.float64) for name in ("log_weights", "log_start", "log_final")]
    if not all(part.max(initial=0.0) < np.inf for part in weights):
        raise HybridError("a graph's weights hold NaN or +inf; use -inf for what cannot happen")
    return Packed(
        graph_of,
        np.array([0, *(graph.num_states for graph in graphs)], np.int64).cumsum(),
        np.array([0, *(graph.num_arcs for graph in graphs)], np.int64).cumsum(),
        joined("sources", np.int64),
        joined("targets", np.int64),
        weights[0],
        weights[1],
        weights[2],
        joined("emission_ids", np.int64),
    )


def _lengths(lengths: Any, batch: int, frames: int) -> np.ndarray:
    if lengths is None:
        return np.full(batch, frames, np.int64)
    given = lengths.numpy(force=True) if isinstance(lengths, Tensor) else np.asarray(lengths)
    if given.shape != (batch,) or (batch and given.dtype.kind not in "iu"):
        raise HybridError(
            f"lengths must be {batch} integers; got {given.dtype} {list(given.shape)}"
        )
    if batch and not 0 <= given.min() <= given.max() <= frames:
        raise HybridError(f"lengths must lie between 0 and {frames}, the frames in scores")
    return given.astype(np.int64)
