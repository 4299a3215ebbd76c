"""Baum-Welch's iterations in one kernel, for symbols or single Gaussians on few frames.

There the cost of each call from Python is most of an iteration. The kernel does only the usual
case: at anything else it stops, and the loop in `em.py` goes on from that iteration.
"""

import math
from collections.abc import Collection
from typing import NamedTuple

import numpy as np

from hybrid.emissions.base import LEAST_FRAMES
from hybrid.hmm import moments
from hybrid.hmm.gaussians import Gaussians, compacted, expanded
from hybrid.hmm.outputs import Outputs, Symbols
from hybrid.hmm.parameters import COVARIANCE_TYPES
from hybrid.hmm.sequences import Sequences
from hybrid.jit import helper, inlined, kernel
from hybrid.search.cpu.layout import View, is_unusable
from hybrid.search.cpu.scaled import Workspace, linear_of, scaled_search
from hybrid.search.cpu.simd import aligned, whole_vectors

# Beyond these, the batched search and its threads are faster.
MOST_SEQUENCES, MOST_CELLS, MOST_FEATURES = 128, 2**20, 16
DIAG, FULL, TIED, SPHERICAL = range(len(COVARIANCE_TYPES))
_linear_form, _from_sums = helper(moments.linear_form), helper(moments.from_sums)


class Learned(NamedTuple):
    startprob_: bool
    transmat_: bool
    means_: bool
    covars_: bool
    emissionprob_: bool


class Emitting(NamedTuple):
    """The fields of the kind that is not in use are empty."""

    symbols: np.ndarray  # [N]
    table: np.ndarray  # [S, symbols]
    terms: np.ndarray  # [N, terms] of the centred frames
    means: np.ndarray  # [S, 1, D] centred
    covariances: np.ndarray  # [S, D, D], whatever their type
    floor: np.ndarray  # [D]
    rows: np.ndarray
    columns: np.ndarray
    covariance_type: int


_NOTHING = Emitting(
    symbols=np.zeros(0, np.int64),
    table=np.zeros((0, 0)),
    terms=np.zeros((0, 0)),
    means=np.zeros((0, 0, 0)),
    covariances=np.zeros((0, 0, 0)),
    floor=np.zeros(0),
    rows=np.zeros(0, np.int64),
    columns=np.zeros(0, np.int64),
    covariance_type=DIAG,
)


def iterate(
    data: Sequences, outputs: Outputs, learned: Collection[str], iterations: int, tol: float
) -> list[float]:
    """As many of the iterations as the kernel takes, which may be none; their log likelihoods."""
    given = outputs.parameters
    cells = len(data.frames) * len(given["startprob_"])
    if len(data.lengths) > MOST_SEQUENCES or cells > MOST_CELLS:
        return []
    if (emitting := _emitting(data, outputs)) is None:
        return []
    moves = np.vstack([given["transmat_"], given["startprob_"]])
    which = Learned(*(name in learned for name in Learned._fields))
    totals = np.zeros(iterations)
    done = _iterate(moves, data.lengths, emitting, which, float(tol), totals)
    if done:
        given["transmat_"] = moves[:-1]
        given["startprob_"] = moves[-1]
        _take(outputs, emitting, which)
    return totals[:done].tolist()


def _emitting(data: Sequences, outputs: Outputs) -> Emitting | None:
    if isinstance(outputs, Symbols) and outputs.rows.is_cpu:
        return _NOTHING._replace(symbols=outputs.codes, table=outputs.table.copy())
    if not (isinstance(outputs, Gaussians) and outputs.frames.is_cpu):
        return None
    shape = outputs.shape
    width = outputs.width
    rows, columns = outputs.pairs
    if shape.mixtures > 1 or width > MOST_FEATURES:
        return None
    frames = data.frames - outputs.centre
    terms = np.hstack([np.ones((len(frames), 1)), frames, frames[:, rows] * frames[:, columns]])
    each = expanded(outputs.parameters["covars_"], shape, width)[:, 0]
    return _NOTHING._replace(
        terms=np.ascontiguousarray(terms),
        means=outputs.parameters["means_"][:, None] - outputs.centre,
        covariances=each.copy() if outputs.full else each[..., None] * np.eye(width),
        floor=outputs.floor,
        rows=rows,
        columns=columns,
        covariance_type=COVARIANCE_TYPES.index(shape.covariance),
    )


def _take(outputs: Outputs, emitting: Emitting, learned: Learned) -> None:
    if isinstance(outputs, Symbols) and learned.emissionprob_:
        outputs.table = emitting.table
        outputs.is_learned = True
    if isinstance(outputs, Gaussians) and learned.means_:
        outputs.parameters["means_"] = emitting.means[:, 0] + outputs.centre
    if isinstance(outputs, Gaussians) and learned.covars_:
        each = emitting.covariances if outputs.full else emitting.covariances.diagonal(0, 1, 2)
        outputs.parameters["covars_"] = compacted(each[:, None], outputs.shape)


@inlined
def _invert(matrix: np.ndarray) -> float:
    """In place. Gives the log determinant, or NaN unless the matrix is positive definite."""
    log_determinant = 0.0
    for k in range(len(matrix)):
        pivot = matrix[k, k]
        matrix[k, k] = 1.0
        log_determinant += math.log(pivot) if pivot > 0 else math.nan
        for j in range(len(matrix)):
            matrix[k, j] /= pivot
        for i in range(len(matrix)):
            if i != k:
                factor = matrix[i, k]
                matrix[i, k] = 0.0
                for j in range(len(matrix)):
                    matrix[i, j] -= factor * matrix[k, j]
    return log_determinant


@helper
def _score(emitting: Emitting, scores: np.ndarray) -> None:
    states = scores.shape[1]
    pairs = len(emitting.rows)
    if len(emitting.symbols):
        logs = np.log(emitting.table)
        for t in range(len(scores)):
            for state in range(states):
                scores[t, state] = logs[state, np.uint64(emitting.symbols[t])]
        return
    precisions = np.zeros((states, 1, pairs))
    log_determinants = np.zeros((states, 1))
    for state in range(states):
        inverse = emitting.covariances[state].copy()
        log_determinants[state, 0] = _invert(inverse)
        for pair in range(pairs):
            precisions[state, 0, pair] = inverse[emitting.rows[pair], emitting.columns[pair]]
    form = _linear_form(
        emitting.means, precisions, log_determinants, emitting.rows, emitting.columns
    )
    np.dot(emitting.terms, form.T, scores)


@helper
def _normalize(counts: np.ndarray, shares: np.ndarray) -> None:
    """A row with no counts keeps its shares."""
    total = counts.sum()
    for place in range(len(counts) if total > 0 else 0):
        shares[place] = counts[place] / total


@helper
def _update_symbols(emitting: Emitting, occupancy: np.ndarray) -> None:
    counts = np.zeros(emitting.table.shape)
    for t in range(len(occupancy)):
        for state in range(len(counts)):
            counts[state, np.uint64(emitting.symbols[t])] += occupancy[t, state]
    for state in range(len(counts)):
        _normalize(counts[state], emitting.table[state])


@helper
def _update_gaussians(emitting: Emitting, occupancy: np.ndarray, learned: Learned) -> bool:
    """False, with nothing changed, where a state has too few frames or the floor would act."""
    rows = emitting.rows
    columns = emitting.columns
    means = emitting.means.copy()
    sums = np.dot(occupancy.T, emitting.terms)
    kind = emitting.covariance_type
    counts, spreads = _from_sums(sums, means, rows, columns, learned.means_)
    states = len(means)
    width = len(emitting.floor)
    new = np.zeros((states, width, width))
    for state in range(states):
        for pair in range(len(rows)):
            value = spreads[state, 0, pair]
            if kind == TIED:
                value = 0.0
                for other in range(states):
                    value += spreads[other, 0, pair] * counts[other, 0] / len(occupancy)
            new[state, rows[pair], columns[pair]] = new[state, columns[pair], rows[pair]] = value
        above_floor = new[state].copy()
        for i in range(width):
            above_floor[i, i] -= emitting.floor[i]
            if kind == SPHERICAL:
                new[state, i, i] = spreads[state, 0].sum() / width
        if counts[state, 0] < LEAST_FRAMES or math.isnan(_invert(above_floor)):
            return False
    for at in range(means.size):
        emitting.means.flat[at] = means.flat[at]
    for at in range(new.size if learned.covars_ else 0):
        emitting.covariances.flat[at] = new.flat[at]
    return True


@helper
def _graph_of(moves: np.ndarray) -> View:
    states = moves.shape[1]
    sources, targets = np.empty(states**2, np.int64), np.empty(states**2, np.int64)
    weights = np.empty(states**2)
    logs = np.log(moves)
    arcs = 0
    for source in range(states):
        for target in range(states):
            sources[arcs] = source
            targets[arcs] = target
            weights[arcs] = logs[source, target]
            arcs += moves[source, target] > 0
    ends = logs[states], np.zeros(states)
    return View(sources[:arcs], targets[:arcs], weights[:arcs], *ends, np.arange(states))


@kernel
def _iterate(
    moves: np.ndarray,
    lengths: np.ndarray,
    emitting: Emitting,
    learned: Learned,
    tol: float,
    totals: np.ndarray,
) -> int:
    """Update `moves` [S + 1, S] and `emitting`, and fill the first so many of `totals`."""
    states = moves.shape[1]
    longest = lengths.max()
    width = whole_vectors(states)
    scores = np.empty((lengths.sum(), states))
    cells = (longest + 3) * width
    occupancy = np.empty(scores.shape)
    work = Workspace(
        aligned(cells, 0.0), aligned(cells, 0.0), aligned(width, 0.0), aligned(longest, 0.0)
    )
    for iteration in range(len(totals)):
        if iteration > 1 and totals[iteration - 1] - totals[iteration - 2] < tol:
            return iteration
        _score(emitting, scores)
        graph = _graph_of(moves)
        counts = np.zeros(moves.shape)
        first = 0
        linear = linear_of(graph)
        ends = np.zeros((2, states))
        occupancy.fill(0.0)
        for frames in lengths:
            own = slice(first, first + frames)
            arcs = np.zeros(len(graph.sources))
            totals[iteration] += scaled_search(
                scores[own], frames, graph, linear, work, occupancy[own], arcs, ends
            )
            for arc in range(len(arcs)):
                counts[graph.sources[arc], graph.targets[arc]] += arcs[arc]
            for state in range(states):
                counts[states, state] += ends[0, state]
            first += frames
        if is_unusable(scores, len(scores)) or not totals[iteration] > -1e290:
            return iteration
        if not len(emitting.symbols):
            if not _update_gaussians(emitting, occupancy, learned):
                return iteration
        elif learned.emissionprob_:
            _update_symbols(emitting, occupancy)
        for row in range(0 if learned.transmat_ else states, states + learned.startprob_):
            _normalize(counts[row], moves[row])
    return len(totals)
