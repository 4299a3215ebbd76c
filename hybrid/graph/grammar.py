"""Grammars as networks of words: what may be said, and how likely it is."""

import math
from collections.abc import Sequence
from typing import NamedTuple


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
