"""A lexicon as a tree of states, in which words that start alike share their beginning.

The pronunciations are ranked in dictionary order, so the words below a node are a range of ranks.
A node's *branches* cut its range into pieces: one for each word that ends with the next unit, and
one for each next unit that longer words go on from. So a word is known before its last unit is
heard, and all words share the many ways that a last unit can sound before the next word.

A unit's columns depend on the unit after it. So the states of a unit stand at a *fork*, before the
branches. Each *way* through a fork is the unit as it sounds before one next unit, and leads to the
branches that start with that one. Ways share their states for as long as their columns agree.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from hybrid.arrays import bounds_of, ranges, run_starts
from hybrid.graph.units import FIRST, LAST, OUTSIDE, SILENCE, Units
from hybrid.language.ngrams import END, Ngrams

ROOT = 0
NO_WORD = -1
# The root's first two branches are no words: a pause, and the sentence's end, which has rank 0.
PAUSE_BRANCH, END_BRANCH = 0, 1
PAUSE_CHANCE = 0.15
# In nats. A last unit has not paid for any next word yet, and would crowd out those that have.
MOST_DOUBT, NEXT_WORD_DOUBT = 5.0, 1.2
DOUBT_WITHIN_WORD = 0.75  # a share, since the history may favour what the unigrams do not


class PrefixTree(NamedTuple):
    """S states, and one more from which the search starts. "first_" arrays bound ragged rows."""

    words: np.ndarray  # [ranks] the word of each
    variant_weights: np.ndarray  # [ranks] what its word's n-gram score gains, said this way
    first_branch: np.ndarray  # [nodes + 1]
    first_rank: np.ndarray  # [branches]
    stop_rank: np.ndarray
    branch_words: np.ndarray  # [branches] NO_WORD for those that go on
    columns: np.ndarray  # [S]
    nodes: np.ndarray  # [S + 1] whose branches each state's ways lead to
    first_arc: np.ndarray  # [S + 2 + forks] the arcs within a unit; then those from each fork
    arc_targets: np.ndarray
    arc_weights: np.ndarray
    first_exit: np.ndarray  # [S + 2] the ways that end in each state
    exit_weights: np.ndarray
    exit_first_branch: np.ndarray
    exit_stop_branch: np.ndarray
    exit_shifts: np.ndarray  # branch b leads to the row of arcs forks[shift + b]
    forks: np.ndarray
    # An *onset* is a set of columns that covers the first frame of several branches. Those that
    # end a word have odd onsets.
    onsets: np.ndarray  # like `forks`
    onset_members: np.ndarray  # [n, 2] an onset, and one of its columns
    onset_weights: np.ndarray  # [n] that of the best arc into the column


class _Branches(NamedTuple):
    parents: np.ndarray
    units: np.ndarray
    first_rank: np.ndarray
    stop_rank: np.ndarray
    children: np.ndarray  # ROOT where a word ends


class _Forks(NamedTuple):
    units: np.ndarray
    lefts: np.ndarray
    places: np.ndarray
    nodes: np.ndarray


class _Ways(NamedTuple):
    forks: np.ndarray
    first_branch: np.ndarray
    stop_branch: np.ndarray
    rights: np.ndarray


class _Exits(NamedTuple):
    states: np.ndarray
    weights: np.ndarray
    first_branch: np.ndarray
    stop_branch: np.ndarray
    shifts: np.ndarray


def build_tree(
    units: Units,
    log_transitions: np.ndarray,
    words: Sequence[int],
    pronunciations: Sequence[Sequence[str]],
    model: Ngrams,
    nat: float,
    variant_weights: Sequence[float] | float = 0.0,
) -> PrefixTree:
    """`words` has each pronunciation's word in `model`, and `nat` is about its weight."""
    table, order = _ranked(units, pronunciations)
    branches = _branches(table)
    ranked_words = np.append(END, np.asarray(words)[order])
    branch_words = np.where(branches.children == ROOT, ranked_words[branches.first_rank], NO_WORD)
    branch_words[PAUSE_BRANCH] = NO_WORD
    first_branch = bounds_of(branches.parents, branches.children.max() + 1)
    forks, fork_of_branch, shift_of_left = _forks(units, branches, first_branch)
    ways = _ways(units, branches, forks)
    start_fork = len(forks.units) - 1
    after_word = (forks.nodes[ways.forks] == ROOT) & (
        forks.units[ways.forks] != units.index.get(SILENCE)
    )
    way_weights = np.where(after_word, units.pause_or_not, 0.0)
    is_left = (forks.places[ways.forks] & LAST).astype(bool)
    shifts = np.where(is_left, shift_of_left[_as_left(units, forks.units[ways.forks])], 0)

    states = _states(units, forks, ways, start_fork)
    count = len(states.columns)
    arcs, exits = _moves(units, log_transitions, forks, ways, states, start_fork)
    sources, targets, arc_weights = arcs
    exit_states, exit_ways, exit_weights = exits
    chances = np.exp(model.log_probabilities[1 + ranked_words])
    lookahead = np.append(
        nat * _lookahead(branches, forks, ways, states, chances), np.zeros(1 + len(forks.units))
    )
    arc_weights = arc_weights + lookahead[targets] - lookahead[sources]
    exit_weights = exit_weights - lookahead[exit_states]
    by_source = sources.argsort(kind="stable")
    joined = _joined(
        _Exits(
            exit_states,
            exit_weights + way_weights[exit_ways],
            ways.first_branch[exit_ways],
            ways.stop_branch[exit_ways],
            shifts[exit_ways],
        )
    )
    first_arc = bounds_of(sources, count + 1 + len(forks.units))
    targets, arc_weights = targets[by_source], arc_weights[by_source]
    fork_rows = fork_of_branch + count + 1
    at_root = np.resize(branch_words[: first_branch[1]], len(fork_rows) - len(branch_words))
    ends_word = np.append(branch_words, at_root) != NO_WORD
    tree = PrefixTree(
        ranked_words,
        np.append(0.0, np.broadcast_to(variant_weights, len(words))[order]),
        first_branch,
        branches.first_rank,
        branches.stop_rank,
        branch_words,
        states.columns,
        np.append(forks.nodes[states.forks], ROOT),
        first_arc,
        targets,
        arc_weights,
        bounds_of(joined.states, count + 1),
        joined.weights,
        joined.first_branch,
        joined.stop_branch,
        joined.shifts,
        fork_rows,
        *_onsets(fork_rows, ends_word, first_arc, states.columns[targets], arc_weights),
    )
    return PrefixTree(*(part.astype(f"{part.dtype.kind}4", "C") for part in tree))


def _onsets(
    fork_rows: np.ndarray,
    ends_word: np.ndarray,
    first_arc: np.ndarray,
    arc_columns: np.ndarray,
    arc_weights: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The tree's last three fields. Branches with the same lowest column share an onset."""
    owners, arcs = ranges(first_arc[fork_rows], np.diff(first_arc)[fork_rows])
    columns = arc_columns[arcs]
    size = arc_columns.max() + 1
    lowest = np.full(len(fork_rows), size - 1)
    np.minimum.at(lowest, owners, columns)
    onsets = 2 * lowest + ends_word
    members, member_of_arc = np.unique(onsets[owners] * size + columns, return_inverse=True)
    best = np.full(len(members), -np.inf)
    np.maximum.at(best, member_of_arc, arc_weights[arcs])
    return onsets, np.column_stack(np.divmod(members, size)), best


def _joined(exits: _Exits) -> _Exits:
    """By state, with ways that sound alike and lead to neighbouring branches as one."""
    order = exits.states.argsort(kind="stable")
    states, weights, firsts, stops, shifts = (part[order] for part in exits)
    is_next = (firsts[1:] == stops[:-1]) & (firsts[:-1] > END_BRANCH)
    starts = run_starts(states, weights, shifts, np.append(0, ~is_next).cumsum())
    lasts = np.append(starts[1:], len(states)) - 1
    return _Exits(states[starts], weights[starts], firsts[starts], stops[lasts], shifts[starts])


def _ranked(units: Units, pronunciations: Sequence[Sequence[str]]) -> tuple[np.ndarray, np.ndarray]:
    """The pronunciations in order, as rows padded with OUTSIDE; and where each row came from."""
    lengths = np.fromiter(map(len, pronunciations), int, len(pronunciations))
    table = np.full((len(lengths), lengths.max() + 1), OUTSIDE, np.int32)
    table[np.arange(table.shape[1]) < lengths[:, None]] = [
        units.index[name] for spoken in pronunciations for name in spoken
    ]
    as_bytes = (table + 1).astype(">u4").view(f"S{4 * table.shape[1]}")[:, 0]
    order = as_bytes.argsort(kind="stable")
    return table[order], order


def _branches(table: np.ndarray) -> _Branches:
    """One depth at a time, which leaves them sorted by their parents."""
    found = [_Branches(*np.array([[ROOT, OUTSIDE, 0, 0, ROOT], [ROOT, OUTSIDE, 0, 1, ROOT]]).T)]
    rows = np.arange(len(table))
    parents = np.full(len(table), ROOT)
    nodes = 1
    for depth in range(table.shape[1] - 1):
        units = table[rows, depth]
        ends = table[rows, depth + 1] == OUTSIDE
        starts = run_starts(parents, units, np.where(ends, rows, -1))
        sizes = np.diff(starts, append=len(rows))
        goes_on = ~ends[starts]
        children = np.where(goes_on, nodes + goes_on.cumsum() - 1, ROOT)
        ranks = rows[starts] + 1
        found.append(_Branches(parents[starts], units[starts], ranks, ranks + sizes, children))
        rows = rows[~ends]
        parents = np.repeat(children, sizes)[~ends]
        nodes = nodes + goes_on.sum()
    return _Branches(*map(np.concatenate, zip(*found, strict=True)))


def _as_left(units: Units, last_units: np.ndarray) -> np.ndarray:
    """What the next word sees of a word's last unit, or of a pause."""
    seen = units.looks_across[0] & (last_units != units.index.get(SILENCE))
    return np.where(seen, last_units, OUTSIDE)


def _forks(
    units: Units, branches: _Branches, first_branch: np.ndarray
) -> tuple[_Forks, np.ndarray, np.ndarray]:
    """The forks; the fork that each branch leads to; and for each left unit, a shift into those.

    The root's branches are listed again for each unit that a word can end with. The last fork has
    no unit: it starts the sentence.
    """
    count = len(branches.units)
    roots = first_branch[1]
    lefts = np.unique(_as_left(units, branches.units[branches.children == ROOT]))
    shift_of_left = np.zeros(len(units.names) + 1, np.int64)
    shift_of_left[lefts] = count + roots * np.arange(len(lefts))
    listed = np.concatenate([np.arange(count), np.tile(np.arange(roots), len(lefts))])
    unit_of_node = np.full(len(first_branch) - 1, OUTSIDE)
    unit_of_node[branches.children] = np.where(branches.children == ROOT, OUTSIDE, branches.units)
    own_lefts = np.concatenate([unit_of_node[branches.parents], np.repeat(lefts, roots)])
    own_units = branches.units[listed].astype(np.int64)
    nodes = branches.children[listed]
    places = FIRST * (branches.parents[listed] == ROOT) + LAST * (nodes == ROOT)
    no_word = listed <= END_BRANCH
    own_units[no_word] = units.index.get(SILENCE, own_units[-1])
    own_lefts[no_word] = OUTSIDE
    shape = len(first_branch), len(units.names), len(units.names) + 1, FIRST + LAST + 1
    keys = np.ravel_multi_index((nodes, own_units, own_lefts + 1, places), shape)
    _, firsts, fork_of_branch = np.unique(keys, return_index=True, return_inverse=True)
    forks = _Forks(
        np.append(own_units[firsts], OUTSIDE),
        np.append(own_lefts[firsts], OUTSIDE),
        np.append(places[firsts], LAST),
        np.append(nodes[firsts], ROOT),
    )
    return forks, fork_of_branch, shift_of_left


def _ways(units: Units, branches: _Branches, forks: _Forks) -> _Ways:
    kinds = branches.units.copy()
    kinds[PAUSE_BRANCH] -= 1  # apart from the end of the sentence
    starts = run_starts(branches.parents, kinds)
    stops = np.append(starts[1:], len(kinds))
    bounds = bounds_of(branches.parents[starts], forks.nodes.max() + 1)
    owners, runs = ranges(bounds[forks.nodes], np.diff(bounds)[forks.nodes])
    may_pause = (SILENCE in units.index) & (forks.units[owners] != units.index.get(SILENCE))
    kept = may_pause | (starts[runs] != PAUSE_BRANCH)
    owners, runs = owners[kept], runs[kept]
    return _Ways(owners, starts[runs], stops[runs], branches.units[starts[runs]])


class _States(NamedTuple):
    columns: np.ndarray  # [S]
    forks: np.ndarray  # [S]
    of_way: np.ndarray  # [ways, largest size] the states along each way
    is_real: np.ndarray  # like `of_way`: false past the end of a smaller unit


def _states(units: Units, forks: _Forks, ways: _Ways, start_fork: int) -> _States:
    own_units = forks.units[ways.forks]
    sizes = np.where(ways.forks == start_fork, 0, np.array(units.sizes)[own_units])
    contexts = np.column_stack([forks.lefts[ways.forks], ways.rights, forks.places[ways.forks]])
    shape = (len(units.names) + 1,) * 3 + (FIRST + LAST + 2,)
    keys = np.ravel_multi_index((own_units + 1, *(contexts + 1).T), shape)
    _, firsts, kinds = np.unique(keys, return_index=True, return_inverse=True)
    table = np.zeros((len(firsts), sizes.max()), np.int64)
    owners, places = ranges(np.zeros_like(firsts), sizes[firsts])
    unit_states = units.first_state[own_units[firsts][owners]] + places
    table[owners, places] = units.columns(unit_states, contexts[firsts][owners])
    # Sorted by fork and then by columns, the ways that share a state are neighbours.
    distinct, sounds = np.unique(table, axis=0, return_inverse=True)
    sounds = sounds.ravel()[kinds]
    order = np.argsort(ways.forks * len(distinct) + sounds, kind="stable")
    columns = distinct[sounds[order]]
    differs = np.diff(columns, axis=0, prepend=-1) != 0
    differs[:, 0] |= np.diff(ways.forks[order], prepend=-1) != 0
    if units.topology == "ergodic":  # a path can go back, so ways share all their states or none
        differs[:, 0] = differs.any(1)
    is_new = np.logical_or.accumulate(differs, 1) & (np.arange(sizes.max()) < sizes[order, None])
    numbers = np.where(is_new, is_new.cumsum().reshape(is_new.shape) - 1, -1)
    of_way = np.empty_like(numbers)
    of_way[order] = np.maximum.accumulate(numbers)
    return _States(
        columns[is_new],
        ways.forks[order][is_new.nonzero()[0]],
        of_way,
        np.arange(sizes.max()) < sizes[:, None],
    )


def _lookahead(
    branches: _Branches, forks: _Forks, ways: _Ways, states: _States, chances: np.ndarray
) -> np.ndarray:
    """[S] how far the unigrams doubt the ways through each state, in nats.

    A path pays that on reaching the state and gets it back on leaving the unit. So no path's score
    changes, but the beam drops a unit's copies for unlikely next units sooner.
    """
    sums = np.append(0, chances.cumsum(dtype=float))
    shares = (
        sums[branches.stop_rank[ways.stop_branch - 1]]
        - sums[branches.first_rank[ways.first_branch]]
    )
    shares = np.where(ways.first_branch == PAUSE_BRANCH, PAUSE_CHANCE, shares.clip(0)) + 1e-30
    shares /= np.bincount(ways.forks, shares)[ways.forks]
    of_state = np.bincount(states.of_way[states.is_real], np.repeat(shares, states.is_real.sum(1)))
    logs = np.log(of_state).clip(-MOST_DOUBT)
    return np.where(
        forks.nodes[states.forks] == ROOT, logs - NEXT_WORD_DOUBT, DOUBT_WITHIN_WORD * logs
    )


def _moves(
    units: Units,
    log_transitions: np.ndarray,
    forks: _Forks,
    ways: _Ways,
    states: _States,
    start_fork: int,
) -> tuple[list[np.ndarray], list[np.ndarray]]:
    """Arcs as sources, targets and weights; and exits as states, ways and weights."""
    count = len(states.columns)
    starting = np.flatnonzero(ways.forks == start_fork)
    arcs = []
    exits = [(np.full(len(starting), count), starting, np.zeros(len(starting)))]
    shapes = [units.moves_of(unit).tobytes() for unit in range(len(units.names))]
    shape_of_unit = np.array([*map(shapes.index, shapes), -1])
    for example in np.unique(shape_of_unit[forks.units[ways.forks[ways.forks != start_fork]]]):
        own = np.flatnonzero(shape_of_unit[forks.units[ways.forks]] == example)
        first_moves = units.first_move[forks.units[ways.forks[own]]]
        moves = units.moves_of(example).T.tolist()
        for number, (source, target) in enumerate(moves):
            weights = log_transitions[first_moves + number]
            if target == OUTSIDE:
                exits.append((states.of_way[own, source], own, weights))
                continue
            # A state lies on many ways, but has the same states before it on all of them.
            speaker = np.full(count, -1)
            speaker[states.of_way[own, target]] = np.arange(len(own))
            targets = np.flatnonzero(speaker >= 0)
            chosen = own[speaker[targets]]
            from_fork = count + 1 + ways.forks[chosen]
            sources = from_fork if source == OUTSIDE else states.of_way[chosen, source]
            arcs.append((sources, targets, weights[speaker[targets]]))
        if all(target != OUTSIDE for _, target in moves):  # an open end
            free = np.zeros(len(own))
            exits += [(states.of_way[own, k], own, free) for k in range(units.sizes[example])]
    joined = ([np.concatenate(part) for part in zip(*rows, strict=True)] for rows in (arcs, exits))
    return next(joined), next(joined)
