"""Search under threads, forks, cold and read-only caches, and huge inputs."""

import os
import shutil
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


def test_eight_processes_on_a_cold_cache(tmp_path):
    code = "print(viterbi(scores.to(torch.{}), graph).states.sum().item())"
    processes = [
        start(code.format(dtype), NUMBA_CACHE_DIR=str(tmp_path))
        for dtype in ["float32", "float64"] * 4
    ]
    answers = {output(process) for process in processes}
    assert list(tmp_path.rglob("*.nbi"))
    assert answers == {output(start(code.format("float32"), NUMBA_CACHE_DIR=str(tmp_path)))}


def test_runs_with_nowhere_to_cache(tmp_path):
    # Permissions do not stop root, but a file in the place of each folder does.
    shutil.copytree(
        ROOT / "hybrid", tmp_path / "hybrid", ignore=shutil.ignore_patterns("__pycache__")
    )
    for folder in [*(tmp_path / "hybrid").glob("**/"), tmp_path]:
        (folder / "__pycache__").touch()
    nowhere = str(tmp_path / "__pycache__")
    code = "import hybrid; print(viterbi(scores, graph).score.min().item() > 0, hybrid.__file__)"
    printed = output(
        start(code, tmp_path, HOME=nowhere, XDG_CACHE_HOME=nowhere, NUMBA_CACHE_DIR="")
    )
    assert printed == f"True {tmp_path / 'hybrid' / '__init__.py'}"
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
