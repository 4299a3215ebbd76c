"""One normalisation for transcripts, lexicons and grammars, so that their words match."""

import functools
import re
import unicodedata
from pathlib import Path

from hybrid.files import decode_text

_APOSTROPHES = dict.fromkeys(map(ord, "’‘`´"), "'") | dict.fromkeys(map(ord, "‐‑"), "-")
_INVISIBLE = dict.fromkeys(map(ord, "\u00ad\u200b\u200e\u200f\u2060\ufeff"))
_BREAKS = re.compile(r"[\s—–…;!?。、]+|--+|\.{2,}|(?<!\d),|,(?!\d)")
_MARKERS = {"<s>", "</s>", "<sil>", "!sil", "<eps>"}
# Thai, Lao, Tibetan, Burmese, Khmer, Japanese kana and Chinese characters.
_UNSPACED = re.compile("[\\u0e00-\\u109f\\u1780-\\u17ff\\u3040-\\u30ff\\u3400-\\u9fff]")
_KEPT = "#%&@"


def spellings(text: str) -> list[str]:
    """A text's words as written, without the punctuation around them or sentence markers."""
    if text.isascii() and text.isalnum():
        return [text]
    text = unicodedata.normalize("NFKC", text.translate(_APOSTROPHES | _INVISIBLE))
    text = " ".join(token for token in text.split() if token.lower() not in _MARKERS)
    return [word for token in _BREAKS.split(text) if (word := _trim(token))]


def key_of(spelling: str) -> str:
    """The form in which words are compared.

    U+02BC is a letter in many languages, so it is never dropped. Inside a word it matches the
    apostrophe, which people type in its place.
    """
    return spelling.lower() if spelling.isascii() else re.sub("(?<=.)ʼ(?=.)", "'", folded(spelling))


def folded(spelling: str) -> str:
    return unicodedata.normalize("NFC", spelling.casefold()).replace("i\u0307", "i")


def without_htk_escapes(word: str, origin: str, encoding: str | None) -> str:
    """HTK writes a backslash before a quote, and bytes outside ASCII as three octal digits."""

    def unescaped(match: re.Match[bytes]) -> bytes:
        return bytes([int(match[1], 8)]) if match[1] else match[2]

    raw = re.sub(rb"\\(?:([0-3][0-7]{2})|(['\"\\]))", unescaped, word.encode())
    return decode_text(raw, Path(origin), encoding, as_typed=True)


@functools.lru_cache(maxsize=1024)
def words_of(text: str) -> tuple[str, ...]:
    return tuple(map(key_of, spellings(text)))


def _trim(token: str) -> str:
    if token.isalnum() or re.fullmatch(r"\[\w+\]", token):
        return token
    solid = [
        place
        for place, sign in enumerate(token)
        if sign in _KEPT or unicodedata.category(sign)[0] not in "PC"
    ]
    return token[solid[0] : solid[-1] + 1] if solid else ""


def is_unspaced(word: str) -> bool:
    """Whether it is a run of signs from a script that puts no spaces between its words."""
    return len(word) > 1 and bool(_UNSPACED.search(word))
