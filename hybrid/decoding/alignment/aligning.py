"""One transcript and its recording to words, gaps and re-timed cues."""

import itertools
from collections.abc import Callable, Sequence

from hybrid.data.utterance import Mark, Utterance
from hybrid.decoding.alignment.cues import cues_of
from hybrid.decoding.alignment.matching import MOST_FRAMES, lenient
from hybrid.decoding.alignment.placing import LEAST_WORD_FRAMES, Placing, Source, mean_confidence
from hybrid.decoding.alignment.script import Entry, script_of
from hybrid.decoding.confidence import Clock, phones_of
from hybrid.decoding.results import Gap, Recognition, Word
from hybrid.decoding.said import Said
from hybrid.decoding.task import Task
from hybrid.errors import HybridError, TooShort
from hybrid.progress import log, some_of

LEAST_FOUND_SHARE = 0.5
LEAST_MEAN_CONFIDENCE = 0.1
SURE_CONFIDENCE = 0.3


def align(
    task: Task, utterance: Utterance, text: str, hear: Callable[[], Source], cues: str | None = None
) -> Recognition:
    """`hear` is called once the text is known to be usable."""
    if cues not in (None, "lines"):
        raise HybridError(f"cues must be 'lines', or None; got {cues!r}")
    marks = utterance.marks if text == utterance.text else ()
    has_hints = bool(marks)
    if cues and not marks:
        marks = tuple(Mark(0, 0, line, rough=True) for line in text.split("\n") if line.strip())
    script = script_of(task, [mark.text for mark in marks] or [text], utterance.label)
    if not script.entries:
        raise HybridError(f"{utterance.label} has an empty transcript; write its words")
    source = hear()
    is_timed = marks and not marks[0].rough
    placing = Placing(task, source, script)
    belongs = placing.belongs(marks if is_timed else ()) if script.is_foreign else None
    is_bounded = is_timed or source.frames <= MOST_FRAMES
    if belongs and is_bounded:
        placing = Placing(lenient(task), source, script)
    elif belongs:
        log.warning(
            f"{utterance.label}: the model does not know this language, and would lose its place "
            "in so long a recording, so only clear words are placed; give the times of the "
            "sentences, or train on the recordings with `hybrid train --align`"
        )
    said = placing.within_marks(marks) if is_timed else placing.freely(marks if has_hints else ())
    words = _words(task, source.clock, script.entries, said, marks, utterance)
    times = source.clock.times(placing.other_sound(said, range(source.frames)).ravel())
    gaps = tuple(map(Gap, times[::2], times[1::2]))
    _check_match(task, utterance.label, [word for _, word in words], gaps, source.frames, belongs)
    timed = cues_of(marks, words) if marks and (cues or not is_timed) else ()
    return Recognition(tuple(word for _, word in words), source.clock.end, gaps=gaps, cues=timed)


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
    task: Task,
    label: str,
    words: list[Word],
    gaps: Sequence[Gap],
    frames: int,
    belongs: bool | None,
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
    fits_badly = is_mostly_lost or (mean < LEAST_MEAN_CONFIDENCE and len(words) > 2)
    is_doubtful = len(found) < len(words) or mean < SURE_CONFIDENCE
    if fits_badly if belongs is None else is_doubtful and not belongs:
        log.warning(
            f"{label}: the text and the audio do not match: {len(found)} of {len(words)} words "
            f"were found, with a mean confidence of {mean:.2f}; check that they belong together"
        )
    elif missing := [word.word for word in words if not word.found]:
        log.warning(f"{label}: {len(missing)} word(s) were not found: {some_of(missing)}")
