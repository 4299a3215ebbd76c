"""A second opinion on the alternatives of a search, from a recurrent language model.

p(word | all before it) = (1 - share) p_ngram + share p_rescorer
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from hybrid.decoding.edits import Edit, applied, edit_between, winners
from hybrid.decoding.paths import Alternatives
from hybrid.language.ngrams import START, UNKNOWN, Ngrams
from hybrid.language.rescorer import Branches, Memory, Rescorer

REACH = 4  # words after an edit whose scores it is taken to change


class _Plan(NamedTuple):
    """Where a search's best sentence and its n alternatives lie among the branches."""

    last: int  # the best sentence's last node
    edits: list[Edit]
    leads: np.ndarray  # [n] over the best sentence, before rescoring
    edited: np.ndarray  # [n] the node `REACH` words past each edit ...
    unedited: np.ndarray  # ... and the best sentence's node for that word


class Context(NamedTuple):
    """The words that came before those in doubt, as the n-gram's ids, and as the LSTM has them."""

    words: tuple[int, ...] = ()
    memory: Memory | None = None


NO_CONTEXT = Context()


class Rescoring:
    def __init__(self, rescorer: Rescorer, ngrams: Ngrams, share: float) -> None:
        self.rescorer = rescorer
        self.ngrams = ngrams
        self.share = share
        self.ids = ids_in(rescorer, ngrams)

    def rescored(
        self,
        searches: Sequence[Alternatives],
        weight: float,
        beam: float,
        context: Context = NO_CONTEXT,
    ) -> list[Alternatives]:
        """Each search's new best sentence and alternatives. `weight` is the language weight.

        An alternative more than `beam` behind would hardly win, and stays as far behind as it was.
        """
        branches = Branches()
        plans = [_planned(branches, alternatives, beam) for alternatives in searches]
        gains = weight * self._gains(branches, context)
        found = []
        for ((best, score), *_), plan in zip(searches, plans, strict=True):
            leads = plan.leads + gains[plan.edited] - gains[plan.unedited]
            found.append(_around_winners(best, score + gains[plan.last], plan.edits, leads))
        return found

    def extended(self, context: Context, words: tuple[int, ...]) -> Context:
        """For `words`, which begin with the context's."""
        new = self.ids[list(words[len(context.words) :])].tolist()
        return Context(words, self.rescorer.remembering(new, context.memory))

    def _gains(self, branches: Branches, context: Context) -> np.ndarray:
        """[nodes] what the mixture adds to the n-gram's log probability of all words up to each."""
        parents, words = np.array(branches.parents), np.array(branches.words)
        count = len(context.words)  # the last of them takes the place of the branches' start
        tokens = np.array([START, *context.words, *words[1:]])
        before = np.append(np.arange(count + 1) - 1, parents[1:] + count)
        logs = self.ngrams.token_scores(tokens, before)[count + 1 :]
        odds = self.rescorer.log_probabilities(branches, self.ids, context.memory)[1:] - logs
        gains = np.append(0, np.logaddexp(np.log1p(-self.share), np.log(self.share) + odds))
        gains[self.ids[words] == UNKNOWN] = 0  # rare words and the user's own keep their scores
        for level in branches.levels():
            gains[level] += gains[parents[level]]
        return gains


def ids_in(rescorer: Rescorer, ngrams: Ngrams) -> np.ndarray:
    """The rescorer's id for each of the n-gram model's words."""
    index = {word: number for number, word in enumerate(rescorer.vocabulary)}
    return np.array([index.get(word, UNKNOWN) for word in ngrams.vocabulary])


def _planned(branches: Branches, alternatives: Alternatives, beam: float) -> _Plan:
    (best, score), *others = alternatives
    path = branches.add(0, best)
    leads = np.array([own - score for _, own in others])
    edits = [edit_between(best, sentence) for sentence, _ in others]
    edited, unedited = np.zeros((2, len(edits)), int)
    for place in np.flatnonzero(leads > -beam):
        first, stop, words = edits[place]
        following = best[stop : stop + REACH]
        edited[place] = branches.add(path[first], words + following)[-1]
        unedited[place] = path[stop + len(following)]
    return _Plan(path[-1], edits, leads, edited, unedited)


def _around_winners(
    old: tuple[int, ...], score: float, edits: list[Edit], leads: np.ndarray
) -> Alternatives:
    """The sentence with all winning edits; then with each of those undone, or each other made."""
    won = winners(edits, leads)
    choices = [won]
    for place, edit in enumerate(edits):
        untouched = [one for one in won if not edit.touches(edits[one])]
        choices.append(untouched if place in won else [*untouched, place])
    scored = [
        (applied(old, [edits[one] for one in choice]), float(score + leads[choice].sum()))
        for choice in choices
    ]
    distinct = dict(scored[:1])
    for sentence, own in sorted(scored[1:], key=lambda alternative: -alternative[1]):
        distinct.setdefault(sentence, own)
    return list(distinct.items())
