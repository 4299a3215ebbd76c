"""An alternative as an edit of the best sentence. Edits in different places can win together."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from rapidfuzz.distance import Postfix, Prefix


class Edit(NamedTuple):
    """`words` stand in the place of the sentence's from `first` to before `stop`."""

    first: int
    stop: int
    words: tuple[int, ...]

    def touches(self, other: "Edit") -> bool:
        """Whether they overlap, or one changes the word just before the other."""
        return self.first <= other.stop and other.first <= self.stop


def edit_between(best: tuple[int, ...], alternative: tuple[int, ...]) -> Edit:
    first = Prefix.similarity(best, alternative)
    shared = Postfix.similarity(best[first:], alternative[first:])
    return Edit(first, len(best) - shared, alternative[first : len(alternative) - shared])


def winners(edits: Sequence[Edit], leads: np.ndarray) -> list[int]:
    """The places of the edits that lead the best sentence, and touch no better one that does."""
    won: list[int] = []
    for place in np.argsort(-leads)[: np.count_nonzero(leads > 0)].tolist():
        if not any(edits[place].touches(edits[other]) for other in won):
            won.append(place)
    return won


def applied(sentence: tuple[int, ...], edits: Sequence[Edit]) -> tuple[int, ...]:
    for edit in sorted(edits, reverse=True):
        sentence = sentence[: edit.first] + edit.words + sentence[edit.stop :]
    return sentence
