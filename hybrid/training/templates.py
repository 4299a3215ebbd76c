"""DTW needs no training: some of the recordings become the templates."""

import collections
import itertools

import numpy as np
import torch

from hybrid.graph.lexicon import Lexicon
from hybrid.graph.units import Units
from hybrid.models.model import new_emission
from hybrid.training import parallel
from hybrid.training.run import Run


def choose_templates(run: Run) -> None:
    """Take each word's templates from its speakers in turn. Each is a pronunciation."""
    takes: dict[str, dict[str, list[int]]] = collections.defaultdict(
        lambda: collections.defaultdict(list)
    )
    for number, item in run.data.items.items():
        takes[item.words[0]][item.utterance.speaker].append(number)
    lexicon, names = Lexicon(), {}
    for word, speakers in takes.items():
        in_turn = (
            number
            for turn in itertools.zip_longest(*speakers.values())
            for number in turn
            if number is not None
        )
        for place, number in enumerate(itertools.islice(in_turn, run.settings.dtw.templates)):
            names[number] = f"{word}#{place}"
            lexicon.add(run.model.spelling(word), (names[number],))
    found = dict(
        parallel.gathered(
            [
                (number, frames.cpu().clone())
                for number, frames in run.utterances("templates")
                if number in names
            ]
        )
    )
    units = Units(list(names.values()), [len(found[number]) for number in names], "skip")
    emission, frames = (
        new_emission(run.settings, run.model.front_end.size, units),
        torch.cat([found[number] for number in names]),
    )
    emission.initialize(frames, torch.arange(len(frames)))
    free = np.zeros(units.first_move[-1])
    run.model = run.model.changed(
        units=units, lexicon=lexicon, emission=emission, log_transitions=free
    ).to(run.model.device)
