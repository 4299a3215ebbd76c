import numpy as np
import pytest
import soundfile
import torch
import torchaudio
from support import WORDS, say

import hybrid
from hybrid import HybridError, Recognizer


@pytest.mark.parametrize("emission", ["mlp", "gmm", "discrete", "predictor", "dtw"])
def test_a_batch_equals_its_recordings_alone(model_file, emission):
    model = Recognizer.load(model_file(emission))
    recordings = [
        say(word, pause=pause).samples
        for word, pause in zip(WORDS, (0.4, 0.1, 0.2, 0.3), strict=True)
    ]
    for together, samples in zip(model.recognize_batch(recordings, 8000), recordings, strict=True):
        (word,), (alone,) = together.words, model.recognize(samples, 8000).words
        assert (word.word, word.start, word.end) == (alone.word, alone.start, alone.end)
        assert word.confidence == pytest.approx(alone.confidence, abs=1e-3)


@pytest.mark.parametrize("emission", ["mlp", "gmm", "discrete", "predictor"])
@pytest.mark.parametrize(
    "settings",
    [
        {"timing.durations": "gamma"},
        {"timing.constraint": True},
        {"timing": {"durations": "poisson", "bounded": True, "constraint": True}},
        {"decoding.score": "forward"},
        {"decoding.beam": 30},
    ],
    ids=str,
)
def test_every_emission_takes_every_decoder(model_file, words, emission, settings):
    result = hybrid.evaluate(
        Recognizer.load(model_file(emission)).configure(settings=settings), words.test
    )
    assert result.errors <= 2
    assert (0 < result.cells[0] < 0.7 * result.cells[1]) == ("constraint" in str(settings))


def test_a_constraint_that_rules_out_everything_falls_back(gmm, caplog):
    strict = gmm.configure(settings={"timing.constraint": True})
    strict._model.tables = {
        "timing": gmm._model.tables["timing"] * torch.tensor([1, 1, 1, 1, 0, 0.1])
    }
    assert strict.recognize(say("two").samples, 8000).text == "two"
    assert "ruled out every word" in caplog.text


@pytest.mark.parametrize(
    ("name", "subtype", "rate", "channels", "gain"),
    [
        *(
            (f"{subtype}.wav", subtype, 8000, 1, 1)
            for subtype in ("PCM_U8", "PCM_24", "PCM_32", "FLOAT", "ULAW")
        ),
        ("a.flac", "PCM_16", 44100, 2, 1),
        ("a.ogg", "VORBIS", 48000, 1, 1),
        ("a.mp3", "MPEG_LAYER_III", 44100, 1, 1),
        ("a.aiff", "PCM_16", 22051, 1, 1),
        ("a.nist", "PCM_16", 16000, 1, 1),
        ("quiet.wav", "PCM_16", 8000, 1, 0.03),
    ],
)
def test_any_encoding_gives_the_same_word_at_the_same_time(
    model_file, tmp_path, name, subtype, rate, channels, gain
):
    model, speech = Recognizer.load(model_file("mlp")), say("nine")
    samples = np.interp(
        np.arange(len(speech.samples) * rate // 8000) * 64000 / rate,
        np.arange(8 * len(speech.samples)),
        torchaudio.functional.resample(torch.from_numpy(speech.samples), 1, 8),
    )
    soundfile.write(tmp_path / name, np.tile(gain * samples[:, None], channels), rate, subtype)
    (word,) = model.recognize(tmp_path / name).words
    assert (word.word, word.start, word.end) == (
        "nine",
        *(pytest.approx(time, abs=0.07) for time in speech.spans[0]),
    )


def test_silence_and_scraps(gmm):
    assert gmm.recognize(np.zeros(8000), 8000).text == ""
    for count in 50, 300:
        with pytest.raises(HybridError, match="too short"):
            gmm.recognize(say("two").samples[1200 : 1200 + count], 8000)
    with pytest.raises(HybridError, match="sample_rate"):
        gmm.recognize(np.zeros(8000))


def test_grammars(gmm, phones, tmp_path):
    samples = say("six six nine").samples
    assert (
        phones.recognize(samples, 8000).text
        == gmm.configure(grammar="loop").recognize(samples, 8000).text
        == "six six nine"
    )
    assert len(phones.configure(grammar="word").recognize(samples, 8000).words) == 1
    (tmp_path / "g").write_text("public <s> = SIX+ (one | five);")
    assert phones.configure(grammar=tmp_path / "g").recognize(samples, 8000).text in (
        "six six one",
        "six six five",
    )
    phones.configure(grammar=tmp_path / "g").save(tmp_path / "model")
    assert Recognizer.load(tmp_path / "model").vocabulary == ["six", "one", "five"]
    (tmp_path / "g").write_text("public <s> = un | deux;")
    with pytest.raises(HybridError, match="deux, un"):
        phones.configure(grammar=tmp_path / "g")


def test_training_tunes_a_language_model_on_held_out_speakers(sentences, tmp_path):
    unigrams = "".join(f"-0.9 {word}\n" for word in ["</s>", "zero", "four", "five", *WORDS])
    (tmp_path / "lm").write_text(f"\\data\\\n\\1-grams:\n{unigrams}\\end\\\n")
    model = hybrid.train(
        sentences.train,
        emission="gmm",
        grammar=tmp_path / "lm",
        settings={"gmm.mixtures": 1, "decoding.word_penalty": 2},
    )
    (tuned,) = (entry for entry in model.history if "language_weight" in entry)
    assert (
        model.settings["decoding.language_weight"],
        model.settings["decoding.word_penalty"],
    ) == (tuned["language_weight"], 2)
    assert hybrid.evaluate(model, sentences.test).wer < 0.1


def test_a_word_never_heard_needs_only_its_pronunciation(phones, tmp_path):
    assert len(phones._model.units.state_of_column) > sum(phones._model.units.sizes)
    (tmp_path / "lexicon").write_text("seven S IH V AH N\nmeasure M EH ZH ER\n")
    wider = phones.configure(lexicon=tmp_path / "lexicon")
    assert wider.recognize(say("two seven").samples, 8000).text == "two seven"
    assert "measure" not in wider.vocabulary
    with pytest.raises(HybridError, match=r"(?s)unknown words: xyzzy.*ZH \(in measure\)"):
        wider.align(say("two").samples, "measure xyzzy", 8000)


def test_nbest_and_rejection(model_file):
    model = Recognizer.load(model_file("mlp"))
    known, foreign = (model.recognize(say(word).samples, 8000, nbest=3) for word in ("one", "zero"))
    assert known.alternatives[0].text == known.text == "one"
    assert len({other.text for other in known.alternatives}) == 3
    assert known.alternatives[0].score > known.alternatives[1].score > known.alternatives[2].score
    picky = model.configure(
        settings={"decoding.reject_below": (known.confidence + foreign.confidence) / 2}
    )
    assert [picky.recognize(say(word).samples, 8000).text for word in ("one", "zero")] == [
        "one",
        "",
    ]
