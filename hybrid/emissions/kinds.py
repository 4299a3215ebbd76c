"""From settings to an emission: the built-in kinds, and the code that a user supplies."""

import importlib
import importlib.util
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import torch

from hybrid.emissions.base import Emission
from hybrid.emissions.discrete import Discrete
from hybrid.emissions.dtw import Templates
from hybrid.emissions.gmm import Gmm
from hybrid.emissions.mlp import Mlp
from hybrid.emissions.networks.encoder import Encoder
from hybrid.emissions.own_network import NetworkFactory, OwnNetwork, Waveform
from hybrid.emissions.predictor import Predictor
from hybrid.emissions.tdnn import Tdnn
from hybrid.emissions.unfrozen import Unfrozen
from hybrid.encoders.families import Backbone
from hybrid.encoders.loading import settings_for
from hybrid.errors import HybridError
from hybrid.graph.units import Units
from hybrid.settings import Settings

EMISSIONS: dict[str, type[Emission]] = {
    "mlp": Mlp,
    "tdnn": Tdnn,
    "gmm": Gmm,
    "discrete": Discrete,
    "predictor": Predictor,
    "dtw": Templates,
}
PROBE_FRAMES = 5


class OwnCode(NamedTuple):
    """What a user has supplied. A model file only names it, so it must be supplied again."""

    emission: type[Emission] | None = None
    network: NetworkFactory | None = None


def name_of(kind: str | type[Emission]) -> str:
    """How settings name a kind: "gmm", or for a user's class "module:Class"."""
    if isinstance(kind, str):
        return kind
    if not (isinstance(kind, type) and issubclass(kind, Emission)):
        raise HybridError(
            f"emission must be a name such as 'gmm', or a subclass of hybrid.Emission; got {kind!r}"
        )
    built_in = {known: name for name, known in EMISSIONS.items()}
    return built_in.get(kind, f"{kind.__module__}:{kind.__qualname__}")


def for_training(
    changes: Mapping[str, Any], network: NetworkFactory | None
) -> tuple[dict[str, Any], OwnCode]:
    """The changes to the settings as plain values, and the code that they give or name."""
    kind = changes.get("emission", "mlp")
    plain = {**changes, "emission": name_of(kind)}
    settings = Settings().updated(plain)
    if isinstance(kind, str) and ":" in kind:
        kind = _imported(kind, "emission")
        name_of(kind)
    if network is not None and settings.emission != "mlp":
        raise HybridError(
            f"network= takes the place of the MLP, and the emission is {settings.emission}; leave "
            "out one of them"
        )
    if settings.emission == "mlp" and network is None and settings.network.module:
        network = _imported(settings.network.module, "network.module")
    if network is not None and (frozen := _frozen_encoder(settings, network)):
        return plain | frozen, OwnCode()
    if network is not None:
        plain["network.kind"] = "custom"
    elif settings.emission == "mlp" and settings.network.kind == "custom":
        raise HybridError(
            "network.kind=custom needs a network; set network.module to package.module:Class"
        )
    code = OwnCode(None if isinstance(kind, str) else kind, network)
    emission_class(Settings().updated(plain), code).check_methods()
    return plain, code


def _frozen_encoder(settings: Settings, network: NetworkFactory) -> dict[str, Any]:
    """If the network is a frozen transformers model, the settings that make it a front end."""
    if settings.features.kind != "waveform":
        return {}
    with torch.random.fork_rng([]):
        trial = network(1, 2)
    if type(trial) is not Encoder or not trial.frozen or not isinstance(trial.encoder, Backbone):
        return {}
    own = settings_for(trial.encoder).model_dump(include={"name", "revision", "digest", "embed"})
    as_front_end = {"features.kind": "encoder", "network.kind": "mlp", "network.module": ""}
    return as_front_end | {f"encoder.{key}": value for key, value in own.items()}


def for_loading(settings: Settings, file: str | Path, given: OwnCode, trusted: bool) -> OwnCode:
    """The code that a saved model needs. What its file names is imported only if `trusted`."""
    if ":" in settings.emission:
        named = given.emission or _if_trusted(settings.emission, "emission", file, trusted)
        name_of(named)
        return OwnCode(emission=named)
    if needs_own_code(settings):
        module = settings.network.module
        return OwnCode(network=given.network or _if_trusted(module, "network", file, trusted))
    return OwnCode()


def needs_own_code(settings: Settings) -> bool:
    has_own_network = settings.emission == "mlp" and settings.network.kind == "custom"
    return has_own_network or ":" in settings.emission


def emission_class(settings: Settings, code: OwnCode) -> type[Emission]:
    if ":" in settings.emission and code.emission is not None:
        return code.emission
    if settings.emission not in EMISSIONS:
        raise HybridError(
            f"setting emission = {settings.emission!r}: use {', '.join(EMISSIONS)}, or a class of "
            "your own as file.py:Class"
        )
    takes_waveform = settings.features.kind == "waveform"
    if needs_own_code(settings):
        return Waveform if takes_waveform else OwnNetwork
    if settings.encoder.unfreeze and settings.emission in ("mlp", "tdnn"):
        return Unfrozen
    return EMISSIONS[settings.emission]


def new_emission(settings: Settings, size: int, units: Units, code: OwnCode) -> Emission:
    kind = emission_class(settings, code)
    if issubclass(kind, OwnNetwork) and code.network is not None:
        return kind(settings, size, units, code.network).eval()
    return kind(settings, size, units).eval()


@torch.no_grad()
def check_shapes(emission: Emission) -> None:
    """Try an emission on a few frames, so that a mistake in it shows before any training."""
    name = type(emission).__name__
    lengths = torch.tensor([PROBE_FRAMES] * 2)
    frames = torch.randn(2, PROBE_FRAMES, emission.size)
    rows = emission.rows(PROBE_FRAMES)
    for columns, width in (None, emission.count), (torch.zeros(2, 3, dtype=torch.int64), 3):
        scores = emission(frames, lengths, columns)
        shape = list(getattr(scores, "shape", ()))
        if shape != [2, rows, width]:
            asked = "None" if columns is None else list(columns.shape)
            raise HybridError(
                f"{name}.score gives {shape or type(scores).__name__} for inputs "
                f"{list(frames.shape)} and columns {asked}; it must give [2, {rows}, {width}], a "
                "score for each column that is asked for, or with None for all"
            )


def _if_trusted(path: str, part: str, file: str | Path, trusted: bool) -> Any:
    if not path or "<locals>" in path or path.startswith("__main__:"):
        raise HybridError(
            f"{file} uses its author's own {part}; pass it to Recognizer.load as {part}="
        )
    if not trusted:
        raise HybridError(
            f"{file} uses the {part} {path!r}, and loading would run that code; if you trust it, "
            f"pass --trust-network, or in Python trust_network=True or the class itself as {part}="
        )
    return _imported(path, part)


def _imported(path: str, setting: str) -> Any:
    """Run the code that "package.module:name" or "file.py:name" names."""
    where, _, name = path.rpartition(":")
    try:
        if where.endswith(".py"):
            spec = importlib.util.spec_from_file_location("hybrid_user_code", where)
            assert spec is not None
            assert spec.loader is not None
            module = importlib.util.module_from_spec(spec)
            spec.loader.exec_module(module)
        else:
            module = importlib.import_module(where)
        return getattr(module, name)
    except (ImportError, OSError, AttributeError, ValueError, SyntaxError, TypeError) as error:
        raise HybridError(
            f"cannot load {setting} = {path!r}: {error}; write package.module:Class or "
            "file.py:Class"
        ) from None
