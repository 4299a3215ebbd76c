"""Cutting long recordings by aligning their transcripts, and leaving out what does not match.

Where there is no model yet, a rough one learns from the short utterances and from the ends of the
long ones, and then from its own cuts.
"""

import functools
import itertools
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from hybrid.decoding.alignment import search
from hybrid.decoding.alignment.script import script_of
from hybrid.decoding.said import Said
from hybrid.errors import HybridError
from hybrid.features.frontend import NORMALISING_FRAMES
from hybrid.models.model import Model
from hybrid.progress import log
from hybrid.recognition.scoring import scores_within
from hybrid.training import distributed
from hybrid.training.corpus import cutting
from hybrid.training.corpus.cutting import Cut
from hybrid.training.corpus.dataset import Dataset, Item
from hybrid.training.loop import Files, execute
from hybrid.training.run import Figures, Run, Step
from hybrid.training.stages import baum_welch, flat_start

WHOLE_FRAMES, END_FRAMES = 15_000, 6000  # up to the first, a recording is searched whole
LEARNED_FRAMES = 200_000  # are enough for a rough model
# Scaled-down scores keep many paths alive until the states have begun to differ.
ANNEALING = np.geomspace(0.02, 1, 24).tolist()
ROUNDS = 3
ITERATIONS = 5
QUIET_SHARE = 0.1
LEAST_CONFIDENCE = 0.05


def cut_with(model: Model, data: Dataset) -> Dataset:
    cuts = _cuts(model, data)
    written = sum(len(data.items[number].words) for number in cuts)
    kept = sum(len(one.words) for own in cuts.values() for one in own)
    if cuts:
        say = log.warning if kept < written else log.info
        say(
            f"cut {len(cuts)} long recording(s) into {sum(map(len, cuts.values()))} pieces, and "
            f"left out {written - kept} of their {written} words, which do not match the audio"
        )
    return _pieces(data, cuts)


def rough_model(data: Dataset, model: Model) -> Model:
    """`model` is an untrained GMM with no contexts."""
    ends = {number: _ends(data.items[number]) for number in cutting.long_items(data)}
    pieces = cutting.cut(data, ends)
    among = pieces.shortest(LEARNED_FRAMES)
    acts: list[Callable[[Run], Figures]] = [functools.partial(_start, among=among)]
    acts += [functools.partial(baum_welch.reestimate, among=among, scale=one) for one in ANNEALING]
    for number in range(ROUNDS):
        run = Run(model.settings, pieces, model.changed(history=[]))
        model = execute(run, [Step("a rough model", act) for act in acts], Files())
        if number + 1 < ROUNDS:
            pieces = _pieces(data, _cuts(model, data))
            again = functools.partial(baum_welch.reestimate, among=pieces.shortest(LEARNED_FRAMES))
            acts = [again] * ITERATIONS
    return model


def _pieces(data: Dataset, cuts: dict[int, list[Cut]]) -> Dataset:
    pieces = cutting.cut(data, cuts)
    if not pieces.items:
        raise HybridError(
            "no part of the long recordings matches its transcript; check that they belong "
            "together, or give the times of some sentences"
        )
    return pieces


def _ends(item: Item) -> list[Cut]:
    """Near an end, the share of the words says well enough which of them are there."""
    first, last = item.speech
    words = item.words
    if item.frames <= WHOLE_FRAMES or last - first <= 2 * END_FRAMES:
        return [Cut(0, item.frames, item.speech, words)]
    count = max(len(words) * END_FRAMES // (last - first), 1)
    early = first + END_FRAMES
    late = last - END_FRAMES
    return [
        Cut(0, early, (first, early), words[:count]),
        Cut(late, item.frames, (late, last), words[-count:]),
    ]


def _start(run: Run, among: set[int]) -> None:
    """A flat start, but for silence, which takes the quietest frames wherever they are."""
    flat_start.segment(run, [number for number in run.data.own() if number in among])
    frames, labels = flat_start.labelled_sample(run)
    if run.model.front_end.is_mel and run.model.units.silence_columns:
        labels = labels.masked_fill(frames[:, 0] < frames[:, 0].quantile(QUIET_SHARE), 0)
    run.model.emission.initialize(frames, labels)


@torch.no_grad()
def _cuts(model: Model, data: Dataset) -> dict[int, list[Cut]]:
    own = [number for number in cutting.long_items(data) if data.holds(number)]
    return dict(distributed.gathered([(number, _aligned(model, data, number)) for number in own]))


def _aligned(model: Model, data: Dataset, number: int) -> list[Cut]:
    item = data.items[number]
    stride = model.emission.stride

    def score(start: int, stop: int, ignored: np.ndarray | None) -> Tensor:
        first = max(start - NORMALISING_FRAMES // stride, 0)
        span = first * stride, min(stop * stride + NORMALISING_FRAMES, item.frames)
        raw, _ = data.raw(model.front_end).stack([number], [span])
        return scores_within(model, raw[0], slice(start - first, stop - first))[0]

    script = script_of(model, [" ".join(item.words)], item.utterance.label)
    entries = range(len(script.entries))
    rows = range(model.emission.rows(item.frames))
    found = search.find(model, script, entries, rows, score, lambda *_: np.zeros((0, 2), int))
    is_other = found.other_sound.repeat(stride)
    runs = _runs(found.said, is_other)
    cuts = []
    for before, run, after in zip([[], *runs], runs, [*runs[1:], []], strict=False):
        spans = np.array([word.bounds[[0, -1]] for word in run]).clip(0, item.frames)
        earliest, latest = (
            before[-1].bounds[-1] if before else 0,
            after[0].bounds[0] if after else item.frames,
        )
        others = earliest + np.flatnonzero(is_other[earliest:latest])
        start = int(others[others < spans[0, 0]].max(initial=earliest - 1)) + 1
        stop = int(others[others >= spans[-1, 1]].min(initial=latest))
        logs = np.concatenate([word.log_confidences for word in run])
        if np.exp(logs.mean()) >= LEAST_CONFIDENCE:
            cuts += cutting.cuts_of(
                [word.chain.word or "" for word in run], spans, range(start, stop)
            )
    return cuts


def _runs(said: list[Said], is_other: np.ndarray) -> list[list[Said]]:
    """Words with neither skipped text nor other sound between them."""
    runs = [[word] for word in said[:1]]
    for before, word in itertools.pairwise(said):
        if word.entry - before.entry > 1 or is_other[before.bounds[-1] : word.bounds[0]].any():
            runs.append([])
        runs[-1].append(word)
    return runs
