import json
import os
import signal
import socket
import subprocess
import sys
import time
from pathlib import Path

import pytest
from support import (
    QUICK,
    QUICK_FLAGS,
)
from torch.testing import assert_close

import hybrid
from hybrid import Recognizer


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def in_two_processes(*arguments):
    launcher = f"--nproc-per-node 2 --master-addr 127.0.0.1 --master-port {free_port()}"
    subprocess.run(
        [sys.executable, "-m", "torch.distributed.run", *launcher.split(), *map(str, arguments)],
        check=True,
        timeout=300,
        env=os.environ | ({"GLOO_SOCKET_IFNAME": "lo"} if sys.platform == "linux" else {}),
    )


@pytest.fixture
def uneven(sentences):
    manifest = sentences.train.with_name("uneven.csv")
    manifest.write_text("".join(sentences.train.read_text().splitlines(True)[:-1]))
    return manifest


def test_two_processes_train_a_hybrid_as_good(sentences, uneven, tmp_path):
    flags = ["--out", tmp_path / "model", "--device", "cpu", *QUICK_FLAGS]
    in_two_processes("-m", "hybrid", "train", uneven, *flags)
    one, two = hybrid.train(uneven, settings=QUICK), Recognizer.load(tmp_path / "model")
    assert (
        hybrid.evaluate(two, sentences.test).errors
        <= hybrid.evaluate(one, sentences.test).errors + 2
    )
    assert two.history[-1]["loss"] == pytest.approx(one.history[-1]["loss"], rel=0.15)


def test_processes_that_share_the_optimiser_update_as_one_does():
    in_two_processes(Path(__file__).with_name("shared_optimizer.py"))


def test_two_processes_train_the_rescorer_that_one_does(tmp_path, run):
    text, words = tmp_path / "text.txt", ["one", "two", "three", "four", "five"]
    text.write_text(" ".join(words[number**2 % 7 % 5] for number in range(20_000)))
    flags = ["--out", tmp_path / "model", "--width", 16, "--epochs", 4, "--device", "cpu"]
    in_two_processes("-m", "hybrid", "rescorer", text, *flags, "--metrics", tmp_path / "two")
    run("rescorer", text, *flags, "--metrics", tmp_path / "one")
    one, two = (json.loads((tmp_path / name).read_text()) for name in ("one", "two"))
    assert two["perplexity"] == pytest.approx(one["perplexity"], rel=5e-4)


def node(rank, port, data, folder, *flags):
    """One of two hosts, with its own working folder, temporary files and cache."""
    (home := folder / f"node{rank}").mkdir(exist_ok=True)
    launcher = f"--nnodes 2 --node-rank {rank} --master-addr 127.0.0.1 --master-port {port}"
    command = [sys.executable, "-m", "torch.distributed.run", *launcher.split(), "-m", "hybrid"]
    command += ["train", data, "--out", "model", "--cache", "cache", "--device", "cpu", *flags]
    variables = os.environ | {"GLOO_SOCKET_IFNAME": "lo", "TMPDIR": str(home)}
    return subprocess.Popen(command, cwd=home, env=variables, stderr=subprocess.PIPE, text=True)


@pytest.mark.skipif(sys.platform != "linux", reason="finds the worker through /proc")
def test_a_killed_node_ends_the_other_and_resuming_gives_the_single_process_s_gmm(
    sentences, uneven, tmp_path
):
    flags = ["--emission", "gmm", "--lexicon", sentences.lexicon, *QUICK_FLAGS]
    flags += ["--set", "training.save_seconds=0", "--resume"]
    port = free_port()
    leader, other = (node(rank, port, uneven, tmp_path, *flags) for rank in range(2))
    while leader.poll() is None and not (tmp_path / "node0" / "model.resume").exists():
        time.sleep(0.01)
    for worker in Path(f"/proc/{other.pid}/task/{other.pid}/children").read_text().split():
        os.kill(int(worker), signal.SIGKILL)
    other.kill()
    other.communicate()
    assert "--resume to go on" in leader.communicate(timeout=200)[1]
    assert leader.returncode

    port = free_port()
    for process in [node(rank, port, uneven, tmp_path, *flags) for rank in range(2)]:
        assert "from the beginning" not in process.communicate(timeout=300)[1]
        assert process.returncode == 0
    options = {"emission": "gmm", "lexicon": sentences.lexicon, "settings": QUICK, "device": "cpu"}
    one, two = hybrid.train(uneven, **options), Recognizer.load(tmp_path / "node0" / "model", "cpu")
    assert one.columns == two.columns
    assert_close(one.emission.state_dict(), two.emission.state_dict(), rtol=1e-2, atol=1e-2)
    assert_close(one._model.log_transitions, two._model.log_transitions, rtol=1e-3, atol=1e-3)


@pytest.mark.parametrize(
    ("other", "message"),
    [
        ("", "process 1 has not answered"),
        ('store.set("cause", "its disk is full")', "disk is full"),
    ],
)
def test_a_busy_process_ends_when_another_falls_silent_or_fails(other, message):
    code = f"""
import time, torch.distributed
from hybrid.training import watchdog
watchdog.BEAT_SECONDS, watchdog.SILENT_SECONDS = 0.05, 2
store = torch.distributed.HashStore()
{other}
with watchdog.watching(store, 0, 2):
    time.sleep(100)
"""
    ended = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert (ended.returncode, message in ended.stderr) == (1, True)
