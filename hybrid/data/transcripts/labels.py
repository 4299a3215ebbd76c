"""Text files that may be prose, or labels with times: HTK's, Festival's, TIMIT's and Audacity's."""

import itertools
import re
from pathlib import Path
from typing import NamedTuple

from hybrid.data.audio import Header, header_of
from hybrid.data.transcripts.marks import Transcript, from_marks, is_pause, with_phones
from hybrid.data.utterance import Mark
from hybrid.errors import HybridError
from hybrid.files import numbered_lines
from hybrid.language.text import without_htk_escapes

HTK_SECONDS = 1e-7
_NUMBER = r"(?:[0-9]{1,15}(?:[.,][0-9]*)?|\.[0-9]+)(?:[eE][-+]?[0-9]{1,2})?"
_TWO_TIMES = re.compile(rf"({_NUMBER})\s+({_NUMBER})(?:\s+(.*))?")
_ONE_TIME = re.compile(r"(0|[0-9]{5,15})\s+(\S.*)")
_SCORE = re.compile(r"-?[0-9]+\.[0-9]*([eE][-+]?[0-9]+)?|-[0-9]+|-?[0-9]+[eE][-+]?[0-9]+")
_FIELD = re.compile(r"\"(?:\\.|[^\"\\])*\"(?!\S)|'(?:\\.|[^'\\\s])+'(?!\S)|\S+")
_IN_CONTEXT = re.compile(r"(?:[^-+\s]*-)?([^-+\s]+)(?:\+\S*)?")
# Whole numbers below this are no counts of samples or of HTK's steps.
LEAST_COUNT, LEAST_HTK_COUNT = 1000, 10_000


class _Row(NamedTuple):
    start: float | None
    end: float | None
    rest: str


def read_labels(path: Path, encoding: str | None, audio: Path | None) -> Transcript:
    lines = [line for _, line in numbered_lines(path, encoding)]
    if path.suffix.lower() != ".txt":
        return parse_labels(lines, str(path), encoding, audio)
    lines = [line for line in lines if not line.startswith("\\\t")]  # Audacity's frequencies
    rows = list(map(_row, lines))
    if not (rows and all(row.end is not None for row in rows) and _are_times(lines, rows, audio)):
        return Transcript("\n".join(lines))
    return _timed([row for row in rows if row.rest], _unit(rows, audio, in_htk=False))


def parse_labels(
    lines: list[str], origin: str, encoding: str | None, audio: Path | None, is_htk: bool = False
) -> Transcript:
    """A label file's stripped lines. Unless it `is_htk` for sure, it may also be prose."""
    if (festival := _festival(lines)) is not None:
        return festival
    lines = lines[: lines.index("///")] if "///" in lines else lines  # alternatives follow
    rows = list(map(_row, lines))
    timed = [row for row in rows if row.end is not None]
    is_regular = len(timed) == len(rows) and (
        len(rows) > 1 or re.match(r"\S*[.,]", lines[0] if lines else "")
    )
    is_large = any((row.end or row.start or 0) >= LEAST_HTK_COUNT for row in rows)
    in_order = all(
        row.start is not None and row.end is not None and row.start <= row.end for row in timed
    )
    has_times = (
        (in_order and timed and (is_htk or is_regular or is_large))
        or (is_large and len(rows) > 1 and all(row.start is not None for row in rows))
        or (timed and len(timed) == len(rows) and _are_times(lines, rows, audio))
    )
    if is_large and timed and not in_order and len(timed) == len(rows) > 1:
        raise HybridError(f"{origin}: a label ends before it starts; mend its times")
    if not has_times:
        rows = [_Row(None, None, line) for line in lines]
    levels = [_labels(row.rest, origin, encoding) for row in rows]
    has_scores = any(_SCORE.fullmatch(field) for row in rows for field in row.rest.split()[1:])
    if not (has_times or is_htk) and (len(rows) < 2 or any(len(own) != 1 for own in levels)):
        return Transcript("\n".join(lines))
    unit = _unit(rows, audio, in_htk=True) if has_times else None
    depth = max(map(len, levels), default=0)
    single = sum(len(own) == 1 for own in levels)
    # Further labels name the phone and the word that begin there; or they are a phrase's words.
    has_levels = 1 < depth <= 3 and (has_scores or (has_times and 2 * single >= len(rows)))
    if not has_levels:
        return _timed(
            _without_contexts(
                [row._replace(rest=" ".join(own)) for row, own in zip(rows, levels, strict=True)]
            ),
            unit,
        )
    phones = _without_contexts(_level(rows, levels, depth - 2))
    found = _timed(_level(rows, levels, depth - 1), unit)
    below = _timed(phones, unit).marks
    words = with_phones(found.marks, below)
    trimmed = (word._replace(end=word.phones[-1].end) if word.phones else word for word in words)
    return Transcript(found.text, tuple(trimmed))


def _row(line: str) -> _Row:
    if match := _TWO_TIMES.fullmatch(line):
        start, end = (float(text.replace(",", ".")) for text in (match[1], match[2]))
        return _Row(start, end, match[3] or "")
    if match := _ONE_TIME.fullmatch(line):
        return _Row(float(match[1]), None, match[2])
    return _Row(None, None, line)


def _are_times(lines: list[str], rows: list[_Row], audio: Path | None) -> bool:
    """Prose may begin with two numbers too, so there must be more to it than that."""
    spans = [(row.start or 0.0, row.end or 0.0) for row in rows]
    if any(start > end for start, end in spans) or not any(
        re.search(r"[^\W\d]", row.rest) for row in rows
    ):
        return False
    if all(re.match(r"\S+\t\S+(\t|$)|\d+[.,]\d\d+\s+\d+[.,]\d\d+", line) for line in lines):
        return True
    if len(rows) > 1:
        joined = all(one[1] == other[0] for one, other in itertools.pairwise(spans))
        return joined or (spans == sorted(spans) and spans[-1][1] >= LEAST_HTK_COUNT)
    start, end = spans[0]
    header = _header(audio)
    fills = header is not None and abs(end / header.rate / header.seconds - 1) < 0.05
    return end >= LEAST_COUNT and (start == 0 or fills)


def _header(audio: Path | None) -> Header | None:
    return header_of(audio) if audio else None


def _unit(rows: list[_Row], audio: Path | None, in_htk: bool) -> float | None:
    """The seconds in one step of the times: the unit with which they best fill the recording."""
    times = [time for row in rows for time in row[:2] if time is not None]
    last = max(times, default=0.0)
    header = _header(audio)
    if last < LEAST_HTK_COUNT * 10 and any(time % 1 for time in times):
        return 1.0
    if header is None:
        return HTK_SECONDS if in_htk and last >= LEAST_HTK_COUNT else None
    units = 1.0, 0.01, 0.001, 1 / header.rate, HTK_SECONDS
    unit = next((unit for unit in units if last * unit <= 1.05 * header.seconds + 0.05), None)
    return unit if unit and last * unit >= 0.2 * header.seconds else None


def _labels(rest: str, origin: str, encoding: str | None) -> list[str]:
    fields = _FIELD.findall(rest)
    fields = fields[:1] + [field for field in fields[1:] if not _SCORE.fullmatch(field)]
    bare = (field[1:-1] if re.fullmatch(r"([\"']).*\1", field) else field for field in fields)
    return [
        without_htk_escapes(field, origin, encoding) if "\\" in field else field for field in bare
    ]


def _level(rows: list[_Row], levels: list[list[str]], place: int) -> list[_Row]:
    """The labels of one level, each lasting until the next begins."""
    found: list[_Row] = []
    for row, own in zip(rows, levels, strict=True):
        if len(own) > place:
            found.append(row._replace(rest=own[place]))
        elif found:
            found[-1] = found[-1]._replace(end=row.end)
    return found


def _without_contexts(rows: list[_Row]) -> list[_Row]:
    """Triphones such as w-ah+n, and full-context labels, as their middle phones."""
    if not any(re.search(r"-[^-+\s]+\+", row.rest) for row in rows):
        return rows
    matches = (_IN_CONTEXT.fullmatch(row.rest) for row in rows)
    return [
        row._replace(rest=match[1]) if match else row
        for row, match in zip(rows, matches, strict=True)
    ]


def _timed(rows: list[_Row], unit: float | None) -> Transcript:
    starts = [row.start for row in rows]
    ends = [
        later if row.end is None else row.end
        for row, later in zip(rows, [*starts[1:], None], strict=False)
    ]
    marks = [
        Mark(start * unit, end * unit, row.rest)
        for row, start, end in zip(rows, starts, ends, strict=True)
        if unit is not None and start is not None and end is not None
    ]
    if len(marks) == len(rows):
        return from_marks(marks)
    return Transcript(" ".join(row.rest for row in rows if not is_pause(row.rest)))


def _festival(lines: list[str]) -> Transcript | None:
    """After a line with "#", each has the time at which a label ends, a colour and the label."""
    body = lines[lines.index("#") + 1 :] if "#" in lines[:20] else []
    matches = [re.fullmatch(rf"({_NUMBER})\s+-?[0-9]+(?:\s+([^;]*).*)?", line) for line in body]
    if not body or not all(matches):
        return None
    ends = [float(match[1].replace(",", ".")) for match in matches if match]
    labels = [(match[2] or "").strip() for match in matches if match]
    return from_marks(map(Mark, [0.0, *ends], ends, labels))
