"""What the readers of transcripts share."""

import bisect
import math
import re
import unicodedata
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from hybrid.data.utterance import Mark
from hybrid.errors import HybridError

_PAUSES = frozenset(
    {
        "", "sil", "sp", "pau", "ssil", "silb", "sile", "h#", "epi", "#", "<sil>", "<p:>", "<eps>",
        "<s>", "</s>", "!sil", "!enter", "!exit", "!null", "sent-start", "sent-end",
    }
)  # fmt: skip


class Transcript(NamedTuple):
    text: str
    marks: tuple[Mark, ...] = ()
    source: str = ""  # the file's own text, if a result can be written into a copy of it


def is_pause(label: str) -> bool:
    return label.strip().lower() in _PAUSES


def from_marks(marks: Iterable[Mark]) -> Transcript:
    """In the order of their starts, and without the pauses."""
    spoken = sorted(
        (mark for mark in marks if not is_pause(mark.text)), key=lambda mark: mark.start
    )
    return Transcript(" ".join(" ".join(mark.text.split()) for mark in spoken), tuple(spoken))


def with_phones(words: Sequence[Mark], phones: Sequence[Mark]) -> tuple[Mark, ...]:
    """Each word with the phones whose middles lie in it. Both are in order."""
    middles = [(phone.start + phone.end) / 2 for phone in phones]
    return tuple(
        word._replace(
            phones=tuple(
                phones[bisect.bisect(middles, word.start) : bisect.bisect(middles, word.end)]
            )
        )
        for word in words
    )


def seconds(text: str, origin: str) -> float:
    """From a number, or from minutes and perhaps hours with colons."""
    fields = unicodedata.normalize("NFKC", text).replace(",", ".").split(":")
    try:
        value = sum(float(field) * 60**place for place, field in enumerate(reversed(fields)))
    except (ValueError, OverflowError):
        value = math.nan
    if not 0 <= value < 1e12 or len(fields) > 3 or re.search(r"_|(?<![eE])-", text):
        raise HybridError(f"{origin}: {text!r} is not a time; write seconds, as in 1.25")
    return value


def channel_number(text: str) -> int | None:
    """From 0, as in Kaldi's segments; or by its letter or side. None if it is neither."""
    named = {"a": 0, "b": 1, "l": 0, "r": 1, "left": 0, "right": 1}
    return int(float(text)) if re.fullmatch(r"[0-9]{1,3}(\.0)?", text) else named.get(text.lower())
