"""The monophones that place a low-rate model's edges, and their lag."""

import numpy as np
import pytest
import torch
from support import say

import hybrid
from hybrid.graph.compiler import Compiler
from hybrid.graph.units import Units
from hybrid.language.grammar import transcript
from hybrid.language.lexicon import Lexicon
from hybrid.recognition import edges
from hybrid.training.stages.aligner import REACH, changes_around, peak_of


@pytest.mark.parametrize("lag", [-1.0, 0.0, 0.5, 1.5])
def test_the_lag_of_edges_behind_steps_in_the_spectrum(lag):
    levels = np.random.default_rng(0).normal(size=(40, 8))
    halves = levels.repeat(20, 0)[round(2 * lag) + 20 :][:700]
    frames = halves.reshape(-1, 2, 8).mean(1)  # so a step comes `lag` before each tenth frame
    curve = changes_around(frames, np.arange(10, 340, 10))
    assert REACH - peak_of(curve) == pytest.approx(lag, abs=0.05)


@pytest.mark.parametrize("curve", [np.zeros(7), np.arange(7.0)])
def test_a_curve_with_no_peak_gives_no_lag(curve):
    assert peak_of(curve) == REACH


def test_alignment_takes_the_lag_off_but_stays_inside_the_recording(tdnn_file):
    model, samples = hybrid.Recognizer.load(tdnn_file, "cpu"), say("one two", 21).samples
    aligner = model._model.aligner
    assert not aligner.units.trees
    assert abs(aligner.tables["lag"]) < REACH

    def starts(lag):
        aligner.tables["lag"] = torch.tensor([lag])
        return np.array([word.start for word in model.align(samples, "one two", 8000).words])

    np.testing.assert_allclose(starts(0.0) - starts(1.5), 0.015, atol=2e-4)
    assert starts(100.0).min() == 0


def test_an_edge_that_could_lie_anywhere_in_a_stretch_is_put_in_its_middle(gmm):
    units = Units(list("ab"), [1, 1])
    compiled = Compiler(units, Lexicon(fallback="letters")).compile(transcript(["a", "b"]))
    graph = compiled.weighted(units.even_transitions())
    scores = torch.zeros(30, 2)
    scores[:10, 1] = scores[20:, 0] = -1e3
    assert edges._expected(gmm._model, compiled, graph, scores, np.arange(2)).tolist() == [0, 15]
