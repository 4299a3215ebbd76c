import collections
import json

import numpy as np
import pytest
import soundfile
import torch
from support import (
    QUICK,
    SENTENCES,
    WORDS,
    rows_of,
    say,
)
from torch.testing import assert_close

import hybrid
from hybrid import HybridError, Recognizer
from hybrid.data.corpora.detection import read_corpus
from hybrid.emissions.networks.sigmoid import SigmoidNetworks
from hybrid.settings import Training
from hybrid.training import schedules
from hybrid.training.corpus import dataset
from hybrid.training.loop import Files, execute
from hybrid.training.new_run import Extras, new_run
from hybrid.training.stages import baum_welch, projection
from hybrid.training.stages.losses import distance
from hybrid.training.stages.online import update_frame_by_frame

EMISSIONS = ["mlp", "gmm", "discrete", "predictor", "dtw"]


def started(data, changes):
    run, todo = new_run(read_corpus(data), QUICK | changes, torch.device("cpu"), Extras())
    execute(run, todo[:1], Files())
    return run, todo[1:]


@pytest.mark.parametrize("emission", EMISSIONS)
def test_learns_new_voices_and_the_seed_repeats_the_file(emission, words, model_file, tmp_path):
    again = hybrid.train(
        words.train, tmp_path / "again", emission=emission, settings=QUICK, device="cpu"
    )
    assert (tmp_path / "again").read_bytes() == model_file(emission).read_bytes()
    loaded, samples = Recognizer.load(tmp_path / "again", "cpu"), say("six").samples
    assert torch.equal(loaded.scores(samples, 8000), again.scores(samples, 8000))
    assert hybrid.evaluate(loaded, words.test).errors <= 1


def test_another_seed_gives_another_model(words, gmm):
    other, samples = (
        hybrid.train(words.train, emission="gmm", settings=QUICK, seed=1, device="cpu"),
        say("six").samples,
    )
    assert not torch.equal(other.scores(samples, 8000), gmm.scores(samples, 8000))


@pytest.mark.parametrize(
    "changes",
    [
        {"gmm.growth": "cluster", "training.start": "optimal"},
        {"gmm.growth": "cluster", "gmm.covariance": "full", "units.topology": "skip"},
        {"gmm.mixtures": 1, "training.method": "viterbi", "units.silence_states": 2},
        {"gmm.mixtures": 1, "units.topology": "ergodic", "training.start": "random"},
        {"emission": "discrete", "features.kind": "lpcc", "features.endpoints": True},
        {"emission": "predictor", "predictor.sharing": "unit", "training.iterations": 16},
    ],
    ids=str,
)
def test_no_em_step_lowers_the_likelihood(words, changes):
    model = hybrid.train(words.train, settings=QUICK | {"emission": "gmm"} | changes)
    likelihoods = [
        entry["log_likelihood"]
        for entry in model.history
        if entry["emission"] == model.settings["emission"]
    ]
    assert min(np.diff(likelihoods)) > -1e-4
    assert likelihoods[-1] > likelihoods[0]


def test_statistics_do_not_depend_on_order_or_batch_size(words, monkeypatch):
    run, _ = started(words.train, {"emission": "gmm"})
    run.model.emission.grow()
    whole = baum_welch.expectations(run)
    monkeypatch.setitem(dataset.BATCH_FRAMES, "cpu", 100)
    run.data.items = dict(reversed(run.data.items.items()))
    assert_close(baum_welch.expectations(run), whole, rtol=1e-4, atol=2e-2)


def test_whitening_makes_the_within_state_covariance_the_identity(words):
    run, _ = started(words.train, {"emission": "gmm", "features.whiten": True})
    projection.whiten(run)
    frames, labels = run.sample(None)
    deviations = torch.cat(
        [frames[labels == label] - frames[labels == label].mean(0) for label in labels.unique()]
    )
    assert_close(deviations.T @ deviations / len(frames), torch.eye(39), atol=1e-3, rtol=0)


@pytest.mark.parametrize(
    "changes",
    [
        {"emission": "gmm"},
        {"training.bootstrap": "flat", "training.rounds": 6, "training.epochs": 30},
    ],
    ids=str,
)
def test_realignment_moves_boundaries_toward_the_true_ones(changes):
    # In so short a training, augmentation moves the edges about as much as realignment does.
    plain = {"training.held_out": 0, "augment.enabled": False}
    run, todo = started(rows_of(SENTENCES, range(6)), changes | plain)

    def mean_miss():
        misses = []
        for number, item in run.data.items.items():
            truth = say(item.utterance.text, int(item.utterance.speaker[5:])).spans
            found = item.first_frame + item.hop * run.alignments[number].word_spans()
            misses += np.abs(found - truth).ravel().tolist()
        return np.mean(misses)

    before = mean_miss()
    execute(run, todo, Files())
    assert mean_miss() < before


def test_silence_takes_long_noise():
    model = hybrid.train(rows_of(WORDS, range(6), pause=1.0), emission="gmm", settings=QUICK)
    speech = say("nine", pause=1.0)
    (word,) = model.recognize(speech.samples, 8000).words
    assert (word.word, word.start, word.end) == (
        "nine",
        *(pytest.approx(time, abs=0.06) for time in speech.spans[0]),
    )


def test_whole_words_from_sentences_recognise_sentences(sentences):
    assert (
        hybrid.evaluate(
            hybrid.train(sentences.train, emission="gmm", settings=QUICK), sentences.test
        ).wer
        < 0.1
    )


def test_letters_as_units_and_state_counts(sentences):
    model = hybrid.train(
        sentences.train,
        lexicon="letters",
        emission="gmm",
        settings=QUICK | {"units.state_counts": {"x": 5}},
    )
    assert [
        phone.phone for phone in model.align(say("six").samples, "Six", 8000).words[0].phones
    ] == list("six")
    assert dict(zip(model._model.units.names, model._model.units.sizes, strict=True))["x"] == 5
    assert hybrid.evaluate(model, sentences.test).wer < 0.25


@pytest.mark.parametrize(
    "changes",
    [
        {"training.criterion": "soft", "training.schedule": "exponential"},
        {"training.criterion": "mmi", "training.schedule": "plateau"},
        {"training.schedule": "kanejiya", "network.dropout": 0.1},
    ],
    ids=str,
)
def test_criteria_and_schedules_on_phones(sentences, changes, tmp_path):
    model = hybrid.train(
        sentences.train,
        lexicon=sentences.lexicon,
        settings=QUICK | changes,
        metrics=tmp_path / "log",
        tensorboard=tmp_path / "board",
    )
    assert hybrid.evaluate(model, sentences.test).wer < 0.15
    rounds = [
        entry
        for entry in map(json.loads, (tmp_path / "log").read_text().splitlines())
        if "round" in entry
    ]
    assert len(rounds) == 3
    assert {"loss", "frame_accuracy", "moved", "learning_rate", "held_out_loss"} <= set(rounds[0])
    assert b"mlp/frame_accuracy" in next((tmp_path / "board").iterdir()).read_bytes()


def test_held_out_speakers_are_whole_and_leave_every_word(words):
    run, _ = started(words.train, {})
    held, kept = (
        {run.data.items[number].utterance.speaker for number in run.data.own(part)}
        for part in (True, False)
    )
    assert len(held) == 1
    assert not held & kept


def test_schedules():
    optimizer = torch.optim.SGD([torch.zeros(1, requires_grad=True)], lr=0.25)
    decay, expected = schedules.KanejiyaDecay(optimizer, 0.08), 0.25
    for k in range(1, 50):
        optimizer.step()
        decay.step()
        expected *= 1 - 0.08 / k
        assert decay.get_last_lr() == [pytest.approx(expected)]
    late = torch.tensor([0.5])
    assert (
        schedules.factors(
            Training(schedule="plateau"), late, late, [2.0, 1.0, 1.0, 0.5, 0.6]
        ).item()
        == 0.25
    )
    assert schedules.factors(
        Training(schedule="exponential"), late, late, []
    ).item() == pytest.approx(0.1)


@pytest.mark.parametrize("squared", [False, True])
def test_the_frame_by_frame_kernel_equals_autograd(squared):
    torch.manual_seed(0)
    groups = torch.tensor([0, 0, 0, 1, 1])
    network, inputs, labels = (
        SigmoidNetworks(4, 3, groups),
        torch.randn(20, 4),
        torch.randint(3, 5, (20,)),
    )
    weights = [part.detach().numpy().copy() for part in network.parameters()]
    biased = np.hstack([inputs.numpy(), np.ones((20, 1), np.float32)])
    update_frame_by_frame(
        biased,
        labels.numpy(),
        groups.numpy(),
        np.full(20, 0.5),
        0.3,
        squared,
        *weights,
        *map(np.zeros_like, weights),
    )
    optimizer = torch.optim.SGD(network.parameters(), lr=0.5, momentum=0.3)
    for frame, label in zip(inputs, labels, strict=True):
        optimizer.zero_grad()
        distance(
            network(frame[None]),
            torch.eye(5)[label].masked_fill(groups == 0, torch.nan)[None],
            squared,
        ).backward()
        optimizer.step()
    assert_close(
        [torch.from_numpy(part) for part in weights],
        [part.detach() for part in network.parameters()],
    )


def test_short_utterances_are_skipped_and_listed_then_count_as_errors(caplog):
    short = [((say("six").samples[1000:1300], 8000), "six"), ((np.ones(50), 8000), "six")]
    model = hybrid.train(
        short + rows_of(WORDS, range(4)), emission="gmm", settings=QUICK | {"units.states": 6}
    )
    assert "row 0" in caplog.text
    assert "row 1" in caplog.text
    assert hybrid.evaluate(model, short).counts()["deletions"] == 2


def test_a_state_without_frames_is_named_and_usable(caplog):
    rows = [((np.random.default_rng(take).normal(size=(2, 3)), 0), "blip") for take in range(9)]
    model = hybrid.train(
        rows,
        emission="gmm",
        settings={"units": {"states": 3, "topology": "skip", "silence_states": 0}},
    )
    assert "blip/1" in caplog.text
    assert model.scores(np.ones((5, 3)), 0).isfinite().all()


def test_all_transcript_problems_come_in_one_report(tmp_path):
    (tmp_path / "lexicon").write_text("one W AH N\nbeige B EY ZH\n")
    rows = [
        (sound, text)
        for (sound, _, _), text in zip(
            rows_of(["one"], range(3)), ["one zwei", "", "drei"], strict=True
        )
    ]
    with pytest.raises(HybridError) as refusal:
        hybrid.train(
            [*rows, (tmp_path / "gone.wav", "one")],
            lexicon=tmp_path / "lexicon",
            settings={"lexicon.guess": False},
        )
    assert all(
        part in str(refusal.value)
        for part in ("zwei", "drei", "row 1 is empty", "B, EY, ZH", "gone.wav")
    )


def test_cached_features_follow_the_audio(words, tmp_path):
    rows = [(one.path, one.text) for one in read_corpus(words.test)] + [
        (tmp_path / "take.wav", "six")
    ]
    models = collections.defaultdict(list)
    for voice in 1, 2:
        soundfile.write(tmp_path / "take.wav", say("six", voice).samples, 8000)
        for cache in tmp_path / "cache", tmp_path / "cache", None:
            hybrid.train(
                rows, tmp_path / "model", emission="gmm", settings=QUICK, cache=cache, device="cpu"
            )
            models[voice].append((tmp_path / "model").read_bytes())
    assert [len(set(files)) for files in models.values()] == [1, 1]
    assert models[1] != models[2]
    assert len(list((tmp_path / "cache").rglob("*.arrays"))) == len(rows) + 1


@pytest.mark.parametrize(
    ("narrow", "rate", "masks"), [(1, 16000, False), (4, 16000, True), (10, 8000, False)]
)
def test_a_model_has_the_rate_of_most_of_its_speech(narrow, rate, masks):
    rows = rows_of(WORDS, range(4))
    rows[narrow:] = [((samples.repeat(2), 16000), text) for (samples, _), text, _ in rows[narrow:]]
    settings = hybrid.train(rows, emission="gmm", settings=QUICK).settings
    assert (settings["features.sample_rate"], settings["features.mask_missing"]) == (rate, masks)
