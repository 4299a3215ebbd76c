"""The GMM that places edges to the frame, for a model that scores only some frames.

It has monophones. States that know their neighbours can trade frames with them at no cost, so their
edges drift further. The lag that is left is measured, and kept with the GMM.
"""

import copy

import numpy as np
import torch

from hybrid.graph.units import SILENCE
from hybrid.language.lexicon import Lexicon
from hybrid.training import distributed
from hybrid.training.run import Run

MOST_FRAMES = 500_000  # the lag is known well enough by then
SIDE = 2  # frames averaged on each side of a change
REACH = 3  # frames searched on each side of an edge


def keep_aligner(run: Run) -> None:
    """Set aside the acoustics of the model that made the alignments, unless some are already."""
    model = run.model
    if model.aligner:
        return
    aligner = model.changed(
        emission=copy.deepcopy(model.emission),
        log_transitions=model.log_transitions.copy(),
        tables={"lag": torch.tensor([_lag(run)])},
        lexicon=Lexicon(),
        vocabulary=[],
        grammar="loop",
        history=[],
        records=[],
        notes={},
    )
    run.model = model.changed(aligner=aligner)


def _lag(run: Run) -> float:
    """In frames, how long after the spectrum changes fastest an edge between two units comes."""
    model = run.model
    raw = run.data.raw(run.model.front_end)
    every = run.data.training_frames() // MOST_FRAMES + 1
    sums = np.zeros(2 * REACH + 1)
    for number in run.aligned():
        if number % every == 0:
            analysed, lengths = (part.to(model.device) for part in raw.stack([number]))
            frames = model.front_end.normalize(analysed, lengths)
            phones = run.alignments[number].sequence(model.units)
            is_spoken = phones.units != model.units.index.get(SILENCE)
            edges = phones.bounds[1:-1][is_spoken[:-1] & is_spoken[1:]]
            sums += changes_around(frames[0].numpy(force=True), edges)
    return REACH - peak_of(distributed.summed(torch.from_numpy(sums)).numpy())


def changes_around(frames: np.ndarray, edges: np.ndarray) -> np.ndarray:
    """[2 REACH + 1] how far frames [T, D] change at each offset from the edges [N], in all."""
    times = edges[:, None, None] + np.arange(-REACH, REACH + 1)[:, None] + np.arange(-SIDE, SIDE)
    near = frames[times.clip(0, len(frames) - 1)].astype(float)
    steps = near[:, :, SIDE:].mean(2) - near[:, :, :SIDE].mean(2)
    return np.linalg.norm(steps, axis=2).sum(0)


def peak_of(curve: np.ndarray) -> float:
    """The top of the parabola through the highest three points; the middle if there is no peak."""
    top = int(curve.argmax())
    if top in (0, len(curve) - 1):
        return len(curve) // 2
    before, highest, after = curve[top - 1 : top + 2].tolist()
    return top + (after - before) / (2 * (2 * highest - before - after))
