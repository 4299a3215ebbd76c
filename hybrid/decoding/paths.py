"""What the exact decoder and the tree decoder share."""

from collections.abc import Sequence
from typing import NamedTuple, Protocol

import numpy as np
import torch
from torch import Tensor

from hybrid.decoding.task import Task
from hybrid.graph.compiled import Compiled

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

    @property
    def words(self) -> list[str]:
        return self.compiled.words_on(self.states)

    @property
    def columns(self) -> np.ndarray:
        return self.compiled.graph.emission_ids.numpy()[self.states]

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
    def __init__(self, task: Task) -> None:
        decoding = task.settings.decoding
        self.task = task
        self.language_weight = 1.0 if decoding.language_weight is None else decoding.language_weight
        self.word_penalty = decoding.word_penalty or 0.0

    def search(self, scores: Tensor, rows: Tensor) -> list[Path | None]:
        """Each utterance's best path in scores [B, T, E], or None where the grammar allows none."""
        raise NotImplementedError

    def nbest(self, scores: Tensor, count: int) -> list[tuple[list[str], float]]:
        """The best word sequences for scores [T, E], by plain Viterbi score."""
        raise NotImplementedError

    def online(self) -> OnlineSearch:
        raise NotImplementedError
