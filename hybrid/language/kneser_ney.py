"""Estimating an interpolated modified Kneser-Ney model, and pruning it.

    p(w | h) = (c(hw) - D(c(hw))) / c(h) + gamma(h) p(w | h without its first word)

At the highest order c counts occurrences. Below it, c counts the different words seen before the
n-gram, since a shorter n-gram is asked only if no longer one fits. A pruned n-gram hands its whole
count to the shorter one that now stands in for it, so a pruned model is estimated as what it is.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from hybrid.language.ngrams import END, START, Level, Ngrams, blocks, empty_model, word_counts
from hybrid.progress import track

TOKENS_AT_ONCE = 2**23
# For counts of 0, 1, 2 and more, where there is too little text to estimate the discounts.
USUAL_DISCOUNTS = np.array([0, 0.5, 1.0, 1.5], np.float32)


class Counted(NamedTuple):
    """The n-grams of one order, sorted. `parents` and `suffixes` index the order below."""

    parents: np.ndarray  # the n-gram without its last word
    words: np.ndarray
    counts: np.ndarray
    suffixes: np.ndarray  # the n-gram without its first word


class Smoothed(NamedTuple):
    probabilities: np.ndarray  # [n]
    gammas: np.ndarray  # [histories]


def estimate(
    vocabulary: list[str], tokens: np.ndarray, order: int, most_ngrams: int | None = None
) -> Ngrams:
    """A model of `tokens` [n], whose sentences each stand between their markers.

    With `most_ngrams`, only that many of the n-grams longer than one word are kept.
    """
    levels = _count(tokens, len(vocabulary), order)
    kept = [np.ones(len(level.words), bool) for level in levels]
    discounts = [_discounts(counts) for counts in _adjusted_counts(levels, kept)]
    if most_ngrams is not None and sum(map(len, kept[1:])) > most_ngrams:
        kept = _most_useful(levels, kept, discounts, most_ngrams)
    places = [np.cumsum(mask, dtype=np.int32) - 1 for mask in kept[:-1]]
    renumbered = [
        Level(place[level.parents[mask]], level.words[mask])
        for level, mask, place in zip(levels, kept, [np.zeros(1, np.int32), *places], strict=True)
    ]
    model = empty_model(vocabulary, renumbered)
    smoothed = _smooth(levels, kept, discounts)
    for number, (nodes, weights) in enumerate(zip(model.levels, smoothed, strict=False)):
        probabilities = weights.probabilities[kept[number]]
        model.log_probabilities[nodes.start : nodes.stop] = np.log(probabilities)
        if number:
            histories = model.levels[number - 1]
            gammas = weights.gammas[kept[number - 1]]
            model.backoffs[histories.start : histories.stop] = np.log(gammas)
    model.log_probabilities[1 + START] = -np.inf
    return model


def _count(tokens: np.ndarray, size: int, order: int) -> list[Counted]:
    """Count the n-grams a few first words at a time, so that they come out sorted."""
    frequencies = word_counts(tokens, size).astype(np.int32)
    nothing = np.zeros(size, np.int32)
    levels = [Counted(nothing, np.arange(size, dtype=np.int32), frequencies, nothing)]
    batch_of_word = frequencies.cumsum(dtype=np.int64) // TOKENS_AT_ONCE
    firsts = np.flatnonzero(np.diff(batch_of_word, prepend=-1)).tolist()
    parts: list[list[tuple[np.ndarray, ...]]] = [[] for _ in range(order - 1)]
    for first, stop in track(list(zip(firsts, [*firsts[1:], size], strict=True)), "counting"):
        places = np.flatnonzero((tokens >= first) & (tokens < stop))
        words = tokens[places]
        nodes = words.astype(np.int64)
        for found in parts:
            places = places[words != END] + 1
            nodes = nodes[words != END]
            words = tokens[places]
            keys, nodes, counts = np.unique(
                nodes * size + words, return_inverse=True, return_counts=True
            )
            nodes += sum(len(part[0]) for part in found)
            found.append(tuple(part.astype(np.int32) for part in (*np.divmod(keys, size), counts)))
    while parts:
        parents, words, counts = map(np.concatenate, zip(*parts.pop(0), strict=True))
        if len(words):
            levels.append(Counted(parents, words, counts, _suffixes(levels, parents, words)))
    return levels


def _suffixes(levels: list[Counted], parents: np.ndarray, words: np.ndarray) -> np.ndarray:
    if len(levels) == 1:
        return words
    below = levels[-1]
    size = len(levels[0].words)
    keys = below.parents.astype(np.int64)
    keys *= size
    keys += below.words
    suffixes = np.empty_like(words)
    for block in blocks(range(len(words))):
        wanted = below.suffixes[parents[block]].astype(np.int64) * size + words[block]
        order = wanted.argsort()  # a search in order stays in the cache
        suffixes[block][order] = keys.searchsorted(wanted[order])
    return suffixes


def _adjusted_counts(levels: list[Counted], kept: list[np.ndarray]) -> list[np.ndarray]:
    adjusted = [levels[-1].counts]
    for number in reversed(range(len(levels) - 1)):
        counts = np.zeros_like(levels[number].counts)
        for block in blocks(range(len(adjusted[0]))):
            handed_down = np.where(kept[number + 1][block], np.int32(1), adjusted[0][block])
            np.add.at(counts, levels[number + 1].suffixes[block], handed_down)
        # Nothing comes before the start of a sentence, so n-grams there keep their own counts.
        adjusted.insert(0, np.where(counts == 0, levels[number].counts, counts))
    adjusted[0] = np.where(levels[0].words == START, 0, adjusted[0])
    return adjusted


def _discounts(counts: np.ndarray) -> np.ndarray:
    """[4] by Chen and Goodman's formula, from how many n-grams were seen 1, 2, 3 and 4 times."""
    times = np.arange(1, 5)
    seen = np.array([np.count_nonzero(counts == count) for count in times], float)
    if not seen.all():
        return USUAL_DISCOUNTS
    ratio = seen[0] / (seen[0] + 2 * seen[1])
    discounts = times[:-1] - times[1:] * ratio * seen[1:] / seen[:-1]
    return np.append(0, discounts).astype(np.float32) if (discounts > 0).all() else USUAL_DISCOUNTS


def _smooth(
    levels: list[Counted], kept: list[np.ndarray], discounts: list[np.ndarray]
) -> Iterator[Smoothed]:
    """Each order's weights, from the unigrams up."""
    lower = np.full(1, 1 / (len(levels[0].words) - 1), np.float32)  # any word but <s>
    adjusted = _adjusted_counts(levels, kept)
    for level, mask, discount in zip(levels, kept, discounts, strict=True):
        counts = adjusted.pop(0)
        totals, spared = np.zeros(len(lower)), np.zeros(len(lower))
        probabilities = np.empty(len(counts), np.float32)
        for block in blocks(range(len(counts))):
            taken = np.where(mask[block], discount[counts[block].clip(max=3)], counts[block])
            probabilities[block] = counts[block] - taken
            np.add.at(totals, level.parents[block], counts[block].astype(float))
            np.add.at(spared, level.parents[block], taken)
        gammas = np.divide(spared, totals, out=np.ones(len(lower), np.float32), where=totals > 0)
        for block in blocks(range(len(counts))):
            histories = level.parents[block]
            backed_off = gammas[histories] * lower[level.suffixes[block]]
            probabilities[block] = probabilities[block] / totals[histories] + backed_off
        del counts, totals, spared
        yield Smoothed(probabilities, gammas)
        lower = probabilities


def _most_useful(
    levels: list[Counted], everything: list[np.ndarray], discounts: list[np.ndarray], most: int
) -> list[np.ndarray]:
    """Keep the n-grams without which the text would lose the most likelihood."""
    worths = []
    lower = np.zeros(0)
    for number, weights in enumerate(_smooth(levels, everything, discounts)):
        level = levels[number]
        worth = np.zeros(len(level.words), np.float32)
        for block in blocks(range(len(worth) if number else 0)):
            backed_off = weights.gammas[level.parents[block]] * lower[level.suffixes[block]]
            # The discounted count is what new text would hold of this n-gram.
            expected = level.counts[block] - discounts[number][level.counts[block].clip(max=3)]
            worth[block] = expected * np.log(weights.probabilities[block] / backed_off)
        worths.append(worth)
        lower = weights.probabilities
    del lower, weights
    for number in reversed(range(2, len(levels))):  # an n-gram needs both of its shorter parts
        for block in blocks(range(len(worths[number]))):
            for parts in levels[number].parents, levels[number].suffixes:
                np.maximum.at(worths[number - 1], parts[block], worths[number][block])
    ranked = np.concatenate(worths[1:])
    ranked.partition(-most - 1)
    return [everything[0], *(worth > ranked[-most - 1] for worth in worths[1:])]
