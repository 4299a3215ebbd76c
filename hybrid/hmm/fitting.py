"""From a design and data to trained arrays."""

from typing import Any, NamedTuple

import numpy as np
import torch

from hybrid.errors import HybridError
from hybrid.hmm import em, models, starts
from hybrid.hmm.design import GAUSSIAN, MOVES, Design, checked_arrays, complete, derives_features
from hybrid.hmm.gaussians import Gaussians
from hybrid.hmm.outputs import Borrowed, Outputs, Symbols
from hybrid.hmm.parameters import (
    Parameters,
    normalized,
)
from hybrid.hmm.sequences import Sequences
from hybrid.models.model import Model
from hybrid.settings import Features

FAR_DEVIATIONS = 100


class Fitted(NamedTuple):
    parameters: Parameters
    model: Model | None
    history: list[dict[str, Any]]
    converged: bool


def outputs_for(
    design: Design, data: Sequences, arrays: Parameters, model: Model | None
) -> Outputs:
    if model is not None:
        return Borrowed(data, arrays, models.put(arrays, design.shape, model.to(design.device)))
    if design.arrays == GAUSSIAN:
        return Gaussians(data, arrays, design.shape, design.device)
    count = design.changes.get("discrete.codewords") or max(int(data.frames.max()) + 1, 1)
    size = design.shape.states, int(count)
    if "emissionprob_" in arrays:
        size = arrays["emissionprob_"].shape
    return Symbols(data, arrays, size, design.settings.discrete.floor, design.device)


def fit(
    design: Design,
    data: Sequences,
    given: Parameters,
    known: np.ndarray | None,
    rng: np.random.Generator,
) -> Fitted:
    """`known` [N] is each frame's state, if the caller has them."""
    shape, settings = design.shape, design.settings
    if known is not None:
        if len(known) != len(data.frames) or not np.isin(known, range(shape.states)).all():
            raise HybridError(
                f"states must give each of the {len(data.frames)} frames a "
                f"number from 0 to {shape.states - 1}"
            )
        known = known.astype(np.int64)
    arrays = checked_arrays(design, given, data.frames.shape[1])
    if models.is_network(settings) or derives_features(settings):
        return _fit_in_training_loop(design, data, arrays, known, rng)
    outputs, model = _new_outputs(design, data, arrays, rng)
    if known is not None:
        _count(design, data, outputs, known)
        totals = []
    else:
        needed = design.arrays - ({"weights_"} if shape.mixtures == 1 else set())
        if model or not needed <= arrays.keys():
            outputs.start(_first_states(design, data, outputs, rng), are_known=False)
        _start_moves(arrays, starts.even_moves(shape))
        by_best = settings.training.method == "viterbi"
        totals = em.baum_welch(
            data, outputs, design.learned, design.iterations, design.tol, by_best
        )
    outputs.finish()
    history = [
        {"step": step, "emission": settings.emission, "log_likelihood": total / len(data.frames)}
        for step, total in enumerate(totals, 1)
    ]
    converged = known is not None or em.has_converged(totals, design.tol)
    return Fitted(complete(design, arrays, model)[0], model, history, converged)


def _new_outputs(
    design: Design, data: Sequences, arrays: Parameters, rng: np.random.Generator
) -> tuple[Outputs, Model | None]:
    frames = data.frames
    settings = design.settings
    model = None
    has_symbols = False
    if "emissionprob_" in design.arrays and frames.shape[1] == 1:
        is_whole = frames.dtype.kind == "i" or bool((frames == frames.round().clip(0)).all())
        has_symbols = design.changes.get("discrete.codebook", "symbols" * is_whole) == "symbols"
    if not has_symbols and design.arrays != GAUSSIAN:
        model = models.blank_model(settings, frames.shape[1]).to(design.device)
        model.tables["origin"] = torch.from_numpy(_origin(design, frames))
        return Borrowed(data, arrays, model, int(rng.integers(2**62))), model
    outputs = outputs_for(design, data, arrays, None)
    if isinstance(outputs, Gaussians):
        is_given = "gmm.variance_floor" in design.changes
        outputs.prepare_to_learn(settings.gmm.variance_floor if is_given else None, rng)
    return outputs, model


def _origin(design: Design, frames: np.ndarray) -> np.ndarray:
    """[D] the means that would swamp their features' variance. Public means must stay as given."""
    means = frames.mean(0)
    is_far = np.abs(means) > FAR_DEVIATIONS * frames.std(0)
    return means * is_far * ("means_" not in design.arrays)


def _first_states(
    design: Design, data: Sequences, outputs: Outputs, rng: np.random.Generator
) -> np.ndarray:
    shape = design.shape
    if isinstance(outputs, Gaussians) and "means_" in outputs.parameters:
        means = outputs.parameters["means_"].reshape(-1, outputs.width)
        return starts.nearest(data.frames, means, outputs.variance) // shape.mixtures
    usual = "kmeans" if shape.topology == "ergodic" else "uniform"
    how = design.changes.get("training.start", usual)
    if how == "random":
        return rng.integers(shape.states, size=len(data.frames))
    if how != "kmeans":
        return starts.even_segments(data, shape.states)
    if isinstance(outputs, Symbols):
        return starts.symbol_clusters(outputs.codes, shape.states, rng)
    return starts.clusters(data.frames, shape.states, rng)


def _start_moves(arrays: Parameters, moves: np.ndarray) -> None:
    arrays.setdefault("startprob_", moves[-1])
    arrays.setdefault("transmat_", moves[:-1])


def _count(design: Design, data: Sequences, outputs: Outputs, known: np.ndarray) -> None:
    """The most likely arrays for known states. Only mixtures and predictors need several rounds."""
    for name in MOVES & design.learned:
        outputs.parameters.pop(name, None)
    _start_moves(outputs.parameters, starts.counted_moves(data, known, design.shape))
    outputs.start(known, are_known=True)
    occupancy = torch.as_tensor(data.weights_of(known, design.shape.states), device=design.device)
    is_iterative = design.shape.mixtures > 1 or isinstance(outputs, Borrowed)
    for _ in range(design.iterations if is_iterative else 1):
        outputs.scores()
        outputs.update(occupancy, design.learned)


def _fit_in_training_loop(
    design: Design,
    data: Sequences,
    given: Parameters,
    known: np.ndarray | None,
    rng: np.random.Generator,
) -> Fitted:
    """For networks and derived features. A Gaussian HMM finds the states to start from."""
    given = {name: given[name] for name in MOVES & given.keys()}
    states = known
    if states is None:
        plain = design.settings.model_copy(update={"emission": "gmm", "features": Features()})
        first = fit(design._replace(settings=plain), data, given, None, rng).parameters
        scores = Gaussians(data, first, design.shape, design.device).scores()
        _, states = em.Chain(first).best(data, scores)
    changes = {"seed": int(rng.integers(2**32))}
    if known is not None:
        changes["training.realign_every"] = 0
    origin = _origin(design, data.frames)
    settings = design.settings.updated(changes)
    centred = Sequences(data.frames - origin, data.lengths)
    model = models.train_in_loop(centred, states, settings, design.device)
    model.tables["origin"] = torch.from_numpy(origin)
    learned = models.parameters_of(model, design.shape)
    if known is not None:
        moves = starts.counted_moves(data, known, design.shape)
        learned |= {"startprob_": moves[-1], "transmat_": moves[:-1]}
    for name, start in given.items():
        kept = learned[name] * (start > 0)  # a zero stays zero
        learned[name] = normalized(kept, start) if name in design.learned else start
    return Fitted(learned, model, model.history, True)
