"""LF-MMI's numerators against compiled graphs, and its gradient against finite differences."""

import numpy as np
import pytest
import torch
from support import QUICK, rows_of
from torch.testing import assert_close

import hybrid
from hybrid import forward
from hybrid.decoding.configure import lexicon_from
from hybrid.features.augment import PAUSE, retime
from hybrid.graph.expansion import UnitGraph, expand
from hybrid.graph.graph import altered
from hybrid.graph.units import OUTSIDE
from hybrid.search.occupancy import occupancies
from hybrid.settings import Augment
from hybrid.training.corpus.examples import Examples, Targets, halves
from hybrid.training.corpus.pieces import Pieces
from hybrid.training.loop import Files, execute
from hybrid.training.new_run import Extras, new_run
from hybrid.training.stages import summaries
from hybrid.training.stages.sequence import EDGE_ROWS, LatticeFreeMmi

UNITS = {
    "onset": {"units.topology": "onset", "units.states": 2},
    "skip, with a longer silence": {"units.topology": "skip", "units.silence_states": 3},
    "open ends": {"units.open_end": True},
    "no silence": {"units.silence_states": 0},
}


@pytest.fixture(scope="module", params=UNITS.values(), ids=UNITS)
def trained(request, words):
    """Half of the recordings begin and end in speech."""
    texts = ["one two six nine", "nine one"]
    rows = rows_of(texts, range(2), pause=0) + rows_of(texts, range(2, 4))
    changes = QUICK | request.param | {"emission": "gmm", "units.frames_per_tied_state": 10}
    extras = Extras(lexicon_from(words.lexicon, None))
    run, steps = new_run(hybrid.read_corpus(rows), changes, torch.device("cpu"), extras)
    execute(run, steps, Files())
    successors = torch.from_numpy(summaries.successor_counts(run))
    run.model = run.model.changed(tables={"successors": successors})
    return run


def pieces_of(run):
    frames = {number: run.data.items[number].frames for number in run.aligned()}
    group = next(Pieces(frames, 70, 0).groups(2000, 1, 0))
    lengths = torch.from_numpy(np.diff(group.spans)[:, 0])
    settings, draws = Augment(edges=0.5, non_speech=0.1), torch.Generator().manual_seed(0)
    has_silence = run.model.units.silence_columns > 0
    whole = torch.from_numpy(group.whole).expand(2, -1)
    return group, retime(settings, lengths, whole, has_silence, draws)


def compiled_piece(run, number, start, times):
    """Found frame by frame, and expanded as a transcript is."""
    model = run.model
    phones = run.alignments[number].sequence(model.units)
    named = dict(enumerate(zip(phones.units, phones.contexts, strict=True)))
    opening, closing = (0 if phones.units[0] == 0 else -1), len(named) - (phones.units[-1] == 0)
    passed = []
    for time in times:
        if time != PAUSE:
            passed.append(np.repeat(list(named), np.diff(phones.bounds))[start + time])
        else:
            passed.append(closing if (times[: len(passed)] != PAUSE).any() else opening)
    pause = 0, [OUTSIDE, OUTSIDE, 0]
    own = (named.get(place, pause) for place in range(passed[0], passed[-1] + 1))
    units, contexts = map(np.array, zip(*own, strict=True))
    steps, free = np.arange(len(units) - 1), np.zeros(len(units))
    states = expand(model.units, UnitGraph(units, contexts, steps, steps + 1, free[1:], free, free))
    first_is_short, last_is_short = (passed.count(passed[end]) < EDGE_ROWS for end in (0, -1))
    graph = altered(
        states.graph,
        log_weights=torch.from_numpy(model.log_transitions[states.arc_moves].sum(0)),
        log_start=torch.tensor(states.owners <= first_is_short).double().log(),
        log_final=torch.tensor(states.owners >= len(units) - 1 - last_is_short).double().log(),
    )
    return model.successors.weighted(graph, states.arc_moves[1] > 0)


def test_a_numerator_is_the_compiled_graph_of_its_piece(trained):
    group, retimed = pieces_of(trained)
    times = (own[:length] for own, length in zip(retimed.times.numpy(), retimed.lengths))  # noqa: B905
    graphs = [
        compiled_piece(trained, *piece)
        for piece in zip(group.numbers, group.spans[:, 0], times, strict=True)
    ]
    torch.manual_seed(0)
    scores = torch.randn(*retimed.times.shape, trained.model.emission.count)
    ours = occupancies(scores, LatticeFreeMmi(trained).numerators(group, retimed), retimed.lengths)
    assert ours.total.isfinite().all()
    assert_close(ours.total, forward(scores, graphs, retimed.lengths), atol=1e-3, rtol=1e-5)


def test_the_gradient_is_the_loss_s_slope_and_repeated_rows_have_none(trained):
    group, retimed = pieces_of(trained)
    mmi, width = LatticeFreeMmi(trained), retimed.times.shape[1]
    real = (torch.arange(width) < retimed.lengths[:, None]).flatten().nonzero()[:, 0]
    chosen = torch.cat([real, real[:9]])
    targets = Targets(
        chosen, chosen, chosen, retimed.lengths, width, mmi.numerators(group, retimed)
    )
    torch.manual_seed(0)
    scores = torch.randn(len(chosen), trained.model.emission.count, requires_grad=True)
    loss = mmi.loss(scores, targets)
    loss.backward()
    step = 0.02 * scores.grad.sign()
    rise = mmi.loss(scores + step, targets) - mmi.loss(scores - step, targets)
    assert_close(rise / 2, (scores.grad * step).sum(), atol=0, rtol=0.01)
    assert not scores.grad[len(real) :].any()

    parts = halves(Examples(scores, targets), hybrid.emissions.EMISSIONS["mlp"])
    summed = sum(mmi.loss(*part) * part.targets.rows.sum() for part in parts)
    assert_close(summed / len(real), loss)
