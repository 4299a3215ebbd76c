"""Maximum mutual information: the transcript's paths against all others, through `forward`."""

import numpy as np
import torch
from torch import Tensor

from hybrid.features.augment import PAUSE
from hybrid.graph.expansion import UnitGraph, expand
from hybrid.graph.graph import Graph, altered
from hybrid.graph.units import OUTSIDE
from hybrid.models.model import Model
from hybrid.recognition.exact_decoder import ExactDecoder
from hybrid.search.api import forward_of_finite
from hybrid.training.alignment import Phones
from hybrid.training.corpus.examples import Planned
from hybrid.training.run import Run
from hybrid.training.stages.tuning import untimed

# Scaled down, rivals keep enough of the posterior to teach something. For each frame of a row.
GRAMMAR_SCALE, PHONE_SCALE = 0.2, 1 / 3
EDGE_ROWS = 2  # a unit with fewer rows than this at a cut may be left out
UNWEIGHTED = {"decoding.language_weight": 1.0, "decoding.word_penalty": 0.0}


class GrammarMmi:
    """The rivals are the sentences of the model's grammar, so it needs whole utterances."""

    def __init__(self, run: Run) -> None:
        self.run, self.scale = run, GRAMMAR_SCALE * run.model.emission.stride
        plain = run.model.changed(variants={})  # as the transcripts' graphs are
        self.rivals = ExactDecoder(untimed(plain, UNWEIGHTED)).graph

    def transcripts(self, planned: Planned) -> list[Graph]:
        model = self.run.model
        spoken = zip(planned.group.numbers, planned.retimed.non_speech.tolist(), strict=True)
        compiled = (
            model.cached_transcript_graph(()) if replaced else self.run.graph(number)
            for number, replaced in spoken
        )
        return [one.weighted(model.log_transitions) for one in compiled]

    def loss(self, scores: Tensor, rows: Tensor, transcripts: list[Graph]) -> Tensor:
        """Minus the log posterior of the transcripts, for each row of scores [B, T, E]."""
        scaled = self.scale * scores
        right = forward_of_finite(scaled, transcripts, rows)
        anything = forward_of_finite(scaled, self.rivals, rows)
        possible = right.isfinite() & anything.isfinite()  # a faster tempo can leave too few rows
        return torch.where(possible, anything - right, 0.0).sum() / (self.scale * int(rows.sum()))


class LatticeFreeMmi(GrammarMmi):
    """The rivals are all sequences of phones, so any piece of an utterance will do."""

    def __init__(self, run: Run) -> None:
        self.run, self.scale = run, PHONE_SCALE * run.model.emission.stride
        self.rivals = run.model.successors.graph(run.model.log_transitions)

    def transcripts(self, planned: Planned) -> list[Graph]:
        model, (numbers, spans, _), (times, lengths, _) = (
            self.run.model,
            planned.group,
            planned.retimed,
        )
        return [
            piece_graph(
                model, self.run.alignments[number].sequence(model.units), own[:length], start
            )
            for number, own, length, start in zip(
                numbers, times.numpy(), lengths, spans[:, 0], strict=True
            )
        ]


def piece_graph(model: Model, phones: Phones, times: np.ndarray, start: int) -> Graph:
    """The aligned units that a piece passes through, at any speed.

    `times` [T] gives the source of each of its frames, counted from `start`, or PAUSE.
    """
    units, silence = model.units, model.units.silence_column
    sources = phones.bounds.searchsorted(times[times != PAUSE] + start, "right") - 1
    kept = slice(sources[0], sources[-1] + 1) if len(sources) else slice(0)
    own, contexts = phones.units[kept].tolist(), phones.contexts[kept].tolist()
    frames = np.bincount(sources - sources[:1]).tolist()
    before = int(np.argmax(times != PAUSE)) if len(sources) else len(times)
    for place, added in (0, before), (-1, len(times) - before - len(sources)):
        if added and own and own[place] == silence:
            frames[place] += added
        elif added:
            at = len(own) if place else 0
            own.insert(at, silence)
            contexts.insert(at, [OUTSIDE, OUTSIDE, 0])
            frames.insert(at, added)
    steps, free = np.arange(len(own) - 1), np.zeros(len(own))
    outline = UnitGraph(np.array(own), np.array(contexts), steps, steps + 1, free[1:], free, free)
    states = expand(units, outline)
    short = np.array(frames)[[0, -1]] < EDGE_ROWS * model.emission.stride
    # A piece starts and ends anywhere inside its outermost units.
    may_start, may_end = states.owners <= short[0], states.owners >= len(own) - 1 - short[1]
    graph = altered(
        states.graph,
        log_weights=torch.from_numpy(model.log_transitions[states.arc_moves].sum(0)),
        log_start=torch.from_numpy(np.where(may_start, 0.0, -np.inf)),
        log_final=torch.from_numpy(np.where(may_end, 0.0, -np.inf)),
    )
    return model.successors.weighted(graph, states.arc_moves[1] > 0)
