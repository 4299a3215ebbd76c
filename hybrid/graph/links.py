"""Removing the nodes that read no frame, or keeping a few of them as junctions."""

import math
from collections import defaultdict

import numpy as np

START, END = "start", "end"
Node = int | str | tuple[object, ...]  # an item that reads frames, an end, or a silent node


class Links:
    """Weighted links between items and silent nodes, reduced to arcs and a few junctions."""

    def __init__(self) -> None:
        self.after: dict[Node, dict[Node, float]] = defaultdict(dict)
        self.before: dict[Node, dict[Node, float]] = defaultdict(dict)

    def add(self, source: Node, target: Node, weight: float) -> None:
        idle = source == target and not isinstance(source, int)
        if not idle and weight > self.after[source].get(target, -math.inf):
            self.after[source][target] = self.before[target][source] = weight

    def resolve(
        self, items: int, junctions_allowed: bool
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Arcs [2, A], their weights [A], and start and final weights [2, items + junctions]."""
        silent = [node for node in {**self.after, **self.before} if isinstance(node, tuple)]
        for node in silent:
            if self._added_by_removing(node) <= 2 or not junctions_allowed:
                self._remove(node)
        for node in silent:  # search allows no arc between two junctions
            while other := next(
                (n for n in self.after.get(node, ()) if isinstance(n, tuple)), None
            ):
                self._remove(min(node, other, key=self._added_by_removing))
        junctions: dict[Node, int] = {}
        for node in silent:
            if self.after.get(node):
                self._bypass({START: self.before[node].pop(START, -math.inf)}, self.after[node])
                self._bypass(self.before[node], {END: self.after[node].pop(END, -math.inf)})
                self.after[START].pop(node, None)
            if self.after.get(node) or self.before.get(node):
                junctions[node] = items + len(junctions)
        ends = np.full((2, items + len(junctions)), -np.inf)
        arcs = []
        weights = []
        for source, targets in self.after.items():
            for target, weight in targets.items():
                if source == START and isinstance(target, int):
                    ends[0, target] = weight
                elif target == END and isinstance(source, int):
                    ends[1, source] = weight
                elif source != START and target != END:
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
