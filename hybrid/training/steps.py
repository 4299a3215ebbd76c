"""The steps of training other than re-estimation and backpropagation."""

import collections
from typing import Any

import numpy as np
import torch

from hybrid.emissions import Gmm, Neural, clustering
from hybrid.emissions.base import floored, variance_floor
from hybrid.graph.tying import tie_states
from hybrid.graph.units import SILENCE, Units
from hybrid.models import timing
from hybrid.models.model import new_emission
from hybrid.progress import log, some_of
from hybrid.settings import Settings
from hybrid.training import em, parallel
from hybrid.training.run import Run
from hybrid.training.segmentation import first_path


def segment(run: Run, numbers: list[int]) -> None:
    optimal = run.settings.training.start == "optimal"
    for batch in run.data.batches(run.model.front_end, numbers, "segmenting"):
        for number, frames in zip(batch.numbers, batch.frames, strict=True):
            run.paths[number] = first_path(run.model, run.data.items[number], frames, optimal)


def start(run: Run) -> None:
    """A first model from the transcripts alone."""
    segment(run, run.data.own(held_out=None))
    model, how = run.model, run.settings.training.start
    inputs, labels = run.sample(prepared=not isinstance(model.emission, Neural))
    if how in ("kmeans", "random"):
        labels = _clustered(model.units, inputs, labels, how)
    if how == "random":
        em.update_transitions(model, torch.rand(len(model.log_transitions)).double().numpy())
    model.emission.initialize(inputs, labels)


def _clustered(units: Units, frames: torch.Tensor, labels: torch.Tensor, how: str) -> torch.Tensor:
    """Share each unit's frames among its states by nearness to centres, with no regard to time."""
    owners, labels = (
        torch.as_tensor(units.unit_of_state, device=labels.device)[labels],
        labels.clone(),
    )
    for unit in owners.unique().tolist():
        points, size = frames[owners == unit], units.sizes[unit]
        picks = torch.randperm(max(len(points), size))[:size] % len(points)
        centres = clustering.kmeans(points, size) if how == "kmeans" else points[picks]
        labels[owners == unit] = int(units.first_state[unit]) + clustering.nearest(points, centres)
    return labels


def align(run: Run) -> None:
    em.realign(run)


def split_gaussians(run: Run) -> None:
    assert isinstance(run.model.emission, Gmm)
    run.model.emission.split()


def restart(run: Run, settings: Settings) -> None:
    """Replace the emission by one of the kind that `settings` name, fitted to the paths."""
    front_end = run.model.front_end
    if front_end.settings != settings.features:
        front_end = front_end.with_settings(settings.features)
    emission = new_emission(settings, front_end.size, run.model.units, run.network)
    run.model = run.model.changed(settings=settings, front_end=front_end, emission=emission).to(
        run.model.device
    )
    emission.initialize(*run.sample(prepared=not isinstance(emission, Neural)))


def whiten(run: Run) -> None:
    """Make the features' mean zero and their average covariance within a state the identity."""
    frames, labels = run.sample(prepared=False)
    frames, old = frames.double(), run.model.front_end
    counts = torch.bincount(labels)[:, None].clamp(min=1)
    means = frames.new_zeros(len(counts), frames.shape[1]).index_add_(0, labels, frames) / counts
    deviations = frames - means[labels]
    within = floored(deviations.T @ deviations / len(frames), variance_floor(frames, 1e-6))
    values, vectors = torch.linalg.eigh(within)
    front_end = old.with_settings(old.settings)
    front_end.centre.copy_(frames.mean(0))
    front_end.rotation.copy_(vectors * values.rsqrt())
    run.model = run.model.changed(front_end=front_end)
    restart(run, run.model.settings)


def tie_triphones(run: Run) -> dict[str, Any]:
    sums: dict[tuple[int, ...], Any] = collections.defaultdict(float)
    for number, frames in run.utterances("triphones"):
        compiled, values = run.graph(number), frames.double().numpy(force=True)
        path = run.paths[number]
        starts = np.flatnonzero(np.diff(path, prepend=-1))
        contexts = np.column_stack(
            [compiled.unit_state[path[starts]], compiled.neighbours[path[starts]]]
        )
        rows = np.add.reduceat(np.column_stack([np.ones(len(path)), values, values**2]), starts)
        for context, row in zip(contexts.tolist(), rows, strict=True):
            sums[tuple(context)] += row
    parts = parallel.gathered(list(sums.items()))
    sums.clear()
    for key, row in parts:
        sums[key] += row
    keys, chosen = sorted(sums), run.settings.units
    statistics = np.stack([sums[key] for key in keys])
    units = tie_states(
        run.model.units,
        np.array(keys),
        statistics,
        chosen.tied_states,
        chosen.frames_per_tied_state,
    )
    run.model = run.model.changed(units=units)
    restart(run, run.model.settings)
    return {"triphone_states": len(keys), "tied_states": run.model.emission.count}


def summarize_states(run: Run) -> None:
    """Record how long each state lasts and where it lies, and name those that got no frames."""
    units, parts = run.model.units, []
    for number in run.data.own():
        path = run.paths[number]
        starts = np.flatnonzero(np.diff(path, prepend=-1))
        stops = np.append(starts[1:], len(path))
        rows = (
            run.graph(number).unit_state[path[starts]],
            starts,
            stops,
            np.full(len(starts), len(path)),
        )
        parts.append(np.column_stack(rows).astype(np.int32))
    segments, count = np.concatenate(parallel.gathered(parts)), int(units.first_state[-1])
    summary = timing.summarize(segments, count, run.settings.timing.constraint_trim)
    if SILENCE in units.index:
        summary[: units.sizes[0], 4:] = 0, 1
    run.model.tables["timing"] = torch.from_numpy(summary)
    idle = np.flatnonzero(~np.isin(units.state_of_column, segments[:, 0]))
    if len(idle) and run.original is None:
        names = units.column_names()
        log.warning(
            "these states got no frames and keep their earlier parameters: "
            f"{some_of([names[column] for column in idle])}"
        )
