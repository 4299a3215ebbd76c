"""Training on corpora as they come: long, marked, large, or with a bad file."""

import collections

import numpy as np
import pytest
import soundfile
import torch
from support import QUICK, SENTENCES, WORDS, rows_of, say, write

import hybrid
from hybrid import Utterance
from hybrid.data.synthetic import DIGITS
from hybrid.data.utterance import Mark, Signal
from hybrid.evaluation import matching
from hybrid.language.lexicon import read_lexicons
from hybrid.training import new_run
from hybrid.training.loop import Files, execute
from hybrid.training.presets import choice


def test_each_file_is_decoded_once(words, monkeypatch):
    frames, read = collections.Counter(), soundfile.SoundFile.read

    def counting(file, *arguments, **options):
        block = read(file, *arguments, **options)
        frames["read"] += len(block)
        return block

    monkeypatch.setattr(soundfile.SoundFile, "read", counting)
    hybrid.train(words.test, settings=QUICK | {"training.epochs": 1})
    assert frames["read"] == sum(
        soundfile.info(one.path).frames for one in hybrid.read_corpus(words.test)
    )


def test_one_long_recording_teaches_as_its_sentences_do(sentences, caplog):
    said = [
        " ".join(own)
        for own in np.random.default_rng(0).choice([*WORDS, "four", "five", "zero"], (30, 4))
    ]
    parts = [say(text, take=take, pause=0.25) for take, text in enumerate(said)]
    starts = np.cumsum([0, *(len(part.samples) for part in parts)]) / 8000
    truth = np.vstack(
        [start + np.array(part.spans) for start, part in zip(starts, parts, strict=False)]
    )
    samples, text = np.concatenate([part.samples for part in parts]), " ".join(said)
    caplog.set_level("INFO", "hybrid")
    rows = [((samples, 8000), f"ANNA: {text} [applause]")]
    model = hybrid.train(rows, emission="gmm", lexicon=sentences.lexicon, settings=QUICK)
    assert "cut 1 long recording" in caplog.text
    middles = (
        np.array([word.start + word.end for word in model.align(samples, text, 8000).words]) / 2
    )
    assert np.mean((truth[:, 0] < middles) & (middles < truth[:, 1])) > 0.97

    hybrid.finetune(model, [((samples, 8000), f"{text} {'six ' * 9}")])
    assert "left out 9 of their 129 words" in caplog.text


@pytest.mark.parametrize("marks", ["start", "fixed"])
def test_time_marks_are_the_start_or_stay(marks, tmp_path):
    """The marks are late on purpose, so that only a model that must keep them does."""
    utterances = []
    for voice in range(4):
        speech = say("one two", voice, pause=0.4)
        spans = np.array(speech.spans) + 0.15
        own = tuple(Mark(*span, word) for span, word in zip(spans, ["one", "two"], strict=True))
        utterances.append(
            Utterance(
                tmp_path / str(voice), "one two", signal=Signal(speech.samples, 8000), marks=own
            )
        )
    changes = QUICK | {"emission": "gmm", "training.marks": marks, "training.held_out": 0}
    run, steps = new_run.new_run(utterances, changes, torch.device("cpu"), new_run.Extras())
    execute(run, steps if marks == "fixed" else steps[:1], Files())
    for number, item in run.data.items.items():
        found = item.first_frame + item.hop * run.alignments[number].word_spans()
        np.testing.assert_allclose(found, [mark[:2] for mark in item.utterance.marks], atol=0.011)


@pytest.mark.parametrize(
    ("changes", "stride"),
    [
        ({"emission": "gmm"}, 1),
        ({"emission": "gmm", "training.method": "baum-welch"}, 1),
        ({"emission": "mlp"}, 3),
        ({"emission": "mlp", "network.stride": 2}, 2),
        ({"emission": "mlp", "units.silence_states": 0}, 3),
        ({"emission": "mlp", "network.stride": 1, "network.hidden": [64, 64]}, 1),
    ],
    ids=str,
)
def test_the_plan_for_a_large_corpus(sentences, changes, stride, monkeypatch, tmp_path, caplog):
    monkeypatch.setattr(choice, "LARGE_HOURS", 0.01)
    hybrid.language_model(sentences.train, tmp_path / "lm.arpa.gz")
    rows = [*hybrid.read_corpus(sentences.train), (write(tmp_path / "bad.wav", "?"), "one two")]
    settings = QUICK | {"decoding.search": "tree", "units.frames_per_tied_state": 40}
    options = {
        "lexicon": sentences.lexicon,
        "grammar": tmp_path / "lm.arpa.gz",
        "settings": settings | changes,
    }
    hybrid.train(rows, tmp_path / "model", **options)
    model = hybrid.Recognizer.load(tmp_path / "model")
    assert "bad.wav" in caplog.text
    assert model.settings["network.stride"] == stride
    assert model.settings["units.context"] == ("biphone" if stride > 1 else "cross-word")
    assert hybrid.evaluate(model, sentences.test).wer < 0.1
    timed = model.configure(settings={"timing.durations": "gamma", "decoding.search": "auto"})
    assert hybrid.evaluate(timed, sentences.test).wer < 0.1
    aligner = model._model.aligner
    assert not aligner.units.trees if stride > 1 else aligner is None


@pytest.mark.parametrize(
    ("changes", "stride", "criterion", "is_gated"),
    [
        ({}, 3, "lf-mmi", True),
        ({"network.stride": 2}, 2, "lf-mmi", True),
        ({"network.stride": 1}, 1, "cross-entropy", True),
        ({"network.hidden": [256, 256, 256]}, 3, "lf-mmi", False),
        ({"timing.durations": "gamma"}, 1, "cross-entropy", True),
        ({"training.criterion": "cross-entropy"}, 1, "cross-entropy", True),
        ({"training.criterion": "cross-entropy", "network.stride": 3}, 3, "cross-entropy", True),
        ({"training.criterion": "lf-mmi"}, 3, "lf-mmi", True),
        ({"units.states": 3}, 1, "cross-entropy", True),
        ({"training.bootstrap": "flat"}, 1, "cross-entropy", True),
    ],
    ids=str,
)
def test_a_large_corpus_mlp_makes_way_for_the_users_choices(
    sentences, changes, stride, criterion, is_gated, monkeypatch
):
    monkeypatch.setattr(choice, "LARGE_HOURS", 0.001)
    extras = new_run.Extras(read_lexicons([sentences.lexicon]))
    corpus = hybrid.read_corpus(sentences.train)
    settings = new_run.new_run(corpus, changes, torch.device("cpu"), extras)[0].settings
    assert (settings.network.stride, settings.training.criterion) == (stride, criterion)
    assert bool(settings.network.stream) == is_gated


@pytest.mark.parametrize(
    ("hours", "words", "changes", "preset"),
    [
        (0.001, 5, {}, "large-mlp"),
        (0.9, 5, {}, "small-mlp"),
        (0.001, 300, {}, "small-mlp"),
        (0.001, 5, {"network.stride": 1}, "small-mlp"),
        (0.001, 5, {"emission": "gmm"}, "large-gmm"),
        (0.001, 300, {"emission": "gmm"}, "plain"),
    ],
    ids=str,
)
def test_varied_sentences_get_the_large_designs_early(
    sentences, hours, words, changes, preset, monkeypatch, caplog
):
    monkeypatch.setattr(choice, "VARIED_HOURS", hours)
    monkeypatch.setattr(choice, "VARIED_WORDS", words)
    extras = new_run.Extras(read_lexicons([sentences.lexicon]))
    with caplog.at_level("INFO", "hybrid"):
        new_run.new_run(hybrid.read_corpus(sentences.train), changes, torch.device("cpu"), extras)
    assert f"preset {preset} " in caplog.text


def test_varied_sentences_can_be_matched(sentences, monkeypatch):
    monkeypatch.setattr(choice, "VARIED_HOURS", 0.001)
    monkeypatch.setattr(choice, "VARIED_WORDS", 5)
    options = {"lexicon": sentences.lexicon, "settings": QUICK, "matched": True}
    summary = hybrid.compare(sentences.train, sentences.test, **options).summary()
    assert not [key for key in summary["differences"] if matching.is_shared(key)]
    assert max(run["wer"] for run in summary["runs"]) < 0.1


def test_warping_brings_a_higher_voice_nearer_and_survives_saving(sentences, tmp_path):
    """Played at 8,800 Hz, a recording has every resonance a tenth higher."""
    samples, distances = say("one nine five four zero one nine five", pause=0).samples, []
    for warps in False, True:
        settings = QUICK | {"features.warp_voices": warps, "training.iterations": 1}
        options = {"emission": "gmm", "lexicon": sentences.lexicon, "settings": settings}
        trained = hybrid.train(sentences.train, tmp_path / "model", **options)
        model = hybrid.Recognizer.load(tmp_path / "model")
        usual, higher = (model.features(samples, rate)[:, :13] for rate in (8000, 8800))
        assert torch.equal(usual, trained.features(samples, 8000)[:, :13])
        same_moments = (1.1 * torch.arange(len(higher))).round().long().clamp(max=len(usual) - 1)
        distances.append(float((higher - usual[same_moments]).norm(dim=1).median()))
    assert distances[1] < 0.8 * distances[0]


def test_a_network_moves_to_other_phones_with_its_lower_layers(tdnn_file, tmp_path):
    lines = (f"{word} {DIGITS[word].lower().replace(' ', '1 ')}x" for word in DIGITS)
    parent, lexicon = (
        hybrid.Recognizer.load(tdnn_file),
        write(tmp_path / "a.dict", "\n".join(lines)),
    )
    settings = {
        "finetune.updates": 40,
        "finetune.learning_rate": 3e-3,
        "finetune.freeze": "filters",
    }
    model = hybrid.finetune(
        parent, rows_of(SENTENCES, range(4)), lexicon=lexicon, settings=settings
    )
    assert torch.equal(model.network.filters[0].weight, parent.network.filters[0].weight)
    assert [one.phone for one in model.align(say("two").samples, "two", 8000).words[0].phones] == [
        "t1",
        "uwx",
    ]
    assert hybrid.evaluate(model, rows_of(SENTENCES, [20])).wer < 0.2


def test_a_rare_word_is_named_and_usable(caplog):
    rows = rows_of(WORDS, range(8)) + rows_of(["zero"], range(2))
    model = hybrid.train(rows, emission="gmm", settings=QUICK)
    assert "only once or twice, so they will be recognised less well: zero" in caplog.text
    assert hybrid.evaluate(model, rows_of(["zero"], range(20, 25))).errors <= 1
