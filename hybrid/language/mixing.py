"""New n-gram models from old ones: two interpolated, or one with some words merged."""

import dataclasses
from collections.abc import Callable

import numpy as np

from hybrid.language.ngrams import (
    START,
    UNKNOWN,
    Level,
    Ngrams,
    blocks,
    distinct,
    empty_model,
    model_with_rows,
)

NEW_WORD = -9.5  # nats: whoever adds a word expects to say it
LEAST_SPARE = 1e-9  # of a history's probability, so that rounding never closes its backoff


def interpolate(base: Ngrams, extra: Ngrams, share: float) -> Ngrams:
    """(1 - share) base + share extra, exactly on every n-gram that either of them lists."""
    vocabulary = list(dict.fromkeys(base.vocabulary + extra.vocabulary))
    index = {word: number for number, word in enumerate(vocabulary)}
    renamed = [np.array([index[word] for word in part.vocabulary]) for part in (base, extra)]
    mixed = _united(vocabulary, [base, extra], renamed)
    probabilities = np.zeros(len(mixed.words), np.float32)
    for part, weight in (base, 1 - share), (extra, share):
        ids = np.array([part.index.get(word, -1) for word in vocabulary])
        states = np.zeros(len(mixed.words), np.int32)
        for block in [block for level in mixed.levels for block in blocks(level)]:
            words = ids[mixed.words[block]]
            histories = states[mixed.parents_in(block)]
            logs, states[block] = part.advance(histories, np.where(words < 0, UNKNOWN, words))
            probabilities[block] += weight * np.exp(logs) * (words >= 0)
    with np.errstate(divide="ignore"):
        mixed.log_probabilities[1:] = np.log(probabilities[1:])
    return _with_backoffs(mixed)


def _united(vocabulary: list[str], parts: list[Ngrams], renamed: list[np.ndarray]) -> Ngrams:
    """An `empty_model` with the n-grams of all the parts. `renamed` has their words' new ids."""
    size = len(vocabulary)
    levels = [Level(np.zeros(size, np.int64), np.arange(size))]
    places = dict(enumerate(renamed))  # of each part's n-grams in the latest level
    for order in range(1, max(part.order for part in parts)):
        keys = {}
        for number, part in enumerate(parts):
            if order < part.order:
                lower, level = part.levels[order - 1 : order + 1]
                parents = places[number][part.parents_in(level) - lower.start]
                words = renamed[number][part.words[level.start : level.stop]]
                keys[number] = parents * size + words
        united = distinct(np.concatenate(list(keys.values())))
        levels.append(Level(*np.divmod(united, size)))
        places = {number: united.searchsorted(own) for number, own in keys.items()}
    return empty_model(vocabulary, levels)


def with_unigrams(model: Ngrams, words: list[str]) -> Ngrams:
    """The model with new words, each as likely as a rare word. The others keep their scores."""
    stop = 1 + len(model.vocabulary)
    added = len(words)
    unigrams = model.log_probabilities[1:stop]
    rare = max(np.median(unigrams[unigrams > -np.inf]), NEW_WORD)
    backoffs = model.backoffs
    first_child = model.first_child + np.int32(added)
    if model.order > 1:
        backoffs = np.insert(backoffs, stop, np.zeros(added))
        first_child = np.insert(first_child, stop, np.full(added, first_child[stop]))
    first_child[0] = 1
    return Ngrams(
        model.vocabulary + words,
        np.insert(model.words, stop, np.arange(added) + len(model.vocabulary)),
        np.insert(model.log_probabilities, stop, np.full(added, rare)),
        backoffs,
        first_child,
    )


def merge_words(model: Ngrams, names: list[str]) -> Ngrams:
    """The model with each word under a new name. The probabilities of namesakes add up.

    Where histories merge, the likeliest of them speaks for all.
    """
    vocabulary = list(dict.fromkeys(names))
    if len(vocabulary) == len(names):
        return dataclasses.replace(model, vocabulary=vocabulary)
    index = {word: number for number, word in enumerate(vocabulary)}
    renamed = np.array([index[name] for name in names])
    tables = _tables(model, renamed)
    merged, nodes = model_with_rows(vocabulary, tables)
    # For each merged n-gram, the old state of its likeliest spelling.
    states = np.zeros(len(merged.words), np.int32)
    joint = np.zeros(len(model.words))
    namesakes = _namesakes(renamed)
    for order, level in enumerate(model.levels, 1):
        old = np.arange(level.start, level.stop)
        # A marker's own probability is often given as zero, which says nothing of its use.
        logs = np.where(model.words[old] == START, 0.0, model.log_probabilities[old])
        joint[old] = joint[model.parents_of(old)] + logs
        ranked = np.argsort(joint[old], kind="stable")
        after = np.zeros(len(old), np.int64)
        for words in model.rows_of(old, order).T:
            after = model.advance(after, words)[1]
        states[nodes[order - 1][ranked]] = after[ranked]
        new = np.arange(merged.levels[order - 1].start, merged.levels[order - 1].stop)
        owners, words = namesakes(merged.words[new])
        logs = model.advance(states[merged.parents_of(new)][owners], words)[0]
        with np.errstate(divide="ignore"):
            merged.log_probabilities[new] = np.log(np.bincount(owners, np.exp(logs)))
    return _with_backoffs(merged)


def _namesakes(renamed: np.ndarray) -> Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]:
    """A function from new ids [n] to all their old ids, each with the place of its new one."""
    by_name = np.argsort(renamed, kind="stable")
    sizes = np.bincount(renamed)
    firsts = sizes.cumsum() - sizes

    def expand(words: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        owners = np.repeat(np.arange(len(words)), sizes[words])
        ranks = np.arange(len(owners)) - owners.searchsorted(owners)
        return owners, by_name[firsts[words[owners]] + ranks]

    return expand


def _tables(model: Ngrams, renamed: np.ndarray) -> list[np.ndarray]:
    return [
        renamed.astype(np.int32)[model.rows_of(np.arange(level.start, level.stop), order)]
        for order, level in enumerate(model.levels, 1)
    ]


def _with_backoffs(model: Ngrams) -> Ngrams:
    """Give each history the weight that makes its probabilities sum to one."""
    for level in model.levels[1:]:
        listed, lower = np.zeros((2, len(model.backoffs)))
        for block in blocks(level):
            histories = model.parents_in(block)
            shorter = model.advance(model.shorter[histories], model.words[block])[0]
            np.add.at(listed, histories, np.exp(model.log_probabilities[block], dtype=float))
            np.add.at(lower, histories, np.exp(shorter))
        own = np.flatnonzero(listed)
        spare, spare_lower = ((1 - sums[own]).clip(LEAST_SPARE) for sums in (listed, lower))
        model.backoffs[own] = np.log(spare / spare_lower)
    return model
