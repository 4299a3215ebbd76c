"""One transcript and its recording to words, gaps and re-timed cues."""

import itertools
from collections.abc import Callable, Sequence

import numpy as np

from hybrid.data.utterance import Mark, Utterance
from hybrid.decoding.alignment.placing import LEAST_WORD_FRAMES, Placing, Source, mean_confidence
from hybrid.decoding.alignment.script import Entry, script_of
from hybrid.decoding.confidence import Clock, phones_of
from hybrid.decoding.results import Cue, Gap, Recognition, Word
from hybrid.decoding.said import Said
from hybrid.decoding.task import Task
from hybrid.errors import HybridError, TooShort
from hybrid.progress import log, some_of

LEAST_FOUND_SHARE, LEAST_MEAN_CONFIDENCE = 0.5, 0.1


def align(task: Task, utterance: Utterance, text: str, hear: Callable[[], Source]) -> Recognition:
    """`hear` is called once the text is known to be usable."""
    marks = utterance.marks if text == utterance.text else ()
    script = script_of(task, [mark.text for mark in marks] or [text], utterance.label)
    if not script.entries:
        raise HybridError(f"{utterance.label} has an empty transcript; write its words")
    source = hear()
    placing = Placing(task, source, script)
    said = placing.within_marks(marks) if marks and not marks[0].rough else placing.freely(marks)
    words = _words(task, source.clock, script.entries, said, marks, utterance)
    times = source.clock.times(placing.other_sound(said, range(source.frames)).ravel())
    gaps = tuple(map(Gap, times[::2], times[1::2]))
    _check_match(task, utterance.label, [word for _, word in words], gaps, source.frames)
    cues = _cues(marks, words) if marks and marks[0].rough else ()
    return Recognition(tuple(word for _, word in words), source.clock.end, gaps=gaps, cues=cues)


def _words(
    task: Task,
    clock: Clock,
    entries: list[Entry],
    said: list[Said],
    marks: Sequence[Mark],
    utterance: Utterance,
) -> list[tuple[int, Word]]:
    """Each word with the number of its mark. A doubtful one that was not said is no word."""
    by_entry = {entry: list(own) for entry, own in itertools.groupby(said, lambda word: word.entry)}
    spoken_doubts = {(entries[place].part, entries[place].doubt) for place in by_entry}
    words = list[tuple[int, Word]]()
    last = utterance.start
    for place, entry in enumerate(entries):
        mark = marks[entry.part] if marks else None
        if entry.doubt and (entry.part, entry.doubt) not in spoken_doubts:
            continue
        phones = [one for part in by_entry.get(place, []) for one in phones_of(task, part, clock)]
        if mark and not mark.rough and (not words or words[-1][0] != entry.part):
            last = min(mark.start, clock.end)
        start, last = (phones[0].start, phones[-1].end) if phones else (last, last)
        sure = mean_confidence(by_entry.get(place, []))
        speaker = (mark and mark.speaker) or utterance.speaker or None
        word = Word(
            entry.written,
            start,
            last,
            sure,
            tuple(phones),
            bool(phones),
            speaker,
            utterance.channel,
        )
        words.append((entry.part, word))
    return words


def _check_match(
    task: Task, label: str, words: list[Word], gaps: Sequence[Gap], frames: int
) -> None:
    found = [word for word in words if word.found]
    is_scrap = not found and frames < LEAST_WORD_FRAMES * min(len(words), 3)
    if is_scrap or (task.settings.alignment.exact and len(found) < len(words)):
        raise TooShort(
            f"{label} is too short for the {len(words)} word(s) of its transcript; check that they "
            "belong together"
        )
    mean = sum(word.confidence for word in found) / max(len(found), 1)
    explained, unexplained = (sum(one.end - one.start for one in own) for own in (found, gaps))
    is_mostly_lost = len(found) < LEAST_FOUND_SHARE * len(words) and unexplained >= explained / 2
    if is_mostly_lost or (mean < LEAST_MEAN_CONFIDENCE and len(words) > 2):
        log.warning(
            f"{label}: the text and the audio do not match: {len(found)} of {len(words)} words "
            f"were found, with a mean confidence of {mean:.2f}; check that they belong together"
        )
    elif missing := [word.word for word in words if not word.found]:
        log.warning(f"{label}: {len(missing)} word(s) were not found: {some_of(missing)}")


def _cues(marks: Sequence[Mark], words: list[tuple[int, Word]]) -> tuple[Cue, ...]:
    """A cue with no word that was found moves as far as the one before it did."""
    found = itertools.groupby((pair for pair in words if pair[1].found), lambda pair: pair[0])
    spans = {
        part: (own[0].start, own[-1].end)
        for part, pairs in found
        if (own := [word for _, word in pairs])
    }
    starts = [spans[part][0] for part in sorted(spans)]
    cues = list[Cue]()
    shift = next((spans[part][0] - marks[part].start for part in spans), 0.0)
    for part, mark in enumerate(marks):
        if part in spans:
            start, end = spans[part]
            shift = spans[part][0] - mark.start
            del starts[0]
        else:
            earliest, latest = cues[-1].end if cues else 0.0, starts[0] if starts else np.inf
            start, end = np.clip(
                [mark.start + shift, mark.end + shift], earliest, max(earliest, latest)
            ).tolist()
        cues.append(Cue(mark.text, start, end, mark.speaker or None))
    return tuple(cues)
