"""Decoding with an n-gram model over letters, for a language with too many unknown words."""

import copy
import math

import numpy as np
import torch
from torch import Tensor

from hybrid.decoding.paths import Path, PathDecoder, RepeatedSearch, path_through
from hybrid.decoding.task import Task
from hybrid.decoding.tree import TreeDecoder
from hybrid.language.lexicon import Lexicon
from hybrid.language.ngrams import Ngrams
from hybrid.language.spelling import WORD_END, words_from


class LetterDecoder(PathDecoder):
    """The tree search takes each letter for a word, so the word penalty is a letter's."""

    def __init__(self, task: Task) -> None:
        super().__init__(task)
        assert isinstance(task.grammar, Ngrams)
        entries = {token: task.lexicon.lookup(token.strip()) for token in task.grammar.spoken_words}
        inner = {token: [task.lexicon.letters(token)] for token in entries if token[-1] != WORD_END}
        own = task.changed(lexicon=Lexicon(entries | inner), variants={}, rescorer=None)
        self.letters = TreeDecoder(own)

    def search(self, scores: Tensor, rows: Tensor) -> list[Path | None]:
        paths = self.letters.search(scores, rows)
        return [path and self._in_words(own, path) for own, path in zip(scores, paths, strict=True)]

    def best_words(self, scores: Tensor) -> list[str]:
        return words_from(self.letters.best_words(scores))

    def nbest(self, scores: Tensor, count: int) -> list[tuple[list[str], float]]:
        return [(words_from(tokens), score) for tokens, score in self.letters.nbest(scores, count)]

    def weighted(self, language_weight: float, word_penalty: float) -> "LetterDecoder":
        other = copy.copy(self)
        PathDecoder.__init__(other, self.task.weighted(language_weight, word_penalty))
        other.letters = self.letters.weighted(language_weight, word_penalty)
        return other

    def online(self) -> RepeatedSearch:
        return RepeatedSearch(
            self, lambda scores: self.search(scores[None], torch.tensor([len(scores)]))[0]
        )

    def _in_words(self, scores: Tensor, path: Path) -> Path | None:
        """A word is wrong if any of its letters is."""
        assert path.margins is not None
        tokens = path.words
        new = path_through(self.task, words_from(tokens), scores[: len(path.states)])
        owners = np.cumsum([0, *(token.endswith(WORD_END) for token in tokens)])[:-1]
        odds = np.bincount(owners.astype(int), np.exp(-path.margins)) if tokens else np.zeros(0)
        return new and new._replace(margins=-np.log(odds.clip(math.ulp(0))))
