"""An n-gram model on CTC's outputs, with the OOV words that their best path spells.

The search knows only the lexicon's words, and its beam may lose a rare one. So where the best path
differs from its result, the two are weighed on the rows between the words on which they agree.
"""

import math

import numpy as np
import torch
from rapidfuzz.distance import Levenshtein
from torch import Tensor

from hybrid.decoding.paths import (
    Path,
    PathDecoder,
    Reviser,
    path_through,
    with_margins_of,
)
from hybrid.decoding.tree import TreeDecoder
from hybrid.graph.ctc import BLANK_UNIT, CtcUnits, Spelt
from hybrid.jit import kernel
from hybrid.language import spelling
from hybrid.language.lexicon import Lexicon
from hybrid.language.ngrams import Ngrams

SURE_SHARE = 0.5  # of the beam: by so much a sure row's best label leads the next
PRUNING = 1.0  # nats more, for each that a label lies beyond that


class CtcWords(Reviser):
    def __init__(self, first: PathDecoder) -> None:
        super().__init__(first)
        task = first.task
        assert isinstance(task.units, CtcUnits)
        assert isinstance(task.grammar, Ngrams)
        self.units = task.units
        self.ngrams = task.grammar
        if isinstance(first, TreeDecoder):
            first.tree_search.look_ahead()
        self.spelling = None
        if task.units.spells and task.settings.decoding.unknown_share:
            self.spelling = spelling.of_words(self.ngrams.spoken_words, Lexicon())

    def best_words(self, scores: Tensor) -> list[str]:
        table = pruned = scores.numpy(force=True)
        if isinstance(self.first, TreeDecoder):
            table, pruned = _shortened(table, SURE_SHARE * self.first.options(0).beam)
        return self._respelt(table, self.first.best_words(torch.from_numpy(pruned)))

    def search(self, scores: Tensor, rows: Tensor) -> list[Path | None]:
        tables = [own[:count] for own, count in zip(scores, rows, strict=True)]
        paths = self.first.search(scores, rows)
        return [
            path and self._through(table, path, self.best_words(table))
            for table, path in zip(tables, paths, strict=True)
        ]

    def revised(self, scores: Tensor, path: Path, may_stop: bool = False) -> Path:
        return self._through(
            scores, path, self._respelt(scores.numpy(force=True), path.words), may_stop
        )

    def _through(
        self, scores: Tensor, path: Path, words: list[str], may_stop: bool = False
    ) -> Path:
        new = words != path.words and path_through(self.task, words, scores, may_stop)
        return with_margins_of(path, new) if new else path

    def _respelt(self, table: np.ndarray, words: list[str]) -> list[str]:
        if self.spelling is None:
            return words
        best = self.units.words_in(table.argmax(1))
        starts = [0, *(one.row for one in best[1:]), len(table)]
        for block in reversed(_differences(words, best)):
            first, stop, own_first, own_stop = block
            own = [one.word for one in best[own_first:own_stop]]
            is_searched = all(word in self.ngrams.index for word in own)
            if is_searched and not isinstance(self.first, TreeDecoder):
                continue
            rows = table[starts[own_first] : starts[own_stop]]
            changed = [*words[:first], *own, *words[stop:]]
            gain = self._fit(rows, own) - self._fit(rows, words[first:stop])
            if gain + self._prior(changed) > self._prior(words):
                words = changed
        return words

    def _fit(self, rows: np.ndarray, words: list[str]) -> float:
        """The score of all paths through the words' first spellings."""
        ways = [self.task.compiler.pronunciations(word) for word in words]
        if not all(ways):
            return -math.inf
        columns = [self.units.index[name] for own in ways for name in own[0]]
        return _total_score(rows, np.array([one for one in columns if one != BLANK_UNIT], np.int64))

    def _prior(self, words: list[str]) -> float:
        """An unknown word's chance is that of its spelling, whatever the n-gram gives <unk>."""
        assert self.spelling
        logs = self.ngrams.scores_of(words)
        share = math.log(self.task.settings.decoding.unknown_share)
        for place, word in enumerate(words):
            if word not in self.ngrams.index:
                tokens = spelling.tokens_of(word, Lexicon())
                logs[place] = share + spelling.log_probability(self.spelling, tokens)
        return self.language_weight * logs.sum() - self.word_penalty * len(words)


def _differences(words: list[str], best: list[Spelt]) -> list[tuple[int, int, int, int]]:
    """The spans of each between the words that they share."""
    spans: list[tuple[int, int, int, int]] = []
    for block in Levenshtein.opcodes(words, [one.word for one in best]):
        if block.tag != "equal":
            first, own_first = block.src_start, block.dest_start
            if spans and spans[-1][1::2] == (first, own_first):
                first, _, own_first, _ = spans.pop()
            spans.append((first, block.src_end, own_first, block.dest_end))
    return spans


@kernel
def _shortened(table: np.ndarray, margin: float) -> tuple[np.ndarray, np.ndarray]:
    """Scores [T, E] less the rows that are sure of the last row's sure label, and change no word.

    In a second copy the labels beyond the margin lose more, so that the beam drops them sooner.
    """
    kept = np.empty_like(table)
    pruned = np.empty_like(table)
    count = 0
    last = -1
    for row in table:
        best = BLANK_UNIT
        second = -np.inf
        for column in range(BLANK_UNIT + 1, len(row)):
            second = max(second, min(row[column], row[best]))
            best = column if row[column] > row[best] else best
        sure = best if row[best] - second > margin else -1
        if sure < 0 or sure != last:
            for column in range(len(row)):
                kept[count, column] = row[column]
                pruned[count, column] = row[column] + PRUNING * min(
                    row[column] - row[best] + margin, 0
                )
            count += 1
        last = sure
    return kept[:count], pruned[:count]


@kernel
def _total_score(table: np.ndarray, labels: np.ndarray) -> float:
    """CTC's forward score. State 2n is the blank before label n; the first may be a break too."""
    scores = np.full(2 * len(labels) + 1, -np.inf)
    scores[0] = 0.0
    for row in range(len(table)):
        for state in range(len(scores) - 1, -1, -1):
            total = np.logaddexp(scores[state], scores[state - 1]) if state else scores[0]
            if state % 2 and state > 1 and labels[state // 2] != labels[state // 2 - 1]:
                total = np.logaddexp(total, scores[state - 2])
            is_pause = state in (0, len(scores) - 1)
            column = labels[state // 2] if state % 2 else 0 if is_pause else BLANK_UNIT
            scores[state] = total + table[row, column]
    return np.logaddexp(scores[-1], scores[-2]) if len(labels) else scores[0]
