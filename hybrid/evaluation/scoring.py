"""Counting errors in words, characters and phones."""

import collections
import functools
import time
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from rapidfuzz.distance import Levenshtein

from hybrid.data.utterance import Utterance
from hybrid.decoding.choice import can_spell
from hybrid.errors import HybridError, TooShort
from hybrid.evaluation import normalising
from hybrid.evaluation.statistics import error_interval
from hybrid.language.conventions import conventions_of
from hybrid.language.g2p import Pronunciation
from hybrid.language.text import key_of, words_of
from hybrid.language.transcript import Reading
from hybrid.models.model import Model
from hybrid.progress import log, some_of
from hybrid.recognition.recognizer import Recognizer


class Outcome(NamedTuple):
    """What one utterance should have been and was heard as; `problem` says why it was not heard."""

    utterance: Utterance
    reference: tuple[str, ...]
    hypothesis: tuple[str, ...]
    seconds: float = 0.0
    problem: HybridError | None = None
    phones: tuple[Pronunciation, Pronunciation] | None = None  # of the reference and the result

    def mistakes(self) -> list[tuple[str | None, str | None]]:
        """(said, heard) for each error, with None on one side of a deletion or insertion."""
        return [
            (
                None if edit.tag == "insert" else self.reference[edit.src_pos],
                None if edit.tag == "delete" else self.hypothesis[edit.dest_pos],
            )
            for edit in Levenshtein.editops(self.reference, self.hypothesis)
        ]


class Rate(NamedTuple):
    """The errors [utterances] among the reference's items [utterances]."""

    errors: np.ndarray
    sizes: np.ndarray

    @classmethod
    def between(cls, pairs: Sequence[tuple[Sequence[str], Sequence[str]]]) -> "Rate":
        errors = [Levenshtein.distance(*pair) for pair in pairs]
        return cls(np.array(errors), np.array([len(said) for said, _ in pairs]))

    @property
    def rate(self) -> float:
        return float(self.errors.sum() / max(self.sizes.sum(), 1))


@dataclass(frozen=True)
class Evaluation:
    """Word errors on a test set. `cells` are those left by a path constraint, and all of them."""

    outcomes: list[Outcome]
    elapsed: float = 0.0
    cells: tuple[int, int] = (0, 0)
    normalization: str = ""
    edges: dict[str, Any] | None = None

    @functools.cached_property
    def rates(self) -> dict[str, Rate]:
        """By their names in the summary."""
        words = [(one.reference, one.hypothesis) for one in self.outcomes]
        spaced = [(_letters(said), _letters(heard)) for said, heard in words]
        joined = [(said.replace(" ", ""), heard.replace(" ", "")) for said, heard in spaced]
        phones = [one.phones for one in self.outcomes if one.phones]
        pairs: dict[str, Any] = {
            "wer": words,
            "cer": joined,
            "cer_with_spaces": spaced,
            "per": phones,
        }
        return {name: Rate.between(own) for name, own in pairs.items() if own}

    @property
    def cer(self) -> float:
        """Without spaces or punctuation."""
        return self.rates["cer"].rate

    @property
    def errors_each(self) -> np.ndarray:
        return self.rates["wer"].errors

    @property
    def errors(self) -> int:
        return int(self.errors_each.sum())

    @property
    def words(self) -> int:
        return sum(len(outcome.reference) for outcome in self.outcomes)

    @property
    def wer(self) -> float:
        return self.errors / max(self.words, 1)

    @property
    def unreadable(self) -> list[HybridError]:
        return [
            one.problem
            for one in self.outcomes
            if one.problem and not isinstance(one.problem, TooShort)
        ]

    def by_speaker(self) -> dict[str, "Evaluation"]:
        groups = collections.defaultdict(list)
        for outcome in self.outcomes:
            groups[outcome.utterance.speaker].append(outcome)
        return {speaker: Evaluation(groups[speaker]) for speaker in sorted(groups) if any(groups)}

    def counts(self) -> dict[str, Any]:
        mistakes = [mistake for outcome in self.outcomes for mistake in outcome.mistakes()]
        return {
            "utterances": len(self.outcomes),
            "words": self.words,
            "errors": self.errors,
            "wer": self.wer,
            "substitutions": sum(None not in mistake for mistake in mistakes),
            "deletions": sum(heard is None for _, heard in mistakes),
            "insertions": sum(said is None for said, _ in mistakes),
        }

    def summary(self) -> dict[str, Any]:
        """What `hybrid evaluate --json` prints."""
        seconds = sum(outcome.seconds for outcome in self.outcomes)
        figures = self.counts() | {"interval": error_interval(*self.rates["wer"])}
        for name in [name for name in self.rates if name != "wer"]:
            figures[name] = self.rates[name].rate
            figures[f"{name}_interval"] = error_interval(*self.rates[name])
        figures["normalization"] = self.normalization
        figures["times_real_time"] = seconds / max(self.elapsed, 1e-9)
        figures["speakers"] = {
            speaker: part.counts() for speaker, part in self.by_speaker().items()
        }
        if self.cells[1]:
            figures |= {"cells_searched": self.cells[0], "cells": self.cells[1]}
        return figures | ({"edges": self.edges} if self.edges else {})


def score(
    recognizer: Recognizer, utterances: Sequence[Utterance], plain: bool = False
) -> Evaluation:
    """A recording that cannot be recognised is named in a warning, and all its words are errors."""
    if not any(words_of(utterance.text) for utterance in utterances):
        raise HybridError("the test set has no transcripts; give each recording its words")
    model = recognizer._model
    whole = "\n".join(utterance.text for utterance in utterances)
    conventions = conventions_of(whole, model.settings.lexicon.language, model.lexicon)
    # The two sides may cut such a script into words in different ways.
    conventions = conventions._replace(split=conventions_of(whole, "und").split)
    labels = model.lexicon.entries if model.settings.units.kind == "words" else ()

    def read(reference: str, hypothesis: str) -> tuple[Reading, Reading]:
        if plain:
            return tuple(reference.lower().split()), tuple(hypothesis.lower().split())
        return normalising.normalised(reference, hypothesis, conventions, labels)

    constrained = recognizer._transcriber.constrained
    cells = constrained.cells if constrained else np.zeros(2, int)
    before = cells.copy()
    started = time.perf_counter()
    results = list(recognizer._recognize_each(utterances))
    elapsed = time.perf_counter() - started
    outcomes = []
    for utterance, result in zip(utterances, results, strict=True):
        if isinstance(result, HybridError):
            log.warning(f"{result} (its words count as errors)")
            outcomes.append(Outcome(utterance, *read(utterance.text, ""), problem=result))
        else:
            seconds = result.end - utterance.start
            outcomes.append(Outcome(utterance, *read(utterance.text, result.text), seconds))
    if not (plain or conventions.split):
        _warn_of_unknown_words(recognizer, outcomes)
    left, searched = (cells - before).tolist()
    described = normalising.PLAIN if plain else normalising.description(conventions)
    return Evaluation(_with_phones(model, outcomes), elapsed, (left, searched), described)


def pooled(parts: Sequence[Evaluation]) -> Evaluation:
    cells = sum(part.cells[0] for part in parts), sum(part.cells[1] for part in parts)
    outcomes = [outcome for part in parts for outcome in part.outcomes]
    return Evaluation(outcomes, sum(part.elapsed for part in parts), cells, parts[0].normalization)


def _letters(words: Sequence[str]) -> str:
    """With spaces between the words, and no punctuation inside them."""
    return "".join(sign for sign in " ".join(words) if unicodedata.category(sign)[0] not in "PC")


def _warn_of_unknown_words(recognizer: Recognizer, outcomes: list[Outcome]) -> None:
    model = recognizer._model
    if can_spell(model):
        return
    missed = {word for one in outcomes for word in one.reference if word not in one.hypothesis}
    if unknown := sorted(missed - set(map(key_of, recognizer.vocabulary))):
        log.warning(f"the model cannot recognise these words of the test set: {some_of(unknown)}")


def _with_phones(model: Model, outcomes: list[Outcome]) -> list[Outcome]:
    """Each word in its first pronunciation, or in a guess; failing that, in its letters."""
    lexicon = model.lexicon
    if not (model.settings.units.kind == "phones" or lexicon.rules):
        return outcomes
    words = {word for one in outcomes for word in (*one.reference, *one.hypothesis)}
    unknown = [word for word in words if not lexicon.lookup(word)]
    guesses = lexicon.guesses(unknown, model.units.index, ()) if lexicon.guesser else {}
    spoken = {
        word: (lexicon.lookup(word) or guesses.get(word) or [tuple(word)])[0] for word in words
    }

    def phones_of(sentence: Reading) -> Pronunciation:
        return tuple(phone for word in sentence for phone in spoken[word])

    return [
        one._replace(phones=(phones_of(one.reference), phones_of(one.hypothesis)))
        for one in outcomes
    ]
