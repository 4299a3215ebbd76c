"""Finding which words of a transcript are said, and roughly when.

A gap scores every row as its best column does, less a loss that real words seldom reach on average.
So it wins over words only where they do not fit. A long recording is searched a window at a time,
and each window is kept up to its last run of sure words.
"""

import itertools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from hybrid.decoding.alignment.script import Script, numbered
from hybrid.decoding.confidence import unit_log_posteriors
from hybrid.decoding.paths import Path
from hybrid.decoding.rejection import WORD_LOSS
from hybrid.decoding.said import Said, said_on
from hybrid.decoding.task import Task
from hybrid.graph.gaps import GapCosts, compile_with_gaps
from hybrid.progress import track
from hybrid.search import viterbi
from hybrid.tensors import nearby_max

# In units of 1 / the emission's search scale.
COSTS = GapCosts(opening=40.0, skip=12.0, skipped_word=3.0)
TAG_OPENING = 4.0
TOLERANCE_POWER = 4
BEAM = 600.0
NEVER = 1e9
WINDOW_FRAMES, UNSETTLED_FRAMES = 18_000, 1500
# Words tried in a window; and where it has speech that they do not explain, the far wider try.
USUAL_REACH = 1000
WIDE_REACH = 12_000
WIDE_SKIPPED_WORD = 0.04
EXACT_CELLS = 10**8
SURE_RUN, SURE_CONFIDENCE = 3, 0.2
# No state lasts a second, so a column that fits for that long is fitting steady noise.
STEADY_FRAMES, STEADY_BLOCKS = 10, 9
ISLAND_UNITS, ISLAND_CONFIDENCE = 12, 0.25


class Found(NamedTuple):
    """For a stretch of rows."""

    said: list[Said]
    other_sound: np.ndarray  # [rows] where a gap lies and the scores do not say silence


# From a first row, the row after the last, and spans [n, 2] of frames known to be other sound.
Scorer = Callable[[int, int, np.ndarray | None], Tensor]
# From what was found and its first row, those spans.
OtherSound = Callable[[Found, int], np.ndarray]


def find(
    task: Task, script: Script, entries: range, rows: range, score: Scorer, others: OtherSound
) -> Found:
    stride = task.stride
    window = WINDOW_FRAMES // stride
    row = rows.start
    entry = entries.start
    said = list[Said]()
    sounds = list[np.ndarray]()
    failures = 0
    ticks = track(range(rows.start, rows.stop, window), "aligning")
    while row < rows.stop:
        next(ticks, None)
        is_last = rows.stop - row <= window + 2 * UNSETTLED_FRAMES // stride
        span = range(row, rows.stop if is_last else row + window)
        scores = score(span.start, span.stop, None)
        near = range(entry, min(entry + USUAL_REACH, entries.stop))
        may_stop = not is_last or near.stop < entries.stop
        found = _search(task, script, near, scores, row, may_stop, COSTS)
        # Wide tries are slow, so they grow rarer while they keep failing.
        is_lost = _is_lost(found, span, stride, entries)
        failures = failures + 1 if is_lost else 0
        if is_lost and failures & (failures - 1) == 0:
            far = range(entry, min(entry + WIDE_REACH, entries.stop))
            wide = _search(
                task,
                script,
                far,
                scores,
                row,
                True,
                COSTS._replace(skipped_word=WIDE_SKIPPED_WORD),
            )
            found = wide if _sure_words(wide) > _sure_words(found) + 2 * SURE_RUN else found
        if len(ignored := others(found, row)) and found.said:
            last = min(found.said[-1].entry + USUAL_REACH // 10, entries.stop)
            again = _around(found, near, last)
            scores = score(span.start, span.stop, ignored)
            found = _search(
                task,
                script,
                again,
                scores,
                row,
                may_stop or last < entries.stop,
                _costs_for(found, again),
            )
        stop = span.stop if is_last else _settled_until(found, span, stride)
        said += [word for word in found.said if is_last or word.bounds[-1] <= stop * stride]
        sounds.append(found.other_sound[: stop - row])
        row = stop
        entry = said[-1].entry + 1 if said else entry
    list(ticks)
    return Found(said, np.concatenate([np.zeros(0, bool), *sounds]))


def forced(task: Task, script: Script, entries: range, rows: range, score: Scorer) -> list[Said]:
    """All the entries within the rows, however badly they fit; none if the rows are too few."""
    scores = score(rows.start, rows.stop, None)
    said = _search(task, script, entries, scores, rows.start, False, COSTS, is_exact=True).said
    return said if len({word.entry for word in said}) == len(entries) else []


def _around(found: Found, near: range, last: int) -> range:
    """The entries to try again: those that were found, and some more on each side."""
    return range(max(found.said[0].entry - USUAL_REACH // 10, near.start), last)


def _costs_for(found: Found, entries: range) -> GapCosts:
    """Cheap enough for the beam to hold the longest skip that was found."""
    longest = max(np.diff([entries.start, *(word.entry for word in found.said)]), default=0)
    return COSTS._replace(skipped_word=min(COSTS.skipped_word, BEAM / 2 / max(longest, 1)))


def _search(
    task: Task,
    script: Script,
    entries: range,
    scores: Tensor,
    row: int,
    may_stop: bool,
    costs: GapCosts,
    is_exact: bool = False,
) -> Found:
    own = numbered(script.entries[entries.start : entries.stop])
    table, is_silent = _with_gap_column(task, scores)
    is_exact = is_exact or task.settings.alignment.exact
    unit = 1 / task.search_scale
    # A network may take strange speech for noise, which costs nothing; so skipping must cost more.
    tolerance = task.settings.alignment.tolerance
    costs = costs._replace(skipped_word=costs.skipped_word * max(tolerance, 1) ** TOLERANCE_POWER)
    costs = GapCosts(*(unit * (NEVER if is_exact and not may_stop else cost) for cost in costs))
    openings = dict.fromkeys(own.tagged, unit * TAG_OPENING)
    compiled, graph = compile_with_gaps(
        script.compiler, task.log_transitions, own.grammar, costs, openings, may_stop
    )
    beam = unit * BEAM if len(table) * graph.num_states > EXACT_CELLS else None
    best = viterbi(table[None], graph, backend="numba" if beam else "auto", beam=beam)
    states = best.states[0].numpy(force=True)
    columns = compiled.graph.emission_ids.numpy()[states]
    in_gap = columns == task.column_count
    # A gap has no column of the model's, so for the confidences it stands in the first.
    evidence = unit_log_posteriors(task, [columns * ~in_gap], scores[None])[0]
    said = [
        word._replace(entry=entries.start + own.entry_of_node[word.entry])
        for word in said_on(task, Path(compiled, states), evidence, row)
    ]
    kept = said if is_exact else _without_islands(said, script, entries, in_gap, row, task.stride)
    remaining = {word.entry for word in kept}
    for word in said:
        first, stop = word.bounds[[0, -1]] // task.stride - row
        in_gap[first:stop] = word.entry not in remaining
    return Found(kept, in_gap & ~is_silent)


def _with_gap_column(task: Task, scores: Tensor) -> tuple[Tensor, np.ndarray]:
    """Scores [T, E + 1] counted from each row's best, and the rows [T] that are silent."""
    count = task.column_count
    loss = WORD_LOSS * task.settings.alignment.tolerance / task.evidence_scale
    table = scores.new_full((len(scores), count + 1), -loss)
    torch.sub(scores, scores.amax(1, keepdim=True), out=table[:, :count])
    if not task.units.silence_columns:
        return table, np.zeros(len(table), bool)
    quiet = task.units.silence_columns
    silence = table[:, :quiet].amax(1)
    speech = table[:, quiet:count]
    table[:, count].clamp_(min=silence)
    size = max(STEADY_FRAMES // task.stride, 1)
    if task.mistakes_steady_noise and len(table) >= size * STEADY_BLOCKS:
        whole = speech[: len(speech) // size * size].unflatten(0, (-1, size))
        means = functional.avg_pool1d(whole.mean(1).T, STEADY_BLOCKS, 1)
        reach = STEADY_BLOCKS // 2
        steady = (
            -loss < nearby_max(functional.pad(means, (reach, reach), value=-torch.inf), reach - 1).T
        )
        whole.clamp_(max=torch.where(steady, -1.2 * loss, 0.0)[:, None])
    return table, (silence > -loss).numpy(force=True)


def _without_islands(
    said: list[Said], script: Script, entries: range, in_gap: np.ndarray, row: int, stride: int
) -> list[Said]:
    """A few poor words, with text left out on a side and gaps around them, fit by chance."""
    runs: list[list[Said]] = []
    for word in said:
        follows = (
            runs
            and not in_gap[
                runs[-1][-1].bounds[-1] // stride - row : word.bounds[0] // stride - row
            ].any()
        )
        runs += [] if follows else [[]]
        runs[-1].append(word)
    ends = [entries.start - 1, *(run[-1].entry for run in runs)]
    starts = [*(run[0].entry for run in runs[1:]), entries.stop]
    kept = []
    for run, before, after in zip(runs, ends, starts, strict=False):
        sides = script.entries[before + 1 : run[0].entry], script.entries[run[-1].entry + 1 : after]
        skips = sum(any(entry.readings and not entry.doubt for entry in side) for side in sides)
        logs = np.concatenate([word.log_confidences for word in run])
        least = ISLAND_CONFIDENCE * (0, 0.3, 1)[skips]
        kept += run if len(logs) >= ISLAND_UNITS or np.exp(logs.mean()) >= least else []
    return kept


def _sure_ends(found: Found) -> list[int]:
    """The places of the words that end a run of sure words, and an entry."""
    ends = []
    run = 0
    for place, word in enumerate(found.said):
        follows = place and word.entry - found.said[place - 1].entry <= 1
        is_sure = np.exp(word.log_confidences.mean()) >= SURE_CONFIDENCE
        run = (run + 1 if follows else 1) if is_sure else 0
        is_whole = place + 1 == len(found.said) or found.said[place + 1].entry != word.entry
        ends += [place] * (run >= SURE_RUN and is_whole)
    return ends


def _sure_words(found: Found) -> int:
    return len(_sure_ends(found))


def _is_lost(found: Found, span: range, stride: int, entries: range) -> bool:
    """Whether much speech is left at the window's end, with more text than the beam has seen."""
    ends = _sure_ends(found)
    last = found.said[ends[-1]] if ends else None
    tail = found.other_sound[last.bounds[-1] // stride - span.start if last else 0 :]
    unseen = entries.stop - (last.entry if last else entries.start) > BEAM / COSTS.skipped_word / 2
    return unseen and int(np.count_nonzero(tail)) > min(len(span) / 4, UNSETTLED_FRAMES / stride)


def _settled_until(found: Found, span: range, stride: int) -> int:
    """The row up to which later audio will not change the window's result."""
    latest = span.stop - UNSETTLED_FRAMES // stride
    ends = [found.said[place].bounds[-1] // stride for place in _sure_ends(found)]
    whole = [
        one.bounds[-1] // stride
        for one, other in itertools.pairwise(found.said)
        if one.entry != other.entry
    ]
    for choices in ends, whole:
        if late := [end for end in choices if (span.start + latest) // 2 < end <= latest]:
            return int(late[-1])
    cut = [word.entry for word in found.said if word.bounds[-1] // stride > latest][:1]
    starts = [word.bounds[0] // stride for word in found.said if word.entry in cut]
    return int(max(min([latest, *starts]), span.start + 1))
