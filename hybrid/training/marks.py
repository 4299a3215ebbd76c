"""When the states of a transcript's graph may be used: by known time marks, or near an alignment."""

import re
from typing import NamedTuple

import numpy as np

from hybrid.data.utterance import Mark
from hybrid.graph.compiled import Compiled
from hybrid.language.text import words_of
from hybrid.training.corpus.dataset import Item


class Spans(NamedTuple):
    """In frames: the first, and the one after the last. Words of one mark share its span."""

    words: np.ndarray  # [words, 2]
    phones: dict[int, tuple[tuple[str, ...], np.ndarray]]  # by word: their names and spans [n, 2]


def marked_spans(item: Item) -> Spans | None:
    """None if the corpus gives no exact times for the utterance's words."""
    marks = item.utterance.marks
    words = [words_of(mark.text) for mark in marks]
    if sum(words, ()) != item.words or any(mark.rough for mark in marks):
        return None

    def frames_of(own: tuple[Mark, ...]) -> np.ndarray:
        times = np.array([(mark.start, mark.end) for mark in own])
        return ((times - item.first_frame) / item.hop).round().clip(0, item.frames).astype(int)

    counts = [len(own) for own in words]
    phones = {
        int(place): (tuple(_plain(phone.text) for phone in mark.phones), frames_of(mark.phones))
        for mark, place, count in zip(marks, np.cumsum([0, *counts]), counts, strict=False)
        if mark.phones and count == 1
    }
    return Spans(np.repeat(frames_of(marks), counts, 0), phones)


def state_windows(compiled: Compiled, spans: Spans, frames: int, margin: int) -> np.ndarray:
    """[S, 2] the span of each state. Where a word's phones are known, so is its pronunciation."""
    starts, stops = spans.words.T
    gaps = np.sort(np.column_stack([np.append(0, stops), np.append(starts, frames)]), 1)
    nodes = np.array([chain.node for chain in compiled.chains])
    of_word = spans.words[nodes.clip(max=len(starts) - 1)]
    windows = np.where(compiled.is_pause[:, None], gaps[nodes], of_word)[compiled.chain]
    for word, matching in chains_as_marked(compiled, spans).items():
        windows[np.isin(compiled.chain, np.flatnonzero((nodes == word) & ~compiled.is_pause))] = 0
        own = compiled.chain == matching
        windows[own] = spans.phones[word][1][compiled.unit_place[own]]
    return (windows + np.array([-margin, margin])).clip(0, frames)


def chains_as_marked(compiled: Compiled, spans: Spans) -> dict[int, int]:
    """By word, the chain that has exactly the marked phones."""
    return {
        chain.node: number
        for number, chain in enumerate(compiled.chains if spans.phones else ())
        if chain.word is not None
        and chain.node in spans.phones
        and spans.phones[chain.node][0] == tuple(map(_plain, chain.units))
    }


def _plain(phone: str) -> str:
    return re.sub(r"(?<=\D)[012]$", "", phone).casefold()
