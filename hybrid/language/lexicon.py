"""Words and their pronunciations."""

import dataclasses
import functools
import re
from collections.abc import Collection, Iterable
from dataclasses import dataclass, field
from pathlib import Path

from hybrid.files import numbered_lines
from hybrid.language import cmudict, dictionaries, g2p, phones
from hybrid.language.g2p import Guesser, Pronunciation
from hybrid.language.text import folded, key_of
from hybrid.progress import log

# A lexicon up to this size describes the task; a larger one is a dictionary to look words up in.
TASK_WORDS = 5000
LEAST_WORDS_TO_GUESS_FROM = 30
TURKISH_SHARE = 0.02  # of the entries, with a dotless i
LONGEST_ACRONYM = 6
SHORT_ACRONYM = 3  # letters; a longer one may be said as a word too
_POSSESSIVES: dict[str, Pronunciation] = {
    **dict.fromkeys(["S", "Z", "SH", "ZH", "CH", "JH"], ("IH", "Z")),
    **dict.fromkeys(["P", "T", "K", "F", "TH"], ("S",)),
}


@dataclass
class Lexicon:
    """Keyed by normalised words. `fallback` pronounces the rest: "letters", "cmudict" or "".

    `spellings` has the words that are written otherwise than their keys, and `guessed` those whose
    entries `guesser` made. `rules` give the units for runs of letters, where letters are units.
    """

    entries: dict[str, list[Pronunciation]] = field(default_factory=dict)
    spellings: dict[str, str] = field(default_factory=dict)
    fallback: str = ""
    guessed: frozenset[str] = frozenset()
    guesser: Guesser | None = None
    rules: phones.Rewrites = field(default_factory=dict)

    def lookup(self, word: str) -> list[Pronunciation]:
        if word in self.entries:
            return self.entries[word]
        if self.fallback == "letters":
            return [self.letters(word) or (folded(word),)]
        if other := self._in_capitals(word):
            return self.entries[other]
        if self.fallback == "cmudict" and (listed := cmudict.pronunciations(word)):
            return listed
        if self.fallback == "cmudict" and word.endswith("'s"):
            return [stem + _POSSESSIVES.get(stem[-1], ("Z",)) for stem in self.lookup(word[:-2])]
        parts = [self.lookup(part) for part in word.split("-")] if "-" in word else [[]]
        return [sum((part[0] for part in parts), ())] if all(parts) else []

    def _in_capitals(self, word: str) -> str | None:
        """The key of an entry that capitals cannot tell from it: SS may be ß, and I may be ı."""
        others = [
            f"{word[: found.start()]}ß{word[found.end() :]}" for found in re.finditer("ss", word)
        ]
        if not word.isascii():
            dotted = word.replace("ı", "i", 1), word.replace("ı", "i")
            others += [folded(word), *(key for key in dotted if "I" in self.spelling(key))]
        return next((key for key in others if key in self.entries), None)

    def letters(self, text: str) -> Pronunciation:
        """Its units by the spelling rules; and where none fits, its letters."""
        return phones.rewritten(folded(text), self.rules)

    def spelling(self, word: str) -> str:
        return self.spellings.get(word, word)

    def add(self, spelling: str, pronunciation: Pronunciation) -> None:
        word = key_of(spelling)
        if word not in self.entries and spelling != word:
            self.spellings[word] = spelling
        known = self.entries.setdefault(word, [])
        if pronunciation not in known:
            known.append(pronunciation)

    def merged(self, other: "Lexicon") -> "Lexicon":
        """The other's pronunciations take the place of this one's; its spellings do not."""
        new = {word: text for word, text in other.spellings.items() if word not in self.entries}
        return Lexicon(
            self.entries | other.entries,
            new | self.spellings,
            other.fallback or self.fallback,
            self.guessed.difference(other.entries) | other.guessed,
            self.guesser or other.guesser,
            self.rules | other.rules,
        )

    def task_words(self) -> list[str]:
        return list(self.entries) if len(self.entries) - len(self.guessed) <= TASK_WORDS else []

    def with_guesses(
        self, words: Iterable[str], units: Collection[str] | None, acronyms: Collection[str] = ()
    ) -> "Lexicon":
        if not (new := self.guesses(words, units, acronyms)):
            return self
        return dataclasses.replace(
            self, entries=self.entries | new, guessed=self.guessed.union(new)
        )

    def guesses(
        self, words: Iterable[str], units: Collection[str] | None, acronyms: Collection[str]
    ) -> dict[str, list[Pronunciation]]:
        """By letter-to-sound rules (G2P), in `units`. Those that are `acronyms` can be spelt out.

        A word whose letters the lexicon does not use gets none.
        """
        missing = sorted({word for word in words if re.search(r"[^\W\d_]", word)})
        if not missing or (guesser := self.learned_guesser()) is None:
            return {}
        found = {}
        for word, guess in zip(missing, guesser.guess(missing, units), strict=True):
            spelt = (
                self.spelt_out(word) if word in acronyms and len(word) <= LONGEST_ACRONYM else ()
            )
            is_sayable = not spelt or (len(word) > SHORT_ACRONYM and re.search("[aeiouy]", word))
            if ways := [way for way in dict.fromkeys([spelt, guess if is_sayable else ()]) if way]:
                found[word] = ways
        return found

    def spelt_out(self, word: str) -> Pronunciation:
        """By its letters' names. That of "a" is EY, which sorts after the article's AH."""
        names = [self.lookup(letter) for letter in word]
        return sum(map(max, names), ()) if all(names) else ()

    def learned_guesser(self) -> Guesser | None:
        """Learned on first use; None if there are too few words to learn from."""
        if self.guesser is None and self.fallback == "cmudict":
            self.guesser = _cmudict_guesser()
        elif self.guesser is None and len(self.entries) >= LEAST_WORDS_TO_GUESS_FROM:
            self.guesser = g2p.learn(self.entries)
        return self.guesser


def read_lexicons(sources: Iterable[str | Path], encoding: str | None = None) -> Lexicon:
    """Dictionaries, "cmudict" and "letters"; spelling rules; and maps of phones."""
    sources = list(sources)
    maps = [source for source in sources if phones.is_map(source)]
    phone_map = phones.read_maps(maps, encoding)
    lexicon = Lexicon()
    for source in sources:
        if str(source) in ("cmudict", "letters"):
            lexicon.fallback = str(source)
        elif Path(source).suffix.lower() == phones.RULES_SUFFIX:
            lexicon.rules = lexicon.rules | phones.read_rules(Path(source), encoding)
            lexicon.fallback = "letters"
        elif source not in maps:
            own = _parse(numbered_lines(Path(source), encoding), str(source), encoding)
            own.entries = phones.mapped(own.entries, phone_map, str(source))
            lexicon = lexicon.merged(own)
    if lexicon.fallback == "cmudict":
        lexicon.entries = phones.in_phones_of(lexicon.entries, phones.ARPABET, "cmudict")
    return lexicon


def as_text(lexicon: Lexicon, words: Iterable[str]) -> str:
    """The words' entries, as a file that `read_lexicons` takes."""
    return "".join(
        f"{lexicon.spelling(word)} {' '.join(spoken)}\n"
        for word in words
        for spoken in lexicon.lookup(word)
    )


@functools.cache
def _cmudict_guesser() -> Guesser | None:
    log.info("learning letter-to-sound rules from CMUdict")
    return g2p.learn(cmudict.entries())


def _parse(lines: Iterable[tuple[int, str]], name: str, encoding: str | None) -> Lexicon:
    rows = dictionaries.parse(lines, name, encoding)
    has_dotless_i = sum("ı" in word for word, _ in rows) > TURKISH_SHARE * len(rows)
    lexicon = Lexicon()
    for word, units in rows:
        lexicon.add(word.replace("I", "ı") if has_dotless_i else word, units)
    return lexicon
