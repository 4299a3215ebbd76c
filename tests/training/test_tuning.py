"""Choosing the decoder's weights."""

import numpy as np
import pytest
from support import ARPA, SENTENCES, rows_of, write

import hybrid
from hybrid.decoding.reweighing import errors_after
from hybrid.language.arpa import read_arpa


def test_rivals_tell_what_other_weights_would_find(tmp_path):
    ngrams = read_arpa(write(tmp_path / "a.arpa", ARPA), None)

    def alternative(text, score):
        return tuple(ngrams.index[word] for word in text), score

    # The truth mends both ends. One end needs a higher penalty, and the other a higher weight.
    alternatives = [
        alternative("ccabcac", 0.0),
        alternative("cabcac", -1.0),
        alternative("ccabcab", -3.0),
    ]
    gain = ngrams.score(list("ccabcab")) - ngrams.score(list("ccabcac"))
    saved = ngrams.score(list("cabcac")) - ngrams.score(list("ccabcac"))
    enough = 3.1 / gain
    changes = np.array([[0, 0], [0, 0.9], [0, 1.1], [enough, -enough * saved], [enough, 1.1]])
    assert errors_after(changes, alternatives, ngrams, list("cabcab")).tolist() == [2, 2, 1, 1, 0]
    # Of two alternatives for one stretch, only the better counts.
    alternatives.append(alternative("babcac", -0.5))
    assert errors_after(np.array([[0, 2.0]]), alternatives, ngrams, list("cabcab")).tolist() == [2]


def test_tuning_mends_a_bad_penalty_and_leaves_the_original(phones, tmp_path):
    model = phones.configure(settings={"decoding.word_penalty": 5000})
    data = rows_of(SENTENCES, [20, 21])
    tuned = hybrid.tune(model, data, tmp_path / "tuned.safetensors")
    assert hybrid.evaluate(tmp_path / "tuned.safetensors", data).wer < 0.1
    assert hybrid.evaluate(model, data).wer > 0.3
    assert tuned.history[:-1] == model.history


def test_tuning_the_tree_search_reports_its_errors_and_fits_confidences(phones):
    model = phones.configure(settings={"decoding.search": "tree"})
    data = rows_of(SENTENCES, [20, 21])
    mislabelled = [(sound, "five", speaker) for sound, _, speaker in data]
    results = []
    for rows in data, mislabelled:
        tuned = hybrid.tune(model, rows)
        assert tuned.history[-1]["held_out_wer"] == hybrid.evaluate(tuned, rows).wer
        results.append(tuned.recognize(*data[0][0]))
    assert results[0].confidence > 0.9 > 0.5 > results[1].confidence


def test_a_model_of_single_words_has_nothing_to_tune(gmm, words):
    with pytest.raises(hybrid.HybridError, match="no weights to tune"):
        hybrid.tune(gmm, words.test)
