"""Own networks, fine-tuning, resuming, and several processes."""

import os
import signal
import socket
import subprocess
import sys
import time

import numpy as np
import pytest
import soundfile
import torch
from conftest import QUICK, QUICK_FLAGS, WORDS, rows_of, say
from torch import nn
from torch.testing import assert_close

import hybrid
from hybrid import HybridError, Recognizer
from hybrid.models import checkpoint
from hybrid.training.stages import backprop

NETWORK = """
import pathlib, torch
pathlib.Path(__file__).with_name("imported").touch()
class Strided(torch.nn.Conv1d):
    def __init__(self, features, states):
        super().__init__(features, states, 9, stride=2, padding=4)
    def forward(self, frames):
        return super().forward(frames.mT).mT
"""


def test_a_network_by_import_path_runs_only_when_trusted(words, tmp_path, run):
    (tmp_path / "net.py").write_text(NETWORK)
    hybrid.train(
        words.train,
        tmp_path / "model",
        settings=QUICK | {"network.module": f"{tmp_path / 'net.py'}:Strided"},
    )
    (tmp_path / "imported").unlink()
    assert "Strided" in run("info", tmp_path / "model").out
    assert "--trust-network" in run("evaluate", tmp_path / "model", words.test).err
    assert not (tmp_path / "imported").exists()
    trusted = Recognizer.load(tmp_path / "model", trust_network=True)
    assert trusted._model.emission.stride == 2
    assert (
        hybrid.evaluate(
            hybrid.finetune(trusted, words.test, settings={"finetune.updates": 9}), words.test
        ).errors
        <= 1
    )


def test_a_network_from_python(words, tmp_path):
    model, samples = (
        hybrid.train(words.train, tmp_path / "model", settings=QUICK, network=nn.Linear),
        say("one").samples,
    )
    assert torch.equal(
        Recognizer.load(tmp_path / "model", network=nn.Linear).scores(samples, 8000),
        model.scores(samples, 8000),
    )
    with pytest.raises(HybridError, match="network="):
        Recognizer.load(tmp_path / "model", trust_network=True)
    with pytest.raises(HybridError, match=r"gives \[2, 240, 5\].*one logit a state"):
        hybrid.train(words.train, network=lambda features, states: nn.Linear(features, 5))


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
    before, after = (model._model.emission.network.state_dict() for model in (original, tuned[0]))
    assert all(
        torch.equal(before[name], after[name]) == name.startswith("hidden0") for name in before
    )
    free, held = (
        (model.scores(*rows[0][0]) - original.scores(*rows[0][0])).abs().mean() for model in tuned
    )
    assert held < free
    with pytest.raises(HybridError, match="layers are hidden0, output"):
        hybrid.finetune(original, rows, settings={"finetune.freeze": "hiden"})


def test_a_run_killed_and_resumed_equals_one_left_alone(words, model_file, tmp_path, run):
    out, metrics = tmp_path / "model", tmp_path / "metrics"
    arguments = [
        "train",
        words.train,
        "--out",
        out,
        "--device",
        "cpu",
        "--metrics",
        metrics,
        *QUICK_FLAGS,
    ]
    process = subprocess.Popen(
        [sys.executable, "-m", "hybrid", *arguments, "--set", "training.save_seconds=0"]
    )
    while process.poll() is None and not (metrics.exists() and '"round": 2' in metrics.read_text()):
        time.sleep(0.002)
    process.send_signal(signal.SIGKILL)
    assert (process.wait(), out.exists()) == (-signal.SIGKILL, False)
    refused = run("train", words.test, *arguments[2:], "--resume", "--seed", "4")
    assert "seed was 0, and is now 4" in refused.err
    assert "it had 80 recordings, and has 16" in refused.err
    resumed = run(*arguments, "--resume")
    assert "gmm 1:" not in resumed.err
    samples = say("six").samples
    ours, alone = Recognizer.load(out, "cpu"), Recognizer.load(model_file("mlp"), "cpu")
    assert torch.equal(ours.scores(samples, 8000), alone.scores(samples, 8000))
    assert ours.history == alone.history
    assert not list(tmp_path.glob("*.resume"))


@pytest.mark.parametrize("stop_after", [2, 9, 12, 20])
def test_resuming_from_any_step_of_a_tied_gmm(
    sentences, phone_file, tmp_path, monkeypatch, stop_after
):
    def write_then_stop(contents, path, write=checkpoint.write):
        write(contents, path)
        if contents.description["resume"]["steps_done"] == stop_after:
            raise KeyboardInterrupt

    options = {
        "emission": "gmm",
        "lexicon": sentences.lexicon,
        "settings": QUICK | {"units.frames_per_tied_state": 40, "training.save_seconds": 0},
    }
    with monkeypatch.context() as patch:
        patch.setattr(checkpoint, "write", write_then_stop)
        with pytest.raises(KeyboardInterrupt):
            hybrid.train(sentences.train, tmp_path / "model", **options)
    hybrid.train(sentences.train, tmp_path / "model", resume=True, **options)
    assert_close(
        checkpoint.read(tmp_path / "model").tensors,
        checkpoint.read(phone_file).tensors,
        rtol=0,
        atol=0,
    )


def test_a_nan_loss_stops_with_the_last_good_state(words, tmp_path, monkeypatch):
    calls, frame_loss = iter(range(10**6)), backprop.frame_loss
    monkeypatch.setattr(
        backprop,
        "frame_loss",
        lambda *parts: frame_loss(*parts) * (torch.nan if next(calls) > 120 else 1),
    )
    with pytest.raises(HybridError, match=r"NaN in round 2.*model\.resume"):
        hybrid.train(words.train, tmp_path / "model", settings=QUICK)
    kept = Recognizer.load(tmp_path / "model.resume")
    assert kept.history[-1]["round"] == 1
    assert kept.scores(say("one").samples, 8000).isfinite().all()


def two_processes(*arguments):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    launcher = [
        "-m",
        "torch.distributed.run",
        "--nproc-per-node",
        "2",
        "--master-addr",
        "127.0.0.1",
        "--master-port",
        str(port),
    ]
    command = [
        sys.executable,
        *launcher,
        "-m",
        "hybrid",
        "train",
        *map(str, arguments),
        "--device",
        "cpu",
        *QUICK_FLAGS,
    ]
    subprocess.run(
        command,
        check=True,
        timeout=300,
        env=os.environ | ({"GLOO_SOCKET_IFNAME": "lo"} if sys.platform == "linux" else {}),
    )


@pytest.fixture
def uneven(sentences):
    manifest = sentences.train.with_name("uneven.csv")
    manifest.write_text("".join(sentences.train.read_text().splitlines(True)[:-1]))
    return manifest


def test_two_processes_train_the_same_gmm_as_one(sentences, uneven, tmp_path):
    two_processes(
        uneven, "--out", tmp_path / "model", "--emission", "gmm", "--lexicon", sentences.lexicon
    )
    one, two = (
        hybrid.train(
            uneven, emission="gmm", lexicon=sentences.lexicon, settings=QUICK, device="cpu"
        ),
        Recognizer.load(tmp_path / "model", "cpu"),
    )
    assert one._model.units == two._model.units
    assert_close(
        one._model.emission.state_dict(), two._model.emission.state_dict(), rtol=1e-2, atol=1e-2
    )
    assert_close(one._model.log_transitions, two._model.log_transitions, rtol=1e-3, atol=1e-3)


def test_two_processes_train_a_hybrid_as_good(sentences, uneven, tmp_path):
    two_processes(uneven, "--out", tmp_path / "model")
    one, two = hybrid.train(uneven, settings=QUICK), Recognizer.load(tmp_path / "model")
    assert (
        hybrid.evaluate(two, sentences.test).errors
        <= hybrid.evaluate(one, sentences.test).errors + 2
    )
    assert two.history[-1]["loss"] == pytest.approx(one.history[-1]["loss"], rel=0.15)
