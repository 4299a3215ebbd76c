"""Splitting the units' states by their contexts, and tying those that sound alike."""

import dataclasses
from typing import NamedTuple

import numpy as np
import torch

from hybrid.graph.tying import tie_states
from hybrid.graph.units import FIRST, LAST, LEFT, PLACE, RIGHT, SILENCE, Units, within_words
from hybrid.settings import Settings
from hybrid.training import distributed
from hybrid.training.corpus.inventory import build_units
from hybrid.training.run import Figures, Run
from hybrid.training.stages import handover

SIDES = {"triphone": (LEFT, RIGHT), "cross-word": (LEFT, RIGHT, PLACE), "biphone": (LEFT,)}
RUNS_AT_ONCE = 100_000


class _Sums(NamedTuple):
    keys: np.ndarray  # [N] a state with its context, as one number
    rows: np.ndarray  # [N, 1 + 2 D]


def tie(run: Run) -> Figures:
    units = tied_units(run, run.model.units, run.model.settings)
    handover.restart(run, units=units)
    return {"tied_states": run.model.emission.count}


def units_for_rows(run: Run, stride: int) -> Units:
    """The units of an emission that gives a row for every few frames; the alignments follow."""
    old = run.model
    units = build_units(run.settings, {*old.units.names} - {SILENCE})
    run.alignments = {
        number: alignment.recut(old.units, units, stride)
        for number, alignment in run.alignments.items()
    }
    return tied_units(run, units, run.settings) if run.settings.units.context in SIDES else units


def tied_units(run: Run, units: Units, settings: Settings) -> Units:
    """`units` must have the states that the alignments use."""
    chosen = settings.units
    count = len(units.names) + 1
    across_words = chosen.context != "triphone"
    shape = int(units.first_state[-1]), count, count, FIRST + LAST + 2
    parts = []
    for number, frames in run.utterances(run.aligned(), "contexts"):
        alignment = run.alignments[number]
        values = frames.double().numpy(force=True)
        contexts = alignment.contexts(units)
        contexts = contexts if across_words else within_words(contexts)
        contexts[:, [side for side in (RIGHT, PLACE) if side not in SIDES[chosen.context]]] = 0
        keys = np.ravel_multi_index((alignment.states, *(contexts + 1).T), shape)
        terms = np.column_stack([np.ones(len(values)), values, values**2])
        parts.append(
            _Sums(keys, np.add.reduceat(terms, alignment.frames.cumsum() - alignment.frames))
        )
        if sum(len(part.keys) for part in parts[1:]) > RUNS_AT_ONCE:
            parts = [_merged(parts)]
    sums = _merged(distributed.gathered([_merged(parts)] if parts else []))
    states, *sides = np.unravel_index(sums.keys, shape)
    return tie_states(
        dataclasses.replace(units, across_words=across_words),
        states,
        np.column_stack(sides) - 1,
        sums.rows,
        chosen.tied_states,
        chosen.frames_per_tied_state,
        SIDES[chosen.context],
    )


def _merged(parts: list[_Sums]) -> _Sums:
    keys, places = np.unique(np.concatenate([part.keys for part in parts]), return_inverse=True)
    rows = torch.from_numpy(np.concatenate([part.rows for part in parts]))
    sums = rows.new_zeros(len(keys), rows.shape[1]).index_add_(0, torch.from_numpy(places), rows)
    return _Sums(keys, sums.numpy())
