"""The `HMM` class: its arguments and arrays are plain attributes, as scikit-learn expects."""

import copy
import functools
import inspect
import json
import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any, Self

import numpy as np
import torch

from hybrid.errors import HybridError
from hybrid.hmm import em, fitting, models, parameters
from hybrid.hmm.design import (
    Design,
    arguments_for,
    complete,
    design_of,
    free_parameters,
    is_only_arrays,
)
from hybrid.hmm.outputs import origin_of
from hybrid.hmm.parameters import LETTERS, Parameters
from hybrid.hmm.sequences import Sequences
from hybrid.models import checkpoint
from hybrid.models.model import Model
from hybrid.progress import log
from hybrid.settings import flatten

Seed = int | np.random.Generator | np.random.RandomState | None
_UNSAVED = ("device", "random_state", "settings")


class HMM:
    """A hidden Markov model whose paths may end in any state.

    `X` is one array or tensor [T, D], perhaps several end to end with their `lengths`, or a list
    of them. Results for a list come as a list; scores are summed. An array that is set before
    `fit` is its starting value.

    Args:
        n_components: the number of states.
        emission: "gmm", "discrete", "predictor" or "mlp". A discrete model takes whole numbers as
            its symbols, and quantises anything else.
        n_mix: Gaussians for each state.
        covariance_type: "diag", "full", "tied" or "spherical".
        topology: "ergodic", "linear" (left to right) or "skip".
        tol: EM stops once an iteration gains less log likelihood than this.
        params: the arrays that EM learns, by first letter; "e" also means any other emission.
        init_params: those that `fit` starts from the data even if they are set. With None, it
            keeps only those that were set or changed since the last `fit`.
        settings: any other settings, such as {"predictor.offsets": [-1]}.
    """

    startprob_: np.ndarray
    transmat_: np.ndarray
    means_: np.ndarray
    covars_: np.ndarray
    weights_: np.ndarray
    emissionprob_: np.ndarray
    converged_: bool
    n_iter_: int

    def __init__(
        self,
        n_components: int = 1,
        emission: str = "gmm",
        *,
        n_mix: int = 1,
        covariance_type: str = "diag",
        topology: str = "ergodic",
        n_iter: int = 20,
        tol: float = 1e-2,
        params: str = "stmcwe",
        init_params: str | None = None,
        random_state: Seed = 0,
        settings: Mapping[str, Any] | None = None,
        device: str | torch.device = "auto",
    ) -> None:
        self.n_components = n_components
        self.emission = emission
        self.n_mix = n_mix
        self.covariance_type = covariance_type
        self.topology = topology
        self.n_iter = n_iter
        self.tol = tol
        self.params = params
        self.init_params = init_params
        self.random_state = random_state
        self.settings = settings
        self.device = device
        self._learned: Parameters = {}  # as the last `fit` left them
        self._history: list[dict[str, Any]] = []
        self._model: Model | None = None  # for the emissions that are more than their arrays
        self._design()

    def __setattr__(self, name: str, value: Any) -> None:
        if name in LETTERS.values():
            value = value.numpy(force=True) if isinstance(value, torch.Tensor) else value
            value = np.array(value, float)
            self._learned = {key: old for key, old in self._learned.items() if key != name}
        super().__setattr__(name, value)

    def __repr__(self) -> str:
        usual = _arguments()
        shown = (
            f"{name}={value!r}" for name, value in self.get_params().items() if value != usual[name]
        )
        return f"HMM({', '.join(shown)})"

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        return {name: getattr(self, name) for name in _arguments()}

    def set_params(self, **changes: Any) -> Self:
        if unknown := changes.keys() - _arguments().keys():
            raise HybridError(f"HMM has no argument {min(unknown)}; use {', '.join(_arguments())}")
        for name, value in changes.items():
            setattr(self, name, value)
        return self

    @property
    def history(self) -> list[dict[str, Any]]:
        """What each iteration logged, such as the log likelihood of a frame."""
        return list(self._history)

    def fit(self, X: Any, lengths: Any = None, *, states: Any = None) -> Self:
        """Train by EM; or, given each frame's state in X's own layout, by counting."""
        design = self._design()
        data = Sequences(X, lengths)
        known = None if states is None else data.flattened(states)
        with torch.inference_mode(False), torch.no_grad():
            fitted = fitting.fit(
                design, data, self._starting_values(), known, _generator(self.random_state)
            )
        self._take(fitted.parameters, fitted.model, fitted.history)
        self.converged_ = fitted.converged
        self.n_iter_ = len(fitted.history)
        if not fitted.converged and design.tol > -math.inf and design.iterations:
            log.warning(
                f"EM has not converged after {self.n_iter_} iteration(s); raise n_iter, or tol"
            )
        return self

    def score(self, X: Any, lengths: Any = None) -> float:
        """The log likelihood; for "mlp" it is scaled, and only compares paths."""
        data = Sequences(X, lengths)
        chain, scores = self._scored(data)
        return chain.total(data, scores)

    def score_samples(self, X: Any, lengths: Any = None) -> tuple[float, Any]:
        """The results of `score` and `predict_proba`."""
        data = Sequences(X, lengths)
        chain, scores = self._scored(data)
        expected = chain.expect(data, scores)
        return expected.total, data.shaped_as_given(data.unpadded(expected.occupancy))

    def decode(self, X: Any, lengths: Any = None) -> tuple[float, Any]:
        """The best path's log probability, and its states."""
        data = Sequences(X, lengths)
        chain, scores = self._scored(data)
        total, states = chain.best(data, scores)
        return total, data.shaped_as_given(states)

    def predict(self, X: Any, lengths: Any = None) -> Any:
        return self.decode(X, lengths)[1]

    def predict_proba(self, X: Any, lengths: Any = None) -> Any:
        """[T, n_components] the probability of each state at each frame."""
        return self.score_samples(X, lengths)[1]

    def aic(self, X: Any, lengths: Any = None) -> float:
        """Akaike's information criterion; lower is better."""
        return 2 * self._free_parameters() - 2 * self.score(X, lengths)

    def bic(self, X: Any, lengths: Any = None) -> float:
        """The Bayesian information criterion; lower is better."""
        frames = len(Sequences(X, lengths).frames)
        return self._free_parameters() * math.log(frames) - 2 * self.score(X, lengths)

    def sample(
        self, n_samples: int = 1, random_state: Seed = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """Frames [n_samples, D] drawn from the model, and the states that made them."""
        if n_samples < 1:
            raise HybridError(f"n_samples must be at least 1; got {n_samples}")
        model = self._as_model()
        rng = _generator(random_state)
        draw_frames = getattr(model.emission, "sample", None)
        if draw_frames is None:
            raise HybridError(
                "a network models states given frames, so it cannot make frames; use another "
                "emission"
            )
        bounds = np.vstack([self.transmat_, self.startprob_]).cumsum(1)
        states = [-1]
        for draw in rng.random(n_samples):
            row = bounds[states[-1]]
            states.append(int(row.searchsorted(draw * row[-1], "right")))
        generator = torch.Generator().manual_seed(int(rng.integers(2**62)))
        frames = draw_frames(torch.tensor(states[1:]), generator).numpy()
        has_symbols = self._model is None and hasattr(self, "emissionprob_")
        frames = frames.astype(np.int64) if has_symbols else frames + origin_of(model)
        return frames, np.array(states[1:])

    def save(self, path: str | Path) -> None:
        arguments = {key: value for key, value in self.get_params().items() if key not in _UNSAVED}
        arguments["settings"] = flatten(self.settings) if self.settings else None
        notes = {"HMM": json.dumps(arguments, default=lambda value: value.tolist())}
        checkpoint.save(self._as_model().changed(history=self._history, notes=notes), Path(path))

    @classmethod
    def load(cls, path: str | Path, device: str | torch.device = "auto") -> Self:
        model = checkpoint.load(path)
        if model.units.names != [models.UNIT]:
            raise HybridError(f"{path} is a speech model; open it with Recognizer.load")
        saved = model.notes.get("HMM")
        arguments = json.loads(saved) if saved else arguments_for(model.settings)
        hmm = cls(**arguments, random_state=model.settings.seed, device=device)
        arrays = models.parameters_of(model, hmm._design().shape)
        hmm._take(arrays, None if is_only_arrays(model.settings) else model, model.history)
        return hmm

    def _design(self) -> Design:
        return design_of(self.get_params())

    def _arrays(self) -> Parameters:
        return {name: getattr(self, name) for name in LETTERS.values() if hasattr(self, name)}

    def _starting_values(self) -> Parameters:
        arrays = self._arrays()
        if self.init_params is None:
            stale = {
                name
                for name, old in self._learned.items()
                if np.array_equal(arrays.get(name, ()), old)
            }
        else:
            stale = parameters.names_for(self.init_params, "init_params")
        return {name: value for name, value in arrays.items() if name not in stale}

    def _take(self, arrays: Parameters, model: Model | None, history: list[dict[str, Any]]) -> None:
        for name in self._arrays():
            delattr(self, name)
        for name, value in arrays.items():
            setattr(self, name, value)
        self._learned = arrays
        self._model = model
        self._history = history

    @torch.no_grad()
    def _scored(self, data: Sequences) -> tuple[em.Chain, torch.Tensor]:
        design = self._design()
        arrays, width = complete(design, self._arrays(), self._model)
        if data.frames.shape[1] != width:
            raise HybridError(
                f"X has {data.frames.shape[1]} features a frame; the model has {width}"
            )
        return em.Chain(arrays), fitting.outputs_for(design, data, arrays, self._model).scores()

    @torch.inference_mode(False)
    def _as_model(self) -> Model:
        """A copy on the CPU."""
        design = self._design()
        arrays, width = complete(design, self._arrays(), self._model)
        model = copy.deepcopy(self._model) or models.blank_model(design.for_arrays(arrays), width)
        return models.put(arrays, design.shape, model.to(torch.device("cpu")))

    def _free_parameters(self) -> int:
        design = self._design()
        arrays, width = complete(design, self._arrays(), self._model)
        return free_parameters(design, arrays, width, self._model)


@functools.cache
def _arguments() -> dict[str, Any]:
    return {name: one.default for name, one in inspect.signature(HMM).parameters.items()}


def _generator(seed: Seed) -> np.random.Generator:
    if isinstance(seed, np.random.RandomState):
        return np.random.default_rng(seed.randint(2**31, size=4))
    return np.random.default_rng(seed)
