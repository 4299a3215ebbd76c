"""A result as tiers of intervals, for Praat and ELAN."""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

from hybrid.decoding.results import Recognition, Word
from hybrid.recognition.exports.subtitles import phrases

UTTERANCE_PAUSE = 0.35  # seconds
LONGEST_UTTERANCE = 12.0  # seconds; a longer one is tiring to correct
MARGIN = 0.15  # seconds of pause that an utterance takes on each side
Interval = tuple[float, float, str]


class Tier(NamedTuple):
    name: str
    speaker: str | None
    intervals: list[Interval]


class _Row(NamedTuple):
    start: float
    end: float
    label: str
    confidence: float


def of_alignment(result: Recognition) -> list[Tier]:
    """Each speaker's words and phones with their confidences, and the gaps."""
    tiers = []
    for speaker in dict.fromkeys(word.speaker for word in result.words):
        own = [word for word in result.words if word.speaker == speaker]
        phones = [phone for word in own for phone in word.phones]
        levels = {
            "word": _apart([_Row(one.start, one.end, one.word, one.confidence) for one in own]),
            "phone": _apart(
                [_Row(one.start, one.end, one.phone, one.confidence) for one in phones]
            ),
        }
        tiers += [Tier(f"{name}s", speaker, _labels(rows)) for name, rows in levels.items()]
        tiers += [Tier(f"{name} confidence", speaker, _sure(rows)) for name, rows in levels.items()]
    gaps = [(float(gap.start), float(gap.end), "gap") for gap in result.gaps]
    return tiers + [Tier("gaps", None, gaps)] * bool(gaps)


def of_first_pass(result: Recognition) -> list[Tier]:
    """Utterances between pauses, for a person to correct. Each channel has its own tiers."""
    tiers = []
    for channel in dict.fromkeys(word.channel for word in result.words) or [None]:
        own = [word for word in result.words if word.channel == channel]
        runs = [part for run in phrases(own, UTTERANCE_PAUSE) for part in _short_enough(run)]
        between = [(one[-1].end + other[0].start) / 2 for one, other in itertools.pairwise(runs)]
        limits = itertools.pairwise([0.0, *between, result.end])
        rows = _apart([_utterance(run, *own) for run, own in zip(runs, limits, strict=False)])
        speaker = None if channel is None else f"channel {channel}"
        tiers += [Tier("text", speaker, _labels(rows)), Tier("confidence", speaker, _sure(rows))]
    return tiers


def _short_enough(words: list[Word]) -> Iterator[list[Word]]:
    if len(words) < 2 or words[-1].end - words[0].start <= LONGEST_UTTERANCE:
        yield words
        return
    middle = range(max(len(words) // 4, 1), 3 * len(words) // 4 + 1)
    cut = max(middle, key=lambda place: words[place].start - words[place - 1].end)
    yield from _short_enough(words[:cut])
    yield from _short_enough(words[cut:])


def _utterance(words: list[Word], earliest: float, latest: float) -> _Row:
    whole = Recognition(tuple(words), latest)
    start, end = max(words[0].start - MARGIN, earliest), min(words[-1].end + MARGIN, latest)
    return _Row(start, end, whole.text, whole.confidence)


def _labels(rows: list[_Row]) -> list[Interval]:
    return [(row.start, row.end, row.label) for row in rows]


def _sure(rows: list[_Row]) -> list[Interval]:
    return [(row.start, row.end, f"{row.confidence:.3f}") for row in rows]


def _apart(rows: list[_Row]) -> list[_Row]:
    """A tier takes no overlap, which rounding or overlapping segments may bring."""
    kept: list[_Row] = []
    for row in sorted(rows):
        start = max(row.start, kept[-1].end) if kept else row.start
        if start < row.end:
            kept.append(row._replace(start=float(start), end=float(row.end)))
    return kept
