"""What a search would have found with other weights, judged from the alternatives that it kept."""

from collections.abc import Sequence

import numpy as np
from rapidfuzz.distance import Levenshtein

from hybrid.decoding.edits import edit_between, winners
from hybrid.decoding.paths import Alternatives
from hybrid.language.ngrams import END, START, Ngrams


def errors_after(
    changes: np.ndarray, alternatives: Alternatives, ngrams: Ngrams, said: Sequence[str]
) -> np.ndarray:
    """[n] word errors, after each change [n, 2] to the language weight and the word penalty.

    One that then beats the best sentence replaces its stretch of it, unless a better one has.
    """
    sentences = [words for words, _ in alternatives]
    scores = np.array([score for _, score in alternatives])
    best = sentences[0]
    lengths = np.array(list(map(len, sentences)))
    tokens = np.array([token for words in sentences for token in (START, *words, END)])
    logs = np.add.reduceat(ngrams.token_scores(tokens), (lengths + 2).cumsum() - lengths - 2)
    leads = scores - scores[0] + changes @ [logs - logs[0], lengths[0] - lengths]
    truth = [ngrams.index.get(word, -1) for word in said]
    mistakes = [Levenshtein.distance(truth, words) for words in sentences]
    edits = [edit_between(best, words) for words in sentences]
    more = np.subtract(mistakes, mistakes[0])
    return np.array([mistakes[0] + more[winners(edits, own)].sum() for own in leads])
