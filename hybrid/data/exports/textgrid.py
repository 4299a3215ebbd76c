"""An alignment as a Praat TextGrid, with tiers for each speaker."""

import itertools
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

from praatio import textgrid

from hybrid.files import replacing

if TYPE_CHECKING:
    from hybrid.recognition.results import Recognition, Word


class _Interval(NamedTuple):
    start: float
    end: float
    label: str
    confidence: float


def write_textgrid(result: "Recognition", path: Path) -> None:
    """Words that were not found have no length, so they are points in a tier of their own."""
    end = float(max([result.end, *(word.end for word in result.words)]))
    grid = textgrid.Textgrid(0, end)
    speakers = list(dict.fromkeys(word.speaker for word in result.words))
    for speaker in speakers:
        prefix = f"{speaker or 'unnamed'} - " if len(speakers) > 1 else ""
        own = [word for word in result.words if word.speaker == speaker]
        for name, rows in _interval_tiers(own).items():
            grid.addTier(textgrid.IntervalTier(prefix + name, rows, 0, end))
        if points := _missing(own):
            grid.addTier(textgrid.PointTier(f"{prefix}not found", points, 0, end))
    if result.gaps:
        gaps = [(float(gap.start), float(min(gap.end, end)), "gap") for gap in result.gaps]
        grid.addTier(textgrid.IntervalTier("gaps", gaps, 0, end))
    with replacing(path) as partial:
        grid.save(str(partial), "long_textgrid", includeBlankSpaces=True)


def _interval_tiers(words: list["Word"]) -> dict[str, list[tuple[float, float, str]]]:
    phones = [phone for word in words for phone in word.phones]
    levels = {
        "word": _apart([_Interval(one.start, one.end, one.word, one.confidence) for one in words]),
        "phone": _apart(
            [_Interval(one.start, one.end, one.phone, one.confidence) for one in phones]
        ),
    }
    tiers = {}
    for level, rows in levels.items():
        tiers[f"{level}s"] = [(row.start, row.end, row.label) for row in rows]
    for level, rows in levels.items():
        tiers[f"{level} confidence"] = [
            (one.start, one.end, f"{one.confidence:.3f}") for one in rows
        ]
    return tiers


def _apart(rows: list[_Interval]) -> list[_Interval]:
    """A tier takes no overlap, which rounding or overlapping segments may bring."""
    kept: list[_Interval] = []
    for row in sorted(rows):
        start = max(row.start, kept[-1].end) if kept else row.start
        if start < row.end:
            kept.append(row._replace(start=float(start), end=float(row.end)))
    return kept


def _missing(words: list["Word"]) -> list[tuple[float, str]]:
    missing = sorted((word for word in words if not word.found), key=lambda word: word.start)
    runs = itertools.groupby(missing, lambda word: word.start)
    return [(float(time), " ".join(word.word for word in run)) for time, run in runs]
