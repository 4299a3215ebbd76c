"""Every back end against enumeration, hmmlearn and CTC, and on the inputs that break searches."""

import importlib.util

import numpy as np
import pytest
import torch
from hmmlearn import _hmmc
from oracle import ctc_graph, enumerate_search, left_to_right, random_graph
from torch.testing import assert_close

from hybrid import Graph, HybridError, forward, forward_backward, viterbi
from hybrid.search import problem

pytestmark = pytest.mark.filterwarnings("error:.*on the CPU instead")
CUDA = torch.cuda.is_available()
TRITON = pytest.mark.skipif(importlib.util.find_spec("triton") is None, reason="needs Triton")


class Search:
    """The three functions on one back end and device, taking and giving CPU tensors."""

    def __init__(self, backend, device):
        self.backend, self.device = backend, device
        self.is_interpreted = (backend, device) == ("triton", "cpu")

    def frames(self, usual, few):
        """Triton's interpreter takes up to a second a frame."""
        return few if self.is_interpreted else usual

    def run(self, function, scores, graphs, lengths):
        return function(scores.to(self.device), graphs, lengths, backend=self.backend)

    def viterbi(self, scores, graphs, lengths=None):
        best = self.run(viterbi, scores, graphs, lengths)
        return type(best)(*(part.cpu() for part in best))

    def forward(self, scores, graphs, lengths=None):
        return self.run(forward, scores, graphs, lengths).cpu()

    def posteriors(self, scores, graphs, lengths=None):
        post = self.run(forward_backward, scores, graphs, lengths)
        return type(post)(*(part.cpu() for part in post))


@pytest.fixture(
    params=[
        pytest.param(("numba", "cpu"), id="numba"),
        pytest.param(("torch", "cpu"), id="torch"),
        pytest.param(
            ("triton", "cpu"),
            id="interpreted",
            marks=[TRITON, pytest.mark.skipif(CUDA, reason="the card runs the kernels instead")],
        ),
        pytest.param(("torch", "cuda"), id="torch-gpu", marks=pytest.mark.gpu),
        pytest.param(("triton", "cuda"), id="triton-gpu", marks=[TRITON, pytest.mark.gpu]),
    ]
)
def search(request):
    return Search(*request.param)


def noise(*shape, seed=0):
    return torch.from_numpy(np.random.default_rng(seed).normal(size=shape))


@pytest.mark.parametrize("spread", [1, 400])
@pytest.mark.parametrize("seed", range(5))
def test_equals_enumeration_of_all_paths(search, seed, spread):
    rng = np.random.default_rng(seed)
    graphs = [random_graph(rng, rng.integers(1, 5), 3, junctions=rng.integers(3)) for _ in range(5)]
    scores, lengths = noise(5, 4, 3, seed=seed) * spread + 2, rng.permutation(5)
    scores[torch.from_numpy(rng.random(scores.shape) < 0.05)] = -torch.inf
    best, post = search.viterbi(scores, graphs, lengths), search.posteriors(scores, graphs, lengths)
    assert_close(search.forward(scores, graphs, lengths), post.total)
    for b, (graph, length) in enumerate(zip(graphs, lengths, strict=True)):
        score, states, total, occupancy, arcs, ends = enumerate_search(scores[b, :length], graph)
        assert best.score[b].item() == pytest.approx(score, abs=1e-9)
        assert best.states[b].tolist() == states + [-1] * (4 - length)
        assert post.total[b].item() == pytest.approx(total, abs=1e-9)
        np.testing.assert_allclose(post.occupancy[b, :length], occupancy, atol=1e-9)
        np.testing.assert_allclose(post.arc_counts[b, : len(arcs)], arcs, atol=1e-9)
        np.testing.assert_allclose(post.start_counts[b, : graph.num_states], ends[0], atol=1e-9)
        np.testing.assert_allclose(post.final_counts[b, : graph.num_states], ends[1], atol=1e-9)
        assert not post.occupancy[b, length:].any()


@pytest.mark.parametrize("states", [5, 43])
def test_agrees_with_hmmlearn(search, states):
    rng = np.random.default_rng(states)
    start, matrix = rng.dirichlet(np.ones(states)), rng.dirichlet(np.ones(states), states)
    scores = noise(1, search.frames(9, 3), states)
    graph = Graph.from_matrix(np.log(matrix), np.log(start))
    frames = scores[0].numpy()
    score, path = _hmmc.viterbi(start, matrix, frames)
    total, alpha = _hmmc.forward_log(start, matrix, frames)
    beta = _hmmc.backward_log(start, matrix, frames)
    best, post = search.viterbi(scores, graph), search.posteriors(scores, graph)
    assert best.states[0].tolist() == path.tolist()
    assert [best.score.item(), post.total.item()] == pytest.approx([score, total])
    np.testing.assert_allclose(post.occupancy[0], np.exp(alpha + beta - total), atol=1e-10)
    counts = np.exp(_hmmc.compute_log_xi_sum(alpha, matrix, beta, frames))
    np.testing.assert_allclose(post.arc_counts[0], counts.ravel(), atol=1e-10)


@pytest.mark.parametrize("seed", range(24))
def test_cpu_layouts_equal_the_torch_back_end(seed):
    rng = np.random.default_rng(seed)
    graphs = [
        random_graph(rng, rng.integers(9, 70), 80, rng.choice([0.03, 0.1, 0.9]), rng.integers(3)),
        left_to_right(int(rng.integers(2, 30))),
        ctc_graph(rng.integers(1, 80, 9).tolist()),
    ]
    doubled = graphs[1]
    arcs = (part.repeat(2) for part in (doubled.sources, doubled.targets, doubled.log_weights))
    graphs.append(Graph(*arcs, doubled.log_start, doubled.log_final))
    scores, lengths = (
        noise(4, 40, 80, seed=seed) * rng.choice([1, 20, 200]),
        rng.integers(25, 41, 4),
    )
    for function in viterbi, forward_backward:
        assert_close(function(scores, graphs, lengths), function(scores, graphs, lengths, "torch"))


@pytest.mark.parametrize("states", [33, 64, 70, 137])
@pytest.mark.parametrize("spread", [0.1, 1, 30])
@pytest.mark.parametrize("filled", [0.5, 1])
def test_skipping_the_weak_sources_of_a_dense_graph_is_exact(states, spread, filled):
    rng = np.random.default_rng(states)
    weights = rng.normal(size=(states, states)) + 2 * rng.normal(size=(states, 1))
    weights[rng.random(weights.shape) > filled] = -np.inf
    graph, scores = Graph.from_matrix(weights, np.zeros(states)), spread * noise(3, 60, states)
    assert_close(viterbi(scores, graph), viterbi(scores, graph, None, "torch"))


@pytest.mark.parametrize("backend", ["numba", "torch"])
@pytest.mark.parametrize("frames", [1, 2, 16, 17, 30])
def test_checkpoints_change_nothing(monkeypatch, backend, frames):
    rng = np.random.default_rng(frames)
    graphs = [random_graph(rng, 12, 5, 0.3, junctions=1) for _ in range(3)]
    arguments = noise(3, frames, 5), graphs, [frames, frames // 2, 1], backend
    whole = viterbi(*arguments), forward_backward(*arguments)
    monkeypatch.setattr(problem, "KEPT_CELLS", 0)
    assert_close((viterbi(*arguments), forward_backward(*arguments)), whole)


@pytest.mark.parametrize("reach", [1, 2])
@pytest.mark.parametrize("states", [7, 41, 203])
def test_recomputing_only_behind_a_left_to_right_path_is_exact(reach, states, monkeypatch):
    rng, eye = np.random.default_rng(states), np.eye(states, dtype=bool)
    allowed = sum(np.eye(states, k=jump) for jump in range(reach + 1))
    ends = (np.where(eye[end], 0.0, -np.inf) for end in (0, -1))
    moves = np.where(allowed, rng.normal(size=eye.shape), -np.inf)
    graph = Graph.from_matrix(moves, *ends, rng.integers(5, size=states))
    fastest = (states - 1) // reach + 1  # this path runs along the edge of what is recomputed
    arguments = noise(4, 600, 5), graph, [fastest, fastest + 3, 600, fastest - 1]
    expected = viterbi(*arguments, "torch")
    assert_close(viterbi(*arguments, "numba"), expected)
    monkeypatch.setattr("hybrid.search.problem.KEPT_CELLS", 0)
    assert_close(viterbi(*arguments, "numba"), expected)


@pytest.mark.parametrize("padding", [0.0, 1e9, torch.nan])
def test_a_batch_equals_its_utterances_alone(search, padding):
    lengths, graph = [2, search.frames(11, 3), 1], random_graph(np.random.default_rng(3), 4, 4, 1.0)
    scores = noise(3, max(lengths), 4)
    for row, length in zip(scores, lengths, strict=True):
        row[length:] = padding
    before = scores.clone()
    total = search.forward(scores.requires_grad_(), graph, lengths)
    total.sum().backward()
    best = search.viterbi(scores, graph, lengths)
    for b, length in enumerate(lengths):
        alone = scores[b : b + 1, :length].detach()
        assert_close(total[b], search.forward(alone, graph)[0])
        assert_close(best.states[b, :length], search.viterbi(alone, graph).states[0])
        assert_close(scores.grad[b, :length], search.posteriors(alone, graph).occupancy[0])
        assert not scores.grad[b, length:].any()
    assert_close(scores.detach(), before, equal_nan=True, rtol=0, atol=0)


def test_utterances_without_a_path_leave_the_others_alone(search):
    states, frames = search.frames(8, 3), search.frames(30, 5)
    scores, graph = noise(4, frames, states), left_to_right(states)
    lengths = [states - 1, states, frames, states + 1]
    scores[3, 2] = -torch.inf
    total = search.forward(scores.requires_grad_(), graph, lengths)
    total.sum().backward()
    best = search.viterbi(scores, graph, lengths)
    assert total.isneginf().tolist() == best.score.isneginf().tolist() == [True, False, False, True]
    assert (best.states[[0, 3]] == -1).all()
    assert not scores.grad[[0, 3]].any()
    assert_close(scores.grad[1, :states], torch.eye(states).double())
    assert_close(scores.grad[2].sum(1), torch.ones(frames).double())


@pytest.mark.parametrize("value", [torch.nan, torch.inf])
@pytest.mark.parametrize("cell", [(0, 1), (4, 4)])
def test_unusable_scores_name_the_utterance(search, value, cell):
    scores = noise(3, 5, 5).float()
    scores[1][cell] = value
    for function in search.viterbi, search.forward, search.posteriors:
        with pytest.raises(HybridError, match="utterance 1 "):
            function(scores, left_to_right(3))


def test_the_only_complete_path_runs_through_low_scores(search):
    scores = torch.tensor([0.0, -900.0, -900.0, -900.0]).repeat(1, 6, 1).double()
    _, _, total, occupancy, _, _ = enumerate_search(scores[0], left_to_right(4))
    assert search.viterbi(scores, left_to_right(4)).states.tolist() == [[0, 0, 0, 1, 2, 3]]
    post = search.posteriors(scores, left_to_right(4))
    assert post.total.item() == pytest.approx(total)
    np.testing.assert_allclose(post.occupancy[0], occupancy, atol=1e-12)


def test_a_path_that_both_passes_would_drop_still_wins(search):
    two_lanes = Graph.from_matrix(torch.eye(2).log(), torch.zeros(2))
    scores = torch.tensor([[0, -800.0]] + [[-100.0, 0]] * 17 + [[0, -800.0]])[None].double()
    assert search.forward(scores, two_lanes).item() == pytest.approx(-1600)


def test_long_float32_input_keeps_its_precision(search):
    # The frame-by-frame back ends take minutes over 100,000 frames on a CPU.
    is_torch_on_cpu = (search.backend, search.device) == ("torch", "cpu")
    frames = 5000 if is_torch_on_cpu else search.frames(100_000, 40)
    scores = (noise(1, frames, 3) - 1e7 / frames).float()
    graph = random_graph(np.random.default_rng(1), 3, 3, 1.0)
    single, double = search.posteriors(scores, graph), forward_backward(scores.double(), graph)
    assert (single.occupancy.dtype, double.occupancy.dtype) == (torch.float32, torch.float64)
    assert_close(single.occupancy.double(), double.occupancy, atol=1e-4, rtol=0)
    assert_close(single.occupancy.sum(2), torch.ones(1, frames))


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16])
def test_half_precision_is_accumulated_wider(search, dtype):
    scores = (noise(1, 20, 4) - 5000).to(dtype).requires_grad_()
    total = search.forward(scores, left_to_right(4))
    total.backward()
    assert_close(total, forward(scores.detach().float(), left_to_right(4)))
    assert scores.grad.dtype == dtype


def test_gradcheck(search):
    shape = random_graph(np.random.default_rng(5), 3, 2, 0.9, junctions=1)

    def total(scores, weights, start, final):
        closed = torch.tensor([-torch.inf])
        start, final = torch.cat([start, closed]), torch.cat([final, closed])
        graph = Graph(shape.sources, shape.targets, weights, start, final, shape.emission_ids)
        return search.forward(scores, [graph, left_to_right(2), graph], [3, 3, 2])

    inputs = [noise(3, 3, 2), noise(shape.num_arcs), noise(3), noise(3, seed=1)]
    fast = search.backend == "triton"
    assert torch.autograd.gradcheck(
        total, [part.requires_grad_() for part in inputs], fast_mode=fast
    )


def test_equals_ctc_loss(search):
    labels, lengths = torch.tensor([[1, 2, 2, 3], [4, 1, 3, 0]]), torch.tensor([12, 9])
    logits = noise(2, 12, 5).requires_grad_()
    ours = -search.forward(
        logits.log_softmax(2), [ctc_graph([1, 2, 2, 3]), ctc_graph([4, 1, 3])], lengths
    )
    theirs = torch.nn.functional.ctc_loss(
        logits.log_softmax(2).transpose(0, 1),
        labels,
        lengths,
        torch.tensor([4, 3]),
        reduction="none",
    )
    assert_close(ours, theirs)
    assert_close(torch.autograd.grad(ours.sum(), logits), torch.autograd.grad(theirs.sum(), logits))


@pytest.mark.parametrize("shape", [(0, 4, 2), (2, 0, 2)])
def test_empty_input(search, shape):
    assert search.viterbi(torch.zeros(shape), left_to_right(2)).states.shape == shape[:2]
    assert (
        search.posteriors(torch.zeros(shape), left_to_right(2)).total.tolist()
        == [-np.inf] * shape[0]
    )


@pytest.mark.parametrize("seed", range(5))
def test_a_wide_beam_is_exact_and_a_narrow_one_is_not_better(seed):
    graph = random_graph(np.random.default_rng(seed), 40, 40, 0.2, junctions=2)
    graph.log_final[:40] = 0  # so that the narrow beam need not widen
    scores = noise(2, 3000, 40, seed=seed)
    exact = viterbi(scores, graph, [3000, 70])
    assert_close(viterbi(scores, graph, [3000, 70], beam=1e3).score, exact.score)
    assert -np.inf < viterbi(scores, graph, beam=0.5).score[0] < exact.score[0]


def test_a_beam_that_loses_every_path_widens():
    scores = torch.tensor([[[0.0, -9.0]] * 3, [[0.0, -1e4]] * 3, [[0.0, 0.0]] * 3])
    best = viterbi(scores, left_to_right(2), [3, 3, 1], beam=3)
    assert best.states.tolist() == [[0, 0, 1], [0, 0, 1], [-1, -1, -1]]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: viterbi(torch.zeros(3, 2), left_to_right(2)), "scores\\[None\\]"),
        (lambda: viterbi(torch.zeros(1, 3, 2), left_to_right(3)), "reads column 2"),
        (lambda: viterbi(torch.zeros(1, 3, 2), left_to_right(2), [4]), "between 0 and 3"),
        (lambda: viterbi(torch.zeros(1, 3, 2), left_to_right(2), [2.5]), "integers"),
        (lambda: viterbi(torch.zeros(2, 3, 2), [left_to_right(2)]), "list of 2"),
        (lambda: viterbi(torch.zeros(1, 3, 2), left_to_right(2), backend="k2"), "unknown backend"),
        (lambda: viterbi(torch.zeros(1, 1, 1).expand(1, 10**9, 10**5), left_to_right(10**5)), "GB"),
        (lambda: Graph.from_matrix(torch.zeros(2, 3), torch.zeros(2)), "\\[S, S\\]"),
        (lambda: Graph.from_matrix(torch.full((1, 1), torch.nan), [0.0]), "NaN"),
        (lambda: Graph.from_matrix([[0.0]], [0.0], emission_ids=[-1]), "negative"),
        (lambda: Graph([0], [2], [0.0], [0.0, 0.0]), "states 0 to 1"),
    ],
)
def test_mistakes_are_named(call, message):
    with pytest.raises(HybridError, match=message):
        call()


def _random_chain(rng, states, columns, shape):
    ids = np.append(np.arange(8) % columns, rng.integers(0, columns, states - 8))
    allowed = sum(np.eye(states, k=jump) for jump in range(2 if shape == "steps" else 3))
    if shape == "ctc":
        ids[::2] = columns - 1
        allowed[:, ::2] -= np.eye(states, k=2)[:, ::2]
    start = np.where(np.arange(states) < 2, 0.0, -np.inf)
    weights = np.where(allowed, rng.normal(size=allowed.shape), -np.inf)
    return Graph.from_matrix(weights, start, start[::-1], ids)


@pytest.mark.parametrize("columns", [5, 8, 21])
@pytest.mark.parametrize("shape", ["steps", "skips", "ctc"])
def test_wide_chains_on_any_columns_equal_the_torch_back_end(shape, columns):
    rng = np.random.default_rng(columns)
    for states in 11, 16, 17, 32, 45:
        graph = _random_chain(rng, states, columns, shape)
        scores = torch.from_numpy(rng.normal(size=(7, states + 9, columns)))
        # Every remainder of a pass of four frames; none; and perhaps too few for any path.
        lengths = torch.tensor([9, 8, -states, 7, 6, 1 - states // 2, 1 - states]) + states
        ours, plain = (viterbi(scores, graph, lengths, backend) for backend in ("numba", "torch"))
        torch.testing.assert_close(ours.score, plain.score)
        assert torch.equal(ours.states, plain.states)
        for unusable in torch.nan, torch.inf:
            scores[3, 1:, -1] = unusable
            with pytest.raises(HybridError, match="of utterance 3 hold NaN"):
                viterbi(scores, graph, lengths, "numba")


@pytest.mark.parametrize("costly", [None, 0, 20, 40, 41, 80])
def test_ctc_with_no_weights_or_a_single_one_equals_the_torch_back_end(costly):
    graph, scores = ctc_graph(list(range(1, 21))), noise(3, 63, 21)
    if costly is not None:
        graph.log_weights[costly] = 3.0
    assert_close(viterbi(scores, graph), viterbi(scores, graph, None, "torch"))


@pytest.mark.parametrize(("unread", "shortest"), [(0, 20), (0, 14), (2, 20), (9, 20)])
def test_a_large_batch_of_one_small_graph_equals_the_torch_back_end(unread, shortest):
    rng = np.random.default_rng(unread)
    chain = _random_chain(rng, 11, 8, "skips")
    ids = np.arange(11) + (np.arange(11) >= (unread or 11))
    weights = chain.log_weights, chain.log_start, chain.log_final
    graph = Graph(chain.sources, chain.targets, *weights, ids)
    scores = torch.from_numpy(rng.normal(size=(35, 20, ids[-1] + 1)))
    lengths = rng.integers(shortest, 21, 35)
    ours, plain = (forward_backward(scores, graph, lengths, one) for one in ("numba", "torch"))
    torch.testing.assert_close(tuple(ours), tuple(plain))
