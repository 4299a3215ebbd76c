"""Searching the whole graph of a grammar, as the decoding and timing settings ask."""

import functools

import numpy as np
import torch
from torch import Tensor

from hybrid.errors import refuse
from hybrid.graph.graph import Graph, altered
from hybrid.language.grammar import one_word
from hybrid.models.model import Model
from hybrid.progress import log
from hybrid.recognition.decoder import Decoder, Path, score_table
from hybrid.recognition.timing import timed_graph
from hybrid.recognition.windowed import Windowed
from hybrid.search import forward, viterbi
from hybrid.search.nbest import nbest
from hybrid.search.timed import TimedGraph

NO_WORD = -1


class ExactDecoder(Decoder):
    def __init__(self, model: Model) -> None:
        super().__init__(model)
        sentences, self.timing = model.sentences(), model.settings.timing
        refuse("the grammar cannot be compiled", model.compiler.problems(sentences.words))
        self.words = sentences.words
        self.compiled = model.compiler.compile(
            sentences, self.language_weight, self.word_penalty, variants=model.variants_in_use
        )
        if self.timing.constraint:
            # States that are open together then share vectors, which the kernel skips whole.
            self.compiled = self.compiled.by_position()
        self.graph = self.compiled.weighted(model.log_transitions)

    def decode(
        self, frames: Tensor, lengths: Tensor, is_silent: Tensor | None = None
    ) -> tuple[Tensor, list[Path | None]]:
        if not self.timing.constraint or is_silent is not None:
            return super().decode(frames, lengths, is_silent)
        scores, by_state = self._windowed.scores(frames, lengths)
        rows = self.model.emission.rows(lengths)
        states = self._windowed.timed.viterbi(by_state, rows).states
        self.cells += self._windowed.timed.cells(rows.numpy(force=True))
        if (lost := states[:, 0] < 0).any():
            log.warning(
                f"the path constraint ruled out every word in {int(lost.sum())} recording(s); "
                "searching those without it"
            )
            scores[lost] = score_table(self.model, frames[lost], lengths[lost])
            states[lost] = self._states(scores[lost], rows[lost])
        return scores, self._paths(states)

    def search(self, scores: Tensor, rows: Tensor) -> list[Path | None]:
        return self._paths(self._states(scores, rows))

    def alternatives(self, scores: Tensor, count: int) -> list[tuple[list[str], float]]:
        junctions = self.graph.num_states - len(self.compiled.chain)
        labels = np.pad(self._word_of_state, (0, junctions), constant_values=NO_WORD)
        arc_labels = labels[self.graph.targets.numpy()]
        arc_labels[: self.compiled.inner_arcs] = NO_WORD
        found = nbest(scores, self.graph, arc_labels, labels, count)
        return [([self.words[label] for label in sequence], score) for sequence, score in found]

    def _paths(self, states: Tensor) -> list[Path | None]:
        return [
            Path(self.compiled, own[own >= 0]) if own[0] >= 0 else None
            for own in states.numpy(force=True)
        ]

    def _states(self, scores: Tensor, rows: Tensor) -> Tensor:
        """The best states [B, T], without the path constraint."""
        decoding = self.model.settings.decoding
        if self.timing.durations != "none":
            return self._unconstrained.viterbi(scores, rows).states
        if decoding.score == "viterbi":
            return viterbi(scores, self.graph, rows, beam=decoding.beam).states
        totals = torch.stack([forward(scores, graph, rows) for graph in self._word_graphs])
        graphs = [self._only(word) for word in totals.argmax(0).tolist()]
        return viterbi(scores, graphs, rows).states

    @functools.cached_property
    def _word_of_state(self) -> np.ndarray:
        numbers: dict[str | None, int] = {word: number for number, word in enumerate(self.words)}
        of_chain = np.array([numbers.get(chain.word, NO_WORD) for chain in self.compiled.chains])
        return of_chain[self.compiled.chain]

    def _only(self, word: int) -> Graph:
        """The grammar's graph with every other word closed."""
        graph, owners = self.graph, self._word_of_state
        closed = torch.zeros(graph.num_states, dtype=torch.float64)
        closed[: len(owners)][(owners != NO_WORD) & (owners != word)] = -torch.inf
        weights = graph.log_weights + closed[graph.targets]
        return altered(graph, log_start=graph.log_start + closed, log_weights=weights)

    @functools.cached_property
    def _word_graphs(self) -> list[Graph]:
        compiled = (self.model.compiler.compile(one_word([word])) for word in self.words)
        return [own.weighted(self.model.log_transitions) for own in compiled]

    @functools.cached_property
    def _windowed(self) -> Windowed:
        return Windowed(self.model.emission, timed_graph(self.model, self.compiled, self.timing))

    @functools.cached_property
    def _unconstrained(self) -> TimedGraph:
        timing = self.timing.model_copy(update={"constraint": False})
        return timed_graph(self.model, self.compiled, timing)
