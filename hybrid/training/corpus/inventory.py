"""Choosing the units, the lexicon and the vocabulary for a corpus."""

import collections
import dataclasses
from collections.abc import Iterable, Sequence

import numpy as np

from hybrid.data.utterance import Utterance
from hybrid.errors import HybridError
from hybrid.graph.units import SILENCE, Units
from hybrid.language.conventions import conventions_of
from hybrid.language.lexicon import Lexicon
from hybrid.language.text import are_characters, is_unspaced, key_of, spellings, words_of
from hybrid.language.transcript import as_spoken
from hybrid.settings import Settings
from hybrid.training.corpus.dataset import Dataset

FRAMES_PER_WORD_STATE = 4
STATES_PER_PHONE = 3
MANY_WORDS = 50
FEW_TAKES = 3


def unit_kind(
    settings: Settings, utterances: Sequence[Utterance], lexicon: Lexicon | None, whole_only: bool
) -> str:
    """Whole words, unless there is a lexicon, or so many rare words that letters must serve."""
    kind = settings.units.kind
    if kind == "phones" and lexicon is None:
        raise HybridError(
            "units.kind=phones needs a lexicon; pass --lexicon FILE or --lexicon cmudict"
        )
    if lexicon is not None and (kind == "words" or whole_only):
        raise HybridError("whole-word models and templates take no lexicon; leave out --lexicon")
    if lexicon is not None:
        return "letters" if lexicon.fallback == "letters" and not lexicon.entries else "phones"
    if kind != "auto":
        return kind
    counts = word_counts(utterances)
    if len(counts) <= MANY_WORDS or whole_only:
        return "words"
    are_rare = np.median(list(counts.values())) < FEW_TAKES
    return "letters" if are_rare or are_characters(counts) else "words"


def as_said(
    utterances: Sequence[Utterance], lexicon: Lexicon | None, language: str = ""
) -> list[Utterance]:
    """Without tags and speaker labels, and with numbers in words if the language is known.

    With no lexicon, a transcript of one word is only a label, such as "007".
    """
    conventions = conventions_of("\n".join(one.text for one in utterances), language, lexicon)
    are_labels = lexicon is None and all(len(one.text.split()) <= 1 for one in utterances)
    if are_labels and 2 * len({one.text for one in utterances}) <= max(
        len(utterances), 2 * MANY_WORDS
    ):
        return list(utterances)

    def said(text: str) -> str:
        is_label = lexicon is None and len(text.split()) == 1 and not conventions.split
        return text if is_label else as_spoken(text, conventions, lexicon)

    return [
        dataclasses.replace(
            one,
            text=said(one.text),
            marks=tuple(mark._replace(text=said(mark.text)) for mark in one.marks),
        )
        for one in utterances
    ]


def word_counts(utterances: Iterable[Utterance]) -> collections.Counter[str]:
    """Sorted, so that the order of the rows changes nothing."""
    counts = collections.Counter(word for one in utterances for word in words_of(one.text))
    return collections.Counter(dict(sorted(counts.items())))


def corpus_lexicon(kind: str, utterances: Sequence[Utterance], given: Lexicon | None) -> Lexicon:
    """The corpus's words as it mostly spells them, then those of a task lexicon."""
    source = given or Lexicon(fallback="letters")
    lexicon = Lexicon(
        fallback="" if kind == "words" else source.fallback,
        guesser=source.guesser,
        rules=source.rules,
    )
    counts = collections.Counter(word for one in utterances for word in spellings(one.text))
    written = sorted(counts, key=lambda word: (key_of(word), -counts[word], word))
    for spelling in written + [source.spelling(word) for word in sorted(source.task_words())]:
        word = key_of(spelling)
        if kind == "words":
            lexicon.add(spelling, (word,))
        elif source.fallback == "letters" and word not in source.entries:
            lexicon.add(spelling, source.lookup(word)[0])
        else:
            for pronunciation in sorted(source.lookup(word)):
                lexicon.add(spelling, pronunciation)
    return dataclasses.replace(lexicon, guessed=source.guessed.intersection(lexicon.entries))


def transcript_faults(utterances: Sequence[Utterance], lexicon: Lexicon) -> dict[int, str]:
    """By their places, the utterances whose transcripts cannot be used, and why."""
    faults = {}
    for place, utterance in enumerate(utterances):
        words = words_of(utterance.text)
        where = utterance.origin or utterance.label
        unknown = list(dict.fromkeys(word for word in words if not lexicon.lookup(word)))
        if not words:
            faults[place] = (
                f"{where}: the transcript of {utterance.path.name} is empty; write its words in "
                "the list or in a .txt beside it, or remove it"
            )
        elif unknown:
            fix = "put spaces between its words" if is_unspaced(unknown[0]) else "mend its spelling"
            fix = "pass --language to have it read" if unknown[0][0].isdigit() else fix
            named = ", ".join(map(repr, unknown))
            faults[place] = f"{where}: {named} is not in the lexicon; add it, or {fix}"
    return faults


def unheard_phones(utterances: Sequence[Utterance], lexicon: Lexicon) -> list[str]:
    """A note on the lexicon's phones that no transcript uses, if there are any."""
    unseen = units_in(lexicon.entries, lexicon) - units_in(word_counts(utterances), lexicon)
    listed = ", ".join(sorted(unseen))
    return [f"phones with no examples, whose words will be left out: {listed}"] if unseen else []


def units_in(words: Iterable[str], lexicon: Lexicon) -> set[str]:
    return {unit for word in words for spoken in lexicon.lookup(word) for unit in spoken}


def states_per_unit(settings: Settings, data: Dataset, stride: int) -> int:
    """For words, one state for about every four frames, but few enough for the quickest takes."""
    if settings.units.states or settings.units.kind != "words":
        return settings.units.states or STATES_PER_PHONE
    items = data.items.values()
    typical = np.median([(item.speech[1] - item.speech[0]) / len(item.words) for item in items])
    quickest = np.quantile([item.frames / len(item.words) for item in items], 0.02)
    states = min(typical / max(FRAMES_PER_WORD_STATE, 2 * stride), 0.6 * quickest / stride)
    return int(np.clip(round(states), 3, 16))


def build_units(settings: Settings, names: set[str]) -> Units:
    chosen = settings.units
    counts = {key_of(name): count for name, count in chosen.state_counts.items()}
    if unknown := set(counts) - set(map(key_of, names)):
        raise HybridError(
            f"units.state_counts names {sorted(unknown)}, which the data lacks; use: "
            f"{', '.join(sorted(names))}"
        )
    sizes = {SILENCE: chosen.silence_states} if chosen.silence_states else {}
    usual = chosen.states or STATES_PER_PHONE
    sizes |= {name: counts.get(key_of(name), usual) for name in sorted(names)}
    return Units(list(sizes), list(sizes.values()), chosen.topology, chosen.open_end)


def least_rows(words: Sequence[str], lexicon: Lexicon, units: Units) -> int:
    def crossing(word: str) -> int:
        usable = (spoken for spoken in lexicon.lookup(word) if units.index.keys() >= set(spoken))
        return min(
            sum(units.least_frames(units.index[name]) for name in spoken) for spoken in usable
        )

    return sum(map(crossing, words))
