"""What an HMM's arguments come to, and which arrays such a model has."""

import functools
import json
import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import torch

from hybrid.errors import HybridError
from hybrid.hmm.parameters import (
    COVARIANCE_TYPES,
    Parameters,
    Shape,
    checked,
    names_for,
)
from hybrid.models.model import Model
from hybrid.settings import Settings, flatten, unusual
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


def design_of(arguments: Mapping[str, Any]) -> Design:
    kind = str(arguments["covariance_type"]).replace("diagonal", "diag")
    if kind not in COVARIANCE_TYPES:
        raise HybridError(
            f"covariance_type must be one of {', '.join(COVARIANCE_TYPES)}; got {kind!r}"
        )
    covariance = "full" if kind in ("full", "tied") else "diagonal"
    seed = arguments["random_state"]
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
    learned = names_for(arguments["params"], "params")
    device = choose_device(arguments["device"])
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


def derives_features(settings: Settings) -> bool:
    features = settings.features
    return bool(
        features.deltas or features.whiten or features.projected or features.normalize == "mean"
    )


def is_only_arrays(settings: Settings) -> bool:
    """Whether the public arrays say all that there is to know of a model."""
    arrays = ARRAYS[settings.emission]
    has_symbols = "emissionprob_" in arrays and settings.discrete.codebook == "symbols"
    return (has_symbols or arrays == GAUSSIAN) and not derives_features(settings)


def complete(design: Design, arrays: Parameters, model: Model | None) -> tuple[Parameters, int]:
    """The checked arrays of a model that is ready for use, and its frames' width."""
    shape = design.shape
    needed = MOVES | design.arrays - {"weights_"}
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
        means = arrays["means_"]
        gaussians = shape.states * shape.mixtures
        width = max(means.size // gaussians, 1)
        arrays = {"weights_": np.full(shape.of("weights_", 0), 1 / shape.mixtures)} | arrays
    arrays = checked_arrays(design, arrays, width)
    return arrays, model.front_end.raw_size if model else width


def free_parameters(design: Design, arrays: Parameters, width: int, model: Model | None) -> int:
    """A move that the topology lacks does not count."""
    shape = design.shape
    allowed = design.shape.moves()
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


def checked_arrays(design: Design, arrays: Parameters, features: int) -> Parameters:
    if foreign := arrays.keys() - MOVES - design.arrays:
        raise HybridError(f"a {design.settings.emission} model has no {min(foreign)}; leave it out")
    symbols = np.atleast_1d(arrays["emissionprob_"]).shape[-1] if "emissionprob_" in arrays else 0
    return checked(arrays, design.shape, symbols or features)
