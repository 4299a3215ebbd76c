"""Hot words as users give them: phrases, perhaps with weights, in a list or a file."""

import math
import os
import re
from collections.abc import Iterable, Mapping
from pathlib import Path

from hybrid import limits
from hybrid.errors import HybridError
from hybrid.files import numbered_lines
from hybrid.language.text import spellings

Hotwords = Mapping[str, float] | Iterable[str] | os.PathLike[str] | None
Weighted = dict[tuple[str, ...], float]  # each phrase's words as written, and its weight
_WEIGHT = re.compile(r"(.*\S)\s*(?::|\t|;|,\s*)\s*(-?\d+(?:\.\d*)?)")


def weighted(hotwords: Hotwords, encoding: str | None = None) -> Weighted:
    """A string is one phrase, which may end as in "Okonkwo:5"; a path has one on each line."""
    pairs: Iterable[tuple[object, object]]
    if isinstance(hotwords, os.PathLike):
        lines = (line for _, line in numbered_lines(Path(hotwords), encoding))
        pairs = (_split(line) for line in lines if not line.startswith("#"))
    elif isinstance(hotwords, Mapping):
        pairs = hotwords.items()
    else:
        pairs = map(_split, [hotwords] if isinstance(hotwords, str) else hotwords or ())
    found: Weighted = {}
    for phrase, weight in pairs:
        if not (isinstance(phrase, str) and isinstance(weight, int | float)):
            raise HybridError(f"a hot word is a string, and its weight a number; got {phrase!r}")
        if not 0 < weight < math.inf:
            raise HybridError(f"the hot word {phrase!r} needs a weight above 0; the usual one is 1")
        if words := tuple(spellings(phrase)):
            found[words] = float(weight)
        if len(found) > limits.HOTWORDS:
            raise HybridError(
                f"there are more than {limits.HOTWORDS:,} hot words; pass so many as --text"
            )
    return found


def _split(text: object) -> tuple[object, object]:
    found = _WEIGHT.fullmatch(text.strip()) if isinstance(text, str) else None
    is_number = found and found[1][-1].isdigit() and "\t" not in found[0]  # as in 10:30
    return (found[1], float(found[2])) if found and not is_number else (text, 1)
