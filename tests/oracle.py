"""Search by enumerating every path, and random graphs to try it on."""

import math

import numpy as np
import torch

from hybrid import Graph


def all_paths(scores, graph):
    """(log score, states, arcs) of every complete path through scores [T, E]."""
    arcs = list(
        zip(graph.sources.tolist(), graph.targets.tolist(), graph.log_weights.tolist(), strict=True)
    )
    ids, scores = graph.emission_ids.tolist(), scores.tolist()

    def extend(state, score, states, used):
        if ids[state] >= 0:
            score, states = score + scores[len(states)][ids[state]], [*states, state]
            if len(states) == len(scores):
                yield score + graph.log_final[state].item(), states, used
                return
        if score > -math.inf:
            for arc, (source, target, weight) in enumerate(arcs):
                if source == state:
                    yield from extend(target, score + weight, states, [*used, arc])

    for state, weight in enumerate(graph.log_start.tolist()):
        if scores and weight > -math.inf:
            yield from (path for path in extend(state, weight, [], []) if path[0] > -math.inf)


def enumerate_search(scores, graph):
    paths = list(all_paths(scores, graph))
    total = np.logaddexp.reduce([score for score, _, _ in paths], initial=-np.inf)
    occupancy, arcs = np.zeros(scores.shape), np.zeros(graph.num_arcs)
    ends = np.zeros((2, graph.num_states))
    for score, states, used in paths:
        share = math.exp(score - total)
        occupancy[np.arange(len(states)), graph.emission_ids.numpy()[states]] += share
        np.add.at(arcs, used, share)
        ends[[0, 1], [states[0], states[-1]]] += share
    best, states, _ = max(paths, default=(-math.inf, [-1] * len(scores), []))
    return best, states, total, occupancy, arcs, ends


def random_graph(rng, states, columns, density=0.6, junctions=0):
    size = states + junctions
    matrix = np.where(rng.random((size, size)) < density, rng.normal(size=(size, size)), -np.inf)
    matrix[states:, states:] = -np.inf
    ends = np.where(rng.random((2, size)) < 0.7, rng.normal(size=(2, size)), -np.inf)
    ends[:, states:] = -np.inf
    sources, targets = np.nonzero(matrix > -np.inf)
    ids = np.concatenate([rng.integers(columns, size=states), [-1] * junctions]).astype(int)
    return Graph(sources, targets, matrix[sources, targets], ends[0], ends[1], ids)


def left_to_right(states, emission_ids=None):
    index = torch.arange(states)
    ends = torch.full((2, states), -torch.inf, dtype=torch.float64)
    ends[0, 0] = ends[1, -1] = 0
    sources, targets = torch.cat([index, index[:-1]]), torch.cat([index, index[1:]])
    weights = torch.full((len(sources),), math.log(0.5), dtype=torch.float64)
    return Graph(sources, targets, weights, ends[0], ends[1], emission_ids)


def ctc_graph(labels):
    """Blanks (column 0) around each label; a blank between unlike labels may be skipped."""
    ids = [0] + [column for label in labels for column in (label, 0)]
    arcs = [(state, state) for state in range(len(ids))]
    arcs += [(state - 1, state) for state in range(1, len(ids))]
    arcs += [(state - 2, state) for state in range(3, len(ids), 2) if ids[state] != ids[state - 2]]
    start = np.where(np.arange(len(ids)) < 2, 0.0, -np.inf)
    return Graph(*zip(*arcs, strict=True), np.zeros(len(arcs)), start, start[::-1], ids)
