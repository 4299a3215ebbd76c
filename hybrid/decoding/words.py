"""From paths to results: words with times and confidences, less those that are rejected."""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from torch import Tensor

from hybrid.decoding import confidence, proposals, rejection
from hybrid.decoding.confidence import Clock
from hybrid.decoding.one_word import chance_of_one_word
from hybrid.decoding.paths import Path, PathDecoder, led_by
from hybrid.decoding.proposals import Proposer
from hybrid.decoding.results import Alternative, Recognition, Word
from hybrid.decoding.task import Task
from hybrid.errors import HybridError, TooShort
from hybrid.language.text import key_of
from hybrid.tensors import stack


class Scored(NamedTuple):
    """T rows of one recording."""

    scores: Tensor  # [T, E]
    clock: Clock
    speech: np.ndarray | None = None  # [T] a voice activity detector's log odds

    def part(self, first: int, stop: int | None = None) -> "Scored":
        speech = None if self.speech is None else self.speech[first:stop]
        return Scored(self.scores[first:stop], self.clock.later(first), speech)

    def closed(self, task: Task) -> "Scored":
        return self._replace(scores=task.closed(self.scores))


def recognitions(
    decoder: PathDecoder,
    tables: Sequence[Scored],
    nbest: int,
    paths: Sequence[Path | None] | None = None,
    propose: Proposer | None = None,
) -> list[Recognition | None]:
    """Each table as one sentence, along `paths` if they are known. None where there is no path."""
    tables = [one.closed(decoder.task) for one in tables]
    scores, rows = stack([one.scores for one in tables])
    paths = decoder.search(scores, rows) if paths is None else paths
    found = _along(decoder, tables, scores, paths)
    revised: dict[int, list[str]] = {}
    # Sound in which the search finds no word is where another recogniser would invent some.
    if propose and (places := [place for place, words in enumerate(found) if words]):
        for place, proposal in zip(places, propose(places), strict=True):
            table, path = tables[place], paths[place]
            assert path is not None
            path = proposals.checked(decoder, path, table.scores, proposal)
            (found[place],) = _along(decoder, [table], table.scores[None], [path])
            revised[place] = [key_of(word.word) for word in found[place]]
    lists = [
        alternatives(decoder, table.scores, nbest, revised.get(place))
        for place, table in enumerate(tables)
    ]
    return [
        path and Recognition(words, table.clock.end, others)
        for table, path, words, others in zip(tables, paths, found, lists, strict=True)
    ]


def _along(
    decoder: PathDecoder, tables: Sequence[Scored], scores: Tensor, paths: Sequence[Path | None]
) -> list[tuple[Word, ...]]:
    evidence = confidence.evidence_along(decoder.task, paths, scores)
    return [
        tuple(words_on(decoder, path, table, own)) if path else ()
        for table, path, own in zip(tables, paths, evidence, strict=True)
    ]


def words_on(
    decoder: PathDecoder, path: Path, table: Scored, evidence: np.ndarray, follows: bool = False
) -> list[Word]:
    """`table` has the path's rows. They may be what `follows` a word that was clearly speech."""
    task = decoder.task
    words = confidence.timed_words(task, path, evidence, table.clock)
    chances = [word.confidence for word in words]
    if path.chances is not None:
        chances = path.chances.tolist()
    elif words and path.margins is not None:
        margins = path.margins[: len(words)]
        chances = confidence.chances_of_being_right(task, words, margins).tolist()
    elif words and task.grammar == "word":
        chances = [chances[0] * chance_of_one_word(decoder, path, table.scores)]
    words = [
        dataclasses.replace(word, confidence=chance)
        for word, chance in zip(words, chances, strict=True)
    ]
    last_speech = table.clock.first if follows else -np.inf
    return rejection.kept_words(task, words, path, table.scores, table.speech, last_speech)


def alternatives(
    decoder: PathDecoder, scores: Tensor, count: int, revised: list[str] | None = None
) -> tuple[Alternative, ...]:
    if count < 0:
        raise HybridError(f"nbest must be at least 1; got {count}")
    found = decoder.nbest(scores, count) if count else []
    found = found if revised is None else led_by(revised, found)
    spelling = decoder.task.spelling
    return tuple(Alternative(" ".join(map(spelling, words)), score) for words, score in found)


def continued(
    texts: Sequence[Alternative], endings: Sequence[Alternative], count: int
) -> tuple[Alternative, ...]:
    """The best of each text followed by each ending. Either may be empty."""
    if not (texts and endings):
        return tuple(texts or endings)
    joined = (
        Alternative(f"{one.text} {end.text}".strip(), one.score + end.score)
        for one in texts
        for end in endings
    )
    distinct: dict[str, Alternative] = {}
    for one in sorted(joined, key=lambda one: -one.score):
        distinct.setdefault(one.text, one)
    return tuple(distinct.values())[:count]


def no_path(task: Task, label: str) -> TooShort:
    cause = "too short" if task.settings.timing.durations == "none" else "too short or too long"
    return TooShort(
        f"{label} is {cause} for anything that the model can recognise; check the recording"
    )
