"""Searching a model's grammar, as its decoding and timing settings ask."""

import functools

import numpy as np
import torch
from torch import Tensor

from hybrid.emissions import Neural
from hybrid.errors import HybridError, refuse
from hybrid.graph.compiler import Compiled
from hybrid.graph.grammar import Grammar, one_word
from hybrid.graph.graph import Graph, altered
from hybrid.models.model import Model
from hybrid.models.timing import timed_graph
from hybrid.progress import log
from hybrid.search import forward, viterbi
from hybrid.search.nbest import nbest
from hybrid.search.timed import TimedGraph
from hybrid.settings import Settings

UNSCORED = -1e30
SLICE_FRAMES = 400
CHUNK_CELLS = 2**21


def check_decoding(settings: Settings, grammar: Grammar | str) -> None:
    """Refuse the settings that this kind of model cannot follow."""
    timing, isolated = settings.timing, grammar == "word"
    conflicts = {
        "decoding.score=forward compares single words; use --grammar word":
            settings.decoding.score == "forward" and not isolated,
        "timing.constraint needs whole-word models and one word a recording; turn it off":
            timing.constraint and not (isolated and settings.units.kind == "words"),
        "templates have no timing model; turn the timing settings off":
            settings.emission == "dtw" and (timing.constraint or timing.durations != "none"),
    }  # fmt: skip
    refuse("settings conflict", [message for message, holds in conflicts.items() if holds])


def score_table(model: Model, frames: Tensor, lengths: Tensor) -> Tensor:
    """Scores [B, T, E], in pieces so that a long recording's mixtures do not fill the memory."""
    inputs = model.emission.prepare(frames, lengths)
    step = max(16, CHUNK_CELLS // (len(inputs) * model.emission.count))
    if inputs.shape[1] <= step:
        return model.emission.score(inputs, None)
    table = inputs.new_empty(*inputs.shape[:2], model.emission.count)
    for first in range(0, inputs.shape[1], step):
        table[:, first : first + step] = model.emission.score(inputs[:, first : first + step], None)
    return table


class Decoder:
    """`cells` counts the trellis cells that the path constraint left, and all that there were."""

    def __init__(self, model: Model) -> None:
        check_decoding(model.settings, model.grammar)
        sentences, decoding = model.sentences(), model.settings.decoding
        refuse("the grammar cannot be compiled", model.compiler.problems(sentences.words))
        weight = 1.0 if decoding.language_weight is None else decoding.language_weight
        self.model, self.timing, self.cells = model, model.settings.timing, np.zeros(2, np.int64)
        self.compiled = model.compiler.compile(sentences, weight, decoding.word_penalty or 0.0)
        if self.timing.constraint:
            # States that are open together then share vectors, which the kernel skips whole.
            self.compiled = self.compiled.by_position()
        self.graph = self.compiled.weighted(model.log_transitions)

    def decode(self, frames: Tensor, lengths: Tensor) -> tuple[Tensor, Tensor]:
        """The scores [B, T, E] and the best states [B, T] for features [B, T, D]."""
        if not self.timing.constraint:
            scores = score_table(self.model, frames, lengths)
            return scores, self.search(scores, lengths)
        scores = self._windowed_scores(frames, lengths)
        states = self._timed.viterbi(scores, lengths).states
        self.cells += self._timed.cells(lengths.numpy(force=True))
        if (lost := states[:, 0] < 0).any():
            log.warning(
                f"the path constraint ruled out every word in {int(lost.sum())} recording(s); "
                "searching those without it"
            )
            scores[lost] = score_table(self.model, frames[lost], lengths[lost])
            states[lost] = self.search(scores[lost], lengths[lost])
        return scores, states

    def search(self, scores: Tensor, lengths: Tensor) -> Tensor:
        """The best states, without the path constraint."""
        decoding = self.model.settings.decoding
        if self.timing.durations != "none":
            return self._unconstrained.viterbi(scores, lengths).states
        if decoding.score == "viterbi":
            return viterbi(scores, self.graph, lengths, beam=decoding.beam).states
        totals = torch.stack([forward(scores, graph, lengths) for graph in self._word_graphs])
        return viterbi(
            scores, [self._only(word) for word in totals.argmax(0).tolist()], lengths
        ).states

    def alternatives(self, scores: Tensor, count: int) -> list[tuple[list[str], float]]:
        """The best word sequences for scores [T, E], by plain Viterbi score."""
        if count < 1:
            raise HybridError(f"nbest must be at least 1; got {count}")
        words = self.model.sentences().words
        labels = np.pad(
            self._word_of_state(words),
            (0, self.graph.num_states - len(self.compiled.chain)),
            constant_values=-1,
        )
        arc_labels = labels[self.graph.targets.numpy()]
        arc_labels[: self.compiled.inner_arcs] = -1
        found = nbest(scores, self.graph, arc_labels, labels, count)
        return [([words[label] for label in sequence], score) for sequence, score in found]

    def _word_of_state(self, words: list[str]) -> np.ndarray:
        numbers: dict[str | None, int] = {word: number for number, word in enumerate(words)}
        return np.array([numbers.get(word, -1) for word, _ in self.compiled.chains])[
            self.compiled.chain
        ]

    def _only(self, word: int) -> Graph:
        """The grammar's graph with every other word closed."""
        owners = self._word_of_state(self.model.vocabulary)
        closed = torch.zeros(self.graph.num_states, dtype=torch.float64)
        closed[: len(owners)][(owners >= 0) & (owners != word)] = -torch.inf
        graph = self.graph
        return altered(
            graph,
            log_start=graph.log_start + closed,
            log_weights=graph.log_weights + closed[graph.targets],
        )

    @functools.cached_property
    def _word_graphs(self) -> list[Graph]:
        model = self.model
        return [
            model.compiler.compile(one_word([word])).weighted(model.log_transitions)
            for word in model.vocabulary
        ]

    @functools.cached_property
    def _timed(self) -> TimedGraph:
        return timed_graph(self.model, self.compiled, self.timing)

    @functools.cached_property
    def _unconstrained(self) -> TimedGraph:
        return timed_graph(
            self.model, self.compiled, self.timing.model_copy(update={"constraint": False})
        )

    def _windowed_scores(self, frames: Tensor, lengths: Tensor) -> Tensor:
        """Score each slice of relative time only for the states whose windows reach into it."""
        emission, (opens, closes) = self.model.emission, self._timed.windows.T
        inputs, count = emission.prepare(frames, lengths), frames.shape[1]
        if isinstance(emission, Neural):  # its softmax has scored every state already
            return inputs
        moments = ((np.arange(count) + 0.5) / lengths.numpy(force=True)[:, None]).ravel()
        order = np.argsort(moments, kind="stable")[: int(lengths.sum())]
        ids, inputs = self.graph.emission_ids[: len(opens)].numpy(), inputs.flatten(0, 1)
        scores = frames.new_full((len(moments), emission.count), UNSCORED)
        for part in np.array_split(order, len(order) // SLICE_FRAMES + 1):
            needed = np.unique(ids[(closes >= moments[part[0]]) & (opens <= moments[part[-1]])])
            if len(needed):
                rows, columns = (torch.from_numpy(one).to(frames.device) for one in (part, needed))
                found = emission.score(inputs.index_select(0, rows)[None], columns[None])
                scores[rows[:, None], columns] = found[0].to(scores.dtype)
        return scores.view(-1, count, emission.count)


def word_starts(compiled: Compiled, path: np.ndarray, can_go_back: bool) -> np.ndarray:
    """The frames where a path enters a chain: another one, or the same one again."""
    chain, position, place = (
        compiled.chain[path],
        compiled.position[path],
        compiled.unit_place[path],
    )
    again = np.diff(place if can_go_back else position) < 0
    pause = np.array([compiled.chains[number][0] is None for number in chain[1:][again]], bool)
    again[again] = ~pause
    return np.flatnonzero(np.concatenate([[True], (np.diff(chain) != 0) | again]))


def words_on(model: Model, compiled: Compiled, path: np.ndarray) -> list[str]:
    if path[0] < 0:
        return []
    starts = word_starts(compiled, path, model.units.topology == "ergodic")
    return [
        word
        for number in compiled.chain[path[starts]]
        if (word := compiled.chains[number][0]) is not None
    ]
