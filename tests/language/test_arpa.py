import itertools
import math

import pytest
from support import ARPA, sentence_scores, write

from hybrid.language.arpa import read_arpa
from hybrid.language.grammar import from_ngrams


def test_arpa_equals_the_backoff_formula(tmp_path):
    unigrams, backoffs = (
        {"a": -0.5, "b": -0.6, "c": -0.7, "$": -0.9},
        {"^": -0.3, "a": -0.2, "b": -0.4, "c": 0},
    )
    bigrams = {("^", "a"): -0.1, ("a", "b"): -0.2, ("b", "$"): -0.3}
    model = read_arpa(write(tmp_path / "lm", ARPA))
    for text, score in sentence_scores(from_ngrams(model, list("abc"))).items():
        expected = sum(
            bigrams.get(pair, backoffs[pair[0]] + unigrams[pair[1]])
            for pair in itertools.pairwise(f"^{text}$")
        )
        assert score == pytest.approx(expected * math.log(10))
        assert model.score(list(text)) == pytest.approx(score)
