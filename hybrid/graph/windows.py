"""When each state of a transcript's graph may be used, given when its words are said."""

import re
from typing import NamedTuple

import numpy as np

from hybrid.graph.compiled import Compiled


class Spans(NamedTuple):
    """In frames: the first, and the one after the last. Words may share a span."""

    words: np.ndarray  # [words, 2]
    phones: dict[int, tuple[tuple[str, ...], np.ndarray]]  # by word: their names and spans [n, 2]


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
        and [*map(_plain, spans.phones[chain.node][0])] == list(map(_plain, chain.units))
    }


def _plain(phone: str) -> str:
    return re.sub(r"(?<=\D)[012]$", "", phone).casefold()
