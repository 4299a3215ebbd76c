import json
import shutil

import jiwer
import numpy as np
import pytest
import safetensors.torch
import soundfile
import torch
import torchaudio
from conftest import ROOT, WORDS, rows_of, say
from scipy import stats

import hybrid
from hybrid import HybridError, Recognizer
from hybrid.data.synthetic import DIGITS
from hybrid.data.utterance import Utterance
from hybrid.evaluation.scoring import Evaluation, Outcome
from hybrid.evaluation.statistics import error_interval, paired_p_value
from hybrid.models import checkpoint
from hybrid.recognition import recognizer

SAVED = ROOT / "tests" / "saved"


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


@pytest.mark.parametrize("cells", [10**12, 0], ids=["exact", "beam"])
def test_a_long_recording_with_one_wrong_word(phones, monkeypatch, cells):
    monkeypatch.setattr(recognizer, "EXACT_ALIGNMENT_CELLS", cells)
    said = np.random.default_rng(0).choice(WORDS, 80).tolist()
    speech, written = say(" ".join(said)), [*said[:40], "four", *said[41:]]
    words = phones.align(speech.samples, " ".join(written), 8000).words
    assert min(words, key=lambda word: word.confidence) is words[40]
    assert (
        np.mean(
            [
                start < (word.start + word.end) / 2 < end
                for word, (start, end) in zip(words, speech.spans, strict=True)
            ]
        )
        > 0.98
    )


def test_a_quiet_speaker_beside_a_loud_one_is_aligned(shared):
    takes = [(digit, take) for take in range(3) for digit in range(10)]
    names = [f"{digit}_{who}_{take}.wav" for digit, take in takes for who in ("jackson", "theo")]
    clips = [soundfile.read(shared / "corpora/fsdd/recordings" / name)[0] for name in names]
    said = [list(DIGITS)[int(name[0])] for name in names]
    edges = np.cumsum([0, *map(len, clips)]) / 8000
    words = Recognizer.load("digits").align(np.concatenate(clips), " ".join(said), 8000).words
    middles = np.array([(word.start + word.end) / 2 for word in words])
    assert np.mean((edges[:-1] < middles) & (middles < edges[1:])) > 0.96  # at one level, 0.92


@pytest.mark.parametrize("path", sorted(SAVED.glob("*.safetensors")), ids=lambda path: path.stem)
def test_models_of_every_released_format_still_open(path):
    expected = json.loads(path.with_suffix(".json").read_text())
    model, samples = Recognizer.load(path, "cpu"), np.sin(np.arange(4000) ** 1.3 / 30)
    np.testing.assert_allclose(
        model.scores(samples, 8000)[::12, :5], expected["scores"], rtol=2e-3, atol=2e-2
    )
    assert model.recognize(say("two").samples, 8000).text == "two"
    assert model.settings.items() >= expected["settings"].items()


def test_the_present_format_has_saved_models():
    assert len(list(SAVED.glob(f"format{checkpoint.FORMAT_VERSION}-*.safetensors"))) >= 5


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda data: data[:-100], "damaged"),
        (lambda data: data[:-1] + bytes([data[-1] ^ 1]), "checksum"),
        (lambda data: b"", "damaged"),
        (lambda data: b"\xff" * 8 + data[8:], "header claims"),
        (lambda data: data.replace(b'\\"format\\": 1', b'\\"format\\": 9'), "format 9.*upgrade"),
        (lambda data: safetensors.torch.save({"a": torch.ones(1)}), "not a hybrid model"),
    ],
)
def test_bad_checkpoints_are_named(model_file, tmp_path, damage, message):
    (tmp_path / "bad").write_bytes(damage(model_file("gmm").read_bytes()))
    with pytest.raises(HybridError, match=f"bad.*{message}"):
        Recognizer.load(tmp_path / "bad")


@pytest.mark.parametrize(
    "failure", [OSError(28, "No space left on device"), KeyboardInterrupt()], ids=repr
)
def test_a_failed_save_leaves_the_previous_model(gmm, model_file, tmp_path, monkeypatch, failure):
    def half_written(path, data):
        with path.open("wb") as file:
            file.write(data[:100])
        raise failure

    shutil.copy(model_file("dtw"), tmp_path / "model")
    monkeypatch.setattr(type(tmp_path), "write_bytes", half_written)
    with pytest.raises((HybridError, KeyboardInterrupt)):
        gmm.save(tmp_path / "model")
    assert Recognizer.load(tmp_path / "model").settings["emission"] == "dtw"
    assert [path.name for path in tmp_path.iterdir()] == ["model"]


def test_error_counts_agree_with_jiwer():
    rng = np.random.default_rng(0)
    pairs = [
        [tuple(rng.choice(list("abc"), rng.integers(1, 9))) for _ in range(2)] for _ in range(200)
    ]
    ours = Evaluation([Outcome(Utterance(ROOT), *pair) for pair in pairs]).counts()
    theirs = jiwer.process_words(*([" ".join(pair[side]) for pair in pairs] for side in (0, 1)))
    assert all(
        ours[name] == getattr(theirs, name)
        for name in ("substitutions", "deletions", "insertions", "wer")
    )


def test_statistics_agree_with_scipy():
    for wrong in 0, 3, 300:
        interval = error_interval(np.arange(300) < wrong, np.ones(300))
        assert interval == pytest.approx(
            tuple(stats.binomtest(wrong, 300).proportion_ci(method="wilson")), abs=1e-6
        )
    first, second = np.array([3, 0, 2, 1, 4, 1, 2, 0]), np.array([1, 0, 0, 2, 1, 0, 2, 1])
    exact = stats.permutation_test((first - second,), np.sum, permutation_type="samples")
    assert paired_p_value(first, second) == pytest.approx(exact.pvalue)
    assert paired_p_value(first, first) == 1


@pytest.mark.parametrize("by_speaker", [False, True])
def test_cross_validation_tests_each_recording_once(by_speaker):
    result = hybrid.cross_validate(
        rows_of(WORDS, range(6)), 3, by_speaker=by_speaker, emission="dtw"
    )
    assert len({outcome.utterance.path for outcome in result.outcomes}) == result.words == 24
    assert (
        len({outcome.utterance.speaker for outcome in result.outcomes[:8]}) == 2 or not by_speaker
    )
    assert result.wer < 0.2
