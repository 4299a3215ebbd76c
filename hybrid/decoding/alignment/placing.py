"""Placing a script's words in a recording: freely, near the times of cues, or within marks."""

import itertools
import math
from collections.abc import Sequence

import numpy as np
from torch import Tensor

from hybrid.data.utterance import Mark
from hybrid.decoding.alignment import matching, search
from hybrid.decoding.alignment.script import Script
from hybrid.decoding.alignment.search import Found
from hybrid.decoding.alignment.sound import Levels
from hybrid.decoding.confidence import Clock
from hybrid.decoding.said import Said, with_true_edges
from hybrid.decoding.task import Task

LEAST_IGNORED_FRAMES = 100  # of other sound, before it is worth normalising without it
LEAST_WORD_FRAMES, MOST_WORD_FRAMES, MOST_MISHEARD = 10, 110, 2
HINT_FRAMES = 200  # how far a cue may lie from where its times and its neighbours put it
NEIGHBOUR_CUES = 3  # on each side


class Source:
    """The scores of one recording. Spans [n, 2] of frames that are `ignored` are other sound."""

    frames: int
    clock: Clock  # which counts frames
    decibels: np.ndarray  # [frames], or empty
    can_ignore = False  # whether the scores change if other sound is ignored

    def scores(self, start: int, stop: int, ignored: np.ndarray | None) -> Tensor:
        """[rows, E] from row `start` to row `stop`."""
        raise NotImplementedError

    def sharpened(
        self, said: list[Said], frames: range, ignored: np.ndarray, is_complete: bool
    ) -> list[Said]:
        """With finer edges, if it has a way. Unless they are complete, a skip has pushed some."""
        return said


class Placing:
    """The work on one recording. Entries are the script's."""

    def __init__(self, task: Task, source: Source, script: Script) -> None:
        self.task = task
        self.source = source
        self.script = script
        self.stride = task.stride
        self.rows = range(-(-source.frames // self.stride))
        self.in_gap = np.zeros(len(self.rows) * self.stride, bool)  # as the search found them
        self.levels = Levels(source.decibels)

    def freely(self, cues: Sequence[Mark]) -> list[Said]:
        said = self._find(range(len(self.script.entries)), self.rows)
        if cues:
            said = self._by_hints(said, cues)
        return self._sharpened(said, range(self.source.frames))

    def within_marks(self, marks: Sequence[Mark]) -> list[Said]:
        said = []
        for mark, entries in zip(marks, self._entries_of(marks), strict=True):
            frames = self._frames_of(mark)
            rows = range(frames.start // self.stride, -(-frames.stop // self.stride))
            found = self._find(entries, rows) if entries and frames else []
            inside = [
                word._replace(bounds=word.bounds.clip(frames.start, frames.stop)) for word in found
            ]
            said += self._sharpened(inside, frames)
        return said

    def belongs(self, marks: Sequence[Mark]) -> bool | None:
        """Whether a foreign text is the recording's, by its beginning."""
        spans = [(range(len(self.script.entries)), range(self.source.frames))]
        if len(marks) > 1 and len(self.script.entries) < 2 * len(marks):  # single words tell little
            spans = [
                (
                    spans[0][0],
                    range(self._frames_of(marks[0]).start, self._frames_of(marks[-1]).stop),
                )
            ]
        elif marks:
            spans = list(zip(self._entries_of(marks), map(self._frames_of, marks), strict=True))
        parts: list[tuple[range, Tensor, bool]] = []
        room = matching.MOST_FRAMES
        for entries, frames in spans:
            if frames and room > 0 and (len(frames) <= room or not parts):
                heard = frames[:room]
                scores = self.source.scores(
                    heard.start // self.stride, -(-heard.stop // self.stride), None
                )
                goes_on = len(heard) < len(frames)
                count = math.ceil(2 * len(entries) * len(heard) / len(frames))
                parts.append((entries[:count], scores, goes_on))
                room -= len(heard)
        return matching.belongs(self.task, self.script, parts)

    def other_sound(self, said: Sequence[Said], frames: range) -> np.ndarray:
        """[n, 2] the spans of frames that are neither words nor silence."""
        return self.levels.other_sound(said, frames, self.in_gap[frames.start : frames.stop])

    def _search(self, entries: range, rows: range) -> Found:
        return search.find(self.task, self.script, entries, rows, self.source.scores, self._ignored)

    def _find(self, entries: range, rows: range) -> list[Said]:
        found = self._search(entries, rows)
        frames = range(rows.start * self.stride, rows.stop * self.stride)
        self.in_gap[frames.start : frames.stop] = found.other_sound.repeat(self.stride)
        most_misheard = min(MOST_MISHEARD, len(found.said))
        said = list[Said]()
        for before, after in itertools.pairwise([None, *found.said, None]):
            first_entry = before.entry + 1 if before else entries.start
            missing = range(first_entry, after.entry if after else entries.stop)
            if 0 < len(missing) <= most_misheard:
                start = before.bounds[-1] if before else frames.start
                stop = after.bounds[0] if after else frames.stop
                said += self._misheard(missing, start, stop)
            if after:
                said.append(after)
        return said

    def _misheard(self, missing: range, start: int, stop: int) -> list[Said]:
        """A word or two that are missing where a like stretch of sound has no text were said there.

        They are misspelt, misheard or badly guessed, which their low confidence shows.
        """
        for entry in self.script.entries[missing.start : missing.stop]:
            if not entry.readings or entry.doubt or entry.after_tag or entry.before_tag:
                return []
        frames_for_each = self.in_gap[start:stop].sum() / len(missing)
        if not LEAST_WORD_FRAMES <= frames_for_each <= MOST_WORD_FRAMES:
            return []
        rows = range(start // self.stride, stop // self.stride)
        placed = search.forced(self.task, self.script, missing, rows, self.source.scores)
        if placed:
            self.in_gap[start:stop] = False
        return placed

    def _ignored(self, found: Found, row: int) -> np.ndarray:
        in_gap = found.other_sound.repeat(self.stride)
        frames = range(row * self.stride, min(row * self.stride + len(in_gap), self.source.frames))
        spans = _long(self.levels.other_sound(found.said, frames, in_gap))
        return spans if self.source.can_ignore else spans[:0]

    def _sharpened(self, said: list[Said], frames: range) -> list[Said]:
        if not said:
            return said
        is_whole = len(frames) == self.source.frames
        expected = len(self.script.entries) if is_whole else said[-1].entry - said[0].entry + 1
        ignored = _long(self.other_sound(said, frames))
        said = self.source.sharpened(said, frames, ignored, _count_entries(said) == expected)
        return with_true_edges(self.task, said, frames)

    def _frames_of(self, mark: Mark) -> range:
        clock = self.source.clock
        start, end = (np.array([mark.start, mark.end]) - clock.first) / clock.step
        bounds = np.clip([np.ceil(start - 1e-6), np.floor(end + 1e-6)], 0, self.source.frames)
        return range(*bounds.astype(int))

    def _entries_of(self, marks: Sequence[Mark]) -> list[range]:
        parts = [entry.part for entry in self.script.entries]
        bounds = np.searchsorted(parts, range(len(marks) + 1)).tolist()
        return [range(first, stop) for first, stop in itertools.pairwise(bounds)]

    def _by_hints(self, said: list[Said], cues: Sequence[Mark]) -> list[Said]:
        """Try again near its own times each cue that was missed, or found far from them."""
        entries = self._entries_of(cues)
        hints = [self._frames_of(cue) for cue in cues]
        by_cue: list[list[Said]] = [[] for _ in cues]
        for word in said:
            by_cue[self.script.entries[word.entry].part].append(word)
        shifts = {
            place: own[0].bounds[0] - hints[place].start for place, own in enumerate(by_cue) if own
        }
        for place, own in enumerate(by_cue):
            near = range(place - NEIGHBOUR_CUES, place + NEIGHBOUR_CUES + 1)
            beside = [shifts[other] for other in near if other != place and other in shifts]
            shift = int(np.median(beside)) if beside else 0
            if not entries[place] or abs(shifts.get(place, np.inf) - shift) <= HINT_FRAMES:
                continue
            ends_before = (other[-1].bounds[-1] for other in by_cue[:place][::-1] if other)
            starts_after = (other[0].bounds[0] for other in by_cue[place + 1 :] if other)
            start = max(hints[place].start + shift - HINT_FRAMES // 2, next(ends_before, 0))
            stop = hints[place].stop + shift + HINT_FRAMES // 2
            stop = min(stop, next(starts_after, self.source.frames))
            rows = range(-(-start // self.stride), stop // self.stride)
            tried = self._search(entries[place], rows).said if rows else []
            is_whole = _count_entries(tried) >= max(_count_entries(own), 1)
            if is_whole and mean_confidence(tried) >= 0.7 * mean_confidence(own):
                by_cue[place] = tried
        return [word for own in by_cue for word in own]


def mean_confidence(said: Sequence[Said]) -> float:
    if not said:
        return 0.0
    return float(np.exp(np.concatenate([word.log_confidences for word in said]).mean()))


def _count_entries(said: Sequence[Said]) -> int:
    return len({word.entry for word in said})


def _long(spans: np.ndarray) -> np.ndarray:
    return spans[np.diff(spans)[:, 0] >= LEAST_IGNORED_FRAMES]
