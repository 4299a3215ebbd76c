"""Passes over the data: Baum-Welch or Viterbi re-estimation, and realignment."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from hybrid.emissions.base import Statistics
from hybrid.errors import HybridError
from hybrid.graph.compiler import Compiled
from hybrid.graph.graph import Graph, altered
from hybrid.graph.units import Units
from hybrid.models.model import Model
from hybrid.search import Posteriors, forward_backward, viterbi
from hybrid.tensors import stack
from hybrid.training import parallel
from hybrid.training.dataset import Batch
from hybrid.training.run import Run


class Scored(NamedTuple):
    """A batch scored only on the columns that each transcript uses."""

    batch: Batch
    compiled: list[Compiled]
    graphs: list[Graph]  # reading those columns
    inputs: Tensor
    columns: Tensor  # [B, C]
    scores: Tensor  # [B, T, C]


def scored_batches(run: Run, description: str, held_out: bool | None = False) -> Iterator[Scored]:
    model = run.model
    for batch in run.batches(description, held_out):
        compiled = [run.graph(number) for number in batch.numbers]
        graphs = {
            key: altered(own.weighted(model.log_transitions), emission_ids=own.own_columns[1])
            for key, own in {id(own): own for own in compiled}.items()
        }
        columns = stack([own.own_columns[0] for own in compiled])[0].to(model.device)
        inputs = model.emission.prepare(batch.frames, batch.lengths)
        yield Scored(
            batch,
            compiled,
            [graphs[id(own)] for own in compiled],
            inputs,
            columns,
            model.emission.score(inputs, columns),
        )


def expectations(run: Run) -> tuple[Statistics, np.ndarray, float]:
    """Over all processes: the emission's statistics, the transition counts, and the likelihood."""
    model, statistics = run.model, Statistics()
    moves, total = np.zeros(len(model.log_transitions)), 0.0
    for scored in scored_batches(run, "re-estimating"):
        lengths = scored.batch.lengths
        if run.settings.training.method == "viterbi":
            totals, states = viterbi(scored.scores, scored.graphs, lengths)
            ids = stack([graph.emission_ids for graph in scored.graphs])[0].to(states.device)
            occupancy = (
                functional.one_hot(ids.gather(1, states.clamp(min=0)), scored.columns.shape[1])
                * (states >= 0)[..., None]
            )
            for compiled, path in zip(scored.compiled, states.numpy(force=True), strict=True):
                _count_path(moves, model.units, compiled, path[path >= 0])
        else:
            posteriors = forward_backward(scored.scores, scored.graphs, lengths)
            totals, occupancy = posteriors.total, posteriors.occupancy
            _count_expected(moves, scored.compiled, posteriors)
        total += float(totals.double().nan_to_num(neginf=0.0).sum())
        for name, sums in model.emission.statistics(
            scored.inputs, scored.columns, occupancy
        ).items():
            statistics[name] = statistics[name] + sums if name in statistics else sums
    # A process with no utterances does not know the statistics' shapes, so it is told.
    shapes = dict(parallel.gathered([(name, sums.shape) for name, sums in statistics.items()]))
    for name, shape in shapes.items():
        nothing = torch.zeros(shape, dtype=torch.float64, device=model.device)
        statistics[name] = parallel.summed(statistics.get(name, nothing))
    both = parallel.summed(torch.from_numpy(np.append(moves, total))).numpy()
    return statistics, both[:-1], float(both[-1])


def reestimate(run: Run) -> dict[str, Any]:
    """One EM iteration. The likelihood that it logs is the one before the update."""
    statistics, moves, total = expectations(run)
    if not all(sums.isfinite().all() for sums in statistics.values()):
        raise HybridError("the statistics are not finite; check the features for huge values")
    run.model.emission.update(statistics)
    update_transitions(run.model, moves)
    return {"log_likelihood": total / run.data.training_frames()}


def realign(run: Run) -> tuple[np.ndarray, float]:
    """Take the best paths. Returns their transition counts and the share of labels moved."""
    counts = np.zeros(len(run.model.log_transitions) + 2)
    for scored in scored_batches(run, "aligning", held_out=None):
        states = viterbi(scored.scores, scored.graphs, scored.batch.lengths).states.numpy(
            force=True
        )
        for number, compiled, path in zip(
            scored.batch.numbers, scored.compiled, states, strict=True
        ):
            if path[0] < 0:
                continue
            path, ids = path[path >= 0].astype(np.int32), compiled.graph.emission_ids.numpy()
            if number not in run.data.held_out:
                _count_path(counts, run.model.units, compiled, path)
                counts[-2] += np.count_nonzero(ids[path] != ids[run.paths.get(number, path)])
                counts[-1] += len(path)
            run.paths[number] = path
    counts = parallel.summed(torch.from_numpy(counts)).numpy()
    return counts[:-2], float(counts[-2] / max(counts[-1], 1))


def update_transitions(model: Model, counts: np.ndarray) -> None:
    groups = model.units.move_groups
    totals = np.bincount(groups, counts)[groups]
    shares = np.maximum(
        counts / np.maximum(totals, 1e-300), max(model.settings.units.transition_floor, 1e-300)
    )
    estimates = np.log(shares / np.bincount(groups, shares)[groups])
    model.log_transitions = np.where(totals > 1e-6, estimates, model.log_transitions)


def _count_expected(moves: np.ndarray, compiled: list[Compiled], posteriors: Posteriors) -> None:
    arcs, starts, finals = (part.numpy(force=True) for part in posteriors[2:])
    rows: dict[int, list[int]] = {}
    for row, own in enumerate(compiled):
        rows.setdefault(id(own), []).append(row)
    for shared in rows.values():
        own = compiled[shared[0]]
        for taken, counts in zip(
            (*own.arc_moves, *own.end_moves), (arcs, arcs, starts, finals), strict=True
        ):
            moves += np.bincount(
                taken, counts[shared, : len(taken)].sum(0, dtype=float), len(moves)
            )


def _count_path(moves: np.ndarray, units: Units, compiled: Compiled, path: np.ndarray) -> None:
    if len(path):
        states, places = compiled.unit_state[path], units.place_of_state[compiled.unit_state[path]]
        stays = np.diff(path - places) == 0  # the unit's first state is the same
        inner = units.move_between[states[:-1][stays], places[1:][stays]]
        entries = compiled.end_moves[0, path[np.append(True, ~stays)]]
        exits = compiled.end_moves[1, path[np.append(~stays, True)]]
        moves += np.bincount(np.concatenate([inner, entries, exits]), minlength=len(moves))
