"""A backed-off n-gram model of any order, as a trie in a few flat arrays."""

import functools
import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

MARKERS = ("<s>", "</s>", "<unk>")
START, END, UNKNOWN = range(3)
ROOT = 0  # the empty history
BLOCK = 2**20  # n-grams handled at once, which bounds the temporary arrays


class Trie(NamedTuple):
    """What kernels need of a model. `Ngrams` explains the fields."""

    words: np.ndarray
    log_probabilities: np.ndarray
    backoffs: np.ndarray
    first_child: np.ndarray
    shorter: np.ndarray


@dataclass(frozen=True, eq=False)
class Ngrams:
    """Node 0 is the empty history, node 1 + w the unigram of word w, and longer n-grams follow.

    Each order is sorted by history and then by word. The H nodes below the highest order can be
    histories. One that has children or a backoff weight is a *state*: all that the model needs to
    remember of a sentence is its longest ending that is a state.

    Attributes:
        vocabulary: the words by id, starting with the three `MARKERS`.
        words: [N] each n-gram's last word.
        log_probabilities: [N] of that word after the others, in natural logs.
        backoffs: [H] added when a history has no child for a word.
        first_child: [H + 1] the children of node h run from first_child[h] to first_child[h + 1].
    """

    vocabulary: list[str]
    words: np.ndarray
    log_probabilities: np.ndarray
    backoffs: np.ndarray
    first_child: np.ndarray

    @classmethod
    def of_trie(cls, vocabulary: list[str], trie: Trie) -> "Ngrams":
        model = cls(vocabulary, trie.words, trie.log_probabilities, trie.backoffs, trie.first_child)
        vars(model)["shorter"] = trie.shorter
        return model

    @functools.cached_property
    def index(self) -> dict[str, int]:
        return {word: number for number, word in enumerate(self.vocabulary)}

    @property
    def spoken_words(self) -> list[str]:
        return self.vocabulary[len(MARKERS) :]

    @functools.cached_property
    def levels(self) -> list[range]:
        """The nodes of each order, from the unigrams up."""
        bounds = [1]
        while bounds[-1] < len(self.words):
            bounds.append(int(self.first_child[bounds[-1]]))
        return [range(first, stop) for first, stop in itertools.pairwise(bounds)]

    @property
    def order(self) -> int:
        return len(self.levels)

    @functools.cached_property
    def shorter(self) -> np.ndarray:
        """[H] the state that each state backs off to; -1 for the nodes that are no states."""
        is_state = (np.diff(self.first_child) > 0) | (self.backoffs != 0)
        shorter = np.where(is_state, ROOT, -1).astype(np.int32)
        for level in self.levels[1:-1]:
            states = level.start + np.flatnonzero(is_state[level.start : level.stop])
            histories = shorter[self.parents_of(states)]
            shorter[states] = self._walk(shorter, histories, self.words[states])[1]
        return shorter

    @property
    def trie(self) -> Trie:
        return Trie(
            self.words, self.log_probabilities, self.backoffs, self.first_child, self.shorter
        )

    @property
    def start(self) -> int:
        """The state at the start of a sentence."""
        return int(self.advance(np.array([ROOT]), np.array([START]))[1][0])

    def parents_of(self, nodes: np.ndarray) -> np.ndarray:
        return self.first_child.searchsorted(nodes.astype(np.int32), "right") - 1

    def rows_of(self, nodes: np.ndarray, order: int) -> np.ndarray:
        """[n, order] the words of n-grams of one order."""
        rows = np.empty((len(nodes), order), np.int32)
        for place in reversed(range(order)):
            rows[:, place] = self.words[nodes]
            nodes = self.parents_of(nodes)
        return rows

    def advance(self, states: np.ndarray, words: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The log probability [n] of each word in its state, and the state [n] that follows."""
        return self._walk(self.shorter, states, words)

    def log_probabilities_of(self, rows: np.ndarray) -> np.ndarray:
        """[n] of the last word of each row [n, k], given the words before it."""
        states, logs = np.full(len(rows), ROOT), np.zeros(len(rows))
        for words in rows.T:
            logs, states = self.advance(states, words)
        return logs

    def token_scores(self, tokens: np.ndarray, before: np.ndarray | None = None) -> np.ndarray:
        """[n] log probabilities in a stream of sentences, each between its markers; 0 for <s>.

        Where sentences share their beginnings, `before` [n] has the place that each token follows.
        """
        starts = tokens == START
        before = np.arange(len(tokens)) - 1 if before is None else before
        states = np.full(len(tokens), ROOT)
        for _ in range(self.order):  # each pass lets every token see one more word back
            logs, after = self.advance(states, tokens)
            states = np.where(starts, ROOT, after[before])
        return np.where(starts, 0.0, logs)

    def score(self, sentence: Sequence[str]) -> float:
        """The log probability of a whole sentence, its end included."""
        ids = [self.index.get(word, UNKNOWN) for word in sentence]
        return float(self.token_scores(np.array([START, *ids, END])).sum())

    def child(self, nodes: np.ndarray, words: np.ndarray) -> np.ndarray:
        """[n] the n-gram that extends each history by its word, or -1."""
        found = np.where(nodes == ROOT, 1 + words, -1)
        open_rows = np.flatnonzero(nodes != ROOT)
        low, high = self.first_child[nodes[open_rows]], self.first_child[nodes[open_rows] + 1]
        while len(open_rows):  # a binary search for all rows at once
            alive = low < high
            open_rows, low, high = open_rows[alive], low[alive], high[alive]
            middle = (low + high) >> 1
            gap = self.words[middle] - words[open_rows]
            found[open_rows[gap == 0]] = middle[gap == 0]
            low = np.where(gap <= 0, middle + 1, low)
            high = np.where(gap >= 0, middle, high)
        return found

    def _walk(
        self, shorter: np.ndarray, states: np.ndarray, words: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        logs, following = np.zeros(len(words)), np.full(len(words), ROOT)
        rows, scored = np.arange(len(words)), np.zeros(len(words), bool)
        while len(rows):
            nodes = self.child(states, words[rows])
            found = nodes >= 0
            step = np.where(found, self.log_probabilities[nodes], self.backoffs[states])
            logs[rows] += np.where(scored, 0.0, step)
            is_history = found & (nodes < len(shorter))
            is_state = is_history & (shorter[nodes * is_history] >= 0)
            following[rows[is_state]] = nodes[is_state]
            going_on = ~is_state & (states != ROOT)
            rows, scored = rows[going_on], (scored | found)[going_on]
            states = shorter[states[going_on]]
        return logs, following


class Level(NamedTuple):
    """The n-grams of one order, sorted. `parents` count from the start of the order below."""

    parents: np.ndarray
    words: np.ndarray


def empty_model(vocabulary: list[str], levels: Sequence[Level]) -> Ngrams:
    """A model with these n-grams, and zeros for the caller to replace by their weights."""
    levels = [level for level in levels if len(level.words)]
    sizes = [1] + [len(level.words) for level in levels]
    children = [
        np.bincount(level.parents, minlength=size)
        for level, size in zip(levels, sizes, strict=False)
    ]
    first_child = np.concatenate([[1], *children]).cumsum().astype(np.int32)
    words = np.concatenate([[-1], *(level.words for level in levels)], dtype=np.int32)
    log_probabilities = np.zeros(len(words), np.float32)
    backoffs = np.zeros(len(first_child) - 1, np.float32)
    return Ngrams(vocabulary, words, log_probabilities, backoffs, first_child)


def model_with_rows(
    vocabulary: list[str], tables: Sequence[np.ndarray]
) -> tuple[Ngrams, list[np.ndarray]]:
    """An `empty_model` with each table's rows [n, k] and their beginnings; and their nodes."""
    size = len(vocabulary)
    levels = [Level(np.zeros(size, np.int64), np.arange(size))]
    places = [table[:, 0].astype(np.int64) for table in tables]
    for column in range(1, max(table.shape[1] for table in tables)):
        longer = [number for number, table in enumerate(tables) if table.shape[1] > column]
        for number in longer:
            places[number] = places[number] * size + tables[number][:, column]
        keys = distinct(np.concatenate([places[number] for number in longer]))
        levels.append(Level(*np.divmod(keys, size)))
        for number in longer:
            places[number] = keys.searchsorted(places[number])
    firsts = np.cumsum([1] + [len(level.words) for level in levels])
    nodes = [
        firsts[table.shape[1] - 1] + place for table, place in zip(tables, places, strict=True)
    ]
    return empty_model(vocabulary, levels), nodes


def unigrams(words: Sequence[str], log_probability: float) -> Ngrams:
    """A loop in which every word has the same score, and ending is free."""
    model, _ = model_with_rows([*MARKERS, *words], [np.zeros((0, 1), np.int32)])
    model.log_probabilities[1:] = log_probability
    model.log_probabilities[1 + np.array([START, END, UNKNOWN])] = -np.inf, 0.0, -np.inf
    return model


def distinct(keys: np.ndarray) -> np.ndarray:
    """The sorted values without repeats; `np.unique` hashes, which is slower on millions."""
    keys = np.sort(keys)
    return keys[np.diff(keys, prepend=-1) != 0]


def blocks(nodes: range) -> list[slice]:
    return [slice(first, min(first + BLOCK, nodes.stop)) for first in nodes[::BLOCK]]


def word_counts(tokens: np.ndarray, size: int) -> np.ndarray:
    """[size] how often each id occurs. In blocks, since `bincount` copies its input to 64 bits."""
    counts = np.zeros(size, np.int64)
    for block in blocks(range(len(tokens))):
        counts += np.bincount(tokens[block], minlength=size)
    return counts
