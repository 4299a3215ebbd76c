"""The arrays that a user may set: their shapes, and what makes them valid."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from hybrid.errors import HybridError

Parameters = dict[str, np.ndarray]
LETTERS = {
    "s": "startprob_",
    "t": "transmat_",
    "m": "means_",
    "c": "covars_",
    "w": "weights_",
    "e": "emissionprob_",
}
COVARIANCE_TYPES = ("diag", "full", "tied", "spherical")


class Shape(NamedTuple):
    states: int
    mixtures: int
    covariance: str
    topology: str

    def moves(self) -> np.ndarray:
        """[S + 1, S] which moves the topology has; the last row is the start."""
        jumps = np.arange(self.states) - np.arange(self.states)[:, None]
        if self.topology == "ergodic":
            return np.ones((self.states + 1, self.states), bool)
        longest = 2 if self.topology == "skip" else 1
        return np.vstack([(jumps >= 0) & (jumps <= longest), np.arange(self.states) == 0])

    def of(self, name: str, width: int) -> tuple[int, ...]:
        """An array's shape, for `width` features or symbols."""
        states = (self.states,)
        gaussians = states + (self.mixtures,) * (self.mixtures > 1)
        covariances = {
            "diag": (*gaussians, width),
            "full": (*gaussians, width, width),
            "tied": (*gaussians[:-1], width, width),
            "spherical": gaussians,
        }
        return {
            "startprob_": states,
            "transmat_": states * 2,
            "means_": (*gaussians, width),
            "covars_": covariances[self.covariance],
            "weights_": (*states, self.mixtures),
            "emissionprob_": (*states, width),
        }[name]


def names_for(letters: str, setting: str) -> set[str]:
    if not set(letters) <= set(LETTERS):
        raise HybridError(f"{setting} must be letters of {''.join(LETTERS)!r}; got {letters!r}")
    return {LETTERS[letter] for letter in letters}


def checked(given: Mapping[str, Any], shape: Shape, width: int) -> Parameters:
    """Copies in float64. Only dimensions of size 1 may be added or left out."""
    return {
        name: _checked(name, np.array(value, float), shape, width) for name, value in given.items()
    }


def _checked(name: str, value: np.ndarray, shape: Shape, width: int) -> np.ndarray:
    wanted = shape.of(name, width)
    if name == "covars_" and shape.covariance == "diag" and value.shape == (*wanted, width):
        diagonal = value.diagonal(0, -2, -1)  # as hmmlearn reads them out
        value = diagonal.copy() if np.count_nonzero(value) == np.count_nonzero(diagonal) else value
    if value.squeeze().shape != tuple(size for size in wanted if size != 1):
        raise HybridError(f"{name} must have the shape {list(wanted)}; got {list(value.shape)}")
    value = value.reshape(wanted)
    if not np.isfinite(value).all():
        raise HybridError(f"{name} holds NaN or inf; give it finite numbers")
    if name == "covars_":
        _check_covariances(value, shape.covariance in ("full", "tied"))
    elif name != "means_" and (value.min() < 0 or np.abs(value.sum(-1) - 1).max() > 1e-5):
        raise HybridError(f"{name} must hold probabilities that sum to 1 in each row")
    if name in ("startprob_", "transmat_") and shape.topology != "ergodic":
        allowed = shape.moves()[-1] if name == "startprob_" else shape.moves()[:-1]
        if value[~allowed].any():
            raise HybridError(f"{name} has moves that the topology lacks; use topology='ergodic'")
    return value


def _check_covariances(value: np.ndarray, are_matrices: bool) -> None:
    is_valid = (value.diagonal(0, -2, -1) if are_matrices else value).min() > 0
    if are_matrices and is_valid:
        spread = np.sqrt(value.diagonal(0, -2, -1))
        scaled = value / spread[..., None] / spread[..., None, :]
        is_symmetric = np.abs(scaled - scaled.swapaxes(-1, -2)).max() < 1e-6
        is_valid = is_symmetric and np.linalg.eigvalsh(scaled).min() > 0
    if not is_valid:
        raise HybridError("covars_ must be positive definite" + ", and symmetric" * are_matrices)


def normalized(counts: np.ndarray, old: np.ndarray) -> np.ndarray:
    """Each row's shares; a row with no counts keeps its old ones."""
    totals = counts.sum(-1, keepdims=True)
    return np.divide(counts, totals, out=old.copy(), where=totals > 0)


def logs(probabilities: np.ndarray) -> np.ndarray:
    return np.log(probabilities, out=np.full(probabilities.shape, -np.inf), where=probabilities > 0)
