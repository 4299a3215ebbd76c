"""Reading sentences from the links that a search leaves."""

import functools
import heapq
import itertools
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from hybrid.graph.prefix_tree import NO_WORD
from hybrid.search.tree.tokens import NO_LINK

Sentence = tuple[int, ...]
MOST_RIVALS_FOR_A_WORD = 100  # a poor model without an n-gram leaves many thousands


@dataclass(frozen=True)
class Lattice:
    """`links` has, for each link that a finished path uses, its word, before, loser and behind."""

    score: float
    last: int
    links: dict[int, tuple[int, int, int, float]]

    @classmethod
    def reached_from(cls, links: np.ndarray, last: int, score: float, beam: float) -> "Lattice":
        """Keep the links of the paths that end within `beam` of the best."""
        kept: dict[int, tuple[int, int, int, float]] = {}
        waiting = [(0.0, last)]
        while waiting:
            cost, link = heapq.heappop(waiting)
            while link != NO_LINK and link not in kept:
                word, before, loser, behind = links[link].item()
                if word == NO_WORD and cost + behind < beam:
                    heapq.heappush(waiting, (cost + behind, loser))
                elif word == NO_WORD:
                    behind = np.inf
                kept[link], link = (word, before, loser, behind), before
        return cls(score, last, kept)

    @functools.cached_property
    def best(self) -> Sentence:
        return next(self.sentences())[0]

    def sentences(self) -> Iterator[tuple[Sentence, float]]:
        """The different sentences with their scores, best first."""
        return self._unwound(once=False)

    def rivals(self) -> Iterator[tuple[Sentence, float]]:
        """As `sentences`, but only the best path through each link, so that all doubts show."""
        most = MOST_RIVALS_FOR_A_WORD * (len(self.best) + 1)
        return itertools.islice(self._unwound(once=True), most)

    def _unwound(self, once: bool) -> Iterator[tuple[Sentence, float]]:
        found: set[Sentence] = set()
        # For each link that has been left, with its ending unless `once`: the best words up to it.
        openings: dict[object, Sentence] = {}
        waiting: list[tuple[float, int, Sentence]] = [(0.0, self.last, ())]
        while waiting:
            cost, link, ending = heapq.heappop(waiting)
            passed = []
            while link != NO_LINK and (visit := link if once else (link, ending)) not in openings:
                passed.append((visit, len(ending)))
                word, link, loser, behind = self.links[link]
                if word != NO_WORD:
                    ending = (word, *ending)
                elif behind < np.inf:
                    heapq.heappush(waiting, (cost + behind, loser, ending))
            sentence = ending if link == NO_LINK else openings[visit] + ending
            for visit, words_after in passed:
                openings[visit] = sentence[: len(sentence) - words_after]
            if sentence not in found:
                found.add(sentence)
                yield sentence, self.score - cost
