"""A file of subtitles with new times, and every other character as it was."""

import re
from collections.abc import Sequence

import numpy as np

from hybrid.data.transcripts.subtitles import TIME, TIMING, seconds_of
from hybrid.data.utterance import Mark
from hybrid.decoding.results import Cue
from hybrid.recognition.exports.subtitles import clock

Span = tuple[float, float]
LEAST_SECONDS = 0.01
_KARAOKE = re.compile(rf"(?<=<){TIME}(?=>)")


def retimed(source: str, marks: Sequence[Mark], cues: Sequence[Cue]) -> str:
    """There is a cue for each mark. A subtitle that has no mark moves as its neighbours do."""
    spans: dict[int, Span] = {}
    for mark, cue in zip(marks, cues, strict=True):
        start, end = spans.get(mark.cue, (cue.start, cue.end))
        spans[mark.cue] = min(start, cue.start), max(end, cue.end)
    timings = list(TIMING.finditer(source))
    olds = [(seconds_of(found[2]), seconds_of(found[4])) for found in timings]
    known = np.array(sorted((olds[n][side], spans[n][side]) for n in spans for side in (0, 1)))
    stops = [*(found.start() for found in timings[1:]), len(source)]
    parts = [source[: timings[0].start()]]
    for number, (found, old, stop) in enumerate(zip(timings, olds, stops, strict=True)):
        shifts = np.interp(old, known[:, 0], known[:, 1] - known[:, 0])
        start, end = spans.get(number) or (old + shifts).clip(0)
        new = start, max(end, start + LEAST_SECONDS)
        parts += [found[1], clock(new[0], found[2]), found[3], clock(new[1], found[4])]
        parts.append(_with_karaoke(source[found.end() : stop], old, new))
    return "".join(parts)


def _with_karaoke(body: str, old: Span, new: Span) -> str:
    """The times of single words must stay inside their cue."""

    def moved(time: re.Match[str]) -> str:
        return clock(float(np.interp(seconds_of(time[0]), old, new)), time[0])

    return _KARAOKE.sub(moved, body)
