import numpy as np
import pytest
import torch

from hybrid import forward
from hybrid.graph.compiler import Compiler
from hybrid.graph.tying import tie_states
from hybrid.graph.units import SILENCE, Units
from hybrid.language.grammar import transcript, word_loop
from hybrid.language.lexicon import Lexicon


def test_a_loop_grows_linearly():
    compiler = Compiler(
        Units([SILENCE, *"0123456789"], [1] + [3] * 10), Lexicon(fallback="letters")
    )
    small, large = (
        compiler.compile(word_loop([f"{n:04}" for n in range(count)])).graph
        for count in (100, 1000)
    )
    assert large.num_arcs <= 10 * small.num_arcs


@pytest.mark.parametrize("topology", ["linear", "skip", "ergodic"])
@pytest.mark.parametrize("silence", [1, 2])
def test_a_transcripts_paths_of_all_lengths_sum_to_one(topology, silence):
    units = Units([SILENCE, "a", "b"], [silence, 3, 1], topology)
    compiled = Compiler(units, Lexicon(fallback="letters")).compile(transcript(["ab", "b", "b"]))
    graph = compiled.weighted(units.even_transitions())
    totals = forward(torch.zeros(300, 300, 6).double(), graph, torch.arange(1, 301))
    assert totals.logsumexp(0).item() == pytest.approx(0, abs=1e-6)


def test_tying_generalises_to_a_context_never_seen():
    """Units 1 and 2 sound alike and colour unit 0 alike; 3 and 4 are the other kind."""

    def row(mean):
        return 500 * np.array([1, mean, mean**2 + 1])

    contexts = [[-1, -1, 0]] * 4 + [[1, -1, 0], [3, -1, 0]]
    statistics = np.array([row(mean) for mean in (5, 5.1, -5, -5.1, 2, -2)])
    units = tie_states(
        Units(list("vabcd"), [1] * 5),
        np.array([1, 2, 3, 4, 0, 0]),
        np.array(contexts),
        statistics,
        99,
        100,
        (0, 1),
    )
    columns = units.columns(np.zeros(4, int), np.array([[left, -1, 0] for left in range(1, 5)]))
    assert columns[0] == columns[1] != columns[2] == columns[3]
    assert len(units.state_of_column) == 6
