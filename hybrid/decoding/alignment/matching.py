"""Whether a text belongs to a recording in a language that the model has never heard.

All of such a text fits badly, so its score alone tells nothing. The right text still fits much
better than its own sounds do in another order; another recording's text does not.
"""

import itertools
import random
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from hybrid.decoding.alignment.script import Script
from hybrid.decoding.task import Task
from hybrid.graph.compiler import Compiler
from hybrid.graph.graph import Graph, open_ended
from hybrid.language.g2p import Pronunciation
from hybrid.language.grammar import transcript
from hybrid.language.lexicon import Lexicon
from hybrid.search import forward

DECOYS = 6  # of each kind
# By this share the text's loss must be smaller. A right one's usually is by 0.22.
LEAST_ADVANTAGE = 0.07
# Guessed units are often the wrong ones, so no row and no single path may decide.
MOST_ROW_LOSS = 5.0
SOFTENING = 0.7
LEAST_UNITS = 8  # fewer have too few other orders
TOLERANCE = 2.5  # times the usual one, for a text that belongs
MOST_FRAMES = 4500  # are enough to tell; and in more, words that may fit so badly drift


def lenient(task: Task) -> Task:
    tolerance = TOLERANCE * task.settings.alignment.tolerance
    return task.changed(settings=task.settings.updated({"alignment.tolerance": tolerance}))


def belongs(task: Task, script: Script, parts: Sequence[tuple[range, Tensor, bool]]) -> bool | None:
    """Each part has entries, their scores [T, E], and whether the text goes on past those rows.

    None if there is too little to tell.
    """
    losses = np.zeros(2)
    count = 0
    for entries, scores, goes_on in parts:
        readings = (
            one.readings[0] for one in script.entries[entries.start : entries.stop] if one.readings
        )
        spoken = [script.compiler.pronunciations(word)[0] for own in readings for word in own]
        if not (spoken and len(scores)):
            continue
        graphs = [_graph(task, order, goes_on) for order in [spoken, *_decoys(spoken)]]
        behind = (scores - scores.amax(1, keepdim=True)) * task.evidence_scale
        table = SOFTENING * behind.clamp(min=-MOST_ROW_LOSS)
        found = forward(table.expand(len(graphs), -1, -1), graphs).cpu()
        if not torch.isfinite(found[0]):
            return False
        losses -= float(found[0]), float(found[1:].nan_to_num(neginf=float(found[0])).mean())
        count += sum(map(len, spoken))
    return bool(losses[0] <= (1 - LEAST_ADVANTAGE) * losses[1]) if count >= LEAST_UNITS else None


def _decoys(spoken: list[Pronunciation]) -> list[list[Pronunciation]]:
    """The units backwards from several places, and shuffled in pairs, in words as long."""
    units = list(itertools.chain(*spoken))
    backwards = units[::-1]
    places = np.linspace(0, len(units), DECOYS, endpoint=False).astype(int)
    orders = [backwards[place:] + backwards[:place] for place in places]
    pairs = [units[first : first + 2] for first in range(0, len(units), 2)]
    rng = random.Random(0)
    orders += [list(itertools.chain(*rng.sample(pairs, len(pairs)))) for _ in range(DECOYS)]
    bounds = list(itertools.pairwise([0, *itertools.accumulate(map(len, spoken))]))
    return [[tuple(order[start:stop]) for start, stop in bounds] for order in orders]


def _graph(task: Task, spoken: list[Pronunciation], may_stop: bool) -> Graph:
    lexicon = Lexicon({str(place): [units] for place, units in enumerate(spoken)})
    compiled = Compiler(task.units, lexicon).compile(transcript(list(lexicon.entries)))
    graph = compiled.weighted(task.log_transitions)
    return open_ended(graph) if may_stop else graph
