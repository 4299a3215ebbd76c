"""A transcript's graph that can pass over sound with no text, and over text that nobody says."""

import dataclasses
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from hybrid.graph.compiled import Chain, Compiled
from hybrid.graph.compiler import Builder, Compiler
from hybrid.graph.graph import Graph
from hybrid.graph.links import END, START
from hybrid.graph.units import OUTSIDE, Units
from hybrid.language.grammar import Grammar

GAP = "<gap>"
JUMPS = (1, 2, 3, 4, 8, 16, 32, 128, 512)  # words that one row of a gap can pass over


class GapCosts(NamedTuple):
    """In nats."""

    opening: float
    skip: float
    skipped_word: float


class Gapped(NamedTuple):
    """The gaps are chains with no word, and read the column after the model's last."""

    compiled: Compiled
    graph: Graph


def compile_with_gaps(
    compiler: Compiler,
    log_transitions: np.ndarray,
    grammar: Grammar,
    costs: GapCosts,
    openings: Mapping[int, float],
    may_stop: bool,
) -> Gapped:
    """Nodes 0 to `grammar.final` lie between the words, in order, and each gets a gap.

    Args:
        openings: the nodes where a gap costs something other than `costs.opening`.
        may_stop: whether a path may end at any word for free, as more audio is to come.
    """
    units = _with_gap(compiler.units)
    builder = Builder(
        units, grammar, {word: compiler.pronunciations(word) for word in grammar.words}
    )
    builder.add_edges(1.0, 0.0, {})
    links = builder.links
    gaps = []
    for node in range(grammar.final + 1):
        builder.add_pause(node)
        gap = builder.add_filler(Chain(None, (GAP,), node))
        opening = -openings.get(node, costs.opening)
        gaps.append(gap)
        for left in builder.lefts[node]:
            links.add(("arrive", node, left, OUTSIDE), gap, opening)
        for right in builder.rights[node]:
            links.add(gap, ("leave", node, OUTSIDE, right), 0.0)
    for node, gap in enumerate(gaps):
        for jump in JUMPS:
            if node + jump < len(gaps):
                links.add(gap, gaps[node + jump], -costs.skip - jump * costs.skipped_word)
        if node:
            links.add(START, gap, -costs.opening - costs.skip - node * costs.skipped_word)
        links.add(
            gap, END, 0.0 if may_stop else -costs.skip - (grammar.final - node) * costs.skipped_word
        )
    compiled = builder.finish(junctions=True)
    free = np.zeros(units.first_move[-1] - len(log_transitions))
    return Gapped(compiled, compiled.weighted(np.concatenate([log_transitions, free])))


def _with_gap(units: Units) -> Units:
    trees = [*units.trees, len(units.state_of_column)] if units.trees else []
    return dataclasses.replace(
        units, names=[*units.names, GAP], sizes=[*units.sizes, 1], trees=trees
    )
