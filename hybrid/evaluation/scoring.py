"""Counting word errors."""

import collections
import functools
import time
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from rapidfuzz.distance import Levenshtein

from hybrid.data.utterance import Utterance
from hybrid.decoding.choice import can_spell
from hybrid.decoding.task import BEST_PATH
from hybrid.errors import HybridError, TooShort
from hybrid.evaluation.statistics import error_interval
from hybrid.language.text import key_of, words_of
from hybrid.progress import log, some_of
from hybrid.recognition.recognizer import Recognizer


class Outcome(NamedTuple):
    """What one utterance should have been and was heard as; `problem` says why it was not heard."""

    utterance: Utterance
    reference: tuple[str, ...]
    hypothesis: tuple[str, ...]
    seconds: float = 0.0
    problem: HybridError | None = None

    def mistakes(self) -> list[tuple[str | None, str | None]]:
        """(said, heard) for each error, with None on one side of a deletion or insertion."""
        return [
            (
                None if edit.tag == "insert" else self.reference[edit.src_pos],
                None if edit.tag == "delete" else self.hypothesis[edit.dest_pos],
            )
            for edit in Levenshtein.editops(self.reference, self.hypothesis)
        ]


@dataclass(frozen=True)
class Evaluation:
    """Word errors on a test set. `cells` are those left by a path constraint, and all of them."""

    outcomes: list[Outcome]
    elapsed: float = 0.0
    cells: tuple[int, int] = (0, 0)

    @functools.cached_property
    def errors_each(self) -> np.ndarray:
        return np.array([len(outcome.mistakes()) for outcome in self.outcomes])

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
        sizes = np.array([len(outcome.reference) for outcome in self.outcomes])
        figures = self.counts() | {
            "interval": error_interval(self.errors_each, sizes),
            "times_real_time": sum(outcome.seconds for outcome in self.outcomes)
            / max(self.elapsed, 1e-9),
            "speakers": {speaker: part.counts() for speaker, part in self.by_speaker().items()},
        }
        return figures | (
            {"cells_searched": self.cells[0], "cells": self.cells[1]} if self.cells[1] else {}
        )


def score(recognizer: Recognizer, utterances: Sequence[Utterance]) -> Evaluation:
    """A recording that cannot be recognised is named in a warning, and all its words are errors."""
    references = [words_of(utterance.text) for utterance in utterances]
    if not any(references):
        raise HybridError("the test set has no transcripts; give each recording its words")
    model = recognizer._model
    is_open = model.grammar == BEST_PATH or (
        can_spell(model) and model.settings.decoding.unknown_share
    )
    said = set() if is_open else {word for words in references for word in words}
    if unknown := sorted(said - set(map(key_of, recognizer.vocabulary))):
        log.warning(f"the model cannot recognise these words of the test set: {some_of(unknown)}")
    outcomes = []
    constrained = recognizer._transcriber.constrained
    cells = constrained.cells if constrained else np.zeros(2, int)
    before = cells.copy()
    started = time.perf_counter()
    for utterance, reference, result in zip(
        utterances, references, recognizer._recognize_each(utterances), strict=True
    ):
        if isinstance(result, HybridError):
            log.warning(f"{result} (its words count as errors)")
            outcomes.append(Outcome(utterance, reference, (), problem=result))
        else:
            heard = tuple(key_of(word.word) for word in result.words)
            outcomes.append(Outcome(utterance, reference, heard, result.end - utterance.start))
    left, whole = (cells - before).tolist()
    return Evaluation(outcomes, time.perf_counter() - started, (left, whole))


def pooled(parts: Sequence[Evaluation]) -> Evaluation:
    cells = sum(part.cells[0] for part in parts), sum(part.cells[1] for part in parts)
    return Evaluation(
        [outcome for part in parts for outcome in part.outcomes],
        sum(part.elapsed for part in parts),
        cells,
    )
