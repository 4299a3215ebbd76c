"""Pronouncing dictionaries as their own tools write them: CMU's, Kaldi's, HTK's and MFA's."""

import re
import unicodedata
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from hybrid.errors import HybridError, refuse
from hybrid.language.g2p import Pronunciation
from hybrid.language.text import key_of, spellings, without_htk_escapes
from hybrid.progress import log, some_of

_STRESSED_VOWEL = re.compile(r"(A[AEHOWXY]|E[HRY]|I[HXY]|O[WY]|U[HW])[012]")
_NUMBER = re.compile(r"-?(\d+[.,]?\d*|[.,]\d+)([eE][-+]?\d+)?")
_VARIANT = re.compile(r"(?<=.)\(\d+\)$")
_PAUSES = {"SIL", "SP"}


class _Line(NamedTuple):
    number: int
    written: str
    fields: list[str]
    columns: int  # how many of the fields have a tab after them, from the first on


def parse(
    lines: Iterable[tuple[int, str]], name: str, encoding: str | None
) -> list[tuple[str, Pronunciation]]:
    """Each entry's word as it is spelt, and its units."""
    kept = [(number, line) for number, line in lines if not line.startswith((";;", "#", "//"))]
    has_tabs = 2 * sum("\t" in line for _, line in kept) >= len(kept)
    parsed = [_line(number, line, has_tabs, name, encoding) for number, line in kept]
    problems = [
        f"{name}, line {line.number}: {line.written!r} has no pronunciation; put its units after "
        "it, with spaces"
        for line in parsed
        if not line.fields
    ]
    refuse(f"{name} has bad lines", problems[:50])
    own: list[tuple[str, list[str]]] = []
    near = own.copy()
    phrases = []
    for line, units in zip(parsed, _without_numbers(parsed), strict=True):
        while units and units[-1].upper() in _PAUSES:  # silence between words is always optional
            del units[-1]
        words = spellings(line.written)
        phrases += [line.written] * (len(words) > 1)
        if len(words) == 1 and units:
            (near if len(words[0]) < len(line.written) else own).append((words[0], units))
    # "no." is not how "no" is said, so such an entry counts only where the word has no other.
    taken = {key_of(word) for word, _ in own} if near else set()
    rows = own + [(word, units) for word, units in near if key_of(word) not in taken]
    if not rows:
        raise HybridError(f"{name} holds no pronunciations; write a line for each, as in: two T UW")
    if phrases:
        log.warning(
            f"{name}: leaving out the phrases {some_of(phrases)}; give each word a line, or join "
            "them with hyphens"
        )
    plain = _without_stress({unit for _, units in rows for unit in units})
    return [(word, tuple(map(plain.__getitem__, units))) for word, units in rows]


def _line(number: int, line: str, has_tabs: bool, name: str, encoding: str | None) -> _Line:
    """Without comments or HTK's output symbol."""
    if "#" in line:
        line = re.split(r"\s#\s", line)[0].strip()
    line = unicodedata.normalize("NFC", line)
    cells = [cell.strip() for cell in line.split("\t") if cell.strip()] if has_tabs else []
    word, *fields = (cells[:1] + " ".join(cells[1:]).split()) if cells[1:] else line.split()
    columns = max(len(cells) - 2, 0) if cells[1:] and " " in cells[-1] else 0
    if fields and fields[0].startswith("[") and fields[0].endswith("]"):
        del fields[0]
        columns -= 1
    if "\\" in line and re.search(r"\\[0-3][0-7]{2}|^\\\W", line):
        origin = f"{name}, line {number}"
        word, *fields = (without_htk_escapes(one, origin, encoding) for one in (word, *fields))
    return _Line(number, _VARIANT.sub("", word) if word.endswith(")") else word, fields, columns)


def _without_numbers(lines: Sequence[_Line]) -> list[list[str]]:
    """Probabilities come before the units. In X-SAMPA, though, a digit is a phone."""
    counts = [_leading_numbers(line.fields) for line in lines]
    rests = [line.fields[count:] for line, count in zip(lines, counts, strict=True)]
    if not any(counts) or not any(unit.isdecimal() for rest in rests for unit in rest):
        return rests
    are_numbered = all(_NUMBER.fullmatch(rest[0]) for rest in rests)
    shared = 0 if are_numbered else min(counts)  # so many are in every line

    def units_of(line: _Line, count: int) -> list[str]:
        fractions = [n + 1 for n, one in enumerate(line.fields[:count]) if not one.isdecimal()]
        return line.fields[max(shared, min(line.columns, count), *fractions) :]

    return list(map(units_of, lines, counts))


def _leading_numbers(fields: list[str]) -> int:
    count = 0
    while count < len(fields) - 1 and _NUMBER.fullmatch(fields[count]):
        count += 1
    return count


def _without_stress(units: set[str]) -> dict[str, str]:
    """Digits go only if all of them are stress: elsewhere they may be tones."""
    numbered = {unit for unit in units if unit[-1].isdigit()}
    is_stress = all(_STRESSED_VOWEL.fullmatch(unit.upper()) for unit in numbered)
    return {unit: unit[:-1] if is_stress and unit in numbered else unit for unit in units}
