"""Viterbi with a beam, by passing tokens: time and memory follow the states that stay alive."""

import numpy as np

from hybrid.jit import helper, inlined, kernel
from hybrid.search.cpu.layout import View, group_by, is_unusable, view_of
from hybrid.search.cpu.simd import aligned, take_ticket
from hybrid.search.problem import Packed


@helper
def _collect(tokens: np.ndarray, first_alive: int, count: int, room: int) -> tuple[np.ndarray, int]:
    """Drop the tokens (state, parent) that no living one descends from, and make `room` more."""
    moved_to = np.zeros(count, np.int64)
    for token in range(count - 1, -1, -1):
        if token >= first_alive or moved_to[token]:
            moved_to[token] = 1
            if tokens[token, 1] >= 0:
                moved_to[tokens[token, 1]] = 1
    kept = np.empty((max(len(tokens), 2 * (moved_to.sum() + room)), 2), np.int64)
    place = 0
    for token in range(count):
        if moved_to[token]:
            parent = tokens[token, 1]
            kept[place, 0] = tokens[token, 0]
            kept[place, 1] = moved_to[parent] if parent >= 0 else -1
            moved_to[token] = place
            place += 1
    return kept, place


@inlined
def _offer(
    best: np.ndarray,
    parents: np.ndarray,
    reached: np.ndarray,
    count: int,
    state: int,
    score: float,
    parent: int,
) -> int:
    if score > best[state]:
        if best[state] == -np.inf:
            reached[count] = state
            count += 1
        best[state] = score
        parents[state] = parent
    return count


@helper
def _search(scores: np.ndarray, frames: int, graph: View, beam: float, path: np.ndarray) -> float:
    states = len(graph.log_start)
    ids = graph.emission_ids
    bounds, leaving = group_by(graph.sources, states)
    best = aligned(states, -np.inf)
    alive_scores = np.empty(states)
    parents, reached = np.empty(states, np.int64), np.empty(states, np.int64)
    tokens = np.empty((2**16, 2), np.int64)
    count = 0
    alive = 0
    for t in range(frames):
        if count + states > len(tokens):
            tokens, count = _collect(tokens, count - alive, count, states)
        found = 0
        for state in range(states if t == 0 else 0):
            found = _offer(best, parents, reached, found, state, graph.log_start[state], -1)
        for token in range(count - alive, count):
            state = tokens[token, 0]
            score = alive_scores[token - count + alive]
            for place in range(bounds[state], bounds[state + 1]):
                arc = leaving[place]
                onward = score + graph.log_weights[arc]
                found = _offer(best, parents, reached, found, graph.targets[arc], onward, token)
        for number in range(found):
            state = reached[number]
            for place in range(bounds[state], bounds[state + 1] if ids[state] < 0 else 0):
                arc = leaving[place]
                onward = best[state] + graph.log_weights[arc]
                found = _offer(
                    best, parents, reached, found, graph.targets[arc], onward, parents[state]
                )
        peak = -np.inf
        for number in range(found):
            state = reached[number]
            best[state] += scores[t, ids[state]] if ids[state] >= 0 else -np.inf
            peak = max(peak, best[state])
        alive = 0
        for number in range(found):
            state = reached[number]
            if best[state] > peak - beam:
                tokens[count, 0] = state
                tokens[count, 1] = parents[state]
                alive_scores[alive] = best[state]
                count, alive = count + 1, alive + 1
            best[state] = -np.inf
    total = -np.inf
    winner = -1
    for token in range(count - alive, count):
        score = alive_scores[token - count + alive] + graph.log_final[tokens[token, 0]]
        if score > total:
            total = score
            winner = token
    for t in range(frames - 1 if winner >= 0 else -1, -1, -1):
        path[t] = tokens[winner, 0]
        winner = tokens[winner, 1]
    return total


@kernel
def beam_kernel(
    scores: np.ndarray,
    lengths: np.ndarray,
    packed: Packed,
    tickets: np.ndarray,
    share: int,
    beam: float,
    best: np.ndarray,
    paths: np.ndarray,
) -> None:
    """Search the utterances whose `best` is still -inf, and fill it and `paths`."""
    for _ in range(0, len(lengths), share):
        first = take_ticket(tickets) * share
        for b in range(first, min(first + share, len(lengths))):
            if is_unusable(scores[b], lengths[b]):
                best[b] = np.nan
            elif best[b] == -np.inf:
                graph = view_of(packed, packed.graph_of[b])
                best[b] = _search(scores[b], lengths[b], graph, beam, paths[b])
