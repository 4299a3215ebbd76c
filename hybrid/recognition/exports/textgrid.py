"""Tiers as a Praat TextGrid."""

import itertools
from collections.abc import Sequence

from praatio.utilities import textgrid_io

from hybrid.decoding.results import Recognition, Word
from hybrid.recognition.exports.tiers import Tier


def render(tiers: list[Tier], result: Recognition) -> str:
    """Words that were not found have no length, so they are points in a tier of their own."""
    ends = (end for tier in tiers for _, end, _ in tier.intervals)
    end = float(max([result.end, *ends, *(word.end for word in result.words)]))
    has_speakers = len({tier.speaker for tier in tiers if tier.name != "gaps"}) > 1
    written = []

    def add_tier(kind: str, name: str, entries: Sequence[tuple[object, ...]]) -> None:
        written.append({"class": kind, "name": name, "xmin": 0, "xmax": end, "entries": entries})

    for tier in tiers:
        prefix = f"{tier.speaker or 'unnamed'} - " * (has_speakers and tier.name != "gaps")
        add_tier("IntervalTier", prefix + tier.name, tier.intervals)
        own = [word for word in result.words if word.speaker == tier.speaker]
        if tier.name == "phone confidence" and (points := _missing(own)):
            add_tier("TextTier", f"{prefix}not found", points)
    grid = {"xmin": 0, "xmax": end, "tiers": written}
    return textgrid_io.getTextgridAsStr(grid, "long_textgrid", includeBlankSpaces=True)


def _missing(words: list[Word]) -> list[tuple[float, str]]:
    missing = sorted((word for word in words if not word.found), key=lambda word: word.start)
    runs = itertools.groupby(missing, lambda word: word.start)
    return [(float(time), " ".join(word.word for word in run)) for time, run in runs]
