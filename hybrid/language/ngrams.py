"""A backed-off n-gram model of any order, as a trie in a few flat arrays."""

import functools
import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from hybrid.jit import inlined, kernel

MARKERS = ("<s>", "</s>", "<unk>")
START, END, UNKNOWN = range(3)
ROOT = 0  # the empty history
FOLLOWING = -1  # as a state: the one that the word before leads to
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
        so_far = Trie(self.words, self.log_probabilities, self.backoffs, self.first_child, shorter)
        for level in self.levels[1:-1]:
            states = level.start + np.flatnonzero(is_state[level.start : level.stop])
            histories = shorter[self.parents_of(states)]
            shorter[states] = _walk(so_far, histories, self.words[states])[1]
        return shorter

    @functools.cached_property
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

    def parents_in(self, nodes: slice | range) -> np.ndarray:
        """`parents_of` for a run of nodes, without a search for each."""
        first, last = self.parents_of(np.array([nodes.start, nodes.stop - 1]))
        bounds = self.first_child[first : last + 2].clip(nodes.start, nodes.stop)
        return np.repeat(np.arange(first, last + 1), np.diff(bounds))

    def rows_of(self, nodes: np.ndarray, order: int) -> np.ndarray:
        """[n, order] the words of n-grams of one order."""
        rows = np.empty((len(nodes), order), np.int32)
        for place in reversed(range(order)):
            rows[:, place] = self.words[nodes]
            nodes = self.parents_of(nodes)
        return rows

    def advance(self, states: np.ndarray, words: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The log probability [n] of each word in its state, and the state [n] that follows."""
        return _walk(self.trie, states, words)

    def log_probabilities_of(self, rows: np.ndarray) -> np.ndarray:
        """[n] of the last word of each row [n, k], given the words before it."""
        states = np.full(len(rows), ROOT)
        logs = np.zeros(len(rows))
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
        return float(self.scores_of(sentence).sum())

    def scores_of(self, sentence: Sequence[str]) -> np.ndarray:
        """[words + 1] the log probability of each word, and of the end."""
        ids = [self.index.get(word, UNKNOWN) for word in sentence]
        return self.scores_along([*ids, END])

    def scores_or(self, sentence: Sequence[str], unknown: float) -> np.ndarray:
        """As `scores_of`, with `unknown` for each word that the model lacks."""
        is_known = [*(word in self.index for word in sentence), True]
        return np.where(is_known, self.scores_of(sentence), unknown)

    def scores_along(self, ids: Sequence[int]) -> np.ndarray:
        """The log probability of each word after those before it, from a sentence's start."""
        states = np.array([ROOT] + [FOLLOWING] * len(ids))
        return self.advance(states, np.array([START, *ids]))[0][1:]


def _walk(trie: Trie, states: np.ndarray, words: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    logs = np.zeros(len(words))
    following = np.full(len(words), ROOT, np.int64)
    _walk_kernel(logs, following, trie, states.astype(np.int64), words.astype(np.int64))
    return logs, following


@inlined
def _child(trie: Trie, node: int, word: int) -> int:
    """The n-gram that extends a history by a word, or -1."""
    if node == ROOT:
        return 1 + word
    first, stop = np.int64(trie.first_child[node]), np.int64(trie.first_child[node + 1])
    count = stop - first
    while count > 1:  # a binary search with no branch to mispredict
        half = count >> 1
        first += half * (trie.words[np.uint64(first + half)] <= word)
        count -= half
    return int(first) if count and trie.words[first] == word else -1


@kernel
def _walk_kernel(
    logs: np.ndarray, following: np.ndarray, trie: Trie, states: np.ndarray, words: np.ndarray
) -> None:
    for row in range(len(words)):
        state = following[row - 1] if states[row] == FOLLOWING else states[row]
        is_scored = False
        while True:
            node = _child(trie, state, words[row])
            if not is_scored:
                is_scored = node >= 0
                logs[row] += trie.log_probabilities[node] if is_scored else trie.backoffs[state]
            if 0 <= node < len(trie.shorter) and trie.shorter[node] >= 0:
                following[row] = node
                break
            if state == ROOT:
                break
            state = np.int64(trie.shorter[state])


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
