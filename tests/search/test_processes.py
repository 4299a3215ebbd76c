"""Search under threads, forks, cold and read-only caches, and huge inputs."""

import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import pytest
import torch
from oracle import left_to_right
from support import ROOT, output, start
from torch.testing import assert_close

from hybrid import forward_backward, viterbi


def test_four_threads_at_once(request):
    request.addfinalizer(partial(torch.set_num_threads, torch.get_num_threads()))
    torch.set_num_threads(2)
    scores, graph, threads = torch.randn(16, 400, 40), left_to_right(40), torch.get_num_threads()
    alone = viterbi(scores, graph), forward_backward(scores, graph)
    with ThreadPoolExecutor(4) as pool:
        for result in pool.map(
            lambda _: (viterbi(scores, graph), forward_backward(scores, graph)), range(12)
        ):
            assert_close(result, alone, rtol=0, atol=0)
    assert torch.get_num_threads() == threads


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
def test_search_after_fork_and_without_torchaudio():
    code = """
    first, threads = viterbi(scores, graph).score.tolist(), torch.get_num_threads()
    if os.fork() == 0:
        again = viterbi(scores, graph).score.tolist()
        os._exit(again != first or torch.get_num_threads() != threads)
    print(os.wait()[1], "torchaudio" in sys.modules)
    """
    assert output(start(code)) == "0 False"


def run_small_kernel(folder, dtype, **variables):
    """Every kernel is cached alike, and this one compiles in a moment."""
    source = "from hybrid.jit import kernel\n@kernel\ndef size(values): return values.itemsize\n"
    if not (folder / "small.py").exists():
        (folder / "small.py").write_text(source)
    code = f"import numpy, small; print(small.size(numpy.zeros(1, '{dtype}')))"
    own = os.environ | {"PYTHONPATH": str(ROOT)} | variables
    command = [sys.executable, "-c", code]
    return subprocess.Popen(command, cwd=folder, env=own, stdout=subprocess.PIPE, text=True)


def test_eight_processes_on_a_cold_cache(tmp_path):
    for count in 4, 1:  # the second time they read what the first wrote
        processes = [
            run_small_kernel(tmp_path, dtype, NUMBA_CACHE_DIR=str(tmp_path / "cache"))
            for dtype in ["float32", "float64"] * count
        ]
        assert list(map(output, processes)) == ["4", "8"] * count
        assert len(list(tmp_path.rglob("*.nbi"))) == 2


def test_runs_with_nowhere_to_cache(tmp_path):
    # Permissions do not stop root, but a file in the place of the folder does.
    (nowhere := tmp_path / "__pycache__").touch()
    homes = dict.fromkeys(["HOME", "XDG_CACHE_HOME"], str(nowhere))
    assert output(run_small_kernel(tmp_path, "float32", NUMBA_CACHE_DIR="", **homes)) == "4"
    assert not list(tmp_path.rglob("*.nbi"))


@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
def test_more_cells_than_an_int32_counts_in_bounded_memory():
    code = """
    sys.path.append("tests")
    from oracle import left_to_right
    def peak():
        return next(int(line.split()[1]) for line in open("/proc/self/status") if "VmHWM" in line)
    viterbi(scores, graph)
    truth = torch.arange(110_000) * 20_000 // 110_000
    scores = torch.zeros(1, 110_000, 100).scatter_(2, truth[None, :, None] % 100, 1.0)
    graph, before = left_to_right(20_000, torch.arange(20_000) % 100), peak()
    print(torch.equal(viterbi(scores, graph).states[0], truth), peak() - before < 500_000)
    """
    assert output(start(code)) == "True True"
