"""A transcript as people write it: words with their punctuation, tags and speakers' labels."""

import collections
import functools
import re
from collections.abc import Callable, Iterator
from typing import NamedTuple

from hybrid.language.conventions import ENGLISH, Conventions
from hybrid.language.lexicon import Lexicon
from hybrid.language.ngrams import MARKERS
from hybrid.language.readings import readings, usual_reading
from hybrid.language.text import is_unspaced, words_of

Reading = tuple[str, ...]
IsWord = Callable[[str], bool]
LONGEST_ASIDE = 4  # words in round brackets that may be a note, not speech
_BRACKETED = re.compile(
    r"(?=[\[{<+(*]|(?m:^))"  # which most places fail at once
    r"(?:\[[^\[\]]{0,300}\]|\{[^{}]{0,300}\}|<[^<>\n]{1,60}>|\+\+\S+\+\+|\(\(\s*\)\)"
    r"|(?<!\w)\([^()]{1,300}\)(?!\w)|(?<!\S)\*[^*\n]{1,40}\*(?!\w)|(?m:^\s*\d\d:\d\d:\d\d\S*))"
)
_NOTE = re.compile(
    r"\b(inaud|unintel|indist|indisc|unclear|crosstalk|cross talk|overlap|laugh|chuckl|giggl|cough"
    r"|sigh|sneez|sniff|breath|applau|cheer|music|nois|paus|silence|static|clears|phone ring|beep"
    r"|phonetic|sic\b|ph\b|sp\b|interrupt|background|foreign|\d+:\d\d)",
    re.IGNORECASE,
)
_LABEL = re.compile(
    r"(?:^[ \t>-]*|(?<=[.!?\])] ))([^\W\d_][\w.'’#-]*(?: [\w.'’#-]+){0,2})"
    r"(?: ?[(\[][^()\[\]\n]*[)\]])?:(?=\s|$)",
    re.MULTILINE,
)
# Where two words may stand with no space between them. The mark stays with the first.
_JOINT = re.compile(
    r"(?<=[—…;!?。、，！？])(?=[^\W_])|(?<=--)(?=\w)|(?<=\.\.)(?=\w)|(?<=\D[,–])(?=\w)"
    r"|(?<=\d[,–])(?=[^\W\d])"
)
_SEPARATOR = r"[|*()\[\]{}<>\"“”]+|(?<=[^\W\d]{2})[.:]+(?=[^\W\d]{2})"
_SEPARATORS = re.compile(_SEPARATOR)
# English is transcribed with the parts of a compound apart. Elsewhere a hyphen may be in a word.
_ENGLISH_SEPARATORS = re.compile(rf"[-‐‑_/=+]+|{_SEPARATOR}")
_LIGATURES = str.maketrans({"æ": "ae", "œ": "oe", "Æ": "Ae", "Œ": "Oe"})


class _Aside(NamedTuple):
    start: int
    stop: int
    is_sure: bool
    may_sound: bool  # as a note may, and no speaker's label


class Token(NamedTuple):
    """One word of a transcript, or a tag."""

    written: str
    is_tag: bool = False
    # Tokens with the same number other than 0 may be a label or a note. They are words if said.
    doubt: int = 0
    place: int = 0  # of its first character in the text


def tokens_of(text: str, conventions: Conventions) -> list[Token]:
    tokens = []
    at = 0
    for number, (start, stop, is_sure, may_sound) in enumerate(_asides(text), 1):
        tokens += _words(text, at, start, 0, conventions)
        if not is_sure:
            tokens += _words(text, start, stop, number, conventions)
        elif may_sound and words_of(text[start:stop]):
            tokens.append(Token(text[start:stop], is_tag=True, place=start))
        at = stop
    return tokens + _words(text, at, len(text), 0, conventions)


def without_tags(text: str) -> str:
    """Less the tags and speakers' labels. The markers <s>, </s> and <unk> stay."""
    parts = []
    at = 0
    for start, stop, is_sure, _ in _asides(text):
        if is_sure and text[start:stop].lower() not in MARKERS:
            parts.append(text[at:start])
            at = stop
    return " ".join([*parts, text[at:]])


@functools.lru_cache(maxsize=2**16)
def usual_words(written: str, language: str, has_case: bool) -> Reading:
    """How a piece of text between spaces is read where no sound can decide. All readers use it."""
    has_digit = bool(re.search(r"\d", written))
    if language != ENGLISH:
        spoken = readings(written, language) if has_digit and language else []
        return spoken[0] if spoken else words_of(_SEPARATORS.sub(" ", written))
    written = written.translate(_LIGATURES)
    written = written if has_case else written.lower()  # or LI would be a numeral
    parts = [written] if has_digit else _ENGLISH_SEPARATORS.split(written)
    return tuple(word for part in parts for word in usual_reading(part))


def ways_to_say(written: str, is_word: IsWord, conventions: Conventions) -> list[Reading]:
    """The readings whose words are all known; if there are none, a few with words to guess."""
    written = conventions.cased(written)
    own = words_of(written)
    is_known = all(map(is_word, own))
    found = [own] * (is_known or not re.search(r"\d", written))
    others = [reading for reading in readings(written, conventions.language) if reading != own]
    is_acronym = conventions.has_case and written.isupper()
    if is_known and len(own) == 1 and own[0].isalpha() and not is_acronym:
        others = [reading for reading in others if reading != tuple(own[0])]  # "it" is not "i t"
    known = [reading for reading in found + others if all(map(is_word, reading))]
    # An unknown word may be said as it is spelt, even if its letters or parts are known.
    guessed = found if not is_known and re.fullmatch(r"[^\W\d_]+", "".join(own)) else []
    return known + guessed if known else (found + others)[:3] or [own]


def as_spoken(text: str, conventions: Conventions, lexicon: Lexicon | None) -> str:
    """For training: without tags or labels, and in the usual reading.

    What the lexicon has an entry for stays as it is. With no lexicon, so does any compound.
    """
    if conventions.language in ("", ENGLISH) and re.fullmatch("[A-Z' ]*|[a-z' ]*", text):
        return text

    def is_word(word: str) -> bool:
        return lexicon is None or bool(lexicon.lookup(word))

    spoken: list[str] = []
    for written, is_tag, _, _ in tokens_of(conventions.prepared(text), conventions):
        own = words_of(written)
        is_listed = lexicon is not None and all(word in lexicon.entries for word in own)
        if is_tag:
            spoken += [written] * (written.startswith("[") and is_listed)
            continue
        usual = usual_words(written, conventions.language, conventions.has_case)
        is_compound = lexicon is None and not re.search(r"[\d.&%]", "".join(own)) and len(usual) > 1
        is_plain = re.fullmatch(r"[^\W\d_]+(['-][^\W\d_]+)*", "".join(own))
        if is_listed or is_compound or (usual == own and (is_plain or all(map(is_word, own)))):
            spoken.append(written)
        elif is_plain or all(map(is_word, usual)):
            spoken += usual
        else:
            spoken += ways_to_say(written, is_word, conventions)[0]
    return " ".join(spoken)


def _asides(text: str) -> Iterator[_Aside]:
    """The labels and notes in order, less any that begins inside another."""
    has_case = text != text.upper()
    labels = list(filter(_may_be_label, _labels(text)))
    uses = collections.Counter(found[1] for found in labels)
    asides = [_Aside(*found.span(), _is_label(found[1], has_case, uses), False) for found in labels]
    for found in _BRACKETED.finditer(text):
        inner = found[0].strip("()*")
        is_short = len(inner.split()) <= LONGEST_ASIDE
        is_note = is_short and (_NOTE.search(inner) or (has_case and inner.isupper()))
        is_sure = found[0][0] not in "(*" or bool(is_note) or not inner.strip()
        if is_sure or is_short:
            asides.append(_Aside(*found.span(), is_sure, True))
    at = 0
    for aside in sorted(asides):
        if aside.start >= at:
            yield aside
            at = aside.stop


def _labels(text: str) -> Iterator[re.Match[str]]:
    """Only the lines with a colon are searched, which in a book are few."""
    for rest in re.finditer(":.*", text):
        yield from _LABEL.finditer(text, text.rfind("\n", 0, rest.start()) + 1, rest.end())


def _may_be_label(found: re.Match[str]) -> bool:
    """A name's words are capitalised; in the middle of a line, it must be all capitals."""
    starts_line = found.start() == 0 or found.string[found.start() - 1] == "\n"
    is_name = all(not word[0].islower() for word in found[1].split())
    return bool(re.match(r"(?i)sp(ea)?ke?r", found[1])) or (
        is_name and (starts_line or found[1].isupper())
    )


def _is_label(name: str, has_case: bool, uses: collections.Counter[str]) -> bool:
    is_role = re.match(
        r"(?i)(sp(ea)?ke?r|interview|narrator|respondent|participant|moderator)", name
    )
    return bool(is_role) or uses[name] > 1 or (name.isupper() and (has_case or len(name) == 1))


def _words(text: str, start: int, stop: int, doubt: int, conventions: Conventions) -> list[Token]:
    tokens = []
    split = conventions.split
    for found in re.finditer(r"\S+", text[start:stop]):
        place = start + found.start()
        for part in _JOINT.split(found[0]):
            for word in split(part) if split and is_unspaced(part) else [part]:
                tokens += [Token(word, False, doubt, place)] * bool(words_of(word))
                place += len(word)
    return tokens
