"""How far an alignment's edges lie from those of a corpus's own word and phone tiers."""

import dataclasses
import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np
from rapidfuzz.distance import Levenshtein

from hybrid.data.utterance import Mark, Utterance
from hybrid.decoding.results import Word
from hybrid.errors import HybridError
from hybrid.language.text import words_of
from hybrid.progress import log, track
from hybrid.recognition.recognizer import Recognizer

TOLERANCES_MS = 20, 50, 100


def check_marks(utterances: Sequence[Utterance]) -> None:
    if not any(_is_word(mark) for one in utterances for mark in one.marks):
        raise HybridError(
            "--edges needs the times of single words; give TextGrids or ELAN files with a tier "
            "`words`, or name the tier with --tier"
        )


def edge_figures(recognizer: Recognizer, utterances: Sequence[Utterance]) -> dict[str, Any]:
    """The aligner gets only the text. The edges of a word that it does not find count as missed."""
    words: list[float] = []
    phones: list[float] = []
    for utterance in track(utterances, "aligning"):
        marks = list(filter(_is_word, utterance.marks))
        for mark, word in zip(marks, _counterparts(recognizer, utterance, marks), strict=True):
            words += [word.start - mark.start, word.end - mark.end] if word else [np.inf] * 2
            phones += _phone_misses(mark, word)
    return {"words": _figures(words)} | ({"phones": _figures(phones)} if phones else {})


def _is_word(mark: Mark) -> bool:
    return not mark.rough and len(words_of(mark.text)) == 1 and mark.text[0] not in "[<("


def _counterparts(
    recognizer: Recognizer, utterance: Utterance, marks: list[Mark]
) -> list[Word | None]:
    found: list[Word | None] = [None] * len(marks)
    try:
        blind = dataclasses.replace(utterance, marks=())
        words = recognizer.align(blind, utterance.text).words if marks else ()
    except HybridError as error:
        log.warning(f"{error} (its edges count as missed)")
        return found
    theirs, ours = [words_of(mark.text) for mark in marks], [words_of(one.word) for one in words]
    for first, own, count in Levenshtein.opcodes(theirs, ours).as_matching_blocks():
        found[first : first + count] = [one if one.found else None for one in words[own:][:count]]
    return found


def _phone_misses(mark: Mark, word: Word | None) -> list[float]:
    """Of each phone's start and end. Where the counts differ, the nearest edge counts."""
    theirs = np.array([(phone.start, phone.end) for phone in mark.phones]).ravel()
    if word is None:
        return [np.inf] * len(theirs)
    ours = np.array(list(itertools.chain(*((phone.start, phone.end) for phone in word.phones))))
    misses = ours - theirs if len(ours) == len(theirs) else np.abs(ours - theirs[:, None]).min(1)
    return list(misses)


def _figures(misses: list[float]) -> dict[str, Any]:
    sizes = np.abs(1000 * np.array(misses)).round(3)
    found = sizes[np.isfinite(sizes)]
    shares = {f"within_{most}_ms": float(np.mean(sizes <= most)) for most in TOLERANCES_MS}
    mean = float(found.mean()) if len(found) else None
    return {"edges": len(sizes), "found": len(found) / len(sizes), **shares, "mean_ms": mean}
