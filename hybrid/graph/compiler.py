"""Compile a grammar, a lexicon and units into one graph of states.

Where contexts cross words, each node of the grammar splits by the two units that meet there, and a
word's first and last units get a copy for each different way that they can sound.
"""

import itertools
from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from hybrid import limits
from hybrid.errors import HybridError
from hybrid.graph.compiled import Chain, Compiled
from hybrid.graph.expansion import UnitGraph, expand
from hybrid.graph.links import END, START, Links
from hybrid.graph.units import FIRST, LAST, OUTSIDE, SILENCE, Units
from hybrid.language.g2p import Pronunciation
from hybrid.language.grammar import Grammar
from hybrid.language.lexicon import Lexicon
from hybrid.language.variants import Variants, weight_of
from hybrid.progress import some_of

MANY_EDGES = 10_000  # a smaller grammar is built in seconds, so it needs no count beforehand
Neighbours = dict[int, set[int]]  # for each node of a grammar


class _Copy(NamedTuple):
    """One unit of a chain, for the neighbours between which it has the same columns."""

    lefts: tuple[int, ...]
    rights: tuple[int, ...]


class _Placed(NamedTuple):
    unit: int
    left: int
    right: int
    edges: int  # FIRST and LAST
    chain: int
    place: int
    position: int


class Compiler:
    """Compiles grammars over one lexicon and set of units."""

    def __init__(self, units: Units, lexicon: Lexicon) -> None:
        self.units = units
        self.lexicon = lexicon

    def pronunciations(self, word: str) -> list[Pronunciation]:
        """Those made of units that the model has."""
        return self.units.usable(word, self.lexicon.lookup(word))

    def problems(self, words: Sequence[str]) -> list[str]:
        """Why some of the words cannot be compiled, in at most two messages."""
        missing = sorted({word for word in words if not self.pronunciations(word)})
        unknown = [word for word in missing if not self.lexicon.lookup(word)]
        unseen = defaultdict(list)
        for word in missing:
            for unit in set().union(*self.lexicon.lookup(word)).difference(self.units.index):
                unseen[unit].append(word)
        found = []
        if unknown and self.units.topology == "ctc":
            found.append(
                f"the labels cannot spell {some_of(unknown, 100)}; check the language and the "
                "alphabet, or give their labels with --lexicon"
            )
        elif unknown:
            found.append(
                f"unknown words: {some_of(unknown, 100)}; give their pronunciations with "
                "--lexicon, or teach a whole-word model with `hybrid finetune`"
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
        self,
        grammar: Grammar,
        language_weight: float = 1.0,
        word_penalty: float = 0.0,
        junctions: bool = True,
        variants: Variants | None = None,
    ) -> Compiled:
        spoken = {word: self.pronunciations(word) for word in grammar.words}
        builder = Builder(self.units, grammar, spoken)
        builder.add_edges(language_weight, word_penalty, variants or {})
        return builder.finish(junctions)


class Builder:
    """A word leaves the silent node ("leave", node, left unit, right unit) and enters another."""

    def __init__(
        self, units: Units, grammar: Grammar, spoken: dict[str, list[Pronunciation]]
    ) -> None:
        self.units = units
        self.grammar = grammar
        self.spoken = spoken
        self.links = Links()
        self.chains: list[Chain] = []
        self.placed: list[_Placed] = []
        self.inner_links: list[tuple[int, int]] = []
        self.paused: set[int] = set()
        self.states = 0
        self._known_copies: dict[tuple[object, ...], list[_Copy]] = {}
        _check_size(self._least_states())
        self.lefts, self.rights = self._neighbours(grammar, spoken)
        for right in self.rights[0]:
            self.links.add(START, ("arrive", 0, OUTSIDE, right), 0.0)
        for left in self.lefts[grammar.final]:
            self.links.add(("leave", grammar.final, left, OUTSIDE), END, 0.0)
        self.add_pause(0)

    def add_edges(self, language_weight: float, word_penalty: float, variants: Variants) -> None:
        if len(self.grammar.edges) > MANY_EDGES:
            self._count_states()
        for source, target, word, log_probability in self.grammar.edges:
            weight = language_weight * log_probability
            if word is None:
                self.add_free_move(source, target, weight)
                continue
            for units in self.spoken[word]:
                own = weight + language_weight * weight_of(variants, word, units)
                self.add_word(Chain(word, units, source), target, own - word_penalty)
            self.add_pause(target)

    def add_filler(self, chain: Chain) -> int:
        """Place a chain of one unit that has no context, and return its number for the links."""
        self._add_chain(chain, {OUTSIDE}, {OUTSIDE})
        return len(self.placed) - 1

    def add_free_move(self, source: int, target: int, weight: float) -> None:
        for pair in itertools.product(self.lefts[source], self.rights[target]):
            self.links.add(("leave", source, *pair), ("leave", target, *pair), weight)

    def add_word(self, chain: Chain, target: int, weight: float) -> None:
        as_left, as_right = self._seen_from_outside(chain.units)
        entries, exits = self._add_chain(chain, self.lefts[chain.node], self.rights[target])
        for number, copy in entries:
            for left in copy.lefts:
                self.links.add(("leave", chain.node, left, as_right), number, weight)
        for number, copy in exits:
            for right in copy.rights:
                self.links.add(number, ("arrive", target, as_left, right), 0.0)

    def add_pause(self, node: int) -> None:
        """Whoever arrives at a node by a word may pause there."""
        if node in self.paused:
            return
        self.paused.add(node)
        weight = self.units.pause_or_not
        for pair in itertools.product(self.lefts[node], self.rights[node]):
            self.links.add(("arrive", node, *pair), ("leave", node, *pair), weight)
        if SILENCE in self.units.index:
            pause = self.add_filler(Chain(None, (SILENCE,), node))
            for left in self.lefts[node]:
                self.links.add(("arrive", node, left, OUTSIDE), pause, weight)
            for right in self.rights[node]:
                self.links.add(pause, ("leave", node, OUTSIDE, right), 0.0)

    def finish(self, junctions: bool) -> Compiled:
        unit, left, right, edges, chain, place, position = np.array(self.placed).T
        outer, weights, (log_start, log_final) = self.links.resolve(len(self.placed), junctions)
        inner = np.array(self.inner_links, np.int64).reshape(-1, 2).T
        sources, targets = np.concatenate([inner, outer], 1)
        weights = np.concatenate([np.zeros(len(self.inner_links)), weights])
        contexts = np.column_stack([left, right, edges])
        outline = UnitGraph(unit, contexts, sources, targets, weights, log_start, log_final)
        states = expand(self.units, outline)
        return Compiled(
            states.graph,
            self.units,
            self.chains,
            chain[states.owners],
            position[states.owners] + self.units.place_of_state[states.unit_state],
            place[states.owners],
            states.unit_state,
            states.arc_moves,
            states.start_moves,
            states.end_moves,
            int(states.first_arc[len(self.inner_links)]),
        )

    def _seen_from_outside(self, spoken: Pronunciation) -> tuple[int, int]:
        """What a word is as the left neighbour of another, and as its right neighbour."""
        leftwards, rightwards = self.units.looks_across
        index = self.units.index
        return index[spoken[-1]] if leftwards else OUTSIDE, index[
            spoken[0]
        ] if rightwards else OUTSIDE

    def _neighbours(
        self, grammar: Grammar, spoken: dict[str, list[Pronunciation]]
    ) -> tuple[Neighbours, Neighbours]:
        """The units that can stand on the left of each node, and on its right."""
        lefts: Neighbours = defaultdict(lambda: {OUTSIDE})
        rights: Neighbours = defaultdict(lambda: {OUTSIDE})
        after, before = defaultdict(list), defaultdict(list)
        for source, target, word, _ in grammar.edges if any(self.units.looks_across) else ():
            if word is None:
                after[source].append(target)
                before[target].append(source)
                continue
            for as_left, as_right in map(self._seen_from_outside, spoken[word]):
                lefts[target].add(as_left)
                rights[source].add(as_right)
        for found, onward in (lefts, after), (rights, before):
            waiting = list(onward)
            while waiting:
                node = waiting.pop()
                grown = [other for other in onward[node] if not found[node] <= found[other]]
                for other in grown:
                    found[other] |= found[node]
                waiting += grown
        return lefts, rights

    def _add_chain(
        self, chain: Chain, lefts: set[int], rights: set[int]
    ) -> tuple[list[tuple[int, _Copy]], list[tuple[int, _Copy]]]:
        """Place the chain's units, and return the numbered copies of its first and its last."""
        rows: list[list[tuple[int, _Copy]]] = []
        position = 0
        for place, (unit, edges, copies) in enumerate(self._in_context(chain.units, lefts, rights)):
            rows.append(list(enumerate(copies, len(self.placed))))
            self.placed += [
                _Placed(
                    unit, copy.lefts[0], copy.rights[0], edges, len(self.chains), place, position
                )
                for copy in copies
            ]
            position += self.units.sizes[unit]
            self.states += self.units.sizes[unit] * len(copies)
        _check_size(self.states)
        for earlier, later in itertools.pairwise(rows):
            self.inner_links += [(one, other) for one, _ in earlier for other, _ in later]
        self.chains.append(chain)
        return rows[0], rows[-1]

    def _least_states(self) -> int:
        """Without the copies that contexts need, which take far longer to count."""
        sizes, index = self.units.sizes, self.units.index
        own = {
            word: sum(sizes[index[name]] for units in variants for name in units)
            for word, variants in self.spoken.items()
        }
        return sum(own[edge.word] for edge in self.grammar.edges if edge.word is not None)

    def _count_states(self) -> None:
        """Refuse a huge grammar without building it."""
        count = 0
        for source, target, word, _ in self.grammar.edges:
            for spoken in () if word is None else self.spoken[word]:
                placed = self._in_context(spoken, self.lefts[source], self.rights[target])
                count += sum(self.units.sizes[unit] * len(copies) for unit, _, copies in placed)
            _check_size(count)

    def _in_context(
        self, spoken: Pronunciation, lefts: set[int], rights: set[int]
    ) -> Iterator[tuple[int, int, list[_Copy]]]:
        """Each unit, whether it is FIRST or LAST in the word, and its copies."""
        row = [self.units.index[name] for name in spoken]
        for place, unit in enumerate(row):
            edges = FIRST * (place == 0) + LAST * (place == len(row) - 1)
            own_lefts = tuple(sorted(lefts)) if edges & FIRST else (row[place - 1],)
            own_rights = tuple(sorted(rights)) if edges & LAST else (row[place + 1],)
            key = unit, own_lefts, own_rights, edges
            if key not in self._known_copies:
                self._known_copies[key] = self._copies(*key)
            yield unit, edges, self._known_copies[key]

    def _copies(
        self, unit: int, lefts: Sequence[int], rights: Sequence[int], edges: int
    ) -> list[_Copy]:
        if len(lefts) == len(rights) == 1:
            return [_Copy((lefts[0],), (rights[0],))]
        lefts_of = defaultdict(list)
        for left in lefts:
            rights_of = defaultdict(list)
            for right in rights:
                rights_of[self.units.columns_in(unit, (left, right, edges))].append(right)
            for columns, alike in rights_of.items():
                lefts_of[columns, tuple(alike)].append(left)
        return [_Copy(tuple(alike), own_rights) for (_, own_rights), alike in lefts_of.items()]


def _check_size(states: int) -> None:
    if states > limits.GRAPH_STATES:
        raise HybridError(
            f"the graph passes {limits.GRAPH_STATES:,} states; use a smaller grammar or "
            "transcript, or for many phrases an n-gram model from `hybrid lm`"
        )
