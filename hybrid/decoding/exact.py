"""Searching the whole graph of a grammar, as the decoding and timing settings ask."""

import functools

import numpy as np
import torch
from torch import Tensor

from hybrid.decoding.paths import Path, PathDecoder, RepeatedSearch
from hybrid.decoding.task import Task
from hybrid.decoding.timing import timed_graph
from hybrid.errors import refuse
from hybrid.graph.graph import Graph, altered, open_ended
from hybrid.language.grammar import one_word
from hybrid.search import forward, viterbi
from hybrid.search.nbest import nbest as best_labellings
from hybrid.search.timed import TimedGraph

NO_WORD = -1


class ExactDecoder(PathDecoder):
    def __init__(self, task: Task) -> None:
        super().__init__(task)
        sentences = task.sentences()
        self.timing = task.settings.timing
        refuse("the grammar cannot be compiled", task.compiler.problems(sentences.words))
        self.words = sentences.words
        self.compiled = task.compiler.compile(
            sentences, self.language_weight, self.word_penalty, variants=task.variants_in_use
        )
        if self.timing.constraint:
            # States that are open together then share vectors, which the kernel skips whole.
            self.compiled = self.compiled.by_position()
        self.graph = self.compiled.weighted(task.log_transitions)

    def search(self, scores: Tensor, rows: Tensor) -> list[Path | None]:
        return self.paths_of(self.best_states(scores, rows))

    def nbest(self, scores: Tensor, count: int) -> list[tuple[list[str], float]]:
        junctions = self.graph.num_states - len(self.compiled.chain)
        labels = np.pad(self._word_of_state, (0, junctions), constant_values=NO_WORD)
        arc_labels = labels[self.graph.targets.numpy()]
        arc_labels[: self.compiled.inner_arcs] = NO_WORD
        found = best_labellings(scores, self.graph, arc_labels, labels, count)
        return [([self.words[label] for label in sequence], score) for sequence, score in found]

    def online(self) -> RepeatedSearch:
        graph = open_ended(self.graph)
        return RepeatedSearch(self, lambda own: self.paths_of(viterbi(own[None], graph).states)[0])

    def paths_of(self, states: Tensor) -> list[Path | None]:
        return [
            Path(self.compiled, own[own >= 0]) if own[0] >= 0 else None
            for own in states.numpy(force=True)
        ]

    def best_states(self, scores: Tensor, rows: Tensor) -> Tensor:
        """The best states [B, T], without the path constraint."""
        decoding = self.task.settings.decoding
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
        compiled = (self.task.compiler.compile(one_word([word])) for word in self.words)
        return [own.weighted(self.task.log_transitions) for own in compiled]

    @functools.cached_property
    def _unconstrained(self) -> TimedGraph:
        timing = self.timing.model_copy(update={"constraint": False})
        return timed_graph(self.task, self.compiled, timing)
