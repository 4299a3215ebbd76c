"""CTC as one more topology. A label is a unit of two states: itself, and any blanks after it."""

import functools
import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from hybrid.errors import HybridError
from hybrid.graph.units import SILENCE, Units
from hybrid.language.g2p import Pronunciation
from hybrid.language.text import folded, key_of
from hybrid.progress import some_of

BLANK = "<blank>"
BREAK = "<break>"
WORD_START = "▁"
BLANK_UNIT = 1  # after the pause; a unit's number is its column too
BREAK_UNIT = 2
USUAL_BLANKS = ("<pad>", "<blank>", "<blk>", "[PAD]", "<eps>", "", "_", "-")
USUAL_BREAKS = ("|", " ", "<space>")
MOST_SEGMENTATIONS = 3
_SPECIAL = re.compile(r"<.+>|\[.+\]")


class Spelt(NamedTuple):
    word: str
    labels: Pronunciation
    row: int  # of its first label


@dataclass(frozen=True)
class CtcUnits(Units):
    """A pause is blanks and stray breaks. A word ends in a break, if the labels have one.

    With `spells`, a word that has no entry in the lexicon is spelt from the labels.
    """

    has_break: bool = False
    spells: bool = True
    in_capitals: bool = False

    @functools.cached_property
    def state_of_column(self) -> np.ndarray:
        return self.first_state[:-1]

    @functools.cached_property
    def is_pause(self) -> np.ndarray:
        return np.arange(len(self.names)) <= BREAK_UNIT

    @functools.cached_property
    def is_spoken(self) -> np.ndarray:
        return (self.place_of_state == 0) & ~self.is_pause[self.unit_of_state]

    def columns(self, states: np.ndarray, contexts: np.ndarray) -> np.ndarray:
        return np.where(self.place_of_state[states] == 0, self.unit_of_state[states], BLANK_UNIT)

    def column_names(self) -> list[str]:
        return self.names

    def usable(self, word: str, entries: Sequence[Pronunciation]) -> list[Pronunciation]:
        if not entries and self.spells:
            return list(map(self.framed, self._spellings(word)))
        found = ([self._label(name) for name in spoken] for spoken in entries)
        unbroken = (own[:-1] if own[-1:] == [BREAK] else own for own in found)
        labels = ([name for name in own if name != BLANK] for own in unbroken)
        return [self.framed(own) for own in labels if own and self.index.keys() >= set(own)]

    def framed(self, labels: Sequence[str]) -> Pronunciation:
        """With a blank between equal labels, which would otherwise be one, and with the break."""
        units = list(labels[:1])
        for label in labels[1:]:
            units += (BLANK, label) if label == units[-1] else (label,)
        return (*units, BREAK) if self.has_break else tuple(units)

    def words_in(self, columns: np.ndarray) -> list[Spelt]:
        """The words that a path [T] of columns spells."""
        is_new = np.ones(len(columns), bool)
        np.not_equal(columns[1:], columns[:-1], out=is_new[1:])
        rows = np.flatnonzero(is_new & (columns >= BREAK_UNIT))
        words: list[tuple[int, list[str]]] = []
        labels: list[str] | None = None
        for row, column in zip(rows.tolist(), columns[rows].tolist(), strict=True):
            if column == BREAK_UNIT:
                labels = None
                continue
            if labels is None or self._begins_word[column]:
                words.append((row, labels := []))
            labels.append(self.names[column])
        found = (
            Spelt("".join(own).removeprefix(WORD_START), tuple(own), row) for row, own in words
        )
        return [one for one in found if one.word]

    @functools.cached_property
    def _begins_word(self) -> list[bool]:
        return [name.startswith(WORD_START) or self._has_no_words for name in self.names]

    def _label(self, name: str) -> str:
        if name in self.index:
            return name
        return BREAK if name in USUAL_BREAKS else key_of(name)

    @functools.cached_property
    def _has_pieces(self) -> bool:
        return any(name.startswith(WORD_START) for name in self.names)

    @functools.cached_property
    def _has_no_words(self) -> bool:
        """Nothing marks them, as among phones or Chinese characters; so each label is one."""
        return not (self.has_break or self._has_pieces)

    @functools.cached_property
    def _longest(self) -> int:
        return max(map(len, self.names[BREAK_UNIT + 1 :]))

    def _spellings(self, word: str) -> list[Pronunciation]:
        """Signs that are no labels are left out, and so are accents that no label has."""
        plain = "".join(sign for sign in word if self._may_count(sign))
        parts = unicodedata.normalize("NFD", plain)
        bare = "".join(sign for sign in parts if not unicodedata.combining(sign))
        for text in filter(None, dict.fromkeys([word, plain, parts, folded(plain), bare])):
            if found := self._segmentations(WORD_START * self._has_pieces + text):
                return found
        return []

    def _may_count(self, sign: str) -> bool:
        return sign in self.index or unicodedata.category(sign)[0] not in "PC"

    def _segmentations(self, text: str) -> list[Pronunciation]:
        """Those with the fewest labels, since the tokeniser's own is not known."""
        if self._longest == 1:
            return [tuple(text)] if self.index.keys() >= set(text) else []
        best: list[list[Pronunciation]] = [[()]]
        for stop in range(1, len(text) + 1):
            ways = [
                (*way, text[start:stop])
                for start in range(max(stop - self._longest, 0), stop)
                if text[start:stop] in self.index
                for way in best[start]
            ]
            best.append(sorted(ways, key=len)[:MOST_SEGMENTATIONS])
        return best[-1]


class Labels(NamedTuple):
    units: CtcUnits
    columns: np.ndarray  # [labels] each one's column; those that differ only in case share one


def labels_of(
    labels: Sequence[str], blank: str | int | None, word_break: str | None, spells: bool
) -> Labels:
    """Marks such as <unk> count as blanks. None finds a usual blank or word break."""
    if not all(isinstance(label, str) for label in labels) or len(labels) < 2:
        raise HybridError("labels must be a list of strings, one for each column of the scores")
    if blank is None:
        blank = next((name for name in USUAL_BLANKS if name in labels), USUAL_BLANKS[0])
    if blank not in (range(-len(labels), len(labels)) if isinstance(blank, int) else labels):
        raise HybridError(
            f"the blank {blank!r} is not among the labels {some_of(labels, 8)}; name it or give "
            "its column, as in blank=0, and add it to the labels if they lack it"
        )
    blank = labels[blank] if isinstance(blank, int) else blank
    continues = sum(label.startswith("##") for label in labels) > 1  # as WordPiece marks it
    has_pieces = continues or any(label.startswith(WORD_START) and label[1:] for label in labels)
    if word_break is None and not has_pieces:
        word_break = next((name for name in (*USUAL_BREAKS, WORD_START) if name in labels), None)
    elif word_break not in labels and not has_pieces:
        raise HybridError(
            f"the word break {word_break!r} is not among the labels; name it, or pass None"
        )

    def name_of(label: str) -> str:
        if label == word_break and not has_pieces:
            return BREAK
        if label == blank or not label.strip() or _SPECIAL.fullmatch(label):
            return BLANK
        if continues:
            label = label[2:] if label.startswith("##") else WORD_START + label
        # Phones that differ in case are different sounds.
        return key_of(label) if spells or len(keys) == len(set(labels)) else label

    keys = set(map(key_of, labels))
    own = list(map(name_of, labels))
    names = list(dict.fromkeys([SILENCE, BLANK, BREAK, *own]))
    written = "".join(one for one, name in zip(labels, own, strict=True) if name[0] != "<")
    units = CtcUnits(
        names,
        [1, 1] + [2] * (len(names) - 2),
        "ctc",
        has_break=BREAK in own,
        spells=spells,
        in_capitals=written.isupper(),
    )
    if len(names) == BREAK_UNIT + 1:
        raise HybridError("the labels hold no letters, pieces or phones; check the list")
    return Labels(units, np.array([units.index[name] for name in own]))
