"""A first state for each frame, from which EM's first parameters follow."""

import numpy as np
import torch

from hybrid.emissions import clustering
from hybrid.hmm.parameters import Shape, normalized
from hybrid.hmm.sequences import Sequences

SAMPLE_FRAMES = 4096
RESTARTS = 2
KMEANS_ITERATIONS = 8
COMMON_SYMBOLS = 64
NEIGHBOUR_WEIGHT = 0.6
ROUNDING = 1e-15  # of a value: a feature that varies less is constant


def spreads(frames: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """[D] each feature's variance, and that of its noise from frame to frame. Both are positive."""
    step = len(frames) // SAMPLE_FRAMES + 1
    variance = np.ascontiguousarray((frames - frames[0]).T).var(1)
    size = np.square(frames[0], dtype=float)
    variance = np.where(variance > ROUNDING**2 * size, variance, np.where(size > 0, size, 1.0))
    changes = np.square(frames[1::step] - frames[:-1:step], dtype=float)
    noise = np.sort(changes, 0)[len(changes) // 2] if len(changes) else variance
    return variance, np.where(noise > 0, np.minimum(noise, variance), variance)


def nearest(points: np.ndarray, centres: np.ndarray, variance: np.ndarray | float) -> np.ndarray:
    middle = centres.mean(0)
    scaled = (torch.from_numpy((one - middle) / np.sqrt(variance)) for one in (points, centres))
    return clustering.nearest(*scaled).numpy()


def clusters(frames: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
    """[N] by k-means, in units that do not depend on the caller's. The tightest of a few wins."""
    if count == 1:
        return np.zeros(len(frames), np.int64)
    variance, noise = spreads(frames)
    sample = frames[rng.choice(len(frames), min(len(frames), SAMPLE_FRAMES), replace=False)]
    middle = sample.mean(0)
    tries = []
    for scale in [noise, variance] * RESTARTS:
        points = (sample - middle) / np.sqrt(scale)
        centres = _kmeans(points, count, rng)
        within = np.square(points - centres[nearest(points, centres, 1.0)]).mean(0) * scale
        tries.append(
            (np.log(within + 1e-4 * noise).sum(), centres * np.sqrt(scale) + middle, scale)
        )
    _, centres, scale = min(tries, key=lambda one: round(one[0], 6))
    return nearest(frames, centres, scale)


def symbol_clusters(codes: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
    """[N] a symbol's number says nothing, so frames are grouped by the symbols around them."""
    ranks = (-np.bincount(codes)).argsort(kind="stable").argsort()[codes] % COMMON_SYMBOLS
    around = np.stack([np.roll(ranks, 1), ranks, np.roll(ranks, -1)], 1)
    keys, inverse = np.unique(around @ COMMON_SYMBOLS ** np.arange(3), return_inverse=True)
    marks = np.eye(ranks.max() + 1)
    before, own, after = (
        marks[keys // COMMON_SYMBOLS**place % COMMON_SYMBOLS] for place in range(3)
    )
    points = own + NEIGHBOUR_WEIGHT * (before + after)
    sample = points[inverse[rng.integers(len(codes), size=min(len(codes), SAMPLE_FRAMES))]]
    return nearest(points, _kmeans(sample, count, rng), 1.0)[inverse]


def even_segments(data: Sequences, count: int) -> np.ndarray:
    steps = np.arange(len(data.frames)) - np.repeat(data.starts, data.lengths)
    return steps * count // np.repeat(np.maximum(data.lengths, count), data.lengths)


def even_moves(shape: Shape) -> np.ndarray:
    """[S + 1, S] with the start in the last row."""
    allowed = shape.moves()
    return allowed / allowed.sum(1, keepdims=True)


def counted_moves(data: Sequences, states: np.ndarray, shape: Shape) -> np.ndarray:
    """As `even_moves`, but as often as the frames' states [N] take them."""
    sources = np.roll(states, 1)
    sources[data.starts] = shape.states
    is_lacking = ~shape.moves()[sources, states]
    data.refuse(is_lacking, "has states that the topology forbids; use topology='ergodic'")
    counts = np.bincount(sources * shape.states + states, minlength=shape.moves().size)
    return normalized(counts.reshape(-1, shape.states), even_moves(shape))


def _kmeans(points: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
    draws = torch.Generator().manual_seed(int(rng.integers(2**62)))
    return clustering.kmeans(torch.from_numpy(points), count, KMEANS_ITERATIONS, draws).numpy()
