"""Compile a grammar, a lexicon and units into one graph of states."""

import dataclasses
import functools
import math
from collections import defaultdict
from dataclasses import dataclass

import numpy as np
import torch

from hybrid import limits
from hybrid.errors import HybridError
from hybrid.graph.grammar import Grammar
from hybrid.graph.graph import JUNCTION, Graph, altered
from hybrid.graph.lexicon import Lexicon, Pronunciation
from hybrid.graph.units import OUTSIDE, SILENCE, Units

_HALF = math.log(0.5)
_START, _END = "start", "end"
Node = int | str | tuple[str, int]  # a state, an end of the graph, or a node that reads no frame


@dataclass(frozen=True)
class Compiled:
    """A graph with the grammar's weights alone, and what its states and arcs stand for.

    The S emitting states come first, then the junctions. A chain is one pronunciation of one word
    at one place in the grammar, or one optional silence.
    """

    graph: Graph
    chains: list[tuple[str | None, Pronunciation]]
    chain: np.ndarray  # [S]
    position: np.ndarray  # [S] counted from the chain's first state
    unit_place: np.ndarray  # [S] which of the chain's units
    unit_state: np.ndarray  # [S] among all units' states
    neighbours: np.ndarray  # [S, 2] the units on each side, within the word
    arc_moves: np.ndarray  # [2, A] the transitions that each arc takes; 0 is none
    end_moves: np.ndarray  # [2, S + junctions] the transitions taken to start, and to end
    inner_arcs: int  # the arcs before this stay inside a chain

    def weighted(self, log_transitions: np.ndarray) -> Graph:
        graph, ends = self.graph, log_transitions[self.end_moves]
        return altered(
            graph,
            log_weights=torch.from_numpy(
                graph.log_weights.numpy() + log_transitions[self.arc_moves].sum(0)
            ),
            log_start=torch.from_numpy(graph.log_start.numpy() + ends[0]),
            log_final=torch.from_numpy(graph.log_final.numpy() + ends[1]),
        )

    @functools.cached_property
    def own_columns(self) -> tuple[torch.Tensor, torch.Tensor]:
        """The columns that the graph reads, and emission ids that count among those alone."""
        ids = self.graph.emission_ids.numpy()
        columns = np.unique(ids[ids >= 0])
        return torch.from_numpy(columns), torch.from_numpy(
            np.where(ids < 0, ids, columns.searchsorted(ids))
        )

    def by_position(self) -> "Compiled":
        """All chains' first states, then all their second states, and so on."""
        graph, order = self.graph, np.argsort(self.position, kind="stable")
        whole = np.concatenate([order, np.arange(len(order), graph.num_states)])
        renumber = torch.from_numpy(np.argsort(whole))
        states = (part[whole] for part in (graph.log_start, graph.log_final, graph.emission_ids))
        fields = "chain", "position", "unit_place", "unit_state", "neighbours"
        return dataclasses.replace(
            self,
            graph=Graph(
                renumber[graph.sources], renumber[graph.targets], graph.log_weights, *states
            ),
            end_moves=self.end_moves[:, whole],
            **{name: getattr(self, name)[order] for name in fields},
        )


@dataclass(frozen=True)
class _Chain:
    states: np.ndarray  # [8, n]: position, unit place, unit state, left, right, entry, exit, column
    arcs: np.ndarray  # [4, a]: source, target, and two transitions
    entries: list[int]
    exits: list[int]


class Compiler:
    """Compiles grammars over one lexicon and set of units, reusing each pronunciation's chain."""

    def __init__(self, units: Units, lexicon: Lexicon) -> None:
        self.units, self.lexicon = units, lexicon
        self._chains: dict[Pronunciation, _Chain] = {}

    def pronunciations(self, word: str) -> list[Pronunciation]:
        """Those made of units that the model has."""
        return [
            units
            for units in self.lexicon.lookup(word)
            if all(unit in self.units.index for unit in units)
        ]

    def problems(self, words: list[str]) -> list[str]:
        """Why some of the words cannot be compiled, in at most two messages."""
        missing = sorted({word for word in words if not self.pronunciations(word)})
        unknown = [word for word in missing if not self.lexicon.lookup(word)]
        unseen = defaultdict(list)
        for word in missing:
            for unit in {unit for units in self.lexicon.lookup(word) for unit in units} - set(
                self.units.index
            ):
                unseen[unit].append(word)
        found = []
        if unknown:
            found.append(
                f"unknown words: {', '.join(unknown)}; give their pronunciations with --lexicon, "
                "or teach a whole-word model with `hybrid finetune`"
            )
        if unseen:
            listed = "; ".join(
                f"{unit} (in {', '.join(users[:5])})" for unit, users in sorted(unseen.items())
            )
            found.append(
                f"phones with no training examples: {listed}; respell these words, or record them"
            )
        return found

    def compile(
        self, grammar: Grammar, language_weight: float = 1.0, word_penalty: float = 0.0
    ) -> Compiled:
        links = _Links()
        chains: list[tuple[str | None, Pronunciation]] = []
        firsts = [0]

        def add(
            word: str | None, units: Pronunciation, before: Node, after: Node, weight: float
        ) -> None:
            chain, first = self._chain(units), firsts[-1]
            chains.append((word, units))
            firsts.append(first + chain.states.shape[1])
            if firsts[-1] > limits.GRAPH_STATES:
                raise HybridError(
                    f"the graph passes {limits.GRAPH_STATES:,} states; use a smaller grammar or "
                    "transcript"
                )
            for state in chain.entries:
                links.add(before, first + state, weight)
            for state in chain.exits:
                links.add(first + state, after, 0.0)

        paused = set()

        def arrive_at(node: int) -> None:
            """Whoever arrives at a node by a word may pause there."""
            if node not in paused:
                paused.add(node)
                has_silence = SILENCE in self.units.index
                links.add(("arrive", node), ("leave", node), _HALF if has_silence else 0.0)
                if has_silence:
                    add(None, (SILENCE,), ("arrive", node), ("leave", node), _HALF)

        links.add(_START, ("arrive", 0), 0.0)
        links.add(("leave", grammar.final), _END, 0.0)
        arrive_at(0)
        for source, target, word, log_probability in grammar.edges:
            weight = language_weight * log_probability
            if word is None:
                links.add(("leave", source), ("leave", target), weight)
                continue
            for units in self.pronunciations(word):
                add(word, units, ("leave", source), ("arrive", target), weight - word_penalty)
            arrive_at(target)
        return self._assemble(chains, firsts, links)

    def _assemble(
        self, chains: list[tuple[str | None, Pronunciation]], firsts: list[int], links: "_Links"
    ) -> Compiled:
        parts = [self._chain(units) for _, units in chains]
        states = np.concatenate([part.states for part in parts], axis=1)
        inner = np.concatenate([part.arcs for part in parts], axis=1)
        inner[:2] += np.repeat(firsts[:-1], [part.arcs.shape[1] for part in parts])
        outer, outer_weights, ends = links.resolve(firsts[-1])
        spare = ends.shape[1] - firsts[-1]
        end_moves = np.concatenate([states[5:7], np.zeros((2, spare), np.int64)], axis=1)
        outer_moves = np.stack([end_moves[1, outer[0]], end_moves[0, outer[1]]])
        arcs = np.concatenate([inner, np.concatenate([outer, outer_moves])], axis=1)
        weights = np.concatenate([np.zeros(inner.shape[1]), outer_weights])
        columns = np.concatenate([states[7], np.full(spare, JUNCTION)])
        return Compiled(
            Graph(arcs[0], arcs[1], weights, ends[0], ends[1], columns),
            chains,
            np.repeat(np.arange(len(chains)), np.diff(firsts)),
            states[0],
            states[1],
            states[2],
            states[3:5].T,
            arcs[2:],
            end_moves,
            inner.shape[1],
        )

    def _chain(self, pronunciation: Pronunciation) -> _Chain:
        if pronunciation in self._chains:
            return self._chains[pronunciation]
        units = self.units
        row = [OUTSIDE, *(units.index[name] for name in pronunciation), OUTSIDE]
        states: list[list[int]] = []
        arcs: list[list[int]] = []
        entries: list[int] = []
        exits: list[int] = []
        for place, unit in enumerate(row[1:-1]):
            first, size = len(states), units.sizes[unit]
            states += [
                [first + k, place, units.first_state[unit] + k, row[place], row[place + 2], 0, 0]
                for k in range(size)
            ]
            ways_in, ways_out = [], []
            for move, (source, target) in enumerate(
                units.moves_of(unit).T.tolist(), units.first_move[unit]
            ):
                if source == OUTSIDE:
                    states[first + target][5] = move
                    ways_in.append(first + target)
                elif target == OUTSIDE:
                    states[first + source][6] = move
                    ways_out.append(first + source)
                else:
                    arcs.append([first + source, first + target, move, 0])
            arcs += [
                [out, into, states[out][6], states[into][5]] for out in exits for into in ways_in
            ]
            entries, exits = entries or ways_in, ways_out or list(range(first, first + size))
        table = np.array(states, np.int64).T
        table = np.concatenate([table, units.columns(table[2], table[3:5].T)[None]])
        return self._chains.setdefault(
            pronunciation, _Chain(table, np.array(arcs, np.int64).T, entries, exits)
        )


class _Links:
    """Weighted links between states and silent nodes, reduced to arcs and a few junctions."""

    def __init__(self) -> None:
        self.after: dict[Node, dict[Node, float]] = defaultdict(dict)
        self.before: dict[Node, dict[Node, float]] = defaultdict(dict)

    def add(self, source: Node, target: Node, weight: float) -> None:
        idle = source == target and not isinstance(source, int)
        if not idle and weight > self.after[source].get(target, -math.inf):
            self.after[source][target] = self.before[target][source] = weight

    def resolve(self, states: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Arcs [2, A], their weights [A], and start and final weights [2, S + junctions]."""
        silent = [node for node in {**self.after, **self.before} if isinstance(node, tuple)]
        for node in silent:
            if self._added_by_removing(node) <= 2:
                self._remove(node)
        for node in silent:  # search allows no arc between two junctions
            while other := next(
                (n for n in self.after.get(node, ()) if isinstance(n, tuple)), None
            ):
                self._remove(min(node, other, key=self._added_by_removing))
        junctions: dict[Node, int] = {}
        for node in silent:
            if self.after.get(node):
                self._bypass({_START: self.before[node].pop(_START, -math.inf)}, self.after[node])
                self._bypass(self.before[node], {_END: self.after[node].pop(_END, -math.inf)})
                self.after[_START].pop(node, None)
            if self.after.get(node) or self.before.get(node):
                junctions[node] = states + len(junctions)
        ends = np.full((2, states + len(junctions)), -np.inf)
        arcs, weights = [], []
        for source, targets in self.after.items():
            for target, weight in targets.items():
                if source == _START and isinstance(target, int):
                    ends[0, target] = weight
                elif target == _END and isinstance(source, int):
                    ends[1, source] = weight
                elif source != _START and target != _END:
                    arcs.append((junctions.get(source, source), junctions.get(target, target)))
                    weights.append(weight)
        return np.array(arcs, np.int64).reshape(-1, 2).T, np.array(weights), ends

    def _added_by_removing(self, node: Node) -> int:
        into, out = len(self.before[node]), len(self.after[node])
        return into * out - into - out

    def _remove(self, node: Node) -> None:
        sources, targets = self.before.pop(node, {}), self.after.pop(node, {})
        for source in sources:
            del self.after[source][node]
        for target in targets:
            del self.before[target][node]
        self._bypass(sources, targets)

    def _bypass(self, sources: dict[Node, float], targets: dict[Node, float]) -> None:
        for source, first in list(sources.items()):
            for target, second in list(targets.items()):
                self.add(source, target, first + second)
