"""Scoring utterances against their transcripts, and taking the best paths."""

from collections.abc import Collection, Iterator
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from hybrid.arrays import ranges
from hybrid.emissions import Emission
from hybrid.graph.compiled import Compiled, OwnColumns
from hybrid.graph.graph import JUNCTION, Graph, altered, column_for_each_state
from hybrid.graph.windows import Spans, state_windows
from hybrid.search import viterbi
from hybrid.tensors import send, stack
from hybrid.training import distributed
from hybrid.training.alignment import Alignment
from hybrid.training.corpus.dataset import Batch
from hybrid.training.marks import marked_spans
from hybrid.training.run import Run

# A pruned pass lets a word move this far from where it was, and scores rows in blocks.
MARGIN_FRAMES = 12
BLOCK_ROWS = 32
BLOCKS_AT_ONCE = 24
PRUNED_BEAM = 150.0  # in units of 1 / the emission's search scale


class Scored(NamedTuple):
    """A batch scored only on the columns that each transcript uses."""

    batch: Batch
    rows: Tensor  # [B] each utterance's length in rows of scores
    compiled: list[Compiled]
    graphs: list[Graph]  # reading those columns
    inputs: Tensor
    columns: Tensor  # [B, C]
    scores: Tensor  # [B, T, C]


class Realigned(NamedTuple):
    """Over the training utterances of all processes."""

    log_likelihood: float  # for each frame
    moved: float  # the share of frames that changed state


def scored_batches(
    run: Run, numbers: list[int], description: str, pruned: bool
) -> Iterator[Scored]:
    """With `pruned`, a state is scored only near its word's place in the last alignment."""
    model = run.model
    emission = run.model.emission
    is_fixed = run.settings.training.marks == "fixed"
    for batch in run.batches(numbers, description):
        compiled = [run.graph(number) for number in batch.numbers]
        own = [_state_columns(one) if is_fixed else one.own_columns for one in compiled]
        distinct = {id(one): (one, ids) for one, (_, ids) in zip(compiled, own, strict=True)}
        graphs = {
            key: altered(one.weighted(model.log_transitions), emission_ids=ids)
            for key, (one, ids) in distinct.items()
        }
        columns = send(stack([one.columns for one in own])[0], model.device)
        inputs = emission.prepare(batch.frames, batch.lengths)
        by_windows = pruned and not emission.scores_all_at_once
        windows = [
            _windows(run, number, one, pruned)
            for number, one in zip(batch.numbers, compiled, strict=True)
            if by_windows or is_fixed
        ]
        if by_windows:
            scores = _scores_in_windows(emission, inputs, columns, own, windows)
        else:
            scores = emission.score(inputs, columns)
        for table, window in zip(scores, windows, strict=True) if is_fixed else ():
            opens, closes = send(window, model.device).T
            times = torch.arange(len(table), device=model.device)[:, None]
            table[:, : len(window)].masked_fill_((times < opens) | (times >= closes), -torch.inf)
        each = [graphs[id(one)] for one in compiled]
        yield Scored(batch, emission.rows(batch.lengths), compiled, each, inputs, columns, scores)


def realign(run: Run, among: Collection[int] | None = None, pruned: bool = False) -> Realigned:
    """An utterance with no path keeps the alignment that it had."""
    emission = run.model.emission
    sums = np.zeros(3)
    numbers = [n for n in run.data.own(held_out=None) if among is None or n in among]
    beam = PRUNED_BEAM / emission.search_scale if pruned else None
    for scored in scored_batches(run, numbers, "aligning", pruned):
        best = viterbi(scored.scores, scored.graphs, scored.rows, beam=beam)
        found = best.score.tolist(), best.states.numpy(force=True)
        for number, compiled, score, path in zip(
            scored.batch.numbers, scored.compiled, *found, strict=True
        ):
            if path[0] < 0:
                continue
            frames = run.data.items[number].frames
            new = Alignment.of_path(compiled, path[path >= 0], emission.stride, frames)
            old = run.alignments.get(number, new)
            run.alignments[number] = new
            if number not in run.data.held_out:
                moved = np.repeat(old.states, old.frames) != np.repeat(new.states, new.frames)
                sums += np.array([score, np.count_nonzero(moved), frames])
    score, moved, frames = distributed.summed(torch.from_numpy(sums)).tolist()
    return Realigned(score / max(frames, 1), moved / max(frames, 1))


def align(run: Run, pruned: bool = False) -> None:
    realign(run, pruned=pruned)


def move_counts(run: Run, among: Collection[int] | None = None) -> np.ndarray:
    """How often the alignments of all processes take each transition."""
    model = run.model
    counts = np.zeros(len(run.model.log_transitions))
    for number in run.aligned(among):
        counts += run.alignments[number].in_rows(model.emission.stride).move_counts(model.units)
    return distributed.summed(torch.from_numpy(counts)).numpy()


def _state_columns(compiled: Compiled) -> OwnColumns:
    ids = compiled.graph.emission_ids
    return OwnColumns(ids[ids != JUNCTION], column_for_each_state(ids))


def _windows(run: Run, number: int, compiled: Compiled, pruned: bool) -> np.ndarray:
    """[S, 2] the rows in which each state is open."""
    item = run.data.items[number]
    stride = run.model.emission.stride
    spans = marked_spans(item) if run.settings.training.marks == "fixed" else None
    if spans:
        return (state_windows(compiled, spans, item.frames, 0) + stride - 1) // stride
    if not (pruned and number in run.alignments):
        return np.broadcast_to([0, -(-item.frames // stride)], (len(compiled.chain), 2)).copy()
    spans = Spans(run.alignments[number].word_spans(), {})
    return (state_windows(compiled, spans, item.frames, MARGIN_FRAMES) + stride - 1) // stride


def _scores_in_windows(
    emission: Emission,
    inputs: Tensor,
    columns: Tensor,
    own: list[OwnColumns],
    windows: list[np.ndarray],
) -> Tensor:
    """[B, T, C], with -inf for the columns that no state reads within a block of rows."""
    batch, rows = inputs.shape[:2]
    count = -(-rows // BLOCK_ROWS)
    needed: np.ndarray = np.zeros((batch, count, columns.shape[1]), bool)
    for wanted, (_, ids), window in zip(needed, own, windows, strict=True):
        first, stop = window[:, 0] // BLOCK_ROWS, -(-window[:, 1] // BLOCK_ROWS)
        states, spanned = ranges(first, (stop - first).clip(0))
        wanted[spanned, ids.numpy()[states]] = True
    needed = needed.reshape(batch * count, -1)
    sizes = needed.sum(1)
    picks = np.argsort(~needed, axis=1, kind="stable")
    padding = [0, 0] * (inputs.ndim - 2) + [0, count * BLOCK_ROWS - rows]
    blocked = functional.pad(inputs, padding).view(batch * count, BLOCK_ROWS, *inputs.shape[2:])
    table = inputs.new_full((batch * count, BLOCK_ROWS, columns.shape[1]), -torch.inf)
    by_size = np.argsort(-sizes, kind="stable")
    within = torch.arange(BLOCK_ROWS, device=inputs.device)
    at_once = BLOCKS_AT_ONCE if inputs.is_cpu else len(sizes)
    for first in range(0, np.count_nonzero(sizes), at_once):
        part = by_size[first : first + at_once]
        blocks = send(part, inputs.device)
        places = send(picks[part, : sizes[part[0]]], inputs.device)
        scores = emission.score(blocked[blocks], columns[blocks[:, None] // count, places])
        table[blocks[:, None, None], within[:, None], places[:, None]] = scores.to(table.dtype)
    return table.view(batch, count * BLOCK_ROWS, -1)[:, :rows]
