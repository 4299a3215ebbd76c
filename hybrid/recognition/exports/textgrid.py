"""An alignment as a Praat TextGrid, with tiers for each speaker."""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

from praatio.utilities import textgrid_io

from hybrid.decoding.results import Recognition, Word


class _Interval(NamedTuple):
    start: float
    end: float
    label: str
    confidence: float


def render(result: Recognition) -> str:
    """Words that were not found have no length, so they are points in a tier of their own."""
    end = float(max([result.end, *(word.end for word in result.words)]))
    tiers = []

    def add_tier(kind: str, name: str, entries: Sequence[tuple[object, ...]]) -> None:
        tiers.append({"class": kind, "name": name, "xmin": 0, "xmax": end, "entries": entries})

    speakers = list(dict.fromkeys(word.speaker for word in result.words))
    for speaker in speakers:
        prefix = f"{speaker or 'unnamed'} - " if len(speakers) > 1 else ""
        own = [word for word in result.words if word.speaker == speaker]
        for name, rows in _interval_tiers(own).items():
            add_tier("IntervalTier", prefix + name, rows)
        if points := _missing(own):
            add_tier("TextTier", f"{prefix}not found", points)
    if result.gaps:
        gaps = [(float(gap.start), float(min(gap.end, end)), "gap") for gap in result.gaps]
        add_tier("IntervalTier", "gaps", gaps)
    grid = {"xmin": 0, "xmax": end, "tiers": tiers}
    return textgrid_io.getTextgridAsStr(grid, "long_textgrid", includeBlankSpaces=True)


def _interval_tiers(words: list[Word]) -> dict[str, list[tuple[float, float, str]]]:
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


def _missing(words: list[Word]) -> list[tuple[float, str]]:
    missing = sorted((word for word in words if not word.found), key=lambda word: word.start)
    runs = itertools.groupby(missing, lambda word: word.start)
    return [(float(time), " ".join(word.word for word in run)) for time, run in runs]
