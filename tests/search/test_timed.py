"""Durations, windows and N-best lists against enumeration."""

import itertools

import numpy as np
import pytest
import torch
from oracle import all_paths, random_graph
from support import say

from hybrid import Graph, HybridError, Recognizer, viterbi
from hybrid.decoding.timing import log_densities
from hybrid.search.nbest import nbest
from hybrid.search.timed import TimedGraph
from hybrid.settings import Timing


def best_segmentation(scores, timed):
    """Every path's score, with its self-loops paid for by the durations."""
    graph, size, frames = timed.graph, timed.log_durations.shape[1], len(scores)
    if size:
        loops = torch.arange(len(timed.windows))
        arcs = (
            torch.cat(pair)
            for pair in (
                (graph.sources, loops),
                (graph.targets, loops),
                (graph.log_weights, 0.0 * loops),
            )
        )
        graph = Graph(*arcs, graph.log_start, graph.log_final, graph.emission_ids)
    best = -np.inf, [-1] * frames
    for score, states, _ in all_paths(scores, graph):
        if all(
            timed.windows[s, 0] <= (t + 0.5) / frames <= timed.windows[s, 1]
            for t, s in enumerate(states)
        ):
            for state, run in itertools.groupby(states) if size else ():
                count = len(list(run))
                score += timed.log_durations[state, min(count, size) - 1]
                score += (count - size) * timed.log_tails[state] if count > size else 0
            best = max(best, (score, states)) if score > -np.inf else best
    return best


def random_timed(rng, states, size, windowed):
    graph = random_graph(
        rng, states, 3, 0.7 if states < 9 or rng.random() < 0.3 else 0.1, junctions=int(size == 0)
    )
    graph.emission_ids[:3] = torch.arange(3)  # states that share a column can tie
    kept = (graph.sources != graph.targets) | (size == 0)
    arcs = graph.sources[kept], graph.targets[kept], graph.log_weights[kept]
    durations = np.where(rng.random((states, size)) < 0.8, rng.normal(size=(states, size)), -np.inf)
    tails = np.where(rng.random(states) < 0.7, rng.normal(size=states), -np.inf)
    windows = (
        np.sort(rng.uniform(-0.4, 1.4, (states, 2)))
        if windowed
        else np.tile([0.0, 1.0], (states, 1))
    )
    return TimedGraph(
        Graph(*arcs, graph.log_start, graph.log_final, graph.emission_ids),
        durations,
        tails,
        windows.clip(0, 1),
    )


@pytest.mark.parametrize("backend", ["numba", "torch"])
@pytest.mark.parametrize("windowed", [False, True])
@pytest.mark.parametrize("size", [0, 1, 3, 6])
@pytest.mark.parametrize("seed", range(4))
def test_equals_enumeration_of_all_segmentations(backend, windowed, size, seed):
    rng = np.random.default_rng([seed, size])
    timed, scores = (
        random_timed(rng, 3, size, windowed),
        torch.from_numpy(rng.normal(size=(2, 7, 3))),
    )
    lengths = torch.tensor([7 if size else 5, 3])
    best = timed.viterbi(scores, lengths, backend)
    for b, length in enumerate(lengths):
        score, states = best_segmentation(scores[b, :length], timed)
        assert best.score[b].item() == pytest.approx(score)
        assert best.states[b, :length].tolist() == states


@pytest.mark.parametrize("size", [0, 4, 9])
@pytest.mark.parametrize("seed", range(5))
def test_the_kernel_equals_the_unrolled_graph_on_larger_inputs(size, seed):
    rng = np.random.default_rng(seed)
    timed, lengths = random_timed(rng, 27, size, True), torch.tensor([40, 13, 33])
    if seed % 2:  # in order of time, so that whole vectors are skipped
        timed.windows[:] = (np.linspace(0, 1, 27)[:, None] + [-0.2, 0.2]).clip(0, 1)
    scores = torch.from_numpy(rng.normal(size=(3, 40, 3)))
    fast, plain = (timed.viterbi(scores, lengths, backend) for backend in ("numba", "torch"))
    torch.testing.assert_close(fast.score, plain.score)
    assert timed.cells(lengths.numpy()) == (int(timed.allowed(lengths, 40).sum()), 86 * 27)


@pytest.mark.parametrize("skips", [False, True])
@pytest.mark.parametrize("chains", [1, 3, 8, 11])
@pytest.mark.parametrize("seed", range(3))
def test_walking_the_band_equals_masking(chains, skips, seed):
    rng, positions = np.random.default_rng([seed, chains]), 6
    states, width = chains * positions, -(-chains * positions // 8) * 8
    allowed = sum(np.eye(states, k=chains * jump) for jump in range(2 + skips))
    position = np.arange(states) // chains
    graph = Graph.from_matrix(
        np.where(allowed, rng.normal(size=allowed.shape), -np.inf),
        np.where(position == 0, 0.0, -np.inf),
        np.where(position == positions - 1, 0.0, -np.inf),
    )
    windows = position[:, None] / (positions - 1) + rng.uniform(0.12, 0.35, (states, 2)) * [-1, 1]
    timed = TimedGraph(graph, np.zeros((states, 0)), np.zeros(states), windows.clip(0, 1))
    assert timed._side_by_side.step == chains
    lengths = torch.tensor([30, 17, 0, 30, 2, 9])
    scores = torch.from_numpy(rng.normal(size=(len(lengths), 30, width)))
    masked = scores[..., :states].masked_fill(~timed.allowed(lengths, 30), -torch.inf)
    found = timed.viterbi(scores, lengths)
    torch.testing.assert_close(found, viterbi(masked, graph, lengths, "torch"))
    assert found.score[0] > -np.inf
    for unusable in np.nan, np.inf:
        scores[0, 15, found.states[0, 15]] = unusable
        with pytest.raises(HybridError, match="utterance 0 hold NaN"):
            timed.viterbi(scores, lengths)


@pytest.mark.parametrize("kind", ["gamma", "poisson", "gaussian", "uniform", "geometric"])
def test_densities_sum_to_one_and_keep_their_bounds(kind):
    summary, staying = np.array([[6.0, 4.0, 3, 11, 0, 1]]), np.log([5 / 6])
    logs, _ = log_densities(Timing(durations=kind), summary, staying)
    assert np.exp(logs).sum() == pytest.approx(1)
    assert (np.exp(logs) * np.arange(1, logs.size + 1)).sum() == pytest.approx(6, abs=0.05)
    logs, tails = log_densities(Timing(durations=kind, bounded=True), summary, staying)
    assert (np.flatnonzero(logs > -np.inf) + 1).tolist() == list(range(3, 12))
    assert (np.exp(logs).sum(), tails[0]) == (pytest.approx(1), -np.inf)


@pytest.mark.parametrize("backend", ["numba", "torch"])
@pytest.mark.parametrize("file", ["phone_file", "tdnn_file"], ids=["linear", "onset"])
def test_geometric_durations_equal_the_plain_hmm(request, file, backend):
    model = Recognizer.load(request.getfixturevalue(file), "cpu")
    scores = model.scores(say("six six one", pause=2.5).samples, 8000)[None].double()
    lengths = torch.tensor([scores.shape[1]])
    timed = model.configure(
        settings={"timing.durations": "geometric"}
    )._transcriber.decoder._unconstrained
    found = timed.viterbi(scores, lengths, backend)
    torch.testing.assert_close(found, viterbi(scores, model._transcriber.decoder.graph))


@pytest.mark.parametrize("seed", range(8))
def test_nbest_equals_enumeration(seed):
    rng = np.random.default_rng(seed)
    graph, scores = (
        random_graph(rng, 3, 3, 0.8, junctions=1),
        torch.from_numpy(rng.normal(size=(4, 3))),
    )
    arc_labels, start_labels = rng.integers(-1, 2, graph.num_arcs), rng.integers(-1, 2, 4)
    best = {}
    for score, states, arcs in sorted(all_paths(scores, graph)):
        best[
            tuple(label for label in (start_labels[states[0]], *arc_labels[arcs]) if label >= 0)
        ] = score
    expected = sorted(best.items(), key=lambda entry: -entry[1])[:4]
    found = nbest(scores, graph, arc_labels, start_labels, 4)
    assert [score for _, score in found] == pytest.approx(
        [score for _, score in expected], abs=1e-5
    )
    assert all(best[tuple(labels)] == pytest.approx(score, abs=1e-5) for labels, score in found)
