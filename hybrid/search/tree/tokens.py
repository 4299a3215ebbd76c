"""Token passing. A token is the best path into one state of the tree under one history.

A token's words are a chain of *links*. Where two tokens merge, a link also keeps the loser and how
far behind it was, so the links are a lattice.
"""

from typing import NamedTuple

import numpy as np

from hybrid.graph.prefix_tree import END_BRANCH, NO_WORD, ROOT, PrefixTree
from hybrid.jit import inlined, kernel
from hybrid.language.ngrams import Trie
from hybrid.search.tree.lookahead import Cache, block_of

TOKEN = np.dtype(
    [
        ("score", np.float64),  # with the look-ahead
        ("state", np.int32),
        ("history", np.int32),
        ("link", np.int32),
        ("ahead", np.float32),
        ("words", np.uint32),  # a hash of its words, by which it knows an alternative from itself
        ("slot", np.int32),
    ],
    align=True,
)
# A word after the link `before`; or with NO_WORD a merge, in which `before` won. A word is known
# from the row in which its last unit begins.
LINK = np.dtype(
    [
        ("word", np.int32),
        ("before", np.int32),
        ("loser", np.int32),
        ("behind", np.float32),
        ("row", np.int32),
    ]
)
NO_LINK = -1
TOKENS, LINKS, ROWS = range(3)  # what `used` counts
BINS = 128
SLACK = 0.04  # of the beam: how far past the last frame's cut a new token may lie
# Of the beam. A finished word has nothing more to gain, and starting every next word is costly.
WORD_END_SHARE = 0.75
ROUNDING = 1e-3  # nats by which a bound in single precision may be too low
FEW_SHARE = 0.2  # of the most tokens: while there are fewer, the beam widens


class SearchOptions(NamedTuple):
    """Beams and the penalty are in nats."""

    language_weight: float
    word_penalty: float
    beam: float
    most_tokens: int
    lattice_beam: float
    keep_timings: bool  # whether a loser with the winner's own words is kept too
    widening: float = 1.0  # the factor by which few tokens may widen the beam


class Workspace(NamedTuple):
    """A search that runs out of tokens or links leaves `used` at their number."""

    tokens: np.ndarray  # [2, capacity] the last frame's and this frame's, in turn
    slots: np.ndarray  # a hash table of this frame's tokens, -1 where empty
    links: np.ndarray
    bins: np.ndarray
    best_possible: np.ndarray  # [2 E] the most that each onset can add to a path in this frame
    used: np.ndarray


@inlined
def _add_link(workspace: Workspace, word: int, before: int, loser: int, behind: float) -> int:
    number = min(workspace.used[LINKS], len(workspace.links) - 1)
    link = workspace.links[number]
    link.word = word
    link.before = before
    link.loser = loser
    link.behind = behind
    link.row = workspace.used[ROWS]
    workspace.used[LINKS] = number + 1
    return number


@inlined
def _offer(
    workspace: Workspace,
    options: SearchOptions,
    tokens: np.ndarray,
    state: int,
    history: int,
    score: float,
    ahead: float,
    link: int,
    words: int,
) -> None:
    mask = len(workspace.slots) - 1
    slot = (state + history * 0x9E3779B1) & mask  # a unit's states stay close in the cache
    while workspace.slots[np.uint64(slot)] >= 0:
        token = tokens[np.uint64(workspace.slots[np.uint64(slot)])]
        if token.state == state and token.history == history:
            behind = abs(score - token.score)
            wins = score > token.score
            winner, loser = (link, np.int64(token.link)) if wins else (np.int64(token.link), link)
            differs = winner != loser if options.keep_timings else words != token.words
            if differs and behind < options.lattice_beam:
                winner = _add_link(workspace, np.int64(NO_WORD), winner, loser, behind)
            token.link = winner
            if wins:
                token.score = score
                token.ahead = ahead
                token.words = words
            return
        slot = (slot + 17) & mask
    count = workspace.used[TOKENS]
    if count < len(tokens):
        token = tokens[np.uint64(count)]
        token.score = score
        token.state = state
        token.history = history
        token.link = link
        token.ahead = ahead
        token.words = words
        token.slot = slot
        workspace.slots[np.uint64(slot)] = count
        workspace.used[TOKENS] = count + 1


@inlined
def _cut(
    workspace: Workspace, options: SearchOptions, tokens: np.ndarray, count: int
) -> tuple[int, float]:
    """Empty the hash table. Returns the best token, and this frame's beam."""
    best = 0
    lowest = np.inf
    for number in range(count):
        workspace.slots[tokens[number].slot] = -1
        best = number if tokens[number].score > tokens[best].score else best
        lowest = min(lowest, tokens[number].score)
    widest = options.beam * options.widening
    few = FEW_SHARE * options.most_tokens
    if count <= few:
        return best, widest
    width = min(widest, tokens[best].score - lowest) / BINS + 1e-9
    for step in range(BINS + 1):
        workspace.bins[step] = 0
    for number in range(count):
        workspace.bins[int(min((tokens[best].score - tokens[number].score) / width, BINS))] += 1
    kept = 0
    for step in range(BINS):
        kept += workspace.bins[step]
        beam = (step + 1) * width
        if kept >= options.most_tokens or (kept >= few and beam >= options.beam):
            return best, beam
    return best, options.beam if kept >= few else widest


@inlined
def _score_onsets(
    workspace: Workspace, tree: PrefixTree, options: SearchOptions, frame: np.ndarray
) -> None:
    for onset in range(len(workspace.best_possible)):
        workspace.best_possible[onset] = -np.inf
    for member in range(len(tree.onset_weights)):
        own, column = tree.onset_members[member, 0], tree.onset_members[member, 1]
        possible = frame[np.uint64(column)] + tree.onset_weights[member] + ROUNDING
        possible -= options.word_penalty * (own & 1)
        workspace.best_possible[np.uint64(own)] = max(
            workspace.best_possible[np.uint64(own)], possible
        )


@inlined
def _best_possible(workspace: Workspace, tree: PrefixTree, moved_branch: int) -> float:
    """Most branches do not sound like the frame; this tells without a visit to their states."""
    return workspace.best_possible[np.uint64(tree.onsets[np.uint64(moved_branch)])]


@inlined
def _search(
    scores: np.ndarray,
    tree: PrefixTree,
    trie: Trie,
    start: int,
    cache: Cache,
    options: SearchOptions,
    workspace: Workspace,
    ends: bool,
) -> bool:
    first_state = np.int64(len(tree.columns))
    none = np.int64(NO_LINK)
    if workspace.used[ROWS] == 0:
        workspace.used[TOKENS] = workspace.used[LINKS] = 0
        _offer(
            workspace, options, workspace.tokens[0], first_state, start, 0.0, 0.0, none, none & 0
        )
    for t in range(workspace.used[ROWS], len(scores) + ends):  # a last turn only ends the sentence
        workspace.used[ROWS] = t
        old = workspace.tokens[t & 1]
        new = workspace.tokens[1 - (t & 1)]
        count = workspace.used[TOKENS]
        best, beam = _cut(workspace, options, old, count)
        if count == 0 or count == len(old) or workspace.used[LINKS] == len(workspace.links):
            return False
        ending = t == len(scores)
        frame = scores[min(t, len(scores) - 1)]
        cutoff = old[best].score - beam
        reach = beam + SLACK * options.beam
        bar = -np.inf
        word_cutoff = max(cutoff, old[best].score - WORD_END_SHARE * options.beam)
        workspace.used[TOKENS] = 0
        _score_onsets(workspace, tree, options, frame)
        for turn in range(count):  # the best goes first, since it sets the bar for the others
            token = old[np.uint64(best if turn == 0 else 0 if turn == best else turn)]
            if token.score < cutoff:
                continue
            state, history = np.uint64(token.state), np.int64(token.history)
            link = np.int64(token.link)
            words = np.int64(token.words)
            after = state + np.uint64(1)
            for arc in range(tree.first_arc[state], 0 if ending else tree.first_arc[after]):
                target = np.int64(tree.arc_targets[np.uint64(arc)])
                score = token.score + tree.arc_weights[np.uint64(arc)]
                score += frame[np.uint64(tree.columns[np.uint64(target)])]
                if score > bar:
                    bar = max(bar, score - reach)
                    _offer(
                        workspace,
                        options,
                        new,
                        target,
                        history,
                        score,
                        np.float64(token.ahead),
                        link,
                        words,
                    )
            shift = none
            node = np.int64(tree.nodes[state])
            least = word_cutoff if node == ROOT else cutoff
            for way in range(tree.first_exit[state], tree.first_exit[after]):
                leaving = token.score + tree.exit_weights[np.uint64(way)]
                first = np.int64(tree.exit_first_branch[np.uint64(way)])
                stop = np.int64(tree.exit_stop_branch[np.uint64(way)])
                if (first == END_BRANCH) != ending or (leaving < least and not ending):
                    continue
                moved = np.int64(tree.exit_shifts[np.uint64(way)])
                if node != ROOT:  # the look-ahead can only fall, so the n-gram need not be asked
                    while (
                        first < stop
                        and leaving + _best_possible(workspace, tree, moved + first) < bar
                    ):
                        first += 1
                    if first == stop:
                        continue
                if shift == none:
                    shift = block_of(cache, tree, trie, history, node) - tree.first_branch[node]
                leaving -= options.language_weight * token.ahead
                if ending:
                    total = leaving + options.language_weight * cache.gains[shift + END_BRANCH]
                    if total > -np.inf:
                        _offer(workspace, options, new, first_state, start, total, 0.0, link, words)
                    continue
                for branch in range(first, stop):
                    row = np.uint64(shift + branch)
                    arriving = leaving + options.language_weight * cache.gains[row]
                    # One test, as two would be mispredicted more. NaN, from 0 x -inf, fails it.
                    if not (arriving > cutoff) & (
                        arriving + _best_possible(workspace, tree, moved + branch) > bar
                    ):
                        continue
                    word = np.int64(tree.branch_words[np.uint64(branch)])
                    own_link, own_words = link, words
                    if word != NO_WORD:
                        rank = np.uint64(tree.first_rank[np.uint64(branch)])
                        arriving += options.language_weight * tree.variant_weights[rank]
                        arriving -= options.word_penalty
                        own_words = (words * 0x01000193 + word + 1) & 0xFFFFFFFF
                    fork = tree.forks[np.uint64(moved + branch)]
                    for arc in range(tree.first_arc[fork], tree.first_arc[fork + 1]):
                        target = np.int64(tree.arc_targets[np.uint64(arc)])
                        score = arriving + tree.arc_weights[np.uint64(arc)]
                        score += frame[np.uint64(tree.columns[np.uint64(target)])]
                        if score > bar:
                            bar = max(bar, score - reach)
                            if word != NO_WORD and own_link == link:
                                own_link = _add_link(workspace, word, link, none, 0.0)
                            later, ahead = (
                                np.int64(cache.histories[row]),
                                np.float64(cache.aheads[row]),
                            )
                            _offer(
                                workspace,
                                options,
                                new,
                                target,
                                later,
                                score,
                                ahead,
                                own_link,
                                own_words,
                            )
    workspace.used[ROWS] = len(scores) + ends
    if ends:
        _cut(workspace, options, workspace.tokens[workspace.used[ROWS] & 1], workspace.used[TOKENS])
    return bool(workspace.used[TOKENS])


@kernel
def search_kernel(
    scores: np.ndarray,
    tree: PrefixTree,
    trie: Trie,
    start: int,
    cache: Cache,
    options: SearchOptions,
    workspace: Workspace,
    ends: bool,
) -> bool:
    """Go on through scores [T, E] from the row that the workspace has reached.

    Returns whether a token lives. Once the sentence `ends`, there is only one.
    """
    return _search(scores, tree, trie, start, cache, options, workspace, ends)
