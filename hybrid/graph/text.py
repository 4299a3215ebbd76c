"""One normalisation for transcripts, lexicons and grammars, so that their words match."""

import functools
import re
import unicodedata

_APOSTROPHES = dict.fromkeys(map(ord, "’‘ʼ`´"), "'") | dict.fromkeys(map(ord, "‐‑"), "-")
_INVISIBLE = dict.fromkeys(map(ord, "\u00ad\u200b\u200e\u200f\u2060\ufeff"))
_BREAKS = re.compile(r"[\s—–…;!?。、]+|--+|\.{2,}|(?<!\d),|,(?!\d)")
_MARKERS = {"<s>", "</s>", "<sil>", "!sil", "<eps>"}
_KEPT = "#%&@"


def spellings(text: str) -> list[str]:
    """A text's words as written, without the punctuation around them or sentence markers."""
    text = unicodedata.normalize("NFKC", text.translate(_APOSTROPHES | _INVISIBLE))
    text = " ".join(token for token in text.split() if token.lower() not in _MARKERS)
    return [word for token in _BREAKS.split(text) if (word := _trim(token))]


def key_of(spelling: str) -> str:
    """The form in which words are compared."""
    return unicodedata.normalize("NFC", spelling.casefold()).replace("i\u0307", "i")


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
