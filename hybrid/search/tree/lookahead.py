"""The language model's scores for the branches of a node, worked out when a token first asks.

A branch that ends a word gets the word's log probability. One that goes on gets the best of the
words below it, so that the beam sees the language model from a word's first unit on. Once a history
lists no word below a branch, its backoff is paid and the token carries a shorter history, in which
it merges with others. That is exact, and saves most of the tokens.
"""

from typing import Any, NamedTuple

import numpy as np

from hybrid.arrays import bounds_of
from hybrid.graph.prefix_tree import NO_WORD, PAUSE_BRANCH, PrefixTree
from hybrid.graph.prefix_tree import ROOT as ROOT_NODE
from hybrid.jit import inlined, kernel
from hybrid.language.ngrams import ROOT, Ngrams, Trie

MOST_BRANCHES, MOST_LISTED = 2**22, 2**22  # a full part of the cache is emptied
_EMPTY = -1
_BRANCHES, _LISTED, _KEYS = range(3)  # what `used` counts
DIGIT_BITS = 9
FEW_TO_SORT = 48


class Cache(NamedTuple):
    """A *block* has a row for each branch of a node under a history. The unigrams' come first."""

    gains: np.ndarray  # [rows] what a token's score becomes, once its old look-ahead is taken out
    aheads: np.ndarray  # [rows] the part of the gain that is only look-ahead
    histories: np.ndarray  # [rows] the token's next history
    keys: np.ndarray  # a hash table from a history and a node ...
    places: np.ndarray  # ... to its block
    place_of_list: np.ndarray  # [histories] in `listed`, or 0
    listed: np.ndarray  # a count, then that many of a history's n-grams as rank << 32 | n-gram
    first_rank: np.ndarray  # [words + 1] each word's part of `ranks`
    ranks: np.ndarray
    chain: np.ndarray  # [order] scratch
    spare: np.ndarray  # [ranks] scratch
    digits: np.ndarray  # [2 ** DIGIT_BITS + 1] scratch
    used: np.ndarray
    margins: np.ndarray  # like `used`: the most that one request can add


def new_cache(tree: PrefixTree, model: Ngrams) -> Cache:
    logs, following = model.advance(np.full(len(tree.words), ROOT), tree.words)
    bounds = np.column_stack([tree.first_rank, tree.stop_rank]).ravel()
    best_below = np.maximum.reduceat(np.append(logs, 0), bounds)[::2]
    best_below[PAUSE_BRANCH] = 0
    goes_on = tree.branch_words == NO_WORD
    margins = model.order * np.array([np.diff(tree.first_branch).max(), len(tree.words) + 1, 1])
    room = min(MOST_BRANCHES, 64 * len(model.words))
    rows = len(goes_on) + room + margins[_BRANCHES]
    slots = 1 << int(room // 8 + 4 * margins[_KEYS]).bit_length()
    cache = Cache(
        np.empty(rows, np.float32),
        np.empty(rows, np.float32),
        np.empty(rows, np.int32),
        np.full(slots, _EMPTY, np.int64),
        np.empty(slots, np.int32),
        np.zeros(len(model.backoffs), np.int32),
        np.empty(min(MOST_LISTED, 4 * len(model.words)) + margins[_LISTED], np.int64),
        bounds_of(tree.words, len(model.vocabulary)).astype(np.int32),
        tree.words.argsort(kind="stable").astype(np.int32),
        np.empty(model.order, np.int64),
        np.empty(len(tree.words), np.int64),
        np.empty(2**DIGIT_BITS + 1, np.int64),
        np.array([len(goes_on), 1, 0]),
        margins,
    )
    cache.gains[: len(goes_on)] = best_below
    cache.aheads[: len(goes_on)] = np.where(goes_on, best_below, 0)
    cache.histories[: len(goes_on)] = np.where(goes_on, ROOT, following[tree.first_rank])
    return cache


@inlined
def _slot(cache: Cache, history: int, node: int) -> int:
    """Where the key is, or where it would go."""
    key = history << 32 | node
    mask = len(cache.keys) - 1
    slot = (history * 0x9E3779B1 + node * 0x85EBCA77) >> 7 & mask
    while cache.keys[slot] != key and cache.keys[slot] != _EMPTY:
        slot = slot + 1 & mask
    return slot


@inlined
def _remember(cache: Cache, history: int, node: int, place: int) -> None:
    slot = _slot(cache, history, node)
    cache.keys[slot] = history << 32 | node
    cache.places[slot] = place
    cache.used[_KEYS] += 1


@inlined
def _sort_by_rank(cache: Cache, entries: np.ndarray) -> None:
    """By insertion; or by radix, since a common word has tens of thousands of followers."""
    if len(entries) <= FEW_TO_SORT:
        for at in range(1, len(entries)):
            entry = entries[at]
            while at > 0 and entries[at - 1] > entry:
                entries[at] = entries[at - 1]
                at -= 1
            entries[at] = entry
        return
    firsts = cache.digits
    mask = 2**DIGIT_BITS - 1
    shift = 32
    while len(cache.ranks) >> shift - 32:
        for digit in range(len(firsts)):
            firsts[digit] = 0
        for at in range(len(entries)):
            cache.spare[at] = entries[at]
            firsts[np.uint64((entries[at] >> shift & mask) + 1)] += 1
        for digit in range(1, len(firsts)):
            firsts[digit] += firsts[digit - 1]
        for at in range(len(entries)):
            own = np.uint64(cache.spare[at] >> shift & mask)
            entries[np.uint64(firsts[own])] = cache.spare[at]
            firsts[own] += 1
        shift += DIGIT_BITS


@inlined
def _listed(cache: Cache, trie: Trie, history: int) -> int:
    """The place in `listed` of the history's n-grams, sorted by the ranks of their last words."""
    if cache.place_of_list[history]:
        return cache.place_of_list[history]
    listed = cache.listed
    place = cache.used[_LISTED]
    stop = place + 1
    for ngram in range(trie.first_child[history], trie.first_child[history + 1]):
        word = trie.words[ngram]
        for at in range(cache.first_rank[word], cache.first_rank[word + 1]):
            listed[stop] = np.int64(cache.ranks[at]) << 32 | ngram
            stop += 1
    _sort_by_rank(cache, listed[place + 1 : stop])
    listed[place] = stop - place - 1
    cache.used[_LISTED] = stop
    cache.place_of_list[history] = place
    return place


@inlined
def _build(cache: Cache, tree: PrefixTree, trie: Trie, history: int, node: int, lower: int) -> int:
    """The block of a history, from that of the history that it backs off to."""
    first, stop = np.int64(tree.first_branch[node]), np.int64(tree.first_branch[node + 1])
    block, backoff = cache.used[_BRANCHES], trie.backoffs[history]
    for step in range(stop - first):
        own, below = np.uint64(block + step), np.uint64(lower + step)
        cache.gains[own] = cache.gains[below] + backoff
        cache.aheads[own] = cache.aheads[below]
        cache.histories[own] = cache.histories[below]
    if node == ROOT_NODE:
        cache.gains[block + PAUSE_BRANCH] = 0.0
        cache.histories[block + PAUSE_BRANCH] = history
    at = _listed(cache, trie, history) + 1
    end = above = at + cache.listed[at - 1]
    while at < above:
        middle = (at + above) >> 1
        if cache.listed[middle] >> 32 < tree.first_rank[first]:
            at = middle + 1
        else:
            above = middle
    for branch in range(first, stop):
        row = block + branch - first
        while at < end and cache.listed[at] >> 32 < tree.stop_rank[branch]:
            ngram = cache.listed[at] & 0xFFFFFFFF
            log_probability = trie.log_probabilities[ngram]
            if tree.branch_words[branch] == NO_WORD:
                cache.gains[row] = cache.aheads[row] = max(cache.gains[row], log_probability)
                cache.histories[row] = history
            else:
                cache.gains[row] = log_probability
                if ngram < len(trie.shorter) and trie.shorter[ngram] >= 0:
                    cache.histories[row] = ngram
            at += 1
    cache.used[_BRANCHES] += stop - first
    _remember(cache, history, node, block)
    return block


@inlined
def block_of(cache: Cache, tree: PrefixTree, trie: Trie, history: int, node: int) -> int:
    """The first row of a block, which stays valid until the next call."""
    used, margins = cache.used, cache.margins
    if used[_LISTED] + margins[_LISTED] > len(cache.listed):
        for other in range(len(cache.place_of_list)):
            cache.place_of_list[other] = 0
        used[_LISTED] = 1
    has_no_rows = used[_BRANCHES] + margins[_BRANCHES] > len(cache.gains)
    if has_no_rows or used[_KEYS] + margins[_KEYS] > len(cache.keys) // 2:
        for slot in range(len(cache.keys)):
            cache.keys[slot] = _EMPTY
        used[_BRANCHES] = len(tree.branch_words)
        used[_KEYS] = 0
    block: Any = np.int64(tree.first_branch[node])
    depth = 0
    while history != ROOT:
        slot = _slot(cache, history, node)
        if cache.keys[slot] != _EMPTY:
            block = np.int64(cache.places[slot])
            break
        cache.chain[depth] = history
        history = int(trie.shorter[history])
        depth += 1
    for step in range(depth - 1, -1, -1):
        block = _build(cache, tree, trie, cache.chain[step], node, block)
    return block


@kernel
def fill(histories: np.ndarray, cache: Cache, tree: PrefixTree, trie: Trie) -> None:
    """Work out the blocks with which words begin after these histories."""
    for history in histories:
        block_of(cache, tree, trie, history, np.int64(ROOT_NODE))
