"""One n-gram model of several texts, in which each has its share, whatever its length."""

import collections
from collections.abc import Sequence

import numpy as np

from hybrid.language import kneser_ney
from hybrid.language.mixing import interpolate
from hybrid.language.ngrams import MARKERS, UNKNOWN, Ngrams, word_counts
from hybrid.language.prose import Text


def blended(
    texts: Sequence[Text], shares: Sequence[float], order: int, most_words: int, most_ngrams: int
) -> Ngrams:
    """The texts' own models, interpolated. `shares` sum to 1.

    A text's room for n-grams grows with its share and its length alike.
    """
    vocabulary = _likeliest_words(texts, shares, most_words)
    index = {word: number for number, word in enumerate(vocabulary)}
    claims = np.sqrt(np.multiply(shares, [len(text.tokens) for text in texts]))
    rooms = (most_ngrams * claims / claims.sum()).astype(int).tolist()

    def model_of(place: int) -> Ngrams:
        text = texts[place]
        ids = np.array([index.get(word, UNKNOWN) for word in text.vocabulary], np.int32)
        return kneser_ney.estimate(vocabulary, ids[text.tokens], order, rooms[place])

    model = model_of(0)
    for place in range(1, len(texts)):
        model = interpolate(model, model_of(place), shares[place] / sum(shares[: place + 1]))
    return model


def _likeliest_words(texts: Sequence[Text], shares: Sequence[float], most: int) -> list[str]:
    """A word's first use counts for nothing, or a short text would bring in all its misprints."""
    chances = collections.defaultdict[str, float](float)
    for text, share in zip(texts, shares, strict=True):
        counts = word_counts(text.tokens, len(text.vocabulary)).tolist()
        for word, count in zip(text.vocabulary, counts, strict=True):
            chances[word] += share * (count - 1) / len(text.tokens)
    ranked = sorted(chances.keys() - set(MARKERS), key=lambda word: (-chances[word], word))
    return [*MARKERS, *ranked[:most]]
