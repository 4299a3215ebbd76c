"""Which state each frame of an utterance is in. It outlives the graph and the tying."""

import itertools
from typing import NamedTuple, Self

import numpy as np

from hybrid.arrays import run_starts
from hybrid.graph.compiled import Compiled
from hybrid.graph.units import FIRST, LAST, OUTSIDE, Units
from hybrid.language.g2p import Pronunciation

PAUSE = -1  # as a place in a word


class Phones(NamedTuple):
    """The P units that an alignment passes through, pauses included."""

    units: np.ndarray  # [P]
    contexts: np.ndarray  # [P, 3]
    bounds: np.ndarray  # [P + 1] in frames


class Alignment(NamedTuple):
    """Each field has an entry for each run of frames in one state."""

    states: np.ndarray  # among all units' states
    frames: np.ndarray
    phones: np.ndarray  # counts the units from 0
    places: np.ndarray  # of the unit in its word: a sum of FIRST and LAST, or PAUSE
    words: np.ndarray  # how many words lie wholly before it

    @classmethod
    def of_path(cls, compiled: Compiled, path: np.ndarray, stride: int, frames: int) -> Self:
        """From a path [T'] through a transcript's graph, with `stride` frames for each row."""
        unit_starts, starts = compiled.unit_starts(path), run_starts(path)
        states = path[starts]
        chains = compiled.chain[path[starts]]
        place = compiled.unit_place[states]
        bounds = np.concatenate([stride * starts, [frames]])
        places = FIRST * (place == 0) + LAST * (place == compiled.last_place[states])
        fields = (
            compiled.unit_state[states],
            bounds[1:] - bounds[:-1],
            unit_starts.searchsorted(starts, "right") - 1,
            np.where(compiled.is_pause[chains], PAUSE, places),
            compiled.node[states],
        )
        return cls(*np.array(fields, np.int32))

    def sequence(self, units: Units) -> Phones:
        firsts = run_starts(self.phones)
        own = units.unit_of_state[self.states[firsts]]
        places = self.places[firsts]
        seen = np.concatenate([[OUTSIDE], np.where(places == PAUSE, OUTSIDE, own), [OUTSIDE]])
        contexts = np.column_stack([seen[:-2], seen[2:], places.clip(0)])
        bounds = np.append(0, self.frames.cumsum())[np.append(firsts, len(self.frames))]
        return Phones(own, contexts, bounds)

    def contexts(self, units: Units) -> np.ndarray:
        """[runs, 3]"""
        return self.sequence(units).contexts[self.phones]

    def columns(self, units: Units) -> np.ndarray:
        """For each run."""
        if not units.trees:
            return self.states.astype(np.int64)
        return units.columns(self.states, self.contexts(units))

    def labels(self, units: Units) -> np.ndarray:
        """[T] the column of each frame."""
        return np.repeat(self.columns(units), self.frames)

    def word_spans(self) -> np.ndarray:
        """[words, 2] each word's first frame, and the one after its last."""
        stops = self.frames.cumsum()
        spoken = np.flatnonzero(self.places != PAUSE)
        firsts = run_starts(self.words[spoken])
        lasts = np.append(firsts[1:], len(spoken)) - 1
        return np.column_stack([(stops - self.frames)[spoken[firsts]], stops[spoken[lasts]]])

    def pronunciations(self, units: Units) -> list[Pronunciation]:
        """How each word is said."""
        firsts = run_starts(self.phones)
        spoken = firsts[self.places[firsts] != PAUSE]
        names = [units.names[unit] for unit in units.unit_of_state[self.states[spoken]]]
        stops = np.flatnonzero(self.places[spoken] & LAST) + 1
        return [tuple(names[start:stop]) for start, stop in itertools.pairwise([0, *stops])]

    def in_rows(self, stride: int) -> Self:
        """With one frame for each row of scores. A unit keeps at least one, so none is lost."""
        if stride == 1:
            return self
        edges = (np.append(0, self.frames.cumsum()) + stride // 2) // stride
        rows = np.diff(edges).astype(np.int32)
        firsts = run_starts(self.phones)
        rows[firsts] = rows[firsts].clip(1)
        return type(self)(*(field[rows > 0] for field in self._replace(frames=rows)))

    def recut(self, old: Units, new: Units, stride: int) -> Self:
        """The same units at the same times, in the states of the onset topology."""
        sequence = self.sequence(old)
        firsts = run_starts(self.phones)
        own = np.array([new.index[name] for name in old.names])[sequence.units]
        lengths = np.diff(sequence.bounds)[:, None]
        sizes = np.array(new.sizes)[own, None]
        steps = np.arange(max(new.sizes))
        frames = np.where(steps == sizes - 1, lengths, stride)
        frames = np.minimum(frames, lengths - steps * stride) * (steps < sizes)
        phones, places = np.nonzero(frames > 0)
        fields = (
            new.first_state[own[phones]] + places,
            frames[phones, places],
            phones,
            self.places[firsts[phones]],
            self.words[firsts[phones]],
        )
        return type(self)(*np.array(fields, np.int32))

    def move_counts(self, units: Units) -> np.ndarray:
        """How often each of the units' moves is taken."""
        places = units.place_of_state[self.states]
        same = np.diff(self.phones) == 0
        loops = units.move_between[self.states, places]
        inner = units.move_between[self.states[:-1][same], places[1:][same]]
        entries = units.entry_moves[self.states[np.append(True, ~same)]]
        exits = units.exit_moves[self.states[np.append(~same, True)]]
        size = units.first_move[-1]
        once = np.bincount(np.concatenate([inner, entries, exits]), minlength=size)
        return once + np.bincount(loops, self.frames - 1, size)

    def successor_counts(self, units: Units) -> np.ndarray:
        """Rows as `Successors` takes them."""
        columns = self.columns(units)
        onward = columns[:-1], columns[1:], np.diff(self.phones) != 0, np.ones_like(columns[1:])
        staying = columns, columns, np.zeros_like(columns), self.frames - 1
        return np.concatenate([np.column_stack(onward), np.column_stack(staying)])
