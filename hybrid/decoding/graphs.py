"""The two graphs of a sequence loss: all that a model can recognise, and one transcript."""

import functools
import math

import torch

from hybrid.decoding.exact import ExactDecoder
from hybrid.decoding.task import Task
from hybrid.decoding.tree import needs_tree
from hybrid.graph.graph import Graph, altered
from hybrid.language import grammar as grammars


class SequenceGraphs:
    """A transcript's paths weigh the same in both, so their totals differ by its posterior."""

    def __init__(self, task: Task) -> None:
        self.task = task
        self.of_phones = "successors" in task.tables and needs_tree(task)

    @functools.cached_property
    def everything(self) -> Graph:
        if self.of_phones:
            return self.task.successors.graph(self.task.log_transitions)
        return ExactDecoder(self.task).graph

    def transcript(self, knowing: Task, words: tuple[str, ...]) -> Graph:
        """`knowing` is the model with a lexicon that has all the words."""
        task = self.task
        decoding = self.task.settings.decoding
        weight = 1.0 if decoding.language_weight is None else decoding.language_weight
        compiled = knowing.compiler.compile(
            grammars.transcript(words),
            weight,
            junctions=not self.of_phones,
            variants={} if self.of_phones else task.variants_in_use,
        )
        graph = compiled.weighted(task.log_transitions)
        if self.of_phones:  # which has its own weights for pauses
            transitions = torch.from_numpy(task.log_transitions[compiled.arc_moves].sum(0))
            graph = altered(graph, log_weights=transitions)
            return task.successors.weighted(graph, compiled.arc_moves[1] > 0)
        likelihood = grammars.best_score(self._sentences, words)
        if likelihood == -math.inf:  # it is none of the grammar's sentences
            return graph
        added = weight * likelihood - len(words) * (decoding.word_penalty or 0.0)
        return altered(graph, log_start=graph.log_start + added)

    @functools.cached_property
    def _sentences(self) -> grammars.Grammar:
        return self.task.sentences()
