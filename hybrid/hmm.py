"""An HMM for any sequences, with hmmlearn's names, on the same training loop and search."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from hybrid.data.signals import as_utterance
from hybrid.emissions import Discrete, Gmm, Predictor
from hybrid.errors import HybridError
from hybrid.features.frontend import FrontEnd, resolve_features
from hybrid.graph.graph import Graph
from hybrid.graph.units import OUTSIDE, Units
from hybrid.language.lexicon import Lexicon
from hybrid.models import checkpoint
from hybrid.models.model import Model, new_emission
from hybrid.search import forward, forward_backward, viterbi
from hybrid.settings import Settings, flatten
from hybrid.tensors import choose_device, stack
from hybrid.training.fresh import new_run
from hybrid.training.loop import Files, execute
from hybrid.training.run import Run
from hybrid.training.stages import steps

_UNIT = "hmm"
_BUFFERS = {
    "means_": "means",
    "covars_": "covariances",
    "weights_": "weights",
    "emissionprob_": "probabilities",
}


class _Parameter:
    """A learned array. Setting one before `fit` sets its starting value."""

    def __set_name__(self, owner: type, name: str) -> None:
        self.name = name

    def __get__(self, hmm: "HMM", owner: type) -> np.ndarray:
        if hmm is None:
            return self
        return hmm._given[self.name] if self.name in hmm._given else _read(hmm._ready(), self.name)

    def __set__(self, hmm: "HMM", value: Any) -> None:
        hmm._given[self.name] = np.array(value, float)


class HMM:
    """A hidden Markov model whose paths may end in any state.

    `X` is one array or tensor [T, D], perhaps several end to end with their `lengths`, or a list
    of them. Results for a list come as a list; scores are summed.

    Args:
        n_components: the number of states.
        emission: "gmm", "discrete", "predictor" or "mlp". A discrete model takes integers as its
            symbols, and quantises anything else.
        n_mix: Gaussians for each state.
        covariance_type: "diag" or "full".
        topology: "ergodic", "linear" (left to right) or "skip".
        settings: any other settings, such as {"predictor.offsets": [-1]}.
    """

    startprob_, transmat_ = _Parameter(), _Parameter()
    means_, covars_, weights_, emissionprob_ = (
        _Parameter(),
        _Parameter(),
        _Parameter(),
        _Parameter(),
    )

    def __init__(
        self,
        n_components: int = 1,
        emission: str = "gmm",
        *,
        n_mix: int = 1,
        covariance_type: str = "diag",
        topology: str = "ergodic",
        n_iter: int = 20,
        random_state: int | None = 0,
        settings: Mapping[str, Any] | None = None,
        device: str | torch.device = "auto",
    ) -> None:
        if emission == "dtw":
            raise HybridError(
                "dtw templates are not a probability model; use hybrid.train for them"
            )
        covariance = "diagonal" if covariance_type == "diag" else covariance_type
        chosen = {
            "emission": emission,
            "seed": random_state or 0,
            "units": {
                "kind": "words",
                "states": n_components,
                "topology": topology,
                "open_end": True,
                "silence_states": 0,
                "transition_floor": 0,
            },
            "gmm": {
                "mixtures": n_mix,
                "covariance": covariance,
                "growth": "cluster",
                "frames_per_gaussian": 1,
                "variance_floor": 1e-4,
            },
            "predictor": {"offsets": [-1], "covariance": covariance, "variance_floor": 1e-4},
            "discrete": {"codewords": 32, "floor": 1e-10},
            "network": {"hidden": [64, 64], "context": [-2, -1, 0, 1, 2]},
            "training": {
                "iterations": n_iter,
                "start": "kmeans" if topology == "ergodic" else "uniform",
                "held_out": 0,
            },
        }
        self._changes = flatten(settings or {})
        self._settings = Settings().updated(flatten(chosen) | self._changes)
        self._device, self._given = choose_device(device), dict[str, np.ndarray]()
        self._model: Model | None = None

    @property
    def n_components(self) -> int:
        return self._settings.units.states or 0

    @property
    def history(self) -> list[dict[str, Any]]:
        """What each iteration logged, such as the log likelihood of a frame."""
        return list(self._ready().history)

    def fit(self, X: Any, lengths: Sequence[int] | None = None) -> Self:
        """Train from the parameters that were set, and from the data for the others."""
        sequences, settings = _sequences(X, lengths), self._settings
        if settings.emission == "discrete" and all(
            not part.is_floating_point() and part.shape[1] == 1 for part in sequences
        ):
            count = (
                self._given["emissionprob_"].shape[-1]
                if "emissionprob_" in self._given
                else max(int(part.max()) for part in sequences) + 1
            )
            settings = settings.updated(
                {"discrete.codebook": "symbols", "discrete.codewords": count} | self._changes
            )
            _check_symbols(sequences, settings)
        rows = [
            as_utterance(part.double(), 0, _UNIT, f"sequence {number}")
            for number, part in enumerate(sequences)
        ]
        run, todo = new_run(rows, settings, self._device)

        def start(run: Run) -> None:
            steps.start(run)
            self._apply_given(run.model)

        self._model = execute(run, [start, *todo[1:]], Files())
        return self

    def score(self, X: Any, lengths: Sequence[int] | None = None) -> float:
        """The log likelihood; for "mlp" it is scaled, and only compares paths."""
        return float(forward(*self._problem(X, lengths)).sum())

    def decode(self, X: Any, lengths: Sequence[int] | None = None) -> tuple[float, Any]:
        """The best path's log probability, and its states."""
        problem = self._problem(X, lengths)
        best = viterbi(*problem)
        return float(best.score.sum()), _shaped_like(X, best.states, problem[2])

    def predict(self, X: Any, lengths: Sequence[int] | None = None) -> Any:
        return self.decode(X, lengths)[1]

    def predict_proba(self, X: Any, lengths: Sequence[int] | None = None) -> Any:
        """[T, n_components] the probability of each state at each frame."""
        problem = self._problem(X, lengths)
        return _shaped_like(X, forward_backward(*problem).occupancy, problem[2])

    def sample(
        self, n_samples: int = 1, random_state: int | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """Frames [n_samples, D] drawn from the model, and the states that made them."""
        model, rng = self._ready(), np.random.default_rng(random_state)
        emission = model.emission
        if not isinstance(emission, Gmm | Discrete | Predictor):
            raise HybridError(
                "a network models states given frames, so it cannot make frames; use another "
                "emission"
            )
        bounds = np.vstack([self.transmat_, self.startprob_]).cumsum(1)
        states = [-1]
        for draw in rng.random(n_samples):
            states.append(
                int(bounds[states[-1]].searchsorted(draw * bounds[states[-1], -1], "right"))
            )
        generator = torch.Generator().manual_seed(int(rng.integers(2**62)))
        frames = emission.cpu().sample(torch.tensor(states[1:]), generator).numpy()
        emission.to(self._device)
        symbols = isinstance(emission, Discrete) and emission.settings.codebook == "symbols"
        return frames.astype(np.int64) if symbols else frames, np.array(states[1:])

    def save(self, path: str | Path) -> None:
        checkpoint.write(checkpoint.contents_of(self._ready()), Path(path))

    @classmethod
    def load(cls, path: str | Path, device: str | torch.device = "auto") -> Self:
        model = checkpoint.load(path)
        if model.units.names != [_UNIT]:
            raise HybridError(f"{path} is a speech model; open it with Recognizer.load")
        hmm = cls(device=device)
        hmm._settings, hmm._model = model.settings, model.to(hmm._device)
        return hmm

    def _ready(self) -> Model:
        if self._model is None:
            self._model = self._from_given()
        self._apply_given(self._model)
        return self._model

    def _from_given(self) -> Model:
        settings, given = self._settings, self._given
        needed = {
            "startprob_",
            "transmat_",
            *({"emissionprob_"} if settings.emission == "discrete" else {"means_", "covars_"}),
        }
        if settings.emission not in ("gmm", "discrete") or not needed <= set(given):
            raise HybridError(
                f"the model has no parameters yet; call fit, or set {', '.join(sorted(needed))}"
            )
        size = 1
        if settings.emission == "discrete":
            settings = settings.updated(
                {
                    "discrete.codebook": "symbols",
                    "discrete.codewords": given["emissionprob_"].shape[-1],
                }
            )
        else:
            size = given["means_"].size // (self.n_components * settings.gmm.mixtures)
            given.setdefault(
                "weights_",
                np.full((self.n_components, settings.gmm.mixtures), 1 / settings.gmm.mixtures),
            )
        settings = settings.model_copy(
            update={"features": resolve_features(settings.features, settings.emission, [])}
        )
        units = Units([_UNIT], [self.n_components], settings.units.topology, True)
        front_end, lexicon = FrontEnd(settings.features, size), Lexicon({_UNIT: [(_UNIT,)]})
        emission = new_emission(settings, front_end.size, units)
        return Model(
            settings, front_end, units, lexicon, [_UNIT], "word", units.even_transitions(), emission
        ).to(self._device)

    def _apply_given(self, model: Model) -> None:
        for name, value in self._given.items():
            _write(model, name, value)
        self._given.clear()

    @torch.no_grad()
    def _problem(self, X: Any, lengths: Sequence[int] | None) -> tuple[Tensor, Graph, Tensor]:
        model, sequences = self._ready(), _sequences(X, lengths)
        if widths := {part.shape[1] for part in sequences} - {model.front_end.raw_size}:
            raise HybridError(
                f"X has {widths.pop()} features a frame; the model has {model.front_end.raw_size}"
            )
        _check_symbols(sequences, model.settings)
        frames, sizes = stack([part.to(self._device, torch.float64) for part in sequences])
        graph = model.transcript_graph((_UNIT,)).weighted(model.log_transitions)
        return model.emission(model.front_end.finish(frames, sizes), sizes), graph, sizes


def _read(model: Model, name: str) -> np.ndarray:
    if name in _BUFFERS:
        values = _buffer(model, name).numpy(force=True).copy()
        return values[:, 0] if name in ("means_", "covars_") and values.shape[1] == 1 else values
    table = np.zeros((model.units.sizes[0] + 1, model.units.sizes[0]))
    table[tuple(model.units.moves_of(0))] = np.exp(model.log_transitions[1:])
    return table[OUTSIDE] if name == "startprob_" else table[:-1]


def _write(model: Model, name: str, value: np.ndarray) -> None:
    current = _read(model, name)
    if value.size != current.size:
        raise HybridError(
            f"{name} must have the shape {list(current.shape)}; got {list(value.shape)}"
        )
    value = value.reshape(current.shape)
    if name not in ("means_", "covars_") and (
        (value < 0).any() or not np.allclose(value.sum(-1), 1)
    ):
        raise HybridError(f"{name} must hold probabilities that sum to 1 in each row")
    if (
        name == "covars_"
        and (
            (np.linalg.eigvalsh(value) if model.settings.gmm.covariance == "full" else value) <= 0
        ).any()
    ):
        raise HybridError("covars_ must be positive definite")
    if name in _BUFFERS:
        _buffer(model, name).copy_(torch.from_numpy(value).view_as(_buffer(model, name)))
        return
    rows = {
        "startprob_": _read(model, "startprob_"),
        "transmat_": _read(model, "transmat_"),
        name: value,
    }
    table = np.vstack([rows["transmat_"], rows["startprob_"]])
    kept = table[tuple(model.units.moves_of(0))]
    if not np.isclose(kept.sum(), table.sum()):
        raise HybridError(f"{name} has moves that the topology lacks; use topology='ergodic'")
    with np.errstate(divide="ignore"):
        model.log_transitions = np.log(np.append(1.0, kept))


def _buffer(model: Model, name: str) -> Tensor:
    if not isinstance(model.emission, Discrete if name == "emissionprob_" else Gmm):
        raise AttributeError(f"a {model.settings.emission} model has no {name}")
    return model.emission.get_buffer(_BUFFERS[name])


def _is_list(X: Any) -> bool:
    """A list of sequences, as against one sequence written as nested lists."""
    return (
        isinstance(X, list | tuple)
        and len(X) > 0
        and (getattr(X[0], "ndim", 0) > 0 or np.ndim(X[0]) == 2)
    )


def _sequences(X: Any, lengths: Sequence[int] | None) -> list[Tensor]:
    parts = [
        part.detach() if isinstance(part, Tensor) else torch.from_numpy(np.array(part, order="C"))
        for part in (X if _is_list(X) else [X])
    ]
    if lengths is not None:
        if len(parts) != 1 or sum(lengths) != len(parts[0]):
            raise HybridError(f"lengths must cut one array, and sum to its {len(parts[0])} frames")
        parts = list(parts[0].split([int(length) for length in lengths]))
    parts = [
        one
        for part in parts
        for one in (part if part.ndim == 3 else [part[:, None] if part.ndim == 1 else part])
    ]
    for number, part in enumerate(parts):
        if part.ndim != 2 or not part.numel() or not part.isfinite().all():
            raise HybridError(
                f"sequence {number} must be [frames, features], not empty and with no NaN; got "
                f"{list(part.shape)}"
            )
    return parts


def _check_symbols(sequences: list[Tensor], settings: Settings) -> None:
    count = settings.discrete.codewords
    if settings.emission == "discrete" and settings.discrete.codebook == "symbols":
        for number, part in enumerate(sequences):
            if part.min() < 0 or part.max() >= count:
                raise HybridError(
                    f"sequence {number} has symbols outside 0 to {count - 1}; set "
                    "discrete.codewords to their number"
                )


def _shaped_like(X: Any, batch: Tensor, lengths: Tensor) -> Any:
    parts = [
        row[:length] for row, length in zip(batch.numpy(force=True), lengths.tolist(), strict=True)
    ]
    if _is_list(X):
        return parts
    return np.stack(parts) if getattr(X, "ndim", 0) == 3 else np.concatenate(parts)
