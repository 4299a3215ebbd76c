"""A model of spelling: an n-gram model over letters, which prices an out-of-vocabulary word."""

import random
from collections.abc import Sequence

import numpy as np

from hybrid.language import kneser_ney
from hybrid.language.ngrams import END, MARKERS, START, Ngrams

ORDER = 4
MOST_WORDS = 30_000
WORDS_IN_SENTENCE = 8  # so that it knows that a word may follow a word
WORD_END = " "  # marks a word's last letter
UNKNOWN_LETTER = -8.0  # nats


def tokens_of(letters: Sequence[str]) -> list[str]:
    return [*letters[:-1], letters[-1] + WORD_END]


def words_from(tokens: Sequence[str]) -> list[str]:
    return "".join(tokens).split()


def estimate(words: Sequence[Sequence[str]]) -> Ngrams:
    """From different words, each as its letters: a rare word is unlike the commonest."""
    sample = random.Random(0).sample(list(words), min(len(words), MOST_WORDS))
    letters = sorted({letter for word in sample for letter in word})
    vocabulary = [*MARKERS, *letters, *(letter + WORD_END for letter in letters)]
    index = {token: number for number, token in enumerate(vocabulary)}
    tokens = []
    for first in range(0, len(sample), WORDS_IN_SENTENCE):
        own = sample[first : first + WORDS_IN_SENTENCE]
        tokens += [START, *(index[token] for word in own for token in tokens_of(word)), END]
    return kneser_ney.estimate(vocabulary, np.array(tokens, np.int32), ORDER)


def log_probability(model: Ngrams, letters: Sequence[str]) -> float:
    known = [model.index[token] for token in tokens_of(letters) if token in model.index]
    logs = model.token_scores(np.array([START, *known]))
    return float(logs.clip(2 * UNKNOWN_LETTER).sum()) + UNKNOWN_LETTER * (len(letters) - len(known))
