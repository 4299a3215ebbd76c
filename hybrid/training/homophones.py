"""Telling apart words that sound alike, where the grammar cannot: "oh" and "o" in a word loop.

The rarer word ends in a copy of its last phone. A network that hears the words around it can then
learn when to score the copy higher.
"""

import collections
import dataclasses
from collections.abc import Mapping

import numpy as np
import torch

from hybrid.emissions.neural import Neural
from hybrid.graph.units import PLACE, Tree, Units
from hybrid.language.lexicon import Lexicon
from hybrid.models.model import BY_STATE, Model

LEAST_HEARD = 20  # times, for a word to get a unit of its own


def with_own_endings(model: Model, heard: Mapping[str, int]) -> Model:
    """`heard` counts the words of the transcripts."""
    saying = collections.defaultdict(list)
    for word in sorted(model.vocabulary, key=lambda word: -heard.get(word, 0)):
        for spoken in model.compiler.pronunciations(word):
            saying[spoken].append(word)
    for spoken, (_, *rarer) in saying.items():
        for word in (word for word in rarer if heard.get(word, 0) >= LEAST_HEARD):
            name = f"{spoken[-1]}({word})"
            if name not in model.units.index:
                model = _with_copy(model, spoken[-1], name)
            ways = model.lexicon.lookup(word)
            own = [(*spoken[:-1], name) if way == spoken else way for way in ways]
            model = model.changed(lexicon=model.lexicon.merged(Lexicon({word: own})))
    return model


def _with_copy(model: Model, phone: str, name: str) -> Model:
    """The copy has one column for each state, which starts as the phone's commonest."""
    old, unit = model.units, model.units.index[phone]
    states = np.arange(old.first_state[unit], old.first_state[unit + 1])
    seen = np.ones(model.emission.count)
    if isinstance(model.emission, Neural):
        seen += model.emission.frames_seen.numpy(force=True)
    commonest = [int((seen * (old.state_of_column == state)).argmax()) for state in states]
    moves = model.log_transitions[old.first_move[unit] : old.first_move[unit + 1]]
    by_state = {
        title: torch.cat([table, table[states]])
        for title, table in model.tables.items()
        if title in BY_STATE
    }
    wider = model.changed(
        units=_units_with_copy(old, unit, name),
        log_transitions=np.concatenate([model.log_transitions, moves]),
        tables=model.tables | by_state,
        aligner=model.aligner and _with_copy(model.aligner, phone, name),
    )
    wider.emission = wider.widened_emission(torch.tensor([*range(len(seen)), *commonest]))
    return wider


def _units_with_copy(units: Units, unit: int, name: str) -> Units:
    """As a neighbour of other units, the copy counts as its original."""

    def with_copy(tree: Tree) -> Tree:
        if isinstance(tree, int):
            return tree
        side, values, yes, no = tree
        added = [len(units.names)] if side != PLACE and unit in values else []
        return [side, [*values, *added], with_copy(yes), with_copy(no)]

    columns, size = len(units.state_of_column), units.sizes[unit]
    leaves = range(columns, columns + size) if units.trees else ()
    return dataclasses.replace(
        units,
        names=[*units.names, name],
        sizes=[*units.sizes, size],
        trees=[*map(with_copy, units.trees), *leaves],
    )
