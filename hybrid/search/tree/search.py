"""The tree search for one lexicon and language model."""

import contextlib
import queue
from collections.abc import Iterator

import numpy as np

from hybrid import limits
from hybrid.errors import HybridError
from hybrid.graph.prefix_tree import NO_WORD, PrefixTree
from hybrid.language.ngrams import Ngrams
from hybrid.search.problem import refuse_unusable
from hybrid.search.tree import tokens
from hybrid.search.tree.lattice import START, Horizon, Lattice
from hybrid.search.tree.lookahead import Cache, fill, new_cache
from hybrid.search.tree.tokens import LINKS, NO_LINK, ROWS, TOKENS, SearchOptions, Workspace

WIDENINGS = (2, 6)  # of the beam, after it has lost every path
LEAST_LAST_BEAM, LEAST_LAST_TOKENS = 300.0, 10_000  # however narrow the user made the first
FIRST_TOKENS, FIRST_LINKS = 2**13, 2**18
MANY_FOLLOWERS = 100
MOST_OPEN_ENDS = 8  # of an unfinished search, whose lattices are merged


class TreeSearch:
    """Several threads may search at once; each borrows a cache of look-ahead scores."""

    def __init__(self, tree: PrefixTree, model: Ngrams) -> None:
        self.tree = tree
        self.model = model
        self.trie = model.trie
        self.start = model.start
        self.caches: queue.SimpleQueue[Cache] = queue.SimpleQueue()
        self.workspaces: queue.SimpleQueue[Workspace] = queue.SimpleQueue()

    def search(self, scores: np.ndarray, options: SearchOptions) -> Lattice | None:
        """The paths through scores [T, E]; None if even a far wider beam finds none."""
        progress = Progress(self, options)
        progress.take(scores)
        return progress.ended(START)

    def look_ahead(self) -> None:
        """Now, for the words with the most followers. Else the first searches pay for it."""
        followers = np.diff(self.model.first_child)[1 : 1 + len(self.model.vocabulary)]
        if (many := np.flatnonzero(followers > MANY_FOLLOWERS)).size:
            with self.cache() as cache:
                fill(1 + many, cache, self.tree, self.trie)

    @contextlib.contextmanager
    def cache(self) -> Iterator[Cache]:
        try:
            cache = self.caches.get_nowait()
        except queue.Empty:
            cache = new_cache(self.tree, self.model)
        yield cache
        self.caches.put(cache)


class Progress:
    """One utterance's search, which can go on as more of its scores come."""

    def __init__(self, search: TreeSearch, options: SearchOptions) -> None:
        self.search = search
        self.options = options
        try:
            self.workspace = search.workspaces.get_nowait()
        except queue.Empty:
            self.workspace = _workspace(FIRST_TOKENS, FIRST_LINKS, search.tree)

    def take(self, scores: np.ndarray) -> None:
        """All of the scores [T, E] so far."""
        refuse_unusable(np.array([not scores[self.workspace.used[ROWS] :].max(initial=0) < np.inf]))
        self.scores = np.ascontiguousarray(scores, np.float32)

    def advance(self, scores: np.ndarray) -> None:
        self.take(scores)
        self._run(ends=False)

    def ended(self, horizon: Horizon) -> Lattice | None:
        """The sentences that end with the scores. After this, the search cannot go on."""
        options = self.options
        wider = [
            options._replace(beam=options.beam * factor, most_tokens=options.most_tokens * factor)
            for factor in WIDENINGS
        ]
        wider[-1] = wider[-1]._replace(
            beam=max(wider[-1].beam, LEAST_LAST_BEAM),
            most_tokens=max(wider[-1].most_tokens, LEAST_LAST_TOKENS),
        )
        while not self._run(ends=True) and wider:
            self.options = wider.pop(0)
            self.workspace.used[ROWS] = 0
        found = self.so_far(horizon)
        self.workspace.used[ROWS] = 0
        self.search.workspaces.put(self.workspace)
        return found

    def so_far(self, horizon: Horizon) -> Lattice | None:
        alive = self._tokens()
        if not len(alive):
            return None
        ends: dict[int, float] = {}
        scores = alive["score"]
        for token in alive[np.argsort(-scores)[: MOST_OPEN_ENDS**2]]:
            if len(ends) < MOST_OPEN_ENDS:
                ends.setdefault(int(token["link"]), float(token["score"]))
        return Lattice.reached_from(self.workspace.links, ends, self.options.lattice_beam, horizon)

    def best_words(self, horizon: Horizon) -> list[tuple[int, int]]:
        """The best token's after the horizon, each with the row in which its last unit begins."""
        alive = self._tokens()
        found = []
        link = alive["link"][alive["score"].argmax()] if len(alive) else NO_LINK
        while link != NO_LINK:
            word, link, _, _, row = self.workspace.links[link].item()
            if horizon.hides(word, row):
                break
            found += [(word, row)] * (word != NO_WORD)
        return found[::-1]

    def best_column(self) -> int:
        alive = self._tokens()
        return int(self.search.tree.columns[alive["state"][alive["score"].argmax()]])

    def _tokens(self) -> np.ndarray:
        used = self.workspace.used
        return self.workspace.tokens[used[ROWS] & 1, : used[TOKENS]]

    def _run(self, ends: bool) -> bool:
        """A search that runs out of tokens or links starts again with more."""
        search = self.search
        with search.cache() as cache:
            while True:
                workspace = self.workspace
                given = search.tree, search.trie, search.start, cache, self.options, workspace
                lives = tokens.search_kernel(self.scores, *given, ends)
                sizes = np.array([workspace.tokens.shape[1], len(workspace.links)])
                is_full = workspace.used[[TOKENS, LINKS]] >= sizes
                if not is_full.any():
                    return lives
                token_count, link_count = np.where(is_full, 2 * sizes, sizes).tolist()
                self.workspace = _workspace(token_count, link_count, search.tree)


def _workspace(token_count: int, link_count: int, tree: PrefixTree) -> Workspace:
    needed = 3 * token_count * tokens.TOKEN.itemsize + link_count * tokens.LINK.itemsize
    if needed > limits.SEARCH_BYTES:
        raise HybridError("the search keeps too many paths; lower decoding.beam or decoding.tokens")
    return Workspace(
        np.empty((2, token_count), tokens.TOKEN),
        np.full(2 * token_count, -1, np.int32),
        np.empty(link_count, tokens.LINK),
        np.zeros(tokens.BINS + 1, np.int64),
        np.empty(tree.onset_members[:, 0].max() + 2, np.float32),
        np.zeros(3, np.int64),
    )
