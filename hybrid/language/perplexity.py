"""How well an n-gram model predicts a text."""

from typing import NamedTuple

import numpy as np

from hybrid.language.ngrams import END, START, UNKNOWN, Ngrams
from hybrid.language.prose import Text


class Perplexity(NamedTuple):
    perplexity: float  # over the known words and the sentences' ends
    test_words: int
    unknown_words: int


def perplexity(model: Ngrams, text: Text) -> Perplexity:
    ids = np.array([model.index.get(word, UNKNOWN) for word in text.vocabulary])
    tokens = ids[text.tokens]
    counted = (tokens != START) & (tokens != UNKNOWN)
    mean = model.token_scores(tokens)[counted].mean()
    known = np.count_nonzero(counted & (tokens != END))
    return Perplexity(float(np.exp(-mean)), int(known), int(np.count_nonzero(tokens == UNKNOWN)))
