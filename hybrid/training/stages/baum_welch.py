"""Re-estimation by EM: from all paths (Baum-Welch), or from the best one (Viterbi training)."""

from collections.abc import Collection, Iterator
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from hybrid.arrays import ranges
from hybrid.emissions.base import Statistics
from hybrid.errors import HybridError
from hybrid.graph.compiled import Compiled
from hybrid.models.model import Model
from hybrid.search import Posteriors, forward_backward
from hybrid.tensors import send
from hybrid.training import distributed
from hybrid.training.run import Figures, Run
from hybrid.training.stages import realignment

# Frames with one label are scored together, in rows of this many, from this many sorted at once.
ROW_FRAMES = 32
SORTED_FRAMES = 300_000
ROWS_AT_ONCE = 1024


class Expectations(NamedTuple):
    """Summed over all processes."""

    statistics: Statistics
    moves: np.ndarray
    frames: Tensor  # [E] for each column
    log_likelihood: float | None  # for each frame; None if no search was run


def reestimate(
    run: Run,
    among: Collection[int] | None = None,
    realigns: bool = True,
    pruned: bool = False,
    scale: float = 1.0,
) -> Figures:
    """One EM iteration. The likelihood that it logs is the one before the update."""
    found = expectations(run, among, realigns, pruned, scale)
    if not all(sums.isfinite().all() for sums in found.statistics.values()):
        raise HybridError("the statistics are not finite; check the features for huge values")
    run.model.emission.update(found.statistics)
    update_transitions(run.model, found.moves)
    return None if found.log_likelihood is None else {"log_likelihood": found.log_likelihood}


def grow(run: Run) -> None:
    run.model.emission.grow()


def expectations(
    run: Run,
    among: Collection[int] | None = None,
    realigns: bool = True,
    pruned: bool = False,
    scale: float = 1.0,
) -> Expectations:
    """A `scale` under 1 weakens the scores, which keeps more paths alive."""
    sums = _Sums(run.model)
    if run.settings.training.method == "viterbi":
        best = realignment.realign(run, among, pruned).log_likelihood if realigns else None
        for inputs, labels in _labelled_frames(run, run.aligned(among)):
            _add_labelled(sums, inputs, labels)
        return sums.over_all(realignment.move_counts(run, among), best)
    numbers = [number for number in run.data.own() if among is None or number in among]
    moves = np.zeros(len(run.model.log_transitions))
    total = 0.0
    for scored in realignment.scored_batches(run, numbers, "re-estimating", pruned):
        scores = scored.scores if scale == 1 else scale * scored.scores
        posteriors = forward_backward(scores, scored.graphs, scored.rows)
        _count_expected(moves, scored.compiled, posteriors)
        total += float(posteriors.total.double().nan_to_num(neginf=0.0).sum())
        sums.add(scored.inputs, scored.columns, posteriors.occupancy)
    own = np.append(moves, [total, run.data.frames_in(numbers)])
    *moves_of_all, total, frames = distributed.summed(torch.from_numpy(own)).tolist()
    return sums.over_all(np.array(moves_of_all), total / frames)


def update_transitions(model: Model, counts: np.ndarray) -> None:
    groups = model.units.move_groups
    floor = max(model.settings.units.transition_floor, 1e-300)
    totals = np.bincount(groups, counts)[groups]
    shares = np.maximum(counts / np.maximum(totals, 1e-300), floor)
    estimates = np.log(shares / np.bincount(groups, shares)[groups])
    model.log_transitions = np.where(totals > 1e-6, estimates, model.log_transitions)


class _Sums:
    def __init__(self, model: Model) -> None:
        self.emission = model.emission
        self.statistics = Statistics()
        self.frames = torch.zeros(model.emission.count, dtype=torch.float64, device=model.device)

    def add(self, inputs: Tensor, columns: Tensor, occupancy: Tensor) -> None:
        statistics = self.emission.statistics(inputs, columns, occupancy)
        if not isinstance(statistics, dict) or not all(map(torch.is_tensor, statistics.values())):
            raise HybridError(
                f"{type(self.emission).__name__}.statistics must return a dict of tensors, such as "
                '{"sums": self.by_column(sums, columns)}'
            )
        for name, sums in statistics.items():
            self.statistics[name] = (
                self.statistics[name] + sums if name in self.statistics else sums
            )
        self.frames += self.emission.by_column(occupancy.sum(1), columns)

    def over_all(self, moves: np.ndarray, log_likelihood: float | None) -> Expectations:
        # A process with no utterances does not know the statistics' shapes, so it is told.
        own = [(name, (sums.shape, sums.dtype)) for name, sums in self.statistics.items()]
        statistics = {
            name: distributed.summed(
                self.statistics.get(name, self.frames.new_zeros(shape, dtype=dtype))
            )
            for name, (shape, dtype) in dict(distributed.gathered(own)).items()
        }
        return Expectations(statistics, moves, distributed.summed(self.frames), log_likelihood)


def _labelled_frames(run: Run, numbers: list[int]) -> Iterator[tuple[Tensor, np.ndarray]]:
    """Prepared frames [N, ...] with their labels [N], many utterances at a time."""
    inputs = []
    labels = []
    for batch in run.batches(numbers, "re-estimating"):
        prepared = run.model.emission.prepare(batch.frames, batch.lengths)
        for number, rows in zip(batch.numbers, prepared, strict=True):
            labels.append(run.alignments[number].labels(run.model.units))
            inputs.append(rows[: len(labels[-1])])
        if sum(map(len, labels)) >= SORTED_FRAMES:
            yield torch.cat(inputs), np.concatenate(labels)
            inputs = []
            labels = []
    if labels:
        yield torch.cat(inputs), np.concatenate(labels)


def _add_labelled(sums: _Sums, inputs: Tensor, labels: np.ndarray) -> None:
    """Lay the frames out so that each row has one label, which makes it a batch with one column."""
    order = np.argsort(labels, kind="stable")
    counts = np.bincount(labels)
    columns, rows = ranges(np.zeros_like(counts), -(-counts // ROW_FRAMES))
    ranks = rows[:, None] * ROW_FRAMES + np.arange(ROW_FRAMES)
    filled = ranks < counts[columns, None]
    picks = order[(counts.cumsum() - counts)[columns, None] + ranks * filled]
    parts = (send(part, inputs.device) for part in (picks, columns, filled))
    at_once = ROWS_AT_ONCE if inputs.is_cpu else len(columns)
    for own, column, used in zip(*(part.split(at_once) for part in parts), strict=True):
        frames = inputs.index_select(0, own.flatten()).unflatten(0, own.shape)
        sums.add(frames, column[:, None], used[..., None].to(inputs.dtype))


def _count_expected(moves: np.ndarray, compiled: list[Compiled], posteriors: Posteriors) -> None:
    arcs = posteriors.arc_counts.numpy(force=True)
    starts = posteriors.start_counts.numpy(force=True)
    finals = posteriors.final_counts.numpy(force=True)
    sharers: dict[int, list[int]] = {}
    for row, own in enumerate(compiled):
        sharers.setdefault(id(own), []).append(row)
    for rows in sharers.values():
        own = compiled[rows[0]]
        kinds = *own.arc_moves, own.start_moves, own.end_moves
        for taken, counts in zip(kinds, (arcs, arcs, starts, finals), strict=True):
            moves += np.bincount(taken, counts[rows, : len(taken)].sum(0, dtype=float), len(moves))
