"""A transcript as people write it: words with their punctuation, tags and speakers' labels."""

import collections
import re
from collections.abc import Callable, Iterator
from typing import NamedTuple

from hybrid.language.readings import readings
from hybrid.language.text import is_unspaced, words_of

Reading = tuple[str, ...]
IsWord = Callable[[str], bool]
LONGEST_ASIDE = 4  # words in round brackets that may be a note, not speech
LONGEST_UNSPACED_WORD = 12
_BRACKETED = re.compile(
    r"\[[^\[\]]{0,300}\]|\{[^{}]{0,300}\}|<[^<>\n]{1,60}>|\+\+\S+\+\+|\(\(\s*\)\)"
    r"|(?<!\w)\([^()]{1,300}\)(?!\w)|(?<!\S)\*[^*\n]{1,40}\*(?!\w)|(?m:^\s*\d\d:\d\d:\d\d\S*)"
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


class Token(NamedTuple):
    """One word of a transcript, or a tag."""

    written: str
    is_tag: bool = False
    # Tokens with the same number other than 0 may be a label or a note. They are words if said.
    doubt: int = 0
    place: int = 0  # of its first character in the text


def tokens_of(text: str, is_word: IsWord) -> list[Token]:
    """`is_word` splits a script that has no spaces."""
    has_case = text != text.upper()
    labels = [found for found in _LABEL.finditer(text) if _may_be_label(found)]
    uses = collections.Counter(found[1] for found in labels)
    spans = [(found.span(), _is_label(found[1], has_case, uses), False) for found in labels]
    for found in _BRACKETED.finditer(text):
        inner = found[0].strip("()*")
        is_note = len(inner.split()) <= LONGEST_ASIDE and (
            _NOTE.search(inner) or (has_case and inner.isupper())
        )
        is_sure = found[0][0] not in "(*" or bool(is_note) or not inner.strip()
        if is_sure or len(inner.split()) <= LONGEST_ASIDE:
            spans.append((found.span(), is_sure, True))
    tokens = []
    at = 0
    for number, ((start, stop), is_sure, may_sound) in enumerate(sorted(spans), 1):
        if start < at:
            continue
        tokens += _words(text, at, start, 0, is_word)
        if not is_sure:
            tokens += _words(text, start, stop, number, is_word)
        elif may_sound and words_of(text[start:stop]):
            tokens.append(Token(text[start:stop], is_tag=True, place=start))
        at = stop
    return tokens + _words(text, at, len(text), 0, is_word)


def ways_to_say(written: str, is_word: IsWord, language: str, has_case: bool) -> list[Reading]:
    """The readings whose words are all known; if there are none, a few with words to guess."""
    own = words_of(written)
    is_known = all(map(is_word, own))
    found = [own] * (is_known or not re.search(r"\d", written))
    others = [reading for reading in readings(written, language) if reading != own]
    if is_known and len(own) == 1 and own[0].isalpha() and not (has_case and written.isupper()):
        others = [reading for reading in others if reading != tuple(own[0])]  # "it" is not "i t"
    known = [reading for reading in found + others if all(map(is_word, reading))]
    # An unknown word may be said as it is spelt, even if its letters or parts are known.
    guessed = found if not is_known and re.fullmatch(r"[^\W\d_]+", "".join(own)) else []
    return known + guessed if known else (found + others)[:3] or [own]


def as_spoken(text: str, is_word: IsWord, language: str) -> str:
    """For training: without tags or labels, with one reading for what is no word as written."""
    if all(map(is_word, words_of(text))) and not re.search(r"[(\[{<*:]", text):
        return text
    spoken = []
    for token in tokens_of(text, is_word):
        own = words_of(token.written)
        if token.is_tag:
            spoken += [token.written] * (token.written.startswith("[") and all(map(is_word, own)))
        elif all(map(is_word, own)) or re.fullmatch(r"[^\W\d_]+(['-][^\W\d_]+)*", "".join(own)):
            spoken.append(token.written)
        else:
            spoken += ways_to_say(token.written, is_word, language, True)[0]
    return " ".join(spoken)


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


def _words(text: str, start: int, stop: int, doubt: int, is_word: IsWord) -> list[Token]:
    tokens = []
    for found in re.finditer(r"\S+", text[start:stop]):
        place = start + found.start()
        for part in _JOINT.split(found[0]):
            for word in _split_unspaced(part, is_word):
                tokens += [Token(word, False, doubt, place)] * bool(words_of(word))
                place += len(word)
    return tokens


def _split_unspaced(run: str, is_word: IsWord) -> Iterator[str]:
    """Into as few words of the lexicon as possible. Punctuation stays with the word before it."""
    if not is_unspaced(run) or all(map(is_word, words_of(run))):
        yield run
        return
    best: list[tuple[float, int]] = [
        (0.0, 0)
    ]  # the cost up to each place, and the last word's start
    for stop in range(1, len(run) + 1):
        choices = []
        for start in range(max(stop - LONGEST_UNSPACED_WORD, 0), stop):
            own = words_of(run[start:stop])
            known = len(own) == 1 and is_word(own[0]) and bool(start == 0 or words_of(run[start]))
            choices.append((best[start][0] + (1 if known else 10 * (stop - start) + 1), start))
        best.append(min(choices))
    cuts = [len(run)]
    while cuts[-1]:
        cuts.append(best[cuts[-1]][1])
    yield from (run[start:stop] for start, stop in zip(cuts[:0:-1], cuts[-2::-1], strict=True))
