"""Paths through a graph, given only a table of log scores."""

from hybrid.search.api import forward, forward_backward, viterbi
from hybrid.search.problem import BestPath, Posteriors

__all__ = ["BestPath", "Posteriors", "forward", "forward_backward", "viterbi"]
