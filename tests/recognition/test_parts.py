"""The public parts of a model, in a researcher's own loop."""

import pytest
import torch
from support import say
from torch.testing import assert_close

from hybrid import HybridError, Recognizer, forward


@pytest.mark.parametrize("name", ["an4", "tdnn"])
def test_an_own_loop_learns_and_survives_saving(name, tdnn_file, tmp_path):
    model, text = Recognizer.load(tdnn_file if name == "tdnn" else name, "cpu"), "two nine"
    samples = say(text, voice=33).samples
    frames, seconds = model.features(samples, 8000), len(samples) / 8000
    optimizer, losses = torch.optim.Adam(model.network.parameters(), 3e-4), []
    for _ in range(8):
        scores = 0.1 * model.emission(frames[None], torch.tensor([len(frames)]))
        loss = forward(scores, model.graph()) - forward(scores, model.graph(text))
        optimizer.zero_grad()
        loss.sum().backward()
        optimizer.step()
        losses.append(loss.item())
    assert -1e-3 < losses[-1] < losses[0]
    labels = model.labels(samples, text, 8000)
    assert scores.shape == (1, len(labels), len(model.columns))
    assert len(labels) * model.frame_seconds == pytest.approx(seconds, abs=0.05)
    ideal = 50.0 * torch.nn.functional.one_hot(labels, len(model.columns))
    assert model.decode(ideal).text.lower() in (text, "to nine")
    model.save(tmp_path / "model")
    assert_close(
        Recognizer.load(tmp_path / "model", "cpu").scores(samples, 8000),
        model.scores(samples, 8000),
    )


def test_a_gmm_has_no_network_and_wrong_scores_are_refused(gmm):
    assert gmm.network is None
    with pytest.raises(HybridError, match=rf"\[rows, {len(gmm.columns)}\].*got \[9, 2\]"):
        gmm.decode(torch.zeros(9, 2))


def test_a_word_cut_closely_is_heard_inside_its_own_recording(tdnn_file):
    model = Recognizer.load(tdnn_file)
    for word in "six", "nine", "two":
        speech = say(word)
        ((start, end),) = speech.spans
        samples = speech.samples[round(8000 * start) : round(8000 * end)]
        (heard,) = model.recognize(samples, 8000).words
        assert heard.word == word
        assert 0 <= heard.start < 0.07
        assert end - start - 0.07 < heard.end <= len(samples) / 8000 + 1e-4


def test_a_tdnn_places_edges_finer_than_its_rows(tdnn_file):
    model, speech = Recognizer.load(tdnn_file), say("six nine one two four")
    words = model.align(speech.samples, "six nine one two four", 8000).words
    assert len({round(100 * phone.start) % 3 for word in words for phone in word.phones}) == 3
    assert [word.end for word in words] == pytest.approx([end for _, end in speech.spans], abs=0.05)
    assert model.recognize(speech.samples, 8000).text == "six nine one two four"
