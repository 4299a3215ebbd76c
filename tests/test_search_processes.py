"""Search under threads, forks, cold and read-only caches, huge inputs, and the GPU compiler."""

import importlib.util
import os
import shutil
import subprocess
import sys
import textwrap
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import pytest
import torch
from conftest import ROOT
from oracle import left_to_right
from torch.testing import assert_close

from hybrid import forward_backward, viterbi
from hybrid.search import api, torch_backend
from hybrid.search.problem import pose

TRITON = pytest.mark.skipif(importlib.util.find_spec("triton") is None, reason="needs Triton")
PRELUDE = """
import os, sys, torch
from hybrid import Graph
from hybrid import viterbi
torch.manual_seed(0)
torch.set_num_threads(2)
scores, graph = torch.randn(8, 500, 30), Graph.from_matrix(torch.randn(30, 30), torch.zeros(30))
"""


def start(code, cwd=ROOT, **variables):
    environment = {key: value for key, value in os.environ.items() if key != "TRITON_INTERPRET"}
    command = [sys.executable, "-c", PRELUDE + textwrap.dedent(code)]
    return subprocess.Popen(
        command, cwd=cwd, env=environment | variables, stdout=subprocess.PIPE, text=True
    )


def output(process):
    printed, _ = process.communicate(timeout=400)
    assert process.returncode == 0
    return printed.strip()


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


@TRITON
def test_kernels_compile_for_real_cards(tmp_path):
    code = """
    import triton
    from triton.backends.compiler import GPUTarget
    from hybrid.search.gpu import backend
    from hybrid.search.gpu import kernels
    sys.path.append("tests")
    launches = []
    backend._launch = lambda kernel, _, *given, **named: launches.append((kernel, given, named))
    from hybrid import forward
    from hybrid import forward_backward
    for function in viterbi, forward, forward_backward:
        function(scores, graph, backend="triton")
    forward_backward(scores.double(), graph, backend="triton")
    names = {torch.float32: "*fp32", torch.float64: "*fp64"}
    names |= {torch.int32: "*i32", torch.int64: "*i64"}
    for number, (kernel, arguments, constants) in enumerate(launches):
        for capability, states in (80, 256), (90, 32 if number % 2 else backend.MOST_STATES):
            types = [names[value.dtype] if torch.is_tensor(value) else "i32" for value in arguments]
            fixed = constants | {"STATES": states}
            signature = dict(zip(kernel.arg_names, types + ["constexpr"] * len(fixed), strict=True))
            built = triton.compile(
                triton.compiler.ASTSource(kernel, signature, fixed),
                target=GPUTarget("cuda", capability, 32),
                options={"num_warps": backend.warps_for(states)},
            )
            assert built.asm["cubin"] and f".target sm_{capability}" in built.asm["ptx"]
            assert built.metadata.shared <= 48 * 1024
            # The gather crosses warps through shared memory, where the compiler must order it.
            if built.metadata.shared and states > 32:
                assert "bar.sync" in built.asm["ptx"] or "barrier" in built.asm["ptx"]
    print(len(launches), len({kernel for kernel, _, _ in launches}))
    """
    assert output(start(code, TRITON_CACHE_DIR=str(tmp_path))) == "7 3"


@TRITON
def test_a_graph_too_large_for_triton_falls_back_and_says_so_once(recwarn):
    api._say_once.cache_clear()
    problem = pose(torch.zeros(1, 2, 5000), left_to_right(5000), None)
    assert [api.choose_backend("triton", problem) for _ in range(2)] == [torch_backend] * 2
    assert ["too large" in str(warning.message) for warning in recwarn] == [True]


def test_missing_triton_falls_back(monkeypatch):
    api._say_once.cache_clear()
    monkeypatch.setattr(importlib.util, "find_spec", lambda name: None)
    with pytest.warns(UserWarning, match="Triton is not installed"):
        assert viterbi(
            torch.zeros(1, 2, 2), left_to_right(2), backend="triton"
        ).states.tolist() == [[0, 1]]
