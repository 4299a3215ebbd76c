"""A text's words. Each has a spelling in which it is shown, and a key by which it is matched."""

import functools
import re
import unicodedata
from collections.abc import Collection
from pathlib import Path

from hybrid.files import decode_text

TURKISH_LETTER = re.compile("[ıİğĞ]")
_BREAKS = re.compile(r"[\s—–…;!?。、]+|--+|\.{2,}|(?<!\d),|,(?!\d)")
_MARKERS = {"<s>", "</s>", "<sil>", "!sil", "<eps>"}
# Thai, Lao, Tibetan, Burmese, Khmer, Japanese kana and Chinese characters.
_UNSPACED = re.compile("[\u0e00-\u109f\u1780-\u17ff\u3040-\u30ff\u3400-\u9fff]")
_SAID_SIGNS = "#%&@+=°×"
_TONE_LETTERS = re.compile("[\u02c2-\u02ff\ua700-\ua721\ua789\ua78a]")
# Other ways to print the same letter. Raised letters and tone numbers are letters of their own.
_TYPOGRAPHY = re.compile(r"<(wide|narrow|isolated|initial|medial|final|font|small|vertical)>")
_LIGATURES = "ﬀﬁﬂﬃﬄﬅﬆĳĲ℃℉№"


class _PlainSigns(dict[int, str]):
    """For `str.translate`. Pictures, such as ♪ and emoji, become spaces."""

    def __missing__(self, code: int) -> str:
        sign = chr(code)
        if _TYPOGRAPHY.match(unicodedata.decomposition(sign)) or sign in _LIGATURES:
            whole = unicodedata.normalize("NFKC", sign)
            sign = whole if whole == sign else whole.translate(self)
        elif unicodedata.category(sign) in ("So", "Me") and sign not in _SAID_SIGNS:
            sign = " "
        return self.setdefault(code, sign)


_PLAIN = _PlainSigns(
    dict.fromkeys(map(ord, "’‘`´"), "'")
    | dict.fromkeys(map(ord, "‐‑"), "-")
    | dict.fromkeys(map(ord, "\u00ad\u200b\u200e\u200f\u2060\ufeff\ufe0e\ufe0f"), "")
)


def spellings(text: str) -> list[str]:
    """A text's words as written, without the punctuation around them or sentence markers."""
    if text.isascii() and text.isalnum():
        return [text]
    text = unicodedata.normalize("NFC", text.translate(_PLAIN))
    text = " ".join(token for token in text.split() if token.lower() not in _MARKERS)
    words = (_trim(token) for token in _BREAKS.split(text))
    return [word for word in words if word and word.lower() not in _MARKERS]


def key_of(spelling: str) -> str:
    """The word in lower case, which keeps "Maße" and "Masse" apart.

    U+02BC is a letter in many languages, so it is never dropped. Inside a word it matches the
    apostrophe, which people type in its place.
    """
    if spelling.isascii():
        return spelling.lower()
    if TURKISH_LETTER.search(spelling):
        spelling = spelling.replace("I", "ı")
    lower = unicodedata.normalize("NFC", re.sub("i\u0307+", "i", spelling.lower()))
    has_letters = any(map(str.isalnum, lower.replace("ʼ", "")))
    return re.sub("(?<=.)ʼ(?=.)", "'", lower) if has_letters else lower


def folded(spelling: str) -> str:
    """Coarser than the key: ß is ss, ς is σ and ʷ is w. It serves sounds, and is never shown."""
    whole = unicodedata.normalize("NFKC", spelling).casefold()
    return unicodedata.normalize("NFC", whole).replace("i\u0307", "i")


def without_htk_escapes(word: str, origin: str, encoding: str | None) -> str:
    """HTK writes a backslash before a quote, and bytes outside ASCII as three octal digits."""

    def unescaped(match: re.Match[bytes]) -> bytes:
        return bytes([int(match[1], 8)]) if match[1] else match[2]

    raw = re.sub(rb"\\(?:([0-3][0-7]{2})|(['\"\\]))", unescaped, word.encode())
    return decode_text(raw, Path(origin), encoding, as_typed=True)


@functools.lru_cache(maxsize=1024)
def words_of(text: str) -> tuple[str, ...]:
    """The keys of a text's words."""
    return tuple(map(key_of, spellings(text)))


def _trim(token: str) -> str:
    if token.isalnum() or re.fullmatch(r"\[\w+\]|<\w+>", token):
        return token
    solid = [place for place, sign in enumerate(token) if _is_solid(sign)]
    word = token[solid[0] : solid[-1] + 1] if solid else ""
    return word if any(map(str.isalnum, word)) or (len(word) == 1 and word in _SAID_SIGNS) else ""


def _is_solid(sign: str) -> bool:
    kind = unicodedata.category(sign)
    return (
        kind[0] in "LMN" or kind == "Sc" or sign in _SAID_SIGNS or bool(_TONE_LETTERS.match(sign))
    )


def is_unspaced(word: str) -> bool:
    """Whether it is a run of signs from a script that puts no spaces between its words."""
    return len(word) > 1 and bool(_UNSPACED.search(word))


def characters(run: str) -> list[str]:
    """Each of such a script's with its marks and punctuation. Other scripts' words stay whole."""
    found: list[str] = []
    last = ""  # letter or digit
    for sign in run:
        begins = sign.isalnum() and last and _UNSPACED.search(last + sign)
        if begins or not found:
            found.append("")
        found[-1] += sign
        last = sign if sign.isalnum() else last
    return found


def are_characters(words: Collection[str]) -> bool:
    """Whether most are single ones, of a script that has no spaces."""
    singles = sum(bool(_UNSPACED.match(word)) and len(characters(word)) == 1 for word in words)
    return 2 * singles > len(words)
