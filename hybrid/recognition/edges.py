"""Placing the words that were found to the frame, with no gap or skip to push them."""

import itertools
from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from hybrid.decoding.said import Said
from hybrid.graph.compiled import Compiled
from hybrid.graph.compiler import Compiler
from hybrid.graph.graph import Graph, altered, column_for_each_state
from hybrid.graph.windows import Spans, state_windows
from hybrid.language.grammar import transcript
from hybrid.language.lexicon import Lexicon
from hybrid.models.model import Model
from hybrid.recognition.stored import BLOCK_FRAMES, StoredFeatures
from hybrid.search import forward_backward, viterbi

MARGIN_FRAMES = 9  # how far an edge may move
EDGE_SCALE = 0.25  # neighbouring frames repeat each other, and would make one place seem certain
MOST_WORDS = 40  # in one search


def sharpened(
    model: Model, stored: StoredFeatures, said: list[Said], limits: range, ignored: np.ndarray
) -> list[Said]:
    """`model` must score every frame; the words stay within the frames `limits`."""
    done: list[Said] = []
    first = 0
    stop = 0
    features = torch.zeros(0)
    for phrase, following in itertools.pairwise([*_phrases(said), []]):
        earliest = done[-1].bounds[-1] if done else limits.start
        latest = following[0].bounds[0] if following else limits.stop
        start = max(phrase[0].bounds[0] - MARGIN_FRAMES, earliest)
        end = min(phrase[-1].bounds[-1] + MARGIN_FRAMES, latest, stored.frames)
        if end > stop:
            first, stop = start, min(max(end, start + BLOCK_FRAMES), limits.stop, stored.frames)
            first, stop = max(first - model.emission.context_frames, 0), stop
            frames = stored.features(
                model.front_end,
                first,
                min(stop + model.emission.context_frames, stored.frames),
                ignored,
            )
            features = model.emission.prepare(
                frames, torch.tensor([frames.shape[1]], device=model.device)
            )
        done += _placed(model, features[:, start - first : end - first], phrase, int(start))
    return done


def held_near(fine: list[Said], rough: list[Said], frames: int) -> list[Said]:
    return [
        word._replace(bounds=word.bounds.clip(old.bounds - frames, old.bounds + frames))
        for word, old in zip(fine, rough, strict=True)
    ]


def _phrases(said: list[Said]) -> Iterator[list[Said]]:
    phrase: list[Said] = []
    for word in said:
        pause = word.bounds[0] - phrase[-1].bounds[-1] if phrase else 0
        if pause > 2 * MARGIN_FRAMES or len(phrase) >= MOST_WORDS * (1 if pause else 2):
            yield phrase
            phrase = []
        phrase.append(word)
    yield from [phrase] if phrase else []


def _placed(model: Model, inputs: Tensor, phrase: list[Said], start: int) -> list[Said]:
    """Where the frames are too few for the model's states, the phrase stays as it was."""
    names = [str(place) for place in range(len(phrase))]
    lexicon = Lexicon({name: [word.chain.units] for name, word in zip(names, phrase, strict=True)})
    compiled = Compiler(model.units, lexicon).compile(transcript(names))
    spans = Spans(np.array([word.bounds[[0, -1]] for word in phrase]) - start, {})
    opens, closes = torch.as_tensor(
        state_windows(compiled, spans, inputs.shape[1], MARGIN_FRAMES), device=inputs.device
    ).T
    columns, ids = compiled.own_columns
    scores = model.emission.score(inputs, columns[None].to(inputs.device))[0]
    times = torch.arange(len(scores), device=inputs.device)[:, None]
    by_state = scores[:, ids[: len(opens)].to(inputs.device)].masked_fill(
        (times < opens) | (times >= closes), -torch.inf
    )
    graph = altered(
        compiled.weighted(model.log_transitions), emission_ids=column_for_each_state(ids)
    )
    states = viterbi(by_state[None], graph).states[0].numpy(force=True)
    if not len(states) or states[0] < 0:
        return [word._replace(bounds=word.bounds.clip(start)) for word in phrase]
    edges = compiled.unit_starts(states)
    bounds = np.append(_expected(model, compiled, graph, by_state, states[edges]), len(states))
    bounds += start
    chains = compiled.chain[states[edges]]
    spoken = np.flatnonzero(~compiled.is_pause[chains])
    firsts = spoken[np.cumsum([0, *(len(word.chain.units) for word in phrase[:-1])])]
    return [
        word._replace(bounds=bounds[first : first + len(word.bounds)])
        for word, first in zip(phrase, firsts, strict=True)
    ]


def _expected(
    model: Model, compiled: Compiled, graph: Graph, scores: Tensor, openings: np.ndarray
) -> np.ndarray:
    """The mean frame at which the unit of each of these states begins. Scores are [T, S].

    The best path picks one of several nearly equal places; their mean misses by less.
    """
    softened = scores * (EDGE_SCALE * model.search_scale)
    occupancy = forward_backward(softened[None], graph).occupancy[0].numpy(force=True)
    ranks = _ranks(compiled)
    frames_in = np.bincount(ranks, occupancy.sum(0))
    return np.append(0, frames_in.cumsum())[ranks[openings]].round().astype(int)


def _ranks(compiled: Compiled) -> np.ndarray:
    """[S] the order of a transcript's units. A pause comes before its node's word."""
    keys = compiled.node, ~compiled.is_pause[compiled.chain], compiled.unit_place
    return np.unique(np.column_stack(keys), axis=0, return_inverse=True)[1].ravel()
