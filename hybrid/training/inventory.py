"""Choosing the units, the lexicon and the vocabulary for a corpus."""

import collections
from collections.abc import Sequence

import numpy as np

from hybrid.data.utterance import Utterance
from hybrid.errors import HybridError
from hybrid.graph.lexicon import Lexicon
from hybrid.graph.text import key_of, spellings, words_of
from hybrid.graph.units import SILENCE, Units
from hybrid.settings import Settings
from hybrid.training.dataset import Dataset

FRAMES_PER_WORD_STATE = 4
STATES_PER_PHONE = 3


def unit_kind(settings: Settings, utterances: Sequence[Utterance], lexicon: Lexicon | None) -> str:
    """Whole words, unless there is a lexicon, or so many rare words that letters must serve."""
    kind = settings.units.kind
    if kind == "phones" and lexicon is None:
        raise HybridError(
            "units.kind=phones needs a lexicon; pass --lexicon FILE or --lexicon cmudict"
        )
    if lexicon is not None and (kind == "words" or settings.emission == "dtw"):
        raise HybridError("whole-word models and templates take no lexicon; leave out --lexicon")
    if lexicon is not None:
        return "letters" if lexicon.fallback == "letters" and not lexicon.entries else "phones"
    if kind != "auto":
        return kind
    counts = collections.Counter(
        word for utterance in utterances for word in words_of(utterance.text)
    )
    rare = len(counts) > 50 and np.median(list(counts.values())) < 3
    return "letters" if rare and settings.emission != "dtw" else "words"


def corpus_lexicon(kind: str, utterances: Sequence[Utterance], given: Lexicon | None) -> Lexicon:
    """The corpus's words as it mostly spells them, then those of a task lexicon."""
    source = given or Lexicon(fallback="letters")
    lexicon = Lexicon(fallback="" if kind == "words" else source.fallback)
    counts = collections.Counter(
        word for utterance in utterances for word in spellings(utterance.text)
    )
    written = sorted(counts, key=lambda word: (key_of(word), -counts[word], word))
    for spelling in written + [source.spellings[word] for word in sorted(source.task_words())]:
        word = key_of(spelling)
        for pronunciation in [(word,)] if kind == "words" else sorted(source.lookup(word)):
            lexicon.add(spelling, pronunciation)
    return lexicon


def transcript_problems(utterances: Sequence[Utterance], lexicon: Lexicon) -> list[str]:
    problems, unknown, used = [], dict[str, str](), set[str]()
    for utterance in utterances:
        words, where = words_of(utterance.text), utterance.origin or utterance.label
        if not words:
            problems.append(
                f"{where}: the transcript of {utterance.path.name} is empty; write its words in "
                "the list or in a .txt beside it, or "
                "remove it"
            )
        for word in words:
            if not lexicon.lookup(word):
                unknown.setdefault(word, where)
            used.update(*lexicon.lookup(word))
    problems += [
        f"{where}: {word!r} is not in the lexicon; add it, or mend its spelling"
        for word, where in unknown.items()
    ]
    unseen = {
        unit for spoken in lexicon.entries.values() for units in spoken for unit in units
    } - used
    if problems and unseen:
        problems.append(
            f"phones with no examples, whose words will be left out: {', '.join(sorted(unseen))}"
        )
    return problems


def states_per_unit(settings: Settings, kind: str, data: Dataset) -> int:
    """For words, one state for about every four frames, but few enough for the quickest takes."""
    if settings.units.states or kind != "words":
        return settings.units.states or STATES_PER_PHONE
    items = data.items.values()
    typical = np.median([(item.speech[1] - item.speech[0]) / len(item.words) for item in items])
    quickest = np.quantile([item.frames / len(item.words) for item in items], 0.02)
    return int(np.clip(round(min(typical / FRAMES_PER_WORD_STATE, 0.6 * quickest)), 3, 16))


def build_units(settings: Settings, names: set[str]) -> Units:
    chosen = settings.units
    counts = {key_of(name): count for name, count in chosen.state_counts.items()}
    if unknown := set(counts) - set(map(key_of, names)):
        raise HybridError(
            f"units.state_counts names {sorted(unknown)}, which the data lacks; use: "
            f"{', '.join(sorted(names))}"
        )
    sizes = {SILENCE: chosen.silence_states} if chosen.silence_states else {}
    sizes |= {name: counts.get(key_of(name), chosen.states or 0) for name in sorted(names)}
    return Units(list(sizes), list(sizes.values()), chosen.topology, chosen.open_end)


def least_frames(words: Sequence[str], lexicon: Lexicon, units: Units) -> int:
    def crossing(unit: str) -> int:
        size = units.sizes[units.index[unit]]
        return {"linear": size, "skip": size // 2 + 1, "ergodic": 1}[
            "ergodic" if units.open_end else units.topology
        ]

    return sum(
        min(
            sum(map(crossing, spoken))
            for spoken in lexicon.lookup(word)
            if set(spoken) <= set(units.names)
        )
        for word in words
    )
