import signal
import subprocess
import sys
import time

import pytest
import torch
from support import QUICK, QUICK_FLAGS, say
from torch.testing import assert_close

import hybrid
from hybrid import HybridError, Recognizer
from hybrid.models import storage
from hybrid.training.stages import backprop, losses


def test_a_run_killed_and_resumed_equals_one_left_alone(
    words, model_file, tmp_path, run, monkeypatch
):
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
    with monkeypatch.context() as another_release:
        another_release.setattr(backprop, "SLICE_UPDATES", 7)
        assert "plan of steps is different" in run(*arguments, "--resume").err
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
    def write_then_stop(contents, path, write=storage.write):
        write(contents, path)
        if contents.description["resume"]["steps_done"] == stop_after:
            raise KeyboardInterrupt

    options = {
        "emission": "gmm",
        "lexicon": sentences.lexicon,
        "settings": QUICK | {"units.frames_per_tied_state": 40, "training.save_seconds": 0},
    }
    with monkeypatch.context() as patch:
        patch.setattr(storage, "write", write_then_stop)
        with pytest.raises(KeyboardInterrupt):
            hybrid.train(sentences.train, tmp_path / "model", **options)
    hybrid.train(sentences.train, tmp_path / "model", resume=True, **options)
    assert_close(
        storage.read(tmp_path / "model").tensors,
        storage.read(phone_file).tensors,
        rtol=0,
        atol=0,
    )


def test_a_nan_loss_stops_with_the_last_good_state(words, tmp_path, monkeypatch):
    calls, frame_loss = iter(range(10**6)), losses.frame_loss
    monkeypatch.setattr(
        losses,
        "frame_loss",
        lambda *parts: frame_loss(*parts) * (torch.nan if next(calls) > 120 else 1),
    )
    with pytest.raises(HybridError, match=r"NaN in round 2.*model\.resume"):
        hybrid.train(words.train, tmp_path / "model", settings=QUICK)
    kept = Recognizer.load(tmp_path / "model.resume")
    assert kept.history[-1]["round"] == 1
    assert kept.scores(say("one").samples, 8000).isfinite().all()
