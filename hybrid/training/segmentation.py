"""First alignments, made before there is a model to search with."""

import numpy as np
import torch
from torch import Tensor

from hybrid.jit import kernel
from hybrid.models.model import Model
from hybrid.training.dataset import Item

# The optimal segmentation costs frames² x states; longer utterances are cut evenly.
LONGEST_OPTIMAL = 1500


def first_path(model: Model, item: Item, frames: Tensor, optimal: bool) -> np.ndarray:
    """States [T] of the transcript's graph: silence outside the speech, and words cut up inside."""
    compiled = model.transcript_graph(item.words)
    spoken = [number for number, (word, _) in enumerate(compiled.chains) if word is not None]
    firsts = np.cumsum([0] + [len(model.compiler.pronunciations(word)) for word in item.words[:-1]])
    chosen = np.zeros(len(compiled.chains), bool)
    chosen[np.array(spoken)[firsts]] = True
    states = np.flatnonzero(chosen[compiled.chain])
    start, stop = 0, item.frames
    if model.units.silence_column is not None:
        # Silence gets at least the outermost frames, so that it never starts with nothing.
        first, last = max(item.speech[0], 1), min(item.speech[1], item.frames - 1)
        if last - first >= len(states):
            start, stop = first, last
    if optimal and len(states) <= stop - start <= LONGEST_OPTIMAL:
        segments = optimal_segments(frames[start:stop].double().numpy(force=True), len(states))
    else:
        segments = _even(stop - start, len(states))
    pause = np.flatnonzero(compiled.chain == 0)
    return np.concatenate(
        [
            pause[_even(start, len(pause))],
            states[segments],
            pause[_even(item.frames - stop, len(pause))],
        ]
    )


def _even(frames: int, segments: int) -> np.ndarray:
    return np.arange(frames) * segments // max(frames, 1)


def optimal_segments(frames: np.ndarray, count: int) -> np.ndarray:
    """Each frame's segment [T], in the cut with the least variance within segments."""
    sums = torch.from_numpy(np.vstack([np.zeros(frames.shape[1]), frames.cumsum(0)]))
    # A segment's squared distances are a constant less |its sum|² / its length.
    return _best_cuts(torch.cdist(sums, sums).square().numpy(), count)


@kernel
def _best_cuts(squared_sums: np.ndarray, count: int) -> np.ndarray:
    frames = len(squared_sums) - 1
    best, starts = (
        np.full((count + 1, frames + 1), -np.inf),
        np.zeros((count + 1, frames + 1), np.int64),
    )
    best[0, 0] = 0.0
    for segment in range(1, count + 1):
        for stop in range(segment, frames + 1):
            for start in range(segment - 1, stop):
                value = best[segment - 1, start] + squared_sums[stop, start] / (stop - start)
                if value > best[segment, stop]:
                    best[segment, stop], starts[segment, stop] = value, start
    segments, stop = np.empty(frames, np.int64), frames
    for segment in range(count, 0, -1):
        segments[starts[segment, stop] : stop] = segment - 1
        stop = starts[segment, stop]
    return segments
