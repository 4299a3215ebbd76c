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
_NUMBER = re.compile(r"-?(\d+([.,]\d*)?|[.,]\d+)([eE][-+]?\d+)?")
_VARIANT = re.compile(r"(?<=.)\(\d+\)$")
_COMMENT = re.compile(r"\s#\s.*")
# How a line begins if that sign ends its cells. A comma between digits is a decimal one.
_FIRST_CELLS = {
    "\t": re.compile(r".*\t"),
    ";": re.compile(r"[^;]+;."),
    ",": re.compile(r"[^,]*[^,\d],.|[^, ]+,."),
}
_HEADINGS = (
    re.compile(r"words?|orthography|spelling|entry|lexeme|headword", re.IGNORECASE),
    re.compile(r"pron\w*|phones|phonemes|phonetic|ipa|transcription|units", re.IGNORECASE),
)
_HEADER_WITHIN = 5  # lines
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
    parsed = [_line(number, cells, name, encoding) for number, cells in _table(kept, name)]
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


def _table(lines: list[tuple[int, str]], name: str) -> list[tuple[int, list[str]]]:
    """Each line's cells, without comments. A sheet loses its title, header and other columns."""
    texts = [unicodedata.normalize("NFC", _COMMENT.sub("", line)) for _, line in lines]
    delimiter = next(
        (
            sign
            for sign, first in _FIRST_CELLS.items()
            if 2 * sum(map(bool, map(first.match, texts))) >= len(texts)
        ),
        None,
    )
    if delimiter is None:
        return [(number, [text]) for (number, _), text in zip(lines, texts, strict=True)]
    rows = [
        (number, _cells(text, delimiter)) for (number, _), text in zip(lines, texts, strict=True)
    ]
    for place, (_, cells) in enumerate(rows[:_HEADER_WITHIN]):
        found = [[n for n, cell in enumerate(cells) if role.fullmatch(cell)] for role in _HEADINGS]
        if all(found):
            body = [(number, [*own, *[""] * len(cells)]) for number, own in rows[place + 1 :]]
            return [
                (number, [own[found[0][0]], own[found[1][0]]]) for number, own in body if any(own)
            ]
    rows = [(number, list(filter(None, cells))) for number, cells in rows if any(cells)]
    units = {unit for _, cells in rows for cell in cells[1:] for unit in cell.split()}
    while rows[1:] and not rows[0][1][1:] and units.isdisjoint(rows[0][1][0].split()[1:]):
        log.warning(f"{name}, line {rows[0][0]}: taking {rows.pop(0)[1][0]!r} for a title")
    return rows


def _cells(text: str, delimiter: str) -> list[str]:
    """A quote that is not closed is a character, as in X-SAMPA."""
    cells = re.findall(
        rf'(?:^|{delimiter}) *("(?:[^"]|"")*"(?= *(?:{delimiter}|$))|[^{delimiter}]*)', text
    )
    is_quoted = re.compile('".*"').fullmatch
    return [(cell[1:-1].replace('""', '"') if is_quoted(cell) else cell).strip() for cell in cells]


def _line(number: int, cells: list[str], name: str, encoding: str | None) -> _Line:
    """Without HTK's output symbol, or a remark in a column after the units."""
    spaced = next((place for place, cell in enumerate(cells) if place and " " in cell), None)
    cells = cells if spaced is None else cells[: spaced + 1]
    line = " ".join(cells)
    word, *fields = (cells[:1] + " ".join(cells[1:]).split()) if cells[1:] else line.split() or [""]
    columns = spaced - 1 if spaced else 0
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
