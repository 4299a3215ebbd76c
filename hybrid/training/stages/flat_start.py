"""First alignments and a first model, made before there is anything to search with."""

from collections.abc import Collection

import numpy as np
import torch
from torch import Tensor

from hybrid.arrays import run_starts
from hybrid.emissions import Learning, clustering
from hybrid.graph.compiled import Compiled
from hybrid.graph.units import Units
from hybrid.graph.windows import Spans, chains_as_marked
from hybrid.jit import kernel
from hybrid.training.alignment import Alignment
from hybrid.training.corpus.dataset import Item
from hybrid.training.marks import marked_spans
from hybrid.training.run import Run
from hybrid.training.stages.baum_welch import update_transitions

# The optimal segmentation costs frames² x states; longer utterances are cut evenly.
LONGEST_OPTIMAL = 1500


def start(run: Run, among: Collection[int] | None = None) -> None:
    """A first model from the transcripts alone, of all the utterances or some."""
    own = run.data.own(held_out=None)
    segment(run, [number for number in own if among is None or number in among])
    model = run.model
    how = run.settings.training.start
    inputs, labels = labelled_sample(run)
    if how in ("kmeans", "random"):
        labels = clustered(model.units, inputs, labels, how)
    if how == "random":
        update_transitions(model, torch.rand(len(model.log_transitions)).double().numpy())
    model.emission.initialize(inputs, labels)


def labelled_sample(run: Run) -> tuple[Tensor, Tensor]:
    """What `Emission.initialize` takes."""
    emission = run.model.emission
    return run.sample(None if emission.learning is Learning.BACKPROP else emission.prepare)


def segment(run: Run, numbers: list[int]) -> None:
    training = run.settings.training
    for number, frames in run.utterances(numbers, "segmenting"):
        item = run.data.items[number]
        compiled = run.graph(number)
        spans = marked_spans(item) if training.marks != "ignore" else None
        path = spans and _marked_path(compiled, spans, item.frames)
        if path is None:
            path = _even_path(compiled, item, frames if training.start == "optimal" else None)
        run.alignments[number] = Alignment.of_path(compiled, path, 1, item.frames)


def clustered(units: Units, frames: Tensor, labels: Tensor, how: str) -> Tensor:
    """Share each unit's frames among its states by nearness to centres, with no regard to time."""
    owners = torch.as_tensor(units.unit_of_state, device=labels.device)[labels]
    labels = labels.clone()
    for unit in owners.unique().tolist():
        points = frames[owners == unit]
        size = units.sizes[unit]
        picks = torch.randperm(max(len(points), size))[:size] % len(points)
        centres = clustering.kmeans(points, size) if how == "kmeans" else points[picks]
        labels[owners == unit] = int(units.first_state[unit]) + clustering.nearest(points, centres)
    return labels


def _word_states(compiled: Compiled, preferred: dict[int, int]) -> list[np.ndarray]:
    """For each word, the states of its preferred chain, or else of its first."""
    chains: dict[int, int] = {}
    for number, chain in enumerate(compiled.chains):
        if chain.word is not None:
            chains.setdefault(chain.node, preferred.get(chain.node, number))
    return [_chain_states(compiled, number) for number in chains.values()]


def _chain_states(compiled: Compiled, chain: int) -> np.ndarray:
    first, stop = compiled.chain.searchsorted([chain, chain + 1])
    return first + np.unique(compiled.position[first:stop], return_index=True)[1]


def _pause(compiled: Compiled, node: int, frames: int) -> np.ndarray:
    chains = (
        n for n, chain in enumerate(compiled.chains) if chain.word is None and chain.node == node
    )
    return _spread(_chain_states(compiled, next(chains)), frames) if frames else np.zeros(0, int)


def _spread(states: np.ndarray, frames: int) -> np.ndarray:
    return states[np.arange(frames) * len(states) // max(frames, 1)]


def _even_path(compiled: Compiled, item: Item, frames: Tensor | None) -> np.ndarray:
    """Silence outside the speech, and the words cut up inside it: optimally, given the frames."""
    words = _word_states(compiled, {})
    states = np.concatenate(words)
    start, stop = (0, item.frames)
    if compiled.is_pause.any():
        # Silence gets at least the outermost frames, so that it never starts with nothing.
        first, last = max(item.speech[0], 1), min(item.speech[1], item.frames - 1)
        if last - first >= len(states):
            start, stop = first, last
    if frames is not None and len(states) <= stop - start <= LONGEST_OPTIMAL:
        inner = states[optimal_segments(frames[start:stop].double().numpy(force=True), len(states))]
    else:
        inner = _spread(states, stop - start)
    after = _pause(compiled, len(words), item.frames - stop)
    return np.concatenate([_pause(compiled, 0, start), inner, after])


def _marked_path(compiled: Compiled, spans: Spans, frames: int) -> np.ndarray | None:
    """Each mark's states cut evenly within it. None if a mark is too short for its states."""
    as_marked = chains_as_marked(compiled, spans)
    words = _word_states(compiled, as_marked)
    parts = []
    at = 0
    firsts = run_starts(*spans.words.T).tolist()
    for first, after in zip(firsts, [*firsts[1:], len(words)], strict=True):
        start, stop = spans.words[first]
        states = np.concatenate(words[first:after])
        if not compiled.is_pause.any():  # the words must then cover the gaps too
            start, stop = at, frames if after == len(words) else stop
        start = max(start, at)
        if stop - start < len(states):
            return None
        inner = _spread(states, stop - start)
        if first in as_marked:
            edges = np.array([start, *spans.phones[first][1][1:, 0], stop])
            units = np.split(states, run_starts(compiled.unit_place[states])[1:])
            if (np.diff(edges) > 0).all():
                inner = np.concatenate(list(map(_spread, units, np.diff(edges))))
        parts += [_pause(compiled, first, start - at), inner]
        at = stop
    return np.concatenate([*parts, _pause(compiled, len(words), frames - at)])


def optimal_segments(frames: np.ndarray, count: int) -> np.ndarray:
    """Each frame's segment [T], in the cut with the least variance within segments."""
    sums = torch.from_numpy(np.vstack([np.zeros(frames.shape[1]), frames.cumsum(0)]))
    # A segment's squared distances are a constant less |its sum|² / its length.
    return _best_cuts(torch.cdist(sums, sums).square().numpy(), count)


@kernel
def _best_cuts(squared_sums: np.ndarray, count: int) -> np.ndarray:
    frames = len(squared_sums) - 1
    best = np.full((count + 1, frames + 1), -np.inf)
    starts = np.zeros((count + 1, frames + 1), np.int64)
    best[0, 0] = 0.0
    for segment in range(1, count + 1):
        for stop in range(segment, frames + 1):
            for start in range(segment - 1, stop):
                value = best[segment - 1, start] + squared_sums[stop, start] / (stop - start)
                if value > best[segment, stop]:
                    best[segment, stop], starts[segment, stop] = value, start
    segments = np.empty(frames, np.int64)
    stop = frames
    for segment in range(count, 0, -1):
        segments[starts[segment, stop] : stop] = segment - 1
        stop = starts[segment, stop]
    return segments
