"""Written English as spoken words, each with its case and the mark that follows it."""

import array
import collections
import re
import unicodedata
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from hybrid.language.conventions import ENGLISH
from hybrid.language.ngrams import END, MARKERS
from hybrid.language.prose import lines_of
from hybrid.language.readings import is_abbreviation
from hybrid.language.text import spellings
from hybrid.language.transcript import usual_words

MARKS = "", ",", ".", "?"
NO_MARK, COMMA, FULL_STOP, QUESTION = range(len(MARKS))
LOWER, CAPITAL, UNTOLD = 0, 1, -1  # a sentence's first word tells nothing of its own case
LEAST_SPELT = 3  # times that an unusual spelling must be seen
_TRAILING = len(MARKS)  # dots, which end a sentence if a capital follows
_NO_WORD = -1


class Labelled(NamedTuple):
    """A text of n words."""

    all_words: list[str]
    vocabulary: list[str]  # the commonest of them
    spellings: dict[str, str]
    words: np.ndarray  # [n] in `all_words`
    marks: np.ndarray  # [n]
    capitals: np.ndarray  # [n]


def labelled(texts: Iterable[str], most_words: int) -> Labelled:
    pieces = _Pieces()
    counts = collections.Counter[str]()
    found = []
    for text in texts:
        own = "\n".join(lines_of(unicodedata.normalize("NFC", text))).split()
        counts.update(own)
        found.append(b"".join(map(pieces.__getitem__, own)))
    words, marks, capitals = np.frombuffer(b"".join(found), np.int32).reshape(-1, 3).T
    is_word = words != _NO_WORD
    if not is_word.any():
        return Labelled([], [], {}, words[:0], marks[:0], capitals[:0])
    # A mark that stands alone belongs to the word before it.
    marks = np.maximum.reduceat(marks, np.flatnonzero(is_word))
    capitals = capitals[is_word]
    after_dots = np.where(np.append(capitals[1:], CAPITAL) == CAPITAL, FULL_STOP, COMMA)
    marks = np.where(marks == _TRAILING, after_dots, marks).astype(np.int32)
    capitals[np.append(True, marks[:-1] >= FULL_STOP)] = UNTOLD
    names = list(pieces.ids)
    commonest = np.argsort(-np.bincount(words[is_word]), kind="stable")[:most_words]
    vocabulary = [names[word] for word in commonest]
    return Labelled(names, vocabulary, _unusual(counts), words[is_word], marks, capitals)


class _Pieces(dict[str, bytes]):
    """From a piece of text to rows of a word, its mark and its case, as bytes."""

    def __init__(self) -> None:
        self.ids: dict[str, int] = {}

    def __missing__(self, piece: str) -> bytes:
        is_break = piece == MARKERS[END]
        rows = []
        for word in () if is_break else usual_words(piece, ENGLISH, True):
            has_capital = any(own != word for own in _spellings_in(piece, word))
            rows += [self.ids.setdefault(word, len(self.ids)), NO_MARK, int(has_capital)]
        rows += [_NO_WORD, FULL_STOP if is_break else _mark_of(piece), LOWER]
        return self.setdefault(piece, array.array("i", rows).tobytes())


def _spellings_in(piece: str, word: str) -> list[str]:
    """How the piece has the word; or with its first letter, if it is short for it."""
    found = re.findall(re.escape(word), piece.replace("’", "'"), re.IGNORECASE)
    return found or [word.title()] * (is_abbreviation(piece) and piece[:1].isupper())


def _mark_of(piece: str) -> int:
    ending = piece[len(piece.rstrip("\"'”’)].,;:!?…-—–")) :]
    if "?" in ending:
        return QUESTION
    if ".." in ending or "…" in ending:
        return _TRAILING
    if re.search("[,;:—–]|--", ending) or piece == "-":
        return COMMA
    is_end = "!" in ending or ("." in ending and not is_abbreviation(piece))
    return FULL_STOP if is_end else NO_MARK


def _unusual(pieces: collections.Counter[str]) -> dict[str, str]:
    """The words that, when they have a capital, mostly have one past their first letter."""
    counts = collections.Counter[str]()
    for piece, count in pieces.items():
        for word in spellings(piece) if not piece.islower() else ():
            counts[word] += count * (word.replace("'", "").isalpha() and not word.islower())
    usual = {
        word.lower(): word for word, count in counts.most_common()[::-1] if count >= LEAST_SPELT
    }
    return {key: word for key, word in sorted(usual.items()) if word != key.capitalize()}
