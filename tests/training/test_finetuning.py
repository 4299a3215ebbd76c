import re

import numpy as np
import pytest
import soundfile
import torch
from support import SENTENCES, WORDS, rows_of, say, write

import hybrid
from hybrid import HybridError, Recognizer
from hybrid.models import storage
from hybrid.recognition.recordings import PAUSE_FRAMES
from hybrid.training.finetuning_run import finetuning_run
from hybrid.training.new_run import Extras


def through_a_tube(rows):
    """A strong comb filter: a microphone unlike any in training."""
    return [
        ((np.convolve(samples, [1, 0, 0, 0, 0, 0, 1.9, 0, 0, 0, 0, 0, 0.9]), rate), text)
        for (samples, rate), text, _ in rows
    ]


@pytest.mark.parametrize("emission", ["mlp", "gmm"])
def test_adaptation_fits_a_new_microphone_and_leaves_the_original(model_file, emission):
    original, rows = (
        Recognizer.load(model_file(emission)),
        through_a_tube(rows_of(WORDS, [30], takes=5)),
    )
    taught, unseen = rows[::5] + rows[1::5], rows[2::5] + rows[3::5]

    def fit(model):
        return np.mean(
            [model.align(samples, text, rate).confidence for (samples, rate), text in unseen]
        )

    before = fit(original)
    assert (
        fit(hybrid.finetune(original, taught, settings={"finetune.updates": 60}))
        > before
        == fit(original)
    )


@pytest.mark.parametrize("emission", ["mlp", "gmm"])
def test_words_are_added_replaced_and_removed_without_forgetting(model_file, emission, tmp_path):
    taught = rows_of(["zero"], range(4)) + [
        (sound, "two") for sound, _, _ in rows_of(["three"], range(4))
    ]
    hybrid.finetune(
        model_file(emission),
        taught,
        tmp_path / "model",
        settings={"finetune": {"replace": "two", "remove": "one", "updates": 120}},
    )
    model = Recognizer.load(tmp_path / "model")
    assert model.vocabulary == ["nine", "six", "two", "zero"]
    assert [
        model.recognize(say(word).samples, 8000).text for word in ("nine", "six", "three", "zero")
    ] == model.vocabulary


def test_adaptation_without_transcripts(gmm, tmp_path):
    rows = rows_of(WORDS, [30], takes=4)
    for number, ((samples, rate), _, _) in enumerate(rows):
        soundfile.write(tmp_path / f"{number}.wav", samples, rate)
    adapted = hybrid.finetune(gmm, tmp_path, settings={"finetune.unsupervised": True})
    before, after = (
        model.scores(say("six", 30, 9).samples, 8000).amax(1).sum() for model in (gmm, adapted)
    )
    assert after > before
    with pytest.raises(HybridError, match=r"transcript of 0\.wav is empty"):
        hybrid.finetune(gmm, tmp_path)


def test_freezing_and_holding(model_file):
    original, rows = Recognizer.load(model_file("mlp")), through_a_tube(rows_of(WORDS, [30]))
    tuned = [
        hybrid.finetune(
            original,
            rows,
            settings={"finetune": {"updates": 60, "freeze": "hidden0", "hold": hold}},
        )
        for hold in (0, 0.95)
    ]
    before, after = (model.emission.network.state_dict() for model in (original, tuned[0]))
    assert all(
        torch.equal(before[name], after[name]) == name.startswith("hidden0") for name in before
    )
    free, held = (
        (model.scores(*rows[0][0]) - original.scores(*rows[0][0])).abs().mean() for model in tuned
    )
    assert held < free
    with pytest.raises(HybridError, match="layers are hidden0, output"):
        hybrid.finetune(original, rows, settings={"finetune.freeze": "hiden"})


def test_a_blend_goes_part_of_the_way_back_except_for_new_words(model_file):
    original, rows = Recognizer.load(model_file("mlp")), rows_of(["zero", "one"], range(3))
    free, blended = (
        hybrid.finetune(original, rows, settings={"finetune": {"updates": 6, "blend": blend}})
        for blend in (0, 0.25)
    )
    before, learned = original.network.state_dict(), free.network.state_dict()
    assert len(learned["output.bias"]) > len(before["output.bias"])
    for name, weights in blended.network.state_dict().items():
        old, new = learned[name].tensor_split([len(before[name])])
        assert not torch.equal(old, before[name])
        torch.testing.assert_close(weights, torch.cat([0.75 * old + 0.25 * before[name], new]))


def planned(model_file, rows, changes=None, **extras):
    parent, corpus = Recognizer.load(model_file)._model, hybrid.read_corpus(rows)
    return finetuning_run(parent, corpus, changes or {}, Extras(**extras))[0]


def test_a_closely_cut_word_gets_the_pauses_that_recognition_adds(tdnn_file, tmp_path):
    sound = say("one", pause=0).samples, 8000
    word, phrase = (
        planned(tdnn_file, [(sound, text, "a"), (sound, text, "b")], cache=tmp_path).data.items[0]
        for text in ("one", "one two")
    )
    assert word.frames == phrase.frames + 2 * PAUSE_FRAMES
    assert word.first_frame == pytest.approx(phrase.first_frame - PAUSE_FRAMES * phrase.hop)


def test_less_speech_moves_a_network_of_phones_less(tdnn_file):
    original = Recognizer.load(tdnn_file)

    def distance(rows):
        tuned = hybrid.finetune(original, through_a_tube(rows)).network.state_dict()
        return sum((tuned[name] - old).norm() for name, old in original.network.named_parameters())

    assert 0 < distance(rows_of(SENTENCES[:2], [30])) < distance(rows_of(SENTENCES, [30], 8)) / 2


def test_what_does_harm_on_held_out_speech_is_taken_back(tdnn_file, sentences, caplog):
    caplog.set_level("INFO", "hybrid")
    wild = {"learning_rate": 0.3, "updates": 15, "blend": 0, "hold": 0}
    tuned = hybrid.finetune(tdnn_file, rows_of(SENTENCES, [30], 2), settings={"finetune": wild})
    assert tuned.settings["finetune.blend"] >= 0.5
    assert re.search(r"errors in \d+ held-out words: \d+ before fine-tuning, and \d+", caplog.text)


def test_a_compact_model_stays_compact_and_learns_the_transcripts_words(phones, tmp_path):
    hybrid.language_model(write(tmp_path / "text", "one two six. " * 9), tmp_path / "lm.arpa")
    phones.configure(grammar=tmp_path / "lm.arpa").save(tmp_path / "parent", compact=True)
    tuned = hybrid.finetune(tmp_path / "parent", rows_of(["five four"], [30]), tmp_path / "child")
    assert "ngrams.rounded_backoffs" in storage.read(tmp_path / "child").tensors
    results = [
        model.recognize(say("five four", 30, 1).samples, 8000, nbest=1)
        for model in (tuned, Recognizer.load(tmp_path / "child"))
    ]
    assert results[0] == results[1]
    assert results[0].text == "five four"
