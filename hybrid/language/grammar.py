"""Grammars as networks of words: what may be said, and how likely it is."""

import math
from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from hybrid.language.ngrams import END, ROOT, Ngrams

# Up to this many states times words, an n-gram's graph has an edge for every pair.
SPELT_OUT_EDGES = 50_000


class Edge(NamedTuple):
    """A word between two nodes, or with `word` None a free move."""

    source: int
    target: int
    word: str | None
    log_probability: float = 0.0


class Grammar(NamedTuple):
    """Sentences are the paths from node 0 to node `final`."""

    edges: list[Edge]
    final: int

    @property
    def words(self) -> list[str]:
        return list(dict.fromkeys(edge.word for edge in self.edges if edge.word is not None))


def transcript(words: Sequence[str]) -> Grammar:
    return Grammar([Edge(place, place + 1, word) for place, word in enumerate(words)], len(words))


def one_word(words: Sequence[str]) -> Grammar:
    return Grammar([Edge(0, 1, word, -math.log(len(words))) for word in words], 1)


def word_loop(words: Sequence[str]) -> Grammar:
    return Grammar([Edge(0, 0, word, -math.log(len(words))) for word in words], 0)


def trimmed(grammar: Grammar) -> Grammar:
    """Without the edges that no whole sentence uses."""
    onward, back = defaultdict(list), defaultdict(list)
    for edge in grammar.edges:
        onward[edge.source].append(edge.target)
        back[edge.target].append(edge.source)
    reached = _reachable(0, onward)
    ending = _reachable(grammar.final, back)
    edges = [edge for edge in grammar.edges if edge.source in reached and edge.target in ending]
    return Grammar(edges, grammar.final)


def _reachable(first: int, neighbours: dict[int, list[int]]) -> set[int]:
    found = {first}
    waiting = [first]
    while waiting:
        new = set(neighbours[waiting.pop()]) - found
        found |= new
        waiting += new
    return found


def is_spelt_out(model: Ngrams, words: Sequence[str]) -> bool:
    return int(np.count_nonzero(model.shorter >= 0)) * len(words) <= SPELT_OUT_EDGES


def from_ngrams(model: Ngrams, words: Sequence[str]) -> Grammar:
    """The model's sentences that hold only `words`.

    A small model is spelt out, and exact. A large one keeps its backoffs as free moves, so that a
    path takes the better of an n-gram and its backoff.
    """
    wanted = np.array([END, *map(model.index.get, words)])
    spelt_out = is_spelt_out(model, words)
    nodes: dict[object, int] = {model.start: 0, (END, ROOT): 1}
    waiting = [model.start]
    edges = []

    def node_of(state: int) -> int:
        if state not in nodes:
            waiting.append(state)
        return nodes.setdefault(state, len(nodes))

    while waiting:
        state = waiting.pop()
        next_words = wanted
        if not spelt_out and state != ROOT:
            listed = model.words[model.first_child[state] : model.first_child[state + 1]]
            next_words = listed[np.isin(listed, wanted)]
            lower = node_of(int(model.shorter[state]))
            edges.append(Edge(nodes[state], lower, None, float(model.backoffs[state])))
        logs, following = model.advance(np.full(len(next_words), state), next_words)
        for word, log, later in zip(
            next_words.tolist(), logs.tolist(), following.tolist(), strict=True
        ):
            entry = word, ROOT if word == END else later  # all who say it on the way there share it
            if entry not in nodes:
                nodes[entry] = len(nodes)
                edges.append(Edge(nodes[entry], node_of(later), model.vocabulary[word]))
            edges.append(Edge(nodes[state], nodes[entry], None, log))
    return Grammar([edge for edge in edges if edge.log_probability > -math.inf], 1)


def best_score(grammar: Grammar, words: Sequence[str]) -> float:
    """The log probability of the best path that says the words; -inf if there is none."""
    leaving: dict[tuple[int, str | None], list[Edge]] = {}
    for edge in grammar.edges:
        leaving.setdefault((edge.source, edge.word), []).append(edge)

    def follow(
        scores: dict[int, float], word: str | None, found: dict[int, float]
    ) -> dict[int, float]:
        improved = {}
        for node, score in scores.items():
            for edge in leaving.get((node, word), ()):
                if score + edge.log_probability > found.get(edge.target, -math.inf):
                    found[edge.target] = improved[edge.target] = score + edge.log_probability
        return improved

    scores = {0: 0.0}
    for word in (*words, None):
        fresh = dict(scores)
        while fresh:
            fresh = follow(fresh, None, scores)
        if word is not None:
            scores = follow(scores, word, {})
    return scores.get(grammar.final, -math.inf)
