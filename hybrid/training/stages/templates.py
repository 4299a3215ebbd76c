"""DTW needs no training: some of the recordings become the templates."""

import itertools

import numpy as np
import torch

from hybrid.emissions import new_emission
from hybrid.graph.units import Units
from hybrid.language.lexicon import Lexicon
from hybrid.training import distributed
from hybrid.training.run import Run


def choose_templates(run: Run) -> None:
    """Take each word's templates from its speakers in turn. Each is a pronunciation."""
    takes: dict[str, dict[str, list[int]]] = {}
    for number, item in run.data.items.items():
        takes.setdefault(item.words[0], {}).setdefault(item.utterance.speaker, []).append(number)
    model = run.model
    lexicon = Lexicon()
    names = {}
    for word, speakers in takes.items():
        turns = itertools.zip_longest(*speakers.values())
        in_turn = [number for turn in turns for number in turn if number is not None]
        for place, number in enumerate(in_turn[: run.settings.dtw.templates]):
            names[number] = f"{word}#{place}"
            lexicon.add(model.spelling(word), (names[number],))
    wanted = [number for number in run.data.own() if number in names]
    own = [(number, frames.cpu().clone()) for number, frames in run.utterances(wanted, "templates")]
    found = dict(distributed.gathered(own))
    units = Units(list(names.values()), [len(found[number]) for number in names], "skip")
    emission = new_emission(run.settings, model.front_end.size, units, model.code)
    frames = torch.cat([found[number] for number in names])
    emission.initialize(frames, torch.arange(len(frames)))
    free = np.zeros(units.first_move[-1])
    changed = model.changed(units=units, lexicon=lexicon, emission=emission, log_transitions=free)
    run.model = changed.to(model.device)
