"""From an HMM's arguments to a design, and from a design and data to trained arrays."""

import functools
import json
import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import torch

from hybrid.errors import HybridError
from hybrid.hmm import em, models, starts
from hybrid.hmm.gaussians import Gaussians
from hybrid.hmm.outputs import Borrowed, Outputs, Symbols
from hybrid.hmm.parameters import (
    COVARIANCE_TYPES,
    Parameters,
    Shape,
    checked,
    names_for,
    normalized,
)
from hybrid.hmm.sequences import Sequences
from hybrid.models.model import Model
from hybrid.settings import Features, Settings, flatten, unusual
from hybrid.tensors import choose_device

MOVES = {"startprob_", "transmat_"}
GAUSSIAN = {"means_", "covars_", "weights_"}
# By the argument `emission`: the arrays that it shows, besides the moves.
ARRAYS = {"gmm": GAUSSIAN, "discrete": {"emissionprob_"}, "predictor": set(), "mlp": set()}
_USUAL = {
    "units.kind": "words",
    "units.open_end": True,
    "units.silence_states": 0,
    "units.transition_floor": 0,
    "gmm.growth": "cluster",
    "gmm.frames_per_gaussian": 1,
    "gmm.variance_floor": 1e-4,
    "predictor.offsets": [-1],
    "predictor.variance_floor": 1e-4,
    "discrete.codewords": 32,
    "discrete.floor": 1e-10,
    "network.hidden": [64, 64],
    "network.context": [-2, -1, 0, 1, 2],
    "training.held_out": 0,
}


class Design(NamedTuple):
    settings: Settings
    changes: dict[str, Any]  # the settings that the caller gave
    shape: Shape
    iterations: int
    tol: float
    learned: set[str]
    device: torch.device

    @property
    def arrays(self) -> set[str]:
        return ARRAYS[self.settings.emission]

    def for_arrays(self, arrays: Parameters) -> Settings:
        """The settings of a model that is no more than its arrays."""
        if "emissionprob_" not in arrays:
            return self.settings
        count = arrays["emissionprob_"].shape[1]
        return self.settings.updated({"discrete.codebook": "symbols", "discrete.codewords": count})


class Fitted(NamedTuple):
    parameters: Parameters
    model: Model | None
    history: list[dict[str, Any]]
    converged: bool


def design_of(arguments: Mapping[str, Any]) -> Design:
    kind = str(arguments["covariance_type"]).replace("diagonal", "diag")
    if kind not in COVARIANCE_TYPES:
        raise HybridError(
            f"covariance_type must be one of {', '.join(COVARIANCE_TYPES)}; got {kind!r}"
        )
    covariance, seed = "full" if kind in ("full", "tied") else "diagonal", arguments["random_state"]
    changes = flatten(arguments["settings"] or {})
    chosen = {
        "emission": arguments["emission"],
        "seed": seed if isinstance(seed, int | np.integer) else 0,
        "units.states": arguments["n_components"],
        "units.topology": arguments["topology"],
        "gmm.mixtures": arguments["n_mix"],
        "gmm.covariance": covariance,
        "predictor.covariance": covariance,
        "predictor.covariance_sharing": "all" if kind == "tied" else "state",
        "training.iterations": arguments["n_iter"],
    }
    settings = _settings(
        json.dumps(chosen | changes, default=lambda value: np.array(value).tolist())
    )
    if settings.emission not in ARRAYS or settings.units.topology == "onset":
        raise HybridError(
            f"HMM takes the emissions {', '.join(ARRAYS)}, and the topologies ergodic, linear and "
            "skip; for the others, such as dtw templates, use hybrid.train"
        )
    if kind == "spherical" and "means_" not in ARRAYS[settings.emission]:
        raise HybridError("only Gaussians can be spherical; use covariance_type='diag'")
    if settings.gmm.covariance != covariance:
        kind = settings.gmm.covariance.replace("diagonal", "diag")
    shape = Shape(settings.units.states or 1, settings.gmm.mixtures, kind, settings.units.topology)
    tol = -math.inf if arguments["tol"] is None else arguments["tol"]
    learned, device = names_for(arguments["params"], "params"), choose_device(arguments["device"])
    return Design(settings, changes, shape, settings.training.iterations, tol, learned, device)


def arguments_for(settings: Settings) -> dict[str, Any]:
    """For a file of format 1, which holds only the settings."""
    own = unusual(flatten(settings.model_dump(mode="json")))
    return {
        "n_components": settings.units.states,
        "emission": settings.emission,
        "n_mix": settings.gmm.mixtures,
        "covariance_type": settings.gmm.covariance.replace("diagonal", "diag"),
        "topology": settings.units.topology,
        "n_iter": settings.training.iterations,
        "settings": {
            key: own[key]
            for key in own
            if key.startswith(("predictor.", "discrete.", "network.", "features."))
        },
    }


def _transforms(settings: Settings) -> bool:
    features = settings.features
    return bool(
        features.deltas or features.whiten or features.projected or features.normalize == "mean"
    )


def is_only_arrays(settings: Settings) -> bool:
    """Whether the public arrays say all that there is to know of a model."""
    arrays = ARRAYS[settings.emission]
    has_symbols = "emissionprob_" in arrays and settings.discrete.codebook == "symbols"
    return (has_symbols or arrays == GAUSSIAN) and not _transforms(settings)


def complete(design: Design, arrays: Parameters, model: Model | None) -> tuple[Parameters, int]:
    """The checked arrays of a model that is ready for use, and its frames' width."""
    shape, needed = design.shape, MOVES | design.arrays - {"weights_"}
    if not needed <= arrays.keys() or not (design.arrays or model):
        raise HybridError(
            f"the model has no parameters yet; call fit, or set {', '.join(sorted(needed))}"
        )
    if model and (model.emission.count, model.settings.emission) != (
        shape.states,
        design.settings.emission,
    ):
        raise HybridError(
            "n_components or emission has changed since the model was fitted; call fit"
        )
    width = 1
    if "means_" in needed:
        means, gaussians = arrays["means_"], shape.states * shape.mixtures
        width = max(means.size // gaussians, 1)
        arrays = {"weights_": np.full(shape.of("weights_", 0), 1 / shape.mixtures)} | arrays
    arrays = _checked(design, arrays, width)
    return arrays, model.front_end.raw_size if model else width


def outputs_for(
    design: Design, data: Sequences, arrays: Parameters, model: Model | None
) -> Outputs:
    if model is not None:
        return Borrowed(data, arrays, models.put(arrays, design.shape, model.to(design.device)))
    if design.arrays == GAUSSIAN:
        return Gaussians(data, arrays, design.shape, design.device)
    count = design.changes.get("discrete.codewords") or max(int(data.frames.max()) + 1, 1)
    size = (
        arrays["emissionprob_"].shape
        if "emissionprob_" in arrays
        else (design.shape.states, int(count))
    )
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
    arrays = _checked(design, given, data.frames.shape[1])
    if models.is_network(settings) or _transforms(settings):
        return _fit_in_training_loop(design, data, arrays, known, rng)
    outputs, model = _new_outputs(design, data, arrays, rng)
    if known is not None:
        _count(design, data, outputs, known)
        totals = []
    else:
        if model or not (
            design.arrays <= arrays.keys() | ({"weights_"} if shape.mixtures == 1 else set())
        ):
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


def free_parameters(design: Design, arrays: Parameters, width: int, model: Model | None) -> int:
    """A move that the topology lacks does not count."""
    shape, allowed = design.shape, design.shape.moves()
    counts = {"startprob_": allowed[-1].sum() - 1, "transmat_": allowed[:-1].sum() - shape.states}
    for name in arrays.keys() - MOVES:
        counts[name] = arrays[name].size - shape.states * (name in ("weights_", "emissionprob_"))
    if "covars_" in arrays and shape.covariance in ("full", "tied"):
        counts["covars_"] = counts["covars_"] * (width + 1) // (2 * width)
    if model and not design.arrays:
        counts["emissionprob_"] = model.emission.parameter_count()
    return int(sum(counts.values()))


@functools.lru_cache(maxsize=64)
def _settings(changes: str) -> Settings:
    """Cached, since checking all the settings takes longer than a small model's whole search."""
    return Settings().updated(_USUAL | json.loads(changes))


def _checked(design: Design, arrays: Parameters, features: int) -> Parameters:
    if foreign := arrays.keys() - MOVES - design.arrays:
        raise HybridError(f"a {design.settings.emission} model has no {min(foreign)}; leave it out")
    symbols = np.atleast_1d(arrays["emissionprob_"]).shape[-1] if "emissionprob_" in arrays else 0
    return checked(arrays, design.shape, symbols or features)


def _new_outputs(
    design: Design, data: Sequences, arrays: Parameters, rng: np.random.Generator
) -> tuple[Outputs, Model | None]:
    frames, settings, model = data.frames, design.settings, None
    has_symbols = False
    if "emissionprob_" in design.arrays and frames.shape[1] == 1:
        is_whole = frames.dtype.kind == "i" or bool((frames == frames.round().clip(0)).all())
        has_symbols = design.changes.get("discrete.codebook", "symbols" * is_whole) == "symbols"
    if not has_symbols and design.arrays != GAUSSIAN:
        model = models.blank_model(settings, frames.shape[1]).to(design.device)
        return Borrowed(data, arrays, model, int(rng.integers(2**62))), model
    outputs = outputs_for(design, data, arrays, None)
    if isinstance(outputs, Gaussians):
        is_given = "gmm.variance_floor" in design.changes
        outputs.prepare_to_learn(settings.gmm.variance_floor if is_given else None, rng)
    return outputs, model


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
        gaussian = design._replace(
            settings=design.settings.model_copy(update={"emission": "gmm", "features": Features()})
        )
        first = fit(gaussian, data, given, None, rng).parameters
        _, states = em.Chain(first).best(
            data, Gaussians(data, first, design.shape, design.device).scores()
        )
    changes = {"seed": int(rng.integers(2**32))} | (
        {} if known is None else {"training.realign_every": 0}
    )
    model = models.train_in_loop(data, states, design.settings.updated(changes), design.device)
    learned = models.parameters_of(model, design.shape)
    if known is not None:
        moves = starts.counted_moves(data, known, design.shape)
        learned |= {"startprob_": moves[-1], "transmat_": moves[:-1]}
    for name, start in given.items():
        kept = learned[name] * (start > 0)  # a zero stays zero
        learned[name] = normalized(kept, start) if name in design.learned else start
    return Fitted(learned, model, model.history, True)
