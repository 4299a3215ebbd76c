"""Raw text, as books and web pages come, turned into sentences of words as they are said."""

import array
import collections
import re
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from hybrid.language.conventions import Conventions, acronyms_in, conventions_of
from hybrid.language.lexicon import Lexicon
from hybrid.language.ngrams import END, MARKERS, START, UNKNOWN, blocks, word_counts
from hybrid.language.readings import ABBREVIATIONS, is_abbreviation
from hybrid.language.text import is_unspaced
from hybrid.language.transcript import usual_words, without_tags

_BREAK = "</s>"
_PREFACE = re.compile(r"\*(?:\*\* ?START OF TH|END\*THE SMALL PRINT).*")
_LICENCE = re.compile(r"\n(?:\*+ ?END OF TH|End of (?:the |this )?Project Gutenberg)")
_NOTE = re.compile(r"\[(?:Illustration|Footnote|Sidenote|Transcriber|Page|Pg|\d)[^\[\]]{0,2000}\]")
_BROKEN_WORD = re.compile(r"-\n(?<=[^\W\d]-\n)(?=[a-z])")
_SENTENCE_END = re.compile(r"(?<=[。！？])|(?<=[.!?।؟…])(?=\W*$)|(?<=[.!?])(?=[\"'”’]?(?:--|—))")
_PLAIN = re.compile(r"[\"'(_]*([A-Za-z][a-z]*(?:'[a-z]+)?)_?([.!?]?)[,;:\"')_]*")
WIDEST_WRAP = 130
FULL_LINE = 0.6  # of the widest line: a wrapped line is broken no earlier than this
LINES_PER_SENTENCE = 12  # with fewer full stops than this, lines are the sentences


class Text(NamedTuple):
    """`tokens` [n] index the vocabulary, and each sentence stands between its two markers."""

    vocabulary: list[str]
    tokens: np.ndarray
    acronyms: frozenset[str] = frozenset()  # the words that it has in capitals

    def sentences(self) -> Iterator[list[str]]:
        for own in np.split(self.tokens, np.flatnonzero(self.tokens == START)[1:]):
            yield [self.vocabulary[token] for token in own.tolist() if token > UNKNOWN]


class Reader:
    """Gathers text. Each different piece between spaces is worked out only once."""

    def __init__(self, language: str = "", lexicon: Lexicon | None = None) -> None:
        self.language = language
        self.lexicon = lexicon
        self._ids: dict[str, int] = collections.defaultdict(lambda: len(self._ids))
        self._ids.update({marker: number for number, marker in enumerate(MARKERS)})
        self._known: dict[tuple[str, bool], _Pieces] = {}
        self._tokens = array.array("i")
        self._acronyms: set[str] = set()

    def add_prose(self, text: str) -> Conventions:
        """Returns how it was read."""
        return self._add_lines(lines_of(text))

    def add_transcripts(self, texts: Sequence[str]) -> Conventions:
        """Each is a sentence, or several."""
        return self._add_lines(f"{without_tags(text)} {_BREAK}" for text in texts)

    def add_words(self, words: Sequence[str]) -> None:
        """One sentence that needs no reading."""
        self._add(np.array([*(self._ids[word] for word in words), END], np.int32))

    def text(self, most_words: int | None = None) -> Text:
        """All that was added, with the words outside the commonest as <unk>. Call it once."""
        tokens = np.frombuffer(self._tokens, np.int32)
        words = list(self._ids)
        self._known.clear()
        counts = word_counts(tokens, len(words))
        ranked = sorted(range(len(MARKERS), len(words)), key=lambda id: (-counts[id], words[id]))
        kept = [START, END, UNKNOWN, *ranked[:most_words]]
        renumbered = np.full(len(words), UNKNOWN, np.int32)
        renumbered[kept] = np.arange(len(kept))
        for block in blocks(range(len(tokens))):
            tokens[block] = renumbered[tokens[block]]
        return Text([words[id] for id in kept], tokens, frozenset(self._acronyms))

    def _add_lines(self, lines: Iterable[str]) -> Conventions:
        text = "\n".join(lines)
        unbroken = text.replace(_BREAK, "")
        conventions = conventions_of(unbroken, self.language, self.lexicon)
        self._acronyms |= acronyms_in(unbroken)
        pieces = conventions.prepared(text).split()
        if (split := conventions.split) and is_unspaced(text):
            pieces = [
                word for run in pieces for word in (split(run) if is_unspaced(run) else [run])
            ]
        style = conventions.language, conventions.has_case
        known = self._known.setdefault(style, _Pieces(self._ids, *style))
        self._add(np.frombuffer(b"".join(map(known.__getitem__, pieces)), np.int32))
        return conventions

    def _add(self, tokens: np.ndarray) -> None:
        """Append words and ends of sentences, less empty sentences and with the start markers."""
        begins = np.append(True, tokens[:-1] == END)[: len(tokens)]
        kept = ~(begins & (tokens == END))
        marked = np.insert(tokens[kept], np.flatnonzero(begins[kept]), START)
        self._tokens.frombytes(marked.tobytes())


def text_of(sentences: Iterable[Sequence[str]]) -> Text:
    reader = Reader()
    for words in sentences:
        reader.add_words(words)
    return reader.text()


class _Pieces(dict[str, bytes]):
    """From a piece of text to the ids of its words, as bytes, which join faster than lists."""

    def __init__(self, ids: dict[str, int], language: str, has_case: bool) -> None:
        self.ids = ids
        self.language = language
        self.has_case = has_case

    def __missing__(self, piece: str) -> bytes:
        ids = [self.ids[word] for word in _spoken(piece, self.language, self.has_case)]
        return self.setdefault(piece, array.array("i", ids).tobytes())


def _spoken(piece: str, language: str, has_case: bool) -> Iterator[str]:
    if piece.lower() in MARKERS:
        yield "<unk>" if piece.lower() == "<unk>" else _BREAK
        return
    plain = _PLAIN.fullmatch(piece)  # nearly all are, and this way is ten times as fast
    if plain and plain[1].lower() not in ABBREVIATIONS and len(plain[1]) > 1:
        yield from [plain[1].lower()] + [_BREAK] * len(plain[2])
        return
    parts = [piece] if is_abbreviation(piece) else _SENTENCE_END.split(piece)
    for number, part in enumerate(parts):
        yield from [_BREAK] * bool(number)
        yield from usual_words(part, language, has_case)


def _body(text: str) -> str:
    """Without Project Gutenberg's header and licence, and an editor's notes in brackets."""
    if preface := _PREFACE.search(text):
        text = text[preface.end() :]
    if licence := _LICENCE.search(text):
        text = text[: licence.start()]
    return _BROKEN_WORD.sub("", _NOTE.sub(" ", text))


def lines_of(text: str) -> Iterator[str]:
    """The lines without tags, with a break after each one that was not merely wrapped."""
    for paragraph in re.split(r"\n\s*\n", without_tags(_body(text))):
        lines = paragraph.strip("\n").split("\n")
        width = max(map(len, lines))
        stops = sum(map(paragraph.count, ".!?।؟:;"))
        wrapped = width <= WIDEST_WRAP and stops * LINES_PER_SENTENCE >= len(lines)
        full = FULL_LINE * width if wrapped else width + 1
        yield from [line if len(line) >= full else f"{line} {_BREAK}" for line in lines]
        yield _BREAK
