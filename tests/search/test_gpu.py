"""The Triton kernels on large graphs, their layout, their compilation, and life without them."""

import importlib.util
import sys
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from oracle import left_to_right, random_graph
from support import output, start
from torch.testing import assert_close

from hybrid import Graph, forward, forward_backward, viterbi
from hybrid.graph.compiler import Compiler
from hybrid.graph.units import SILENCE, Units
from hybrid.language.grammar import transcript, word_loop
from hybrid.language.lexicon import Lexicon
from hybrid.search import backends, occupancy
from hybrid.search.chains import Chains
from hybrid.search.gpu.layout import lay_out, with_reversals
from hybrid.search.problem import pose

pytestmark = [
    *[pytest.mark.gpu] * torch.cuda.is_available(),  # without a card they run in the interpreter
    pytest.mark.skipif(importlib.util.find_spec("triton") is None, reason="needs Triton"),
    pytest.mark.filterwarnings("error:.*on the CPU instead"),
]
DEVICE = "cuda" if torch.cuda.is_available() else "cpu"
UNITS = Units([SILENCE, *"0123456789"], [1] + [2] * 10)
NUMBERS = [str(number) for number in range(2000)]


def compiled(grammar):
    found = Compiler(UNITS, Lexicon(fallback="letters")).compile(grammar)
    return found.weighted(UNITS.even_transitions())


def noise(*shape):
    return torch.randn(shape, generator=torch.Generator().manual_seed(0))


def assert_equals_numba(scores, graphs, lengths=None):
    for function in viterbi, forward_backward:
        ours = function(scores.to(DEVICE), graphs, lengths, "triton")
        exact = function(scores.double(), graphs, lengths, "numba")
        assert_close(ours, exact, atol=1e-5, rtol=1e-6, check_dtype=False, check_device=False)


@pytest.mark.gpu
def test_a_loop_of_two_thousand_words_equals_numba():
    graph = compiled(word_loop(NUMBERS))
    weights = graph.log_weights + noise(graph.num_arcs)  # so that no two paths tie
    parts = graph.log_start, graph.log_final, graph.emission_ids
    assert graph.num_states > 10_000
    assert_equals_numba(3 * noise(2, 40, 21), Graph(graph.sources, graph.targets, weights, *parts))


def sparse_graph(states):
    """A chain with five more arcs into each state, which may start and end anywhere."""
    rng, chain = np.random.default_rng(states), left_to_right(states)
    sources = np.append(chain.sources, rng.integers(states, size=5 * states))
    targets = np.append(chain.targets, np.arange(states).repeat(5))
    weights, ends = rng.normal(size=len(sources)), rng.normal(size=(2, states))
    return Graph(sources, targets, weights, *ends, rng.integers(50, size=states))


@pytest.mark.parametrize(
    ("states", "frames"),
    [
        (33, 4),
        (1025, 2),
        *(pytest.param(size, 60, marks=pytest.mark.gpu) for size in (33, 1025, 40_000)),
    ],
)
def test_values_and_gradients_past_one_warp_and_one_block(states, frames):
    graph, lengths = sparse_graph(states), [frames, frames // 2, 1]
    scores = 3 * noise(3, frames, 50)
    assert_equals_numba(scores, graph, lengths)
    gradients = []
    for device, backend in (DEVICE, "triton"), ("cpu", "numba"):
        leaf = scores.to(device, copy=True).requires_grad_()
        forward(leaf, graph, lengths, backend).sum().backward()
        gradients.append(leaf.grad.cpu())
    assert_close(*gradients, atol=1e-5, rtol=1e-4)


def test_without_a_c_compiler_a_card_s_search_says_so_and_goes_on(monkeypatch):
    problem = pose(torch.zeros(1, 2, 2), left_to_right(2), None)
    on_a_card = SimpleNamespace(device=torch.device("cuda"), numel=lambda: 4)
    monkeypatch.setenv("PATH", "")
    monkeypatch.delenv("CC", raising=False)
    monkeypatch.setattr(backends, "has_c_compiler", backends.has_c_compiler.__wrapped__)
    with pytest.warns(UserWarning, match="install gcc"):
        chosen = backends.choose_backend("auto", problem._replace(scores=on_a_card))
    assert chosen is backends.cpu_backend


@pytest.mark.parametrize(
    ("states", "frames"),
    [(6, 4), *(pytest.param(n, 60, marks=pytest.mark.gpu) for n in (128, 1100))],
)
def test_chains_that_the_card_lays_out_equal_numba(states, frames):
    places = torch.arange(states)
    is_state = places < torch.tensor([[states], [states - 2]])
    sources = places - torch.arange(-1, 4)[:, None]
    exists = (sources >= 0) & (sources < is_state.sum(1)[:, None, None]) & is_state[:, None]
    weights, ends = noise(2, 7, states).split([5, 2], 1)
    start, final = ends.masked_fill(~is_state[:, None], -torch.inf).unbind(1)
    tensors = torch.where(is_state, places % 5, -1), weights.masked_fill(~exists, -torch.inf)
    scores, lengths = noise(2, frames, 5), torch.tensor([frames - 1, frames])
    exact = occupancy.occupancies(scores, Chains(*tensors, start, final, -1), lengths)
    chains = Chains(*(one.to(DEVICE) for one in (*tensors, start, final)), -1)
    ours = occupancy._on_card(scores.to(DEVICE), chains, lengths.to(DEVICE))
    assert_close(ours[:2], exact[:2], atol=1e-5, rtol=1e-5, check_device=False)


def test_states_and_junctions_with_many_arcs_in_a_batch_of_graphs():
    rng = np.random.default_rng(0)
    graphs = [random_graph(rng, states, 5, 0.9, junctions=2) for states in (40, 3)]
    assert_equals_numba(noise(3, 3, 5), [*graphs, graphs[0]], [3, 2, 1])


def test_float32_stays_exact_far_under_the_peak_of_a_long_utterance():
    """Plain float32 logs would be near -3e6 here, where their steps are a quarter of a nat."""
    scores = noise(1, 30, 4) - 100_000
    scores[..., 0] += 500
    assert_equals_numba(scores[:, :, [1, 2, 3, 0]], left_to_right(4))


@pytest.mark.parametrize(
    "make",
    [
        lambda: compiled(word_loop(NUMBERS)),
        lambda: compiled(transcript(NUMBERS[::40])),
        lambda: random_graph(np.random.default_rng(0), 600, 5, 0.03, junctions=3),
    ],
    ids=["loop", "alignment", "irregular"],
)
def test_each_arc_is_visited_once_and_little_else(make):
    graph = make()
    layout = lay_out(with_reversals(pose(torch.zeros(1, 1, 21), graph, None).packed))
    assert 2 * graph.num_arcs <= len(layout.sources) <= 1.2 * 2 * graph.num_arcs
    assert sorted(layout.arcs[layout.arcs >= 0]) == list(range(2 * graph.num_arcs))


def test_a_graph_is_laid_out_once_and_its_new_weights_are_noticed(monkeypatch):
    from hybrid.search.gpu import resident

    layouts, graph, scores = [], left_to_right(3), noise(4, 3, 3).to(DEVICE)
    monkeypatch.setattr(resident, "lay_out", lambda one: layouts.append(one) or lay_out(one))
    before = forward(scores, graph, backend="triton")
    graph.log_weights += 1
    assert_close(forward(scores, graph, backend="triton"), before + 2)
    assert [len(packed.sources) for packed in layouts] == [graph.num_arcs]


def test_a_batch_that_fills_the_card_is_split(monkeypatch):
    from hybrid.search.gpu import backend

    def run(batch, run=backend._run, **options):
        if len(batch.scores) > 2:
            raise torch.OutOfMemoryError
        return run(batch, **options)

    monkeypatch.setattr(backend, "_run", run)
    assert_equals_numba(noise(3, 3, 2), left_to_right(2), [3, 2, 3])


@pytest.mark.parametrize("fault", ["is not installed", "failed.*too old", "too large"])
def test_a_fault_falls_back_to_numba_with_one_warning(monkeypatch, fault):
    from hybrid.search.gpu import backend

    def fail(*arguments, **constants):
        raise RuntimeError("the card is too old")

    monkeypatch.setattr(backends, "_triton_faults", {})
    backends._fall_back.cache_clear()
    if fault == "is not installed":
        monkeypatch.setitem(sys.modules, "triton", None)
    monkeypatch.setattr(
        backend, *(("MOST_CELLS", 1) if fault == "too large" else ("_launch", fail))
    )
    scores = torch.zeros(1, 2, 2, device=DEVICE)
    with pytest.warns(UserWarning, match=fault) as warned:
        paths = [viterbi(scores, left_to_right(2), backend="triton").states for _ in range(2)]
    assert (len(warned), torch.cat(paths).tolist()) == (1, [[0, 1]] * 2)


def test_kernels_compile_for_real_cards(tmp_path):
    code = """
    import triton
    from triton.backends.compiler import GPUTarget
    from hybrid import forward_backward
    from hybrid.search.gpu import backend
    launches = []
    backend._launch = lambda kernel, _, *given, **named: launches.append((kernel, given, named))
    for function in viterbi, forward_backward:
        function(scores, graph, backend="triton")
    names = {torch.float32: "*fp32", torch.float64: "*fp64"}
    names |= {torch.int32: "*i32", torch.int64: "*i64"}
    for kernel, arguments, constants in launches:
        for capability, block in (75, 256), (80, 32), (90, 1024):
            types = [names[value.dtype] if torch.is_tensor(value) else "i32" for value in arguments]
            fixed = constants | {"BLOCK": block} | ({"UNROLL": 4} if "UNROLL" in constants else {})
            signature = dict(zip(kernel.arg_names, types + ["constexpr"] * len(fixed), strict=True))
            built = triton.compile(
                triton.compiler.ASTSource(kernel, signature, fixed),
                target=GPUTarget("cuda", capability, 32),
                options=backend.launch_options(block),
            )
            ptx = built.asm["ptx"]
            assert built.asm["cubin"] and f".target sm_{capability}" in ptx
            assert "ld.global.nc" not in ptx  # such a load may not see the program's own stores
            if "KEEP" in fixed:
                assert ".f64" not in ptx and ("bar.sync" in ptx or "barrier" in ptx)
    print(len(launches), len({kernel for kernel, _, _ in launches}))
    """
    assert output(start(code, TRITON_CACHE_DIR=str(tmp_path))) == "6 4"
