"""Maximum mutual information (MMI): the transcript's paths against the denominator's."""

import numpy as np
import torch
from torch import Tensor

from hybrid.arrays import ranges
from hybrid.decoding.exact import ExactDecoder
from hybrid.features.augment import PAUSE, Retimed
from hybrid.graph.graph import Graph
from hybrid.graph.units import OUTSIDE, SILENCE, Units
from hybrid.search.chains import Chains
from hybrid.search.occupancy import occupancies
from hybrid.training.alignment import Phones
from hybrid.training.corpus.examples import Numerators, Targets
from hybrid.training.corpus.pieces import Group
from hybrid.training.run import Run
from hybrid.training.stages.tuning import untimed

# Scaled down, other paths keep enough of the posterior to teach something. For each frame of a row.
GRAMMAR_SCALE, PHONE_SCALE = 0.2, 1 / 3
EDGE_ROWS = 2  # a unit with fewer rows than this at a cut may be left out
CHAIN_STEP = 128  # states; chains are padded to a multiple, so that batches share a shape
UNWEIGHTED = {"decoding.language_weight": 1.0, "decoding.word_penalty": 0.0}


class Mmi:
    """For one round: the graphs follow the alignments and the transitions."""

    scale: float
    denominator: Graph

    def numerators(self, group: Group, retimed: Retimed) -> Numerators:
        raise NotImplementedError

    def loss(self, scores: Tensor, targets: Targets) -> Tensor:
        """Minus the log posterior of the transcripts, for each row of the scores [N, E]."""
        rows, numerators = targets.rows, targets.numerators
        assert rows is not None
        assert numerators is not None
        with torch.no_grad():
            firsts = rows.cumsum(0) - rows
            places = firsts[:, None] + torch.arange(targets.width, device=rows.device)
            table = scores.index_select(0, places.flatten().clamp(max=len(scores) - 1))
            table = table.mul_(self.scale).nan_to_num_(0, 0, 0)  # the frame loss reports a NaN
            table = table.view(len(rows), targets.width, -1)
            right = occupancies(table, numerators, rows)
            anything = occupancies(table, self.denominator, rows)
            # A faster tempo can leave too few rows.
            possible = right.total.isfinite() & anything.total.isfinite()
            count = rows.sum()
            value = torch.where(possible, anything.total - right.total, 0.0).sum() / self.scale
            is_first = torch.arange(len(scores), device=rows.device) < count
            counted = is_first & possible[targets.chosen // targets.width]
            difference = anything.occupancy.sub_(right.occupancy).flatten(0, 1)
            gradient = difference.index_select(0, targets.chosen).mul_(counted[:, None] / count)
        slope = (scores * gradient).sum()
        return value / count + (slope - slope.detach())


class GrammarMmi(Mmi):
    """The denominator is the sentences of the model's grammar, so it needs whole utterances."""

    def __init__(self, run: Run) -> None:
        self.model = run.model
        self.items = run.data.items
        self.scale = GRAMMAR_SCALE * run.model.emission.stride
        plain = run.model.changed(variants={})  # as the transcripts' graphs are
        self.denominator = ExactDecoder(untimed(plain, UNWEIGHTED)).graph

    def numerators(self, group: Group, retimed: Retimed) -> list[Graph]:
        spoken = zip(group.numbers, retimed.non_speech.tolist(), strict=True)
        said = (() if replaced else self.items[number].words for number, replaced in spoken)
        compiled = map(self.model.cached_transcript_graph, said)
        return [one.weighted(self.model.log_transitions) for one in compiled]


class LatticeFreeMmi(Mmi):
    """LF-MMI. The denominator is all sequences of phones, so any piece of an utterance will do.

    A numerator is the aligned units that a piece passes through, at any speed. All the corpus's
    units lie end to end, so that it is a slice of them, and no graph has to be compiled.
    """

    def __init__(self, run: Run) -> None:
        model = run.model
        units = run.model.units
        self.scale = PHONE_SCALE * model.emission.stride
        self.denominator = model.successors.graph(model.log_transitions)
        self.edge_frames = EDGE_ROWS * model.emission.stride
        self.steps = model.successors.steps(model.log_transitions)
        self.log_start = model.successors.log_start.astype(np.float32)
        self.offsets = _offsets(units)

        numbers = run.aligned()
        each = [_between_pauses(run.alignments[n].sequence(units), units) for n in numbers]
        self.place_of = {number: place for place, number in enumerate(numbers)}
        self.first_unit = np.cumsum([0, *(len(one.units) for one in each)])
        durations = np.concatenate([np.diff(one.bounds) for one in each])
        self.first_frame = np.append(0, durations.cumsum())
        own = np.concatenate([one.units for one in each])
        sizes = np.diff(units.first_state)[own]
        self.first_state = np.append(0, sizes.cumsum())
        self.owners, states = ranges(units.first_state[own], sizes)
        contexts = np.concatenate([one.contexts for one in each])
        self.columns = units.columns(states, contexts[self.owners])

    def numerators(self, group: Group, retimed: Retimed) -> Chains:
        first, early, late, last = self._units_at_edges(group, retimed)
        counts = self.first_state[last + 1] - self.first_state[first]
        own = np.arange(counts.max())
        is_state = own < counts[:, None]
        states = self.first_state[first][:, None] + own * is_state
        columns, owners = self.columns[states], self.owners[states]

        before = own - self.offsets[:, None]  # [K, S]
        sources = before.clip(0, len(own) - 1)
        passed = owners[:, None] - owners[:, sources]  # the ends of units along each arc
        exists = (before == sources) & is_state[:, None] & is_state[:, sources]
        exists &= (passed == 0) | (passed == 1)
        weights = self.steps[passed * exists, columns[:, sources], columns[:, None]]

        # A piece starts and ends anywhere inside its outermost units.
        may_start = is_state & (owners <= (first + (early != first))[:, None])
        may_end = is_state & (owners >= (last - (late != last))[:, None])
        return Chains(
            _padded(columns, is_state, -1),
            _padded(weights, exists, -np.inf),
            _padded(self.log_start[columns], may_start, -np.inf),
            _padded(np.zeros(columns.shape, np.float32), may_end, -np.inf),
            int(self.offsets[0]),
        )

    def _units_at_edges(self, group: Group, retimed: Retimed) -> np.ndarray:
        """[4, B] the units at each piece's first frame, a little later, near its end, and there."""
        times = retimed.times.numpy()
        last = retimed.lengths.numpy() - 1
        near = np.minimum(self.edge_frames - 1, last)
        frames = np.stack([0 * last, near, last - near, last])
        sources = times[np.arange(len(times)), frames]
        places = np.array([self.place_of[number] for number in group.numbers])
        opening = self.first_unit[places]
        closing = self.first_unit[places + 1] - 1
        starts = self.first_frame[opening] + group.spans[:, 0]
        found = self.first_frame.searchsorted(starts + sources, "right") - 1
        is_speech = times != PAUSE
        is_after = is_speech.any(1) & (frames > is_speech.argmax(1))
        return np.where(sources != PAUSE, found, np.where(is_after, closing, opening))


def _between_pauses(phones: Phones, units: Units) -> Phones:
    """Where an end lacks a pause it gets one of no frames, which augmentation may lengthen."""
    silence = units.index.get(SILENCE)
    if silence is None:
        return phones
    before, after = int(phones.units[0] != silence), int(phones.units[-1] != silence)
    alone = np.array([[OUTSIDE, OUTSIDE, 0]])
    return Phones(
        np.concatenate([np.full(before, silence), phones.units, np.full(after, silence)]),
        np.concatenate([alone[:before], phones.contexts, alone[:after]]),
        np.concatenate([phones.bounds[:before], phones.bounds, phones.bounds[-1:][:after]]),
    )


def _offsets(units: Units) -> np.ndarray:
    """How far an arc can lead along a row of units' states, from the furthest back to ahead."""
    sources, targets = units.move_ends
    inner = (targets - sources)[(sources != OUTSIDE) & (targets != OUTSIDE)]
    to_end = np.diff(units.first_state)[units.unit_of_state] - units.place_of_state
    may_leave = (units.exit_moves > 0) | units.open_end
    across = to_end[may_leave].max() + units.place_of_state[units.entry_moves > 0].max()
    return np.arange(min(inner.min(), 0), max(inner.max(), across) + 1)


def _padded(values: np.ndarray, is_real: np.ndarray, filler: float) -> Tensor:
    """With the filler elsewhere, and after the last state."""
    states = values.shape[-1]
    padded = np.full((*values.shape[:-1], states + -states % CHAIN_STEP), filler, values.dtype)
    np.copyto(padded[..., :states], values, where=is_real)
    return torch.from_numpy(padded)
