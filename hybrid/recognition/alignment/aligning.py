"""One transcript and its recording to words, gaps and re-timed cues."""

import itertools
from collections.abc import Sequence

import numpy as np
import torch

from hybrid.data.utterance import Mark, Utterance
from hybrid.decoding.alignment.script import Entry, script_of
from hybrid.decoding.alignment.search import Said
from hybrid.decoding.results import Cue, Gap, Phone, Recognition, Word
from hybrid.errors import HybridError, TooShort
from hybrid.models.model import Model
from hybrid.progress import log, some_of
from hybrid.recognition.alignment.placing import LEAST_WORD_FRAMES, Placing, mean_confidence
from hybrid.recognition.recordings import is_too_narrow, warn_of_narrow_band
from hybrid.recognition.stored import StoredFeatures

LEAST_FOUND_SHARE, LEAST_MEAN_CONFIDENCE = 0.5, 0.1


@torch.no_grad()
def align(model: Model, utterance: Utterance, text: str) -> Recognition:
    marks = utterance.marks if text == utterance.text else ()
    script = script_of(model, [mark.text for mark in marks] or [text], utterance.label)
    if not script.entries:
        raise HybridError(f"{utterance.label} has an empty transcript; write its words")
    front_ends = [part.front_end for part in (model, model.aligner) if part]
    stored = StoredFeatures(front_ends, utterance)
    if stored.recording.silent:
        raise HybridError(f"{utterance.label} is digital silence; check the recording")
    warn_of_narrow_band(model, [utterance.label] * is_too_narrow(model, stored.recording))
    _make_up_for_lag(model, stored)
    placing = Placing(model, stored, script)
    said = placing.within_marks(marks) if marks and not marks[0].rough else placing.freely(marks)
    words = _words(model, stored, script.entries, said, marks, utterance)
    times = stored.recording.clock(1).times(placing.other_sound(said, range(stored.frames)).ravel())
    gaps = tuple(map(Gap, times[::2], times[1::2]))
    _check_match(model, utterance.label, [word for _, word in words], gaps, stored)
    cues = _cues(marks, words) if marks and marks[0].rough else ()
    return Recognition(tuple(word for _, word in words), stored.recording.end, gaps=gaps, cues=cues)


def _make_up_for_lag(model: Model, stored: StoredFeatures) -> None:
    """Count the frames as that much earlier."""
    if model.aligner and "lag" in model.aligner.tables:
        recording = stored.recording
        first = recording.first_frame - float(model.aligner.tables["lag"]) * recording.hop
        stored.recording = recording._replace(first_frame=first)


def _words(
    model: Model,
    stored: StoredFeatures,
    entries: list[Entry],
    said: list[Said],
    marks: Sequence[Mark],
    utterance: Utterance,
) -> list[tuple[int, Word]]:
    """Each word with the number of its mark. A doubtful one that was not said is no word."""
    by_entry = {entry: list(own) for entry, own in itertools.groupby(said, lambda word: word.entry)}
    spoken_doubts = {(entries[place].part, entries[place].doubt) for place in by_entry}
    clock = stored.recording.clock(1)
    is_whole = model.settings.units.kind == "words"
    words = list[tuple[int, Word]]()
    last = utterance.start
    for place, entry in enumerate(entries):
        mark = marks[entry.part] if marks else None
        if entry.doubt and (entry.part, entry.doubt) not in spoken_doubts:
            continue
        phones: list[Phone] = []
        for part in by_entry.get(place, []):
            times = clock.times(part.bounds)
            sure = np.exp(part.log_confidences).tolist()
            names = [model.spelling(part.chain.word or "")] if is_whole else part.chain.units
            phones += map(Phone, names, times, times[1:], sure)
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
    model: Model, label: str, words: list[Word], gaps: Sequence[Gap], stored: StoredFeatures
) -> None:
    found = [word for word in words if word.found]
    is_scrap = not found and stored.frames < LEAST_WORD_FRAMES * min(len(words), 3)
    if is_scrap or (model.settings.alignment.exact and len(found) < len(words)):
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
