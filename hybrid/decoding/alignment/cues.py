"""New times for the parts of a transcript that are to be subtitles."""

import itertools
from collections.abc import Sequence

import numpy as np

from hybrid.data.utterance import Mark
from hybrid.decoding.results import Cue, Word

LEAST_SECONDS = 0.1
USUAL_SECONDS = 0.8  # for a cue with no speech, where its neighbours leave it no room


def cues_of(marks: Sequence[Mark], words: Sequence[tuple[int, Word]]) -> tuple[Cue, ...]:
    """`words` have their marks' numbers. A cue with none found moves as the last one did."""
    found = itertools.groupby((pair for pair in words if pair[1].found), lambda pair: pair[0])
    spans = {}
    for part, pairs in found:
        own = [word for _, word in pairs]
        spans[part] = own[0].start, own[-1].end
    starts = [spans[part][0] for part in sorted(spans)]
    cues = list[Cue]()
    shift = next((spans[part][0] - marks[part].start for part in spans), 0.0)
    earliest = 0.0
    for part, mark in enumerate(marks):
        if part in spans:
            start, end = spans[part]
            shift = start - mark.start
            earliest = end
            del starts[0]
        else:
            latest = max(earliest, starts[0]) if starts else np.inf
            start, end = np.clip([mark.start + shift, mark.end + shift], earliest, latest).tolist()
            if end - start < LEAST_SECONDS:
                start = max(earliest, min(start, latest - USUAL_SECONDS))
                end = start + USUAL_SECONDS
                end = min(end, latest) if latest - start >= LEAST_SECONDS else end
            earliest = min(end, latest)
        cues.append(Cue(mark.text, start, max(end, start + 0.01), mark.speaker or None))
    return tuple(cues)
