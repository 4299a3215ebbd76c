"""The tree search for one lexicon and language model."""

import queue
from typing import NamedTuple

import numpy as np

from hybrid import limits
from hybrid.errors import HybridError
from hybrid.graph.prefix_tree import PrefixTree
from hybrid.language.ngrams import Ngrams
from hybrid.search.problem import refuse_unusable
from hybrid.search.tree import tokens
from hybrid.search.tree.lattice import Lattice
from hybrid.search.tree.lookahead import Cache, new_cache
from hybrid.search.tree.tokens import Knobs, Room

WIDENINGS = (1, 2, 6)
LEAST_LAST_BEAM, LEAST_LAST_TOKENS = 300.0, 10_000  # however narrow the user made the first
FIRST_TOKENS, FIRST_LINKS = 2**13, 2**18


class _Workspace(NamedTuple):
    cache: Cache
    room: Room


class TreeSearch:
    """Several threads may search at once; each borrows a cache of look-ahead scores."""

    def __init__(self, tree: PrefixTree, model: Ngrams) -> None:
        self.tree, self.model = tree, model
        self._trie, self._start = model.trie, model.start
        self._idle: queue.SimpleQueue[_Workspace] = queue.SimpleQueue()

    def search(self, scores: np.ndarray, knobs: Knobs) -> Lattice | None:
        """The paths through scores [T, E]; None if even a far wider beam finds none."""
        refuse_unusable(np.array([not scores.max(initial=0) < np.inf]))
        scores = np.ascontiguousarray(scores, np.float32)
        try:
            cache, room = self._idle.get_nowait()
        except queue.Empty:
            cache = new_cache(self.tree, self.model)
            room = _room(FIRST_TOKENS, FIRST_LINKS, 2 * scores.shape[1])
        found = None
        for widening in WIDENINGS:
            wider = knobs._replace(
                beam=knobs.beam * widening, most_tokens=knobs.most_tokens * widening
            )
            if widening == WIDENINGS[-1]:
                beam, count = (
                    max(wider.beam, LEAST_LAST_BEAM),
                    max(wider.most_tokens, LEAST_LAST_TOKENS),
                )
                wider = wider._replace(beam=beam, most_tokens=count)
            while True:
                row = tokens.search_kernel(
                    scores, self.tree, self._trie, self._start, cache, wider, room
                )
                if (larger := _larger(room)) is None:
                    break
                room = larger
            if row >= 0:
                last = room.tokens[row, 0]
                link, score = int(last["link"]), float(last["score"])
                found = Lattice.reached_from(room.links, link, score, knobs.lattice_beam)
                break
        self._idle.put(_Workspace(cache, room))
        return found


def _room(token_count: int, link_count: int, onset_count: int) -> Room:
    needed = 3 * token_count * tokens.TOKEN.itemsize + link_count * tokens.LINK.itemsize
    if needed > limits.SEARCH_BYTES:
        raise HybridError("the search keeps too many paths; lower decoding.beam or decoding.tokens")
    return Room(
        np.empty((2, token_count), tokens.TOKEN),
        np.full(2 * token_count, -1, np.int32),
        np.empty(link_count, tokens.LINK),
        np.zeros(tokens.BINS + 1, np.int64),
        np.empty(onset_count, np.float32),
        np.zeros(2, np.int64),
    )


def _larger(room: Room) -> Room | None:
    """More of whatever the last search ran out of."""
    sizes = np.array([room.tokens.shape[1], len(room.links)])
    full = room.used >= sizes
    token_count, link_count = np.where(full, 2 * sizes, sizes).tolist()
    return _room(token_count, link_count, len(room.hopes)) if full.any() else None
