"""What the exact decoder and the tree decoder share."""

import copy
import itertools
from collections.abc import Callable, Sequence
from typing import NamedTuple, Protocol, Self

import numpy as np
import torch
from rapidfuzz.distance import Levenshtein
from torch import Tensor

from hybrid.decoding.task import Task
from hybrid.graph.compiled import Compiled
from hybrid.graph.ctc import BLANK_UNIT, CtcUnits
from hybrid.graph.graph import open_ended
from hybrid.graph.units import Units
from hybrid.language.g2p import Pronunciation
from hybrid.language.text import key_of
from hybrid.search import viterbi

NEW_WORD_MARGIN = 1.0  # for the confidence of a word that no lattice has weighed
# The best sentence and those that differ from it in one place: the n-gram's word ids, and a score.
Alternatives = Sequence[tuple[tuple[int, ...], float]]


class Path(NamedTuple):
    """The states [T] of a compiled graph that a recording passes through, from `first_row` on."""

    compiled: Compiled
    states: np.ndarray
    # For each word, the log odds of the best sentence against all those without that word.
    margins: np.ndarray | None = None
    alternatives: Alternatives = ()
    first_row: int = 0
    chances: np.ndarray | None = None  # that each word is right, if more than its margin tells

    @property
    def words(self) -> list[str]:
        return self.compiled.words_on(self.states)

    @property
    def spans(self) -> list[tuple[str, int, int]]:
        """Each word, with its first row and the one after its last."""
        compiled = self.compiled
        bounds = [*compiled.word_starts(self.states).tolist(), len(self.states)]
        return [
            (word, start, stop)
            for start, stop in itertools.pairwise(bounds)
            if (word := compiled.chains[compiled.chain[self.states[start]]].word)
        ]

    @property
    def entries(self) -> dict[str, list[Pronunciation]]:
        """Its words, with the pronunciations that its graph has for them."""
        entries: dict[str, list[Pronunciation]] = {word: [] for word in self.words}
        for word, units in dict.fromkeys(chain[:2] for chain in self.compiled.chains):
            if word is not None and word in entries:
                entries[word].append(units)
        return entries

    @property
    def columns(self) -> np.ndarray:
        return self.compiled.graph.emission_ids.numpy()[self.states]

    def row_after_word(self, row: int, units: Units) -> int:
        """Of the last word that begins by `row`. CTC's blanks after it belong to no word."""
        start, stop = max((span[1:] for span in self.spans if span[1] <= row), default=(0, row))
        if isinstance(units, CtcUnits):
            return start + len(np.trim_zeros(self.columns[start:stop] != BLANK_UNIT, "b"))
        return stop

    def without_open_word(self) -> "Path":
        """Of a path that may stop anywhere, all but a last word that may yet go on."""
        if self.compiled.is_pause[self.compiled.chain[self.states[-1]]]:
            return self
        return self._replace(states=self.states[: self.compiled.word_starts(self.states)[-1]])

    def along(self, scores: Tensor) -> Tensor:
        """[T] the scores [T, E] of its columns."""
        columns = torch.as_tensor(self.columns, device=scores.device)
        return scores.gather(1, columns[:, None])[:, 0]


class Settled(NamedTuple):
    """How much of an utterance has been given out as final."""

    rows: int = 0
    words: tuple[str, ...] = ()


class OnlineSearch(Protocol):
    """The search of one utterance that is still being said."""

    def advance(self, scores: Tensor) -> None:
        """Take all of its scores [T, E] so far."""

    def guess(self, settled: Settled) -> list[tuple[str, int]]:
        """The likeliest words after the settled ones, each with a row that is near its end."""

    def path(self, settled: Settled, is_last: bool) -> Path | None:
        """Through those words at least; unless `is_last`, it may stop anywhere."""


class PathDecoder:
    hot_words: frozenset[str] = frozenset()  # as its paths have them

    def __init__(self, task: Task) -> None:
        decoding = task.settings.decoding
        self.task = task
        self.language_weight = 1.0 if decoding.language_weight is None else decoding.language_weight
        self.word_penalty = decoding.word_penalty or 0.0

    def search(self, scores: Tensor, rows: Tensor) -> list[Path | None]:
        """Each utterance's best path in scores [B, T, E], or None where the grammar allows none."""
        raise NotImplementedError

    def best_words(self, scores: Tensor) -> list[str]:
        """Of one table [T, E], which may be quicker without their times."""
        (path,) = self.search(scores[None], torch.tensor([len(scores)]))
        return path.words if path else []

    def weighted(self, language_weight: float, word_penalty: float) -> "PathDecoder":
        return type(self)(self.task.weighted(language_weight, word_penalty))

    def nbest(self, scores: Tensor, count: int) -> list[tuple[list[str], float]]:
        """The best word sequences for scores [T, E], by plain Viterbi score."""
        raise NotImplementedError

    def online(self) -> OnlineSearch:
        raise NotImplementedError


class Reviser(PathDecoder):
    """A decoder that revises what the `first` one finds."""

    def __init__(self, first: PathDecoder) -> None:
        super().__init__(first.task)
        self.first = first

    def revised(self, scores: Tensor, path: Path, may_stop: bool = False) -> Path:
        """`scores` [T, E] are the path's rows."""
        raise NotImplementedError

    def nbest(self, scores: Tensor, count: int) -> list[tuple[list[str], float]]:
        return led_by(self.best_words(scores), self.first.nbest(scores, count))

    def weighted(self, language_weight: float, word_penalty: float) -> Self:
        other = copy.copy(self)
        Reviser.__init__(other, self.first.weighted(language_weight, word_penalty))
        return other

    def online(self) -> OnlineSearch:
        return Revised(self.first.online(), self.revised)


def led_by(best: list[str], found: list[tuple[list[str], float]]) -> list[tuple[list[str], float]]:
    """An n-best list after a revised sentence, which gets its best score."""
    others = [one for one in found if list(map(key_of, one[0])) != list(map(key_of, best))]
    return [(best, found[0][1]), *others][: len(found)] if found else []


def path_through(
    task: Task, words: Sequence[str], scores: Tensor, may_stop: bool = False
) -> Path | None:
    """The best one in scores [T, E]; with `may_stop`, through as many words as the rows hold."""
    return path_in(task.transcript_graph(tuple(words)), task, scores, may_stop)


def path_in(compiled: Compiled, task: Task, scores: Tensor, may_stop: bool = False) -> Path | None:
    graph = compiled.weighted(task.log_transitions)
    states = viterbi(scores[None].cpu(), open_ended(graph) if may_stop else graph).states[0].numpy()
    return Path(compiled, states) if states[0] >= 0 else None


def with_margins_of(old: Path, new: Path) -> Path:
    """The new path in the place of the old one. The words that they share keep their margins."""
    margins = None
    if old.margins is not None:
        margins = np.full(len(new.words), NEW_WORD_MARGIN)
        keys = (list(map(key_of, path.words)) for path in (old, new))
        for first, own, count in Levenshtein.opcodes(*keys).as_matching_blocks():
            margins[own : own + count] = old.margins[first : first + count]
    return old._replace(compiled=new.compiled, states=new.states, margins=margins)


class Revised:
    """Another search, each of whose paths is revised, given its scores and whether it may stop."""

    def __init__(self, first: OnlineSearch, revised: Callable[[Tensor, Path, bool], Path]) -> None:
        self.first = first
        self.revised = revised
        self.guess = first.guess

    def advance(self, scores: Tensor) -> None:
        self.scores = scores
        self.first.advance(scores)

    def path(self, settled: Settled, is_last: bool) -> Path | None:
        if (path := self.first.path(settled, is_last)) is None:
            return None
        return self.revised(self.scores[path.first_row :][: len(path.states)], path, not is_last)


class RepeatedSearch:
    """Where the graph is small, each look at an utterance searches all of it again."""

    def __init__(self, decoder: PathDecoder, open_ended: Callable[[Tensor], Path | None]) -> None:
        self.decoder = decoder
        self.open_ended = open_ended

    def advance(self, scores: Tensor) -> None:
        self.scores = scores
        self.so_far = self.open_ended(scores)

    def guess(self, settled: Settled) -> list[tuple[str, int]]:
        spans = self.so_far.spans if self.so_far else []
        return [(word, stop - 1) for word, start, stop in spans if start + stop > 2 * settled.rows]

    def path(self, settled: Settled, is_last: bool) -> Path | None:
        if not is_last:
            return self.so_far
        return self.decoder.search(self.scores[None], torch.tensor([len(self.scores)]))[0]
