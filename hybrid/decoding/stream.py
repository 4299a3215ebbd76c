"""Decoding scores as they come: endpointing, and for live sound words that are final early."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from hybrid.decoding import confidence, words
from hybrid.decoding.confidence import Clock
from hybrid.decoding.paths import OnlineSearch, PathDecoder, Settled
from hybrid.decoding.proposals import Proposal
from hybrid.decoding.results import Alternative, Recognition, Word
from hybrid.decoding.words import Scored
from hybrid.errors import HybridError

FINAL_AFTER_FRAMES = 48  # a word is final once the search has gone this far past its end
PAUSE_SHARE, LAST_PAUSE_FRAMES = 0.9, 6  # of a pause's frames that are silence; and its last ones
PAUSE_SLACK = 1.0  # nats; a row in which silence only just loses is no speech


class Endpointing(NamedTuple):
    """In frames. From `patient` on, the pause that ends an utterance shrinks, to none at `most`."""

    least: int
    pause: int
    patient: int
    most: int


LIVE = Endpointing(least=0, pause=80, patient=1500, most=4000)
RECORDED = Endpointing(least=100, pause=60, patient=1200, most=3600)
PROPOSED = Endpointing(least=2400, pause=45, patient=2400, most=2990)  # fills Whisper's 30 s
PROPOSED_TOGETHER = 6  # utterances


class Utterances:
    """Cuts rows into utterances, and gives their words. A live one is searched as it grows.

    `propose` gives another recogniser's texts for spans of a recording, in seconds.
    """

    def __init__(
        self,
        decoder: PathDecoder,
        label: str,
        is_live: bool,
        nbest: int = 0,
        propose: Callable[[list[tuple[float, float]]], list[Proposal]] | None = None,
    ) -> None:
        self.decoder = decoder
        self.label = label
        self.is_live = is_live
        self.nbest = nbest
        self.partial = ""
        self.ends: list[float] = []
        self.alternatives: tuple[Alternative, ...] = ()
        self._propose = propose
        self._endpointing = LIVE if is_live else PROPOSED if propose else RECORDED
        self._whole: list[Scored] = []  # that wait for a batch to fill
        self._open: Scored | None = None
        self._is_pause = np.zeros(0, bool)  # for each of its rows
        self._search: OnlineSearch | None = None
        self._settled = Settled()
        self._last_end = 0.0  # of the last final word

    def feed(self, parts: Sequence[Scored], end: float | None = None) -> list[Word]:
        """The words that have become final. `end` is the recording's, with its last rows."""
        for part in parts:
            self._add(part)
        if self._open is None:
            return []
        if end is not None:
            self._open = self._open._replace(clock=self._open.clock._replace(end=end))
        while length := self._endpoint() or (end is not None and len(self._is_pause)):
            if not (self.is_live and self._is_pause[:length].all()):
                self._whole.append(self._open.part(0, length))
            self._open = self._open.part(length)
            self._is_pause = self._is_pause[length:]
        self.partial = ""
        if self._propose and end is None and len(self._whole) < PROPOSED_TOGETHER:
            return []
        whole, self._whole = self._whole, []
        final = self._finished(whole)
        return final + self._settled_early(self._open) if self.is_live else final

    def _add(self, part: Scored) -> None:
        task = self.decoder.task
        scores = part.scores.numpy(force=True)
        silence = scores[:, task.units.is_pause].max(1, initial=-np.inf)
        is_pause = silence >= scores.max(1) - PAUSE_SLACK / task.evidence_scale
        self._is_pause = np.append(self._is_pause, is_pause)
        if (old := self._open) is not None:
            both = [one.speech for one in (old, part) if one.speech is not None]
            speech = np.concatenate(both) if both else None
            part = Scored(torch.cat([old.scores, part.scores]), old.clock, speech)
        self._open = part

    def _endpoint(self) -> int:
        """The length of the open utterance if it has ended, or else 0."""
        task = self.decoder.task
        if task.is_closed and not self.is_live:  # the sentence spans the whole recording
            return 0
        least, pause, patient, most = np.array(self._endpointing) // task.stride
        lengths = np.arange(1, min(len(self._is_pause), most) + 1)
        needed = np.interp(lengths, [patient, most], [pause, 0]).astype(int)
        sums = np.append(0, self._is_pause.cumsum())

        def pauses_in_last(rows: np.ndarray) -> np.ndarray:
            return sums[lengths] - sums[(lengths - rows).clip(0)]

        last = np.minimum(needed, max(LAST_PAUSE_FRAMES // task.stride, 1))
        is_over = (pauses_in_last(needed) >= PAUSE_SHARE * needed) & (pauses_in_last(last) == last)
        return int(lengths[is_over & (lengths >= least)][:1].sum())

    def _finished(self, whole: list[Scored]) -> list[Word]:
        found = []
        if whole and self._search:
            last = whole.pop(0).closed(self.decoder.task)
            self._search.advance(last.scores)
            found = self._fresh_words(self._search, last, is_last=True)
            self._close(found or self._settled.rows > 0, found)
        for result in self._recognitions(whole) if whole else ():
            if result is None and self.decoder.task.is_closed and not self.is_live:
                raise words.no_path(self.decoder.task, self.label)
            if result is not None:
                found += result.words
                self._close(result.words, result.words)
                self.alternatives = words.continued(
                    self.alternatives, result.alternatives, self.nbest
                )
        return found

    def _recognitions(self, whole: list[Scored]) -> list[Recognition | None]:
        if (propose := self._propose) is None:
            return words.recognitions(self.decoder, whole, self.nbest)
        spans = [(one.clock.first, one.clock.later(len(one.scores)).first) for one in whole]
        return words.recognitions(
            self.decoder, whole, self.nbest, None, lambda own: propose([spans[n] for n in own])
        )

    def _close(self, had_words: object, last_words: Sequence[Word]) -> None:
        self._last_end = last_words[-1].end if last_words else self._last_end
        self.ends += [self._last_end] * bool(had_words)
        self._search = None
        self._settled = Settled()

    def _settled_early(self, table: Scored) -> list[Word]:
        task = self.decoder.task
        if self._is_pause.all() and not self._search:
            return []
        search = self._search = self._search or self.decoder.online()
        search.advance(table.scores)
        horizon = len(table.scores) - FINAL_AFTER_FRAMES // task.stride
        guess = search.guess(self._settled)
        final = []
        if guess and guess[0][1] < horizon and not task.is_closed:
            final = self._fresh_words(search, table, is_last=False, horizon=horizon)
            guess = search.guess(self._settled)
        self.partial = " ".join(task.spelling(word) for word, _ in guess)
        return final

    def _fresh_words(
        self, search: OnlineSearch, table: Scored, is_last: bool, horizon: float = np.inf
    ) -> list[Word]:
        """Those after the settled ones that end by the row `horizon`, which are then settled."""
        path = search.path(self._settled, is_last)
        if path and not is_last:
            path = path.without_open_word()
        if path is None or not len(path.states):
            return []
        stop = path.first_row + len(path.states)
        own = table.part(path.first_row, stop)
        evidence = confidence.evidence_along(self.decoder.task, [path], own.scores[None])[0]
        found = words.words_on(self.decoder, path, own, evidence, follows=path.first_row > 0)
        clock = table.clock
        fresh = []
        for word in found:
            is_new = word.start + word.end > 2 * self._last_end
            if is_new and (is_last or clock.row_at(word.end) <= horizon):
                fresh.append(dataclasses.replace(word, start=max(word.start, self._last_end)))
        if fresh:
            self._last_end = fresh[-1].end
            keys = {self.decoder.task.spelling(key): key for key in path.words}
            said = self._settled.words + tuple(keys[word.word] for word in fresh)
            middle = clock.row_at((fresh[-1].start + fresh[-1].end) / 2) - path.first_row
            stop = path.first_row + path.row_after_word(middle, self.decoder.task.units)
            self._settled = Settled(stop, said)
        return fresh


class Stream:
    """Takes pieces of any length, and works in blocks of one length, so theirs changes nothing.

    Attributes:
        words: all that are final so far.
        delay: about how many seconds after its end a word is final, besides the time to compute.
    """

    def __init__(self, utterances: Utterances, block_size: int, delay: float) -> None:
        self.words: list[Word] = []
        self.delay = delay
        self._utterances = utterances
        self._block_size = block_size
        self._pieces: list[Tensor] = []
        self._waiting = 0
        self._result: Recognition | None = None

    @property
    def partial(self) -> str:
        """The text after the final words, which may still change."""
        return self._utterances.partial

    @property
    def utterance_ends(self) -> list[float]:
        """For each utterance that a pause has ended, the end of its last word in seconds."""
        return self._utterances.ends

    @torch.no_grad()
    def feed(self, piece: Any) -> list[Word]:
        """The words that have just become final, timed from the start."""
        if self._result is not None:
            raise HybridError("the stream was fed after `finish`; start another one")
        self._pieces.append(self._checked(piece))
        self._waiting += len(self._pieces[-1])
        if self._waiting < self._block_size:
            return []
        self._waiting %= self._block_size
        joined = torch.cat(self._pieces)
        whole, rest = joined.tensor_split([len(joined) - self._waiting])
        self._pieces = [rest.clone()]
        final = []
        for block in whole.split(self._block_size):
            final += self._utterances.feed(self._scored(block, is_last=False))
        self.words += final
        return final

    @torch.no_grad()
    def finish(self) -> Recognition:
        """The whole result, which begins with the words that `feed` has given."""
        if self._result is None:
            parts = self._scored(torch.cat(self._pieces), is_last=True) if self._pieces else []
            self.words += self._utterances.feed(parts, self._clock.end)
            alternatives = self._utterances.alternatives
            self._result = Recognition(tuple(self.words), self._clock.end, alternatives)
        return self._result

    @property
    def _clock(self) -> Clock:
        """It ends with what has been scored."""
        raise NotImplementedError

    def _checked(self, piece: Any) -> Tensor:
        """A copy of the piece. One that is refused leaves the stream as it was."""
        raise NotImplementedError

    def _scored(self, block: Tensor, is_last: bool) -> list[Scored]:
        raise NotImplementedError
