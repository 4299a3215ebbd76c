"""The CMU Pronouncing Dictionary, without its stress. A look-up parses only its own lines."""

import bisect
import functools
import gzip
import sys
from importlib import resources

from hybrid.language.g2p import Pronunciation

# "no." is not how "no" is said, so such an entry counts only where the word has no other.
_NEAR_FORMS = "'{}", "'{}'", "{}'", "{}-", "{}."


def notice() -> str:
    return resources.files(__name__).joinpath("LICENSE").read_text("utf-8")


def pronunciations(word: str) -> list[Pronunciation]:
    ways = _listed(word) or [way for form in _NEAR_FORMS for way in _listed(form.format(word))]
    return list(dict.fromkeys(ways))


def entries() -> dict[str, list[Pronunciation]]:
    words = dict.fromkeys(
        line.partition(" ")[0].partition("(")[0].strip("'.-") for line in _lines()
    )
    return {word: own for word in words if (own := pronunciations(word))}


def _listed(written: str) -> list[Pronunciation]:
    lines = _lines()
    found = []
    for start in f"{written} ", f"{written}(":
        place = bisect.bisect_left(lines, start)
        while place < len(lines) and lines[place].startswith(start):
            phones = lines[place].partition("#")[0].split()[1:]
            found.append(tuple(sys.intern(phone.rstrip("012")) for phone in phones))
            place += 1
    return found


@functools.cache
def _lines() -> list[str]:
    packed = resources.files(__name__).joinpath("cmudict.dict.gz").read_bytes()
    return sorted(gzip.decompress(packed).decode().splitlines())
