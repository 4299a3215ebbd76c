"""Reading sentences from the links that a search leaves."""

import functools
import heapq
import itertools
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from hybrid.graph.prefix_tree import NO_WORD
from hybrid.search.tree.tokens import NO_LINK

Sentence = tuple[int, ...]
SAME_WORD_ROWS = 2
MOST_ALTERNATIVES_FOR_A_WORD = 100  # a poor model without an n-gram leaves many thousands


class Horizon(NamedTuple):
    """The words before `row` have been given out, and the last of them was `word`."""

    row: int
    word: int

    def hides(self, word: int, row: int) -> bool:
        """Another path may say the same word a little later."""
        return row < self.row + SAME_WORD_ROWS * (word == self.word != NO_WORD)


START = Horizon(0, NO_WORD)


class Link(NamedTuple):
    word: int
    before: int
    loser: int = NO_LINK
    behind: float = np.inf


@dataclass(frozen=True)
class Lattice:
    """`links` has those that a path within the beam uses."""

    score: float
    last: int
    links: dict[int, Link]

    @classmethod
    def reached_from(
        cls, links: np.ndarray, ends: dict[int, float], beam: float, horizon: Horizon
    ) -> "Lattice":
        """`ends` has the last link of some paths and their scores, the best first."""
        (last, score), *others = ends.items()
        kept: dict[int, Link] = {}
        waiting = [(0.0, last)]
        for link, own in others:
            if score - own < beam:  # they merge, in links of numbers that the search has not
                kept[NO_LINK - 1 - len(kept)] = Link(NO_WORD, last, link, score - own)
                last = NO_LINK - len(kept)
                heapq.heappush(waiting, (score - own, link))
        while waiting:
            cost, link = heapq.heappop(waiting)
            while link != NO_LINK and link not in kept:
                word, before, loser, behind, row = links[link].item()
                if horizon.row and horizon.hides(word, row):
                    kept[link] = Link(NO_WORD, NO_LINK)
                elif word == NO_WORD and cost + behind < beam:
                    kept[link] = Link(word, before, loser, behind)
                    heapq.heappush(waiting, (cost + behind, loser))
                else:
                    kept[link] = Link(word, before)
                link = kept[link].before
        return cls(score, last, kept)

    @functools.cached_property
    def best(self) -> Sentence:
        return next(self.sentences())[0]

    def sentences(self) -> Iterator[tuple[Sentence, float]]:
        """The different sentences with their scores, best first."""
        return self._unwound(once=False)

    def alternatives(self) -> Iterator[tuple[Sentence, float]]:
        """As `sentences`, but only the best path through each link, so that all doubts show."""
        most = MOST_ALTERNATIVES_FOR_A_WORD * (len(self.best) + 1)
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
