"""Recognised English with capitals, punctuation and numerals. Its words stay what was said."""

import dataclasses
import itertools
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np
import torch

from hybrid.decoding.results import Recognition, Word
from hybrid.errors import HybridError
from hybrid.language.conventions import ENGLISH
from hybrid.language.ngrams import Ngrams
from hybrid.language.numerals import with_numerals
from hybrid.language.punctuated import CAPITAL, COMMA, FULL_STOP, MARKS
from hybrid.language.text import key_of
from hybrid.language.writer import Writer
from hybrid.models import writers
from hybrid.models.model import Model

Written = bool | str | Path  # or the file of a user's own writer
# The writer has only read text. These are log odds that a pause of so many seconds adds.
PAUSES = 0.0, 0.3, 1.0
FOR_AN_END = -2.0, 0.0, 2.0
FOR_A_COMMA = -0.3, 0.5, 0.5
ALWAYS_CAPITAL = {"i", "i'm", "i'll", "i've", "i'd"}
TITLES = {"Mister": "Mr.", "Missus": "Mrs."}
LEAST_ENGLISH_SHARE = 0.3  # of a vocabulary, that the writer knows
JUDGED_WORDS = 2000


def writer_for(model: Model, written: Written) -> Writer | None:
    if not written:
        return None
    if is_english(model) is False:
        raise HybridError("--written knows only English, and this model does not; leave it out")
    return writers.english() if written is True else writers.load(written)


def hears_english_sentences(model: Model) -> bool:
    """As against the few words of a task, whose subtitles stay as its grammar has them."""
    return isinstance(model.grammar, Ngrams) and bool(is_english(model))


def is_english(model: Model) -> bool | None:
    """None for a model that names no language and has no words."""
    if language := model.settings.lexicon.language:
        return language.replace("_", "-").partition("-")[0] == ENGLISH
    if model.lexicon.fallback == "cmudict":
        return True
    words = model.grammar.spoken_words if isinstance(model.grammar, Ngrams) else model.vocabulary
    sample = words[:: len(words) // JUDGED_WORDS + 1]
    if not sample:
        return None
    known = writers.english().index
    return sum(word in known for word in sample) >= LEAST_ENGLISH_SHARE * len(sample)


def in_writing(writer: Writer, result: Recognition) -> Recognition:
    """Each channel is a text of its own."""
    found: list[Word] = []
    for channel in {word.channel: None for word in result.words}:
        own = [word for word in result.words if word.channel == channel]
        pauses = [after.start - word.end for word, after in itertools.pairwise(own)]
        remaining = iter(own)
        for text, count in written_words(writer, [word.word for word in own], pauses):
            found.append(_joined(text, list(itertools.islice(remaining, count))))
    return dataclasses.replace(result, words=tuple(sorted(found, key=lambda word: word.start)))


def written_words(
    writer: Writer, words: Sequence[str], pauses: Sequence[float] | None = None
) -> Iterator[tuple[str, int]]:
    """Each with the number of spoken words that it stands for. `pauses` lie between those."""
    if not words:
        return
    keys = list(map(key_of, words))
    marks, capitals = _predicted(writer, keys, pauses)
    has_case = not "".join(words).isupper()
    bounds = [0, *(np.flatnonzero(marks) + 1).tolist()]
    for first, stop in itertools.pairwise(bounds):
        place = first
        for text, count in with_numerals(keys[first:stop]):
            begins = place == 0 or marks[place - 1] >= FULL_STOP
            if text == keys[place]:
                if has_case and words[place] != text:  # as a hot word or a lexicon spells it
                    text = words[place]
                elif capitals[place] or text in ALWAYS_CAPITAL:
                    text = writer.spellings.get(text, text[0].upper() + text[1:])
                elif begins:
                    text = text[0].upper() + text[1:]
            place += count
            if place < stop:
                yield TITLES.get(text, text) if capitals[place] else text, count
            else:
                mark = MARKS[marks[stop - 1]]
                yield text if text.endswith(mark) else text + mark, count


@torch.no_grad()
def _predicted(
    writer: Writer, keys: list[str], pauses: Sequence[float] | None
) -> tuple[np.ndarray, np.ndarray]:
    """[T] the mark after each word, and whether it has a capital of its own."""
    logits, cases = (one[0].numpy() for one in writer(writer.rows_of(keys)[None]))
    if pauses is not None:
        logits[:-1, COMMA] += np.interp(pauses, PAUSES, FOR_A_COMMA)
        logits[:-1, FULL_STOP:] += np.interp(pauses, PAUSES, FOR_AN_END)[:, None]
    logits[-1, :FULL_STOP] = -np.inf
    return logits.argmax(1), cases.argmax(1) == CAPITAL


def _joined(text: str, words: list[Word]) -> Word:
    return dataclasses.replace(
        words[0],
        word=text,
        end=words[-1].end,
        confidence=min(word.confidence for word in words),
        phones=tuple(phone for word in words for phone in word.phones),
    )
