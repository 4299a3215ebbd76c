"""One transcript and its recording to words, gaps and re-timed cues."""

import itertools
from collections.abc import Sequence

import numpy as np
import torch

from hybrid.arrays import run_starts
from hybrid.data.utterance import Mark, Utterance
from hybrid.errors import HybridError
from hybrid.features.frontend import REACH_FRAMES
from hybrid.models.model import Model
from hybrid.progress import log, some_of
from hybrid.recognition.alignment import edges, search
from hybrid.recognition.alignment.script import Entry, Script, script_of
from hybrid.recognition.alignment.search import Found, Said, Scorer
from hybrid.recognition.recordings import TooShort
from hybrid.recognition.results import Cue, Gap, Phone, Recognition, Word
from hybrid.recognition.tape import Tape, short_or_stream
from hybrid.recognition.transcribing import is_too_narrow, warn_of_narrow_band

# Sound is what lies this far above the recording's floor, and no further than this under its words.
ABOVE_FLOOR_DB, UNDER_WORDS_DB = 12.0, 22.0
AUDIBLE_DB, FLOOR_SHARE = 35.0, 0.003
LEAST_GAP_FRAMES, JOINED_GAP_FRAMES, WORD_TAIL_FRAMES = 15, 80, 6
LEAST_IGNORED_FRAMES = 100  # of other sound, before it is worth normalising without it
LEAST_FOUND_SHARE, LEAST_MEAN_CONFIDENCE = 0.5, 0.1
LEAST_WORD_FRAMES, MOST_WORD_FRAMES, MOST_MISHEARD = 10, 110, 2
LOUDER_DB = 20.0
HINT_FRAMES = 200  # how far a cue may lie from where its times and its neighbours put it


@torch.no_grad()
def align(model: Model, utterance: Utterance, text: str) -> Recognition:
    marks = utterance.marks if text == utterance.text else ()
    script = script_of(model, [mark.text for mark in marks] or [text], utterance.label)
    if not script.entries:
        raise HybridError(f"{utterance.label} has an empty transcript; write its words")
    front_ends = [part.front_end for part in (model, model.aligner) if part]
    tape = Tape(front_ends, utterance, short_or_stream(utterance))
    if tape.recording.silent:
        raise HybridError(f"{utterance.label} is digital silence; check the recording")
    warn_of_narrow_band(model, [utterance.label] * is_too_narrow(model, tape.recording))
    job = _Job(model, tape, script)
    said = job.within_marks(marks) if marks and not marks[0].rough else job.freely(marks)
    words = _words(model, tape, script.entries, said, marks, utterance)
    times = tape.clock(1).times(job.other_sound(said, range(tape.frames)).ravel())
    gaps = tuple(map(Gap, times[::2], times[1::2]))
    _check_match(model, utterance.label, [word for _, word in words], gaps, tape)
    cues = _cues(marks, words) if marks and marks[0].rough else ()
    return Recognition(tuple(word for _, word in words), tape.recording.end, gaps=gaps, cues=cues)


class _Job:
    def __init__(self, model: Model, tape: Tape, script: Script) -> None:
        self.model, self.tape, self.script, self.stride = model, tape, script, model.emission.stride
        self.rows = range(model.emission.rows(tape.frames))
        self.in_gap = np.zeros(len(self.rows) * self.stride, bool)  # as the search found them
        # The front end raises a quiet speaker's turn, but not one word between two loud ones. So
        # a model that has not learned to ignore the level hears a long recording louder too.
        is_long = model.front_end.is_mel and tape.frames > REACH_FRAMES
        self.needs_louder = is_long and not model.settings.augment.gain_db
        starts = range(0, tape.frames, search.WINDOW_FRAMES)
        levels = [
            tape.decibels(model.front_end, one, min(one + starts.step, tape.frames))
            for one in starts
        ]
        known = [level for level in levels if level is not None]
        self.decibels = np.concatenate(known) if known else None
        self.floor = (
            0.0
            if self.decibels is None
            else float(np.quantile(_smoothed(self.decibels), FLOOR_SHARE))
        )

    def freely(self, cues: Sequence[Mark]) -> list[Said]:
        said = self._find(range(len(self.script.entries)), self.rows)
        return self._sharpened(self._by_hints(said, cues), range(self.tape.frames))

    def within_marks(self, marks: Sequence[Mark]) -> list[Said]:
        said = []
        for mark, entries in zip(marks, self._entries_of(marks), strict=True):
            frames = self._frames_of(mark)
            rows = range(frames.start // self.stride, self.model.emission.rows(frames.stop))
            found = self._find(entries, rows) if entries and frames else []
            inside = [
                word._replace(bounds=word.bounds.clip(frames.start, frames.stop)) for word in found
            ]
            said += self._sharpened(inside, frames)
        return said

    def other_sound(
        self, said: Sequence[Said], frames: range, in_gap: np.ndarray | None = None
    ) -> np.ndarray:
        """[n, 2] the spans of frames that are neither words nor silence."""
        in_gap = (
            self.in_gap[frames.start : frames.stop] if in_gap is None else in_gap[: len(frames)]
        )
        spoken, near = np.zeros((2, len(frames)), bool)
        for word in said:
            first, stop = word.bounds[[0, -1]] - frames.start
            spoken[first:stop] = near[
                max(first - WORD_TAIL_FRAMES, 0) : stop + WORD_TAIL_FRAMES
            ] = True
        is_sound = in_gap & ~spoken
        if self.decibels is not None:
            levels = _smoothed(self.decibels[frames.start : frames.stop])
            usual = np.quantile(levels[spoken] if spoken.any() else levels, 0.8)
            is_audible = (levels > max(self.floor + ABOVE_FLOOR_DB, usual - AUDIBLE_DB)) & ~near
            is_sound |= is_audible & (levels > usual - UNDER_WORDS_DB)
            # A noise that counts anywhere counts for as long as it can be heard.
            firsts = run_starts(is_audible)
            counts = np.add.reduceat(is_sound & is_audible, firsts) >= LEAST_GAP_FRAMES
            is_sound |= counts.repeat(np.diff(firsts, append=len(frames)))
        spans: list[list[int]] = []
        starts = run_starts(is_sound)
        for first, stop in zip(starts, [*starts[1:], len(frames)], strict=True):
            if not is_sound[first]:
                continue
            if (
                spans
                and first - spans[-1][1] <= JOINED_GAP_FRAMES
                and not spoken[spans[-1][1] : first].any()
            ):
                spans[-1][1] = stop
            else:
                spans.append([first, stop])
        long_enough = [
            span for span in spans if np.count_nonzero(is_sound[slice(*span)]) >= LEAST_GAP_FRAMES
        ]
        return np.array(long_enough, np.int64).reshape(-1, 2) + frames.start

    def _find(self, entries: range, rows: range, keep: bool = True) -> list[Said]:
        def score(start: int, stop: int, ignored: np.ndarray | None) -> torch.Tensor:
            scores = self.tape.scores(self.model, start, stop, ignored)
            if self.needs_louder:
                scores.clamp_(min=self.tape.scores(self.model, start, stop, ignored, LOUDER_DB))
            return scores

        found = search.find(self.model, self.script, entries, rows, score, self._ignored)
        if keep:
            self.in_gap[rows.start * self.stride : rows.stop * self.stride] = (
                found.other_sound.repeat(self.stride)
            )
        return self._with_misheard(found.said, entries, rows, score) if keep else found.said

    def _with_misheard(
        self, said: list[Said], entries: range, rows: range, score: Scorer
    ) -> list[Said]:
        """A word or two that are missing where a like stretch of sound has no text were said there.

        They are misspelt, misheard or badly guessed, which their low confidence shows.
        """
        every, completed = self.script.entries, list[Said]()
        for before, after in itertools.pairwise([None, *said, None]) if said else ():
            between = range(
                before.entry + 1 if before else entries.start,
                after.entry if after else entries.stop,
            )
            start = before.bounds[-1] if before else rows.start * self.stride
            stop = after.bounds[0] if after else rows.stop * self.stride
            missing = [every[place] for place in between[: MOST_MISHEARD + 1]]
            sound = np.flatnonzero(self.in_gap[start:stop])
            is_sayable = all(
                one.readings and not (one.doubt or one.after_tag or one.before_tag)
                for one in missing
            )
            count = len(missing)
            is_like = LEAST_WORD_FRAMES * count <= len(sound) <= MOST_WORD_FRAMES * count
            if 0 < count <= min(MOST_MISHEARD, len(said)) and is_sayable and is_like:
                own = range(start // self.stride, stop // self.stride)
                placed = search.forced(self.model, self.script, between, own, score)
                self.in_gap[start:stop] &= not placed
                completed += placed
            completed += [after] if after else []
        return completed

    def _ignored(self, found: Found, row: int) -> np.ndarray:
        in_gap = found.other_sound.repeat(self.stride)
        frames = range(row * self.stride, min(row * self.stride + len(in_gap), self.tape.frames))
        spans = self.other_sound(found.said, frames, in_gap)
        matters = self.model.front_end.settings.normalize == "mean"
        return spans[matters & (np.diff(spans)[:, 0] >= LEAST_IGNORED_FRAMES)]

    def _sharpened(self, said: list[Said], frames: range) -> list[Said]:
        fine = self.model.aligner or self.model
        is_pushed = (
            bool(said) and len({word.entry for word in said}) <= said[-1].entry - said[0].entry
        )
        has_skips = is_pushed or (
            len(frames) == self.tape.frames
            and len({word.entry for word in said}) < len(self.script.entries)
        )
        if not said or fine.emission.stride > 1 or (fine is self.model and not has_skips):
            return said
        spans = self.other_sound(said, frames)
        return edges.sharpened(
            fine, self.tape, said, frames, spans[np.diff(spans)[:, 0] >= LEAST_IGNORED_FRAMES]
        )

    def _frames_of(self, mark: Mark) -> range:
        recording = self.tape.recording
        times = (np.array([mark.start, mark.end]) - recording.first_frame) / recording.hop
        return range(
            *np.clip(
                [np.ceil(times[0] - 1e-6), np.floor(times[1] + 1e-6)], 0, self.tape.frames
            ).astype(int)
        )

    def _entries_of(self, marks: Sequence[Mark]) -> list[range]:
        parts = [entry.part for entry in self.script.entries]
        return list(
            itertools.starmap(
                range, itertools.pairwise(np.searchsorted(parts, range(len(marks) + 1)).tolist())
            )
        )

    def _by_hints(self, said: list[Said], cues: Sequence[Mark]) -> list[Said]:
        """Try again near its own times each cue that was missed, or found far from them."""
        entries, hints = self._entries_of(cues), [self._frames_of(cue) for cue in cues]
        by_cue: list[list[Said]] = [[] for _ in cues]
        for word in said if cues else ():
            by_cue[self.script.entries[word.entry].part].append(word)
        shifts = {
            place: own[0].bounds[0] - hints[place].start for place, own in enumerate(by_cue) if own
        }
        for place, own in enumerate(by_cue):
            beside = [
                shifts[other]
                for other in range(place - 3, place + 4)
                if other != place and other in shifts
            ]
            shift = int(np.median(beside)) if beside else 0
            if not entries[place] or abs(shifts.get(place, np.inf) - shift) <= HINT_FRAMES:
                continue
            earlier = next((other[-1].bounds[-1] for other in by_cue[:place][::-1] if other), 0)
            later = next(
                (other[0].bounds[0] for other in by_cue[place + 1 :] if other), self.tape.frames
            )
            start = max(hints[place].start + shift - HINT_FRAMES // 2, earlier)
            stop = min(hints[place].stop + shift + HINT_FRAMES // 2, later)
            rows = range(-(-start // self.stride), stop // self.stride)
            tried = self._find(entries[place], rows, keep=False) if rows else []
            is_whole = len({word.entry for word in tried}) >= max(
                len({word.entry for word in own}), 1
            )
            if is_whole and _mean_confidence(tried) >= 0.7 * _mean_confidence(own):
                by_cue[place] = tried
        return [word for own in by_cue for word in own] if cues else said


def _smoothed(decibels: np.ndarray) -> np.ndarray:
    return np.convolve(np.pad(decibels, 2, "edge"), np.full(5, 0.2), "valid")


def _mean_confidence(said: Sequence[Said]) -> float:
    return (
        float(np.exp(np.concatenate([word.log_confidences for word in said]).mean()))
        if said
        else 0.0
    )


def _words(
    model: Model,
    tape: Tape,
    entries: list[Entry],
    said: list[Said],
    marks: Sequence[Mark],
    utterance: Utterance,
) -> list[tuple[int, Word]]:
    """Each word with the number of its mark. A doubtful one that was not said is no word."""
    by_entry = {entry: list(own) for entry, own in itertools.groupby(said, lambda word: word.entry)}
    spoken_doubts = {(entries[place].part, entries[place].doubt) for place in by_entry}
    clock, is_whole = tape.clock(1), model.settings.units.kind == "words"
    words, last = list[tuple[int, Word]](), utterance.start
    for place, entry in enumerate(entries):
        mark = marks[entry.part] if marks else None
        if entry.doubt and (entry.part, entry.doubt) not in spoken_doubts:
            continue
        phones: list[Phone] = []
        for word in by_entry.get(place, []):
            times, sure = clock.times(word.bounds), np.exp(word.log_confidences).tolist()
            names = [model.spelling(word.chain.word or "")] if is_whole else word.chain.units
            phones += map(Phone, names, times, times[1:], sure)
        if mark and not mark.rough and (not words or words[-1][0] != entry.part):
            last = min(mark.start, clock.end)
        start, last = (phones[0].start, phones[-1].end) if phones else (last, last)
        sure = _mean_confidence(by_entry.get(place, []))
        speaker = (mark and mark.speaker) or utterance.speaker or None
        words.append(
            (
                entry.part,
                Word(
                    entry.written,
                    start,
                    last,
                    sure,
                    tuple(phones),
                    bool(phones),
                    speaker,
                    utterance.channel,
                ),
            )
        )
    return words


def _check_match(
    model: Model, label: str, words: list[Word], gaps: Sequence[Gap], tape: Tape
) -> None:
    found = [word for word in words if word.found]
    is_scrap = not found and tape.frames < LEAST_WORD_FRAMES * min(len(words), 3)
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
    cues, shift = list[Cue](), next((spans[part][0] - marks[part].start for part in spans), 0.0)
    for part, mark in enumerate(marks):
        if part in spans:
            (start, end), shift = spans[part], spans[part][0] - mark.start
            del starts[0]
        else:
            earliest, latest = cues[-1].end if cues else 0.0, starts[0] if starts else np.inf
            start, end = np.clip(
                [mark.start + shift, mark.end + shift], earliest, max(earliest, latest)
            ).tolist()
        cues.append(Cue(mark.text, start, end, mark.speaker or None))
    return tuple(cues)
