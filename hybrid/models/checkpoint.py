"""The model file: safetensors, with a JSON description in its header and no pickle."""

import dataclasses
import hashlib
import json
from pathlib import Path
from typing import Any, NamedTuple

import safetensors
import safetensors.torch
import torch
from torch import Tensor

from hybrid import limits
from hybrid.emissions.networks import NetworkFactory, import_factory
from hybrid.errors import HybridError
from hybrid.features.frontend import FrontEnd
from hybrid.files import replacing, unreadable
from hybrid.graph.grammar import Edge, Grammar
from hybrid.graph.lexicon import Lexicon
from hybrid.graph.units import Units
from hybrid.models.model import Model, new_emission
from hybrid.settings import Settings, flatten

FORMAT_VERSION = 1
_PACKAGE = Path(__file__).parents[1]
# In a wheel the shipped models are inside the package; in a checkout, beside it.
SHIPPED = next(
    (path for path in (_PACKAGE / "checkpoints",) if path.is_dir()), _PACKAGE.parent / "checkpoints"
)


class Contents(NamedTuple):
    description: dict[str, Any]
    tensors: dict[str, Tensor]

    def section(self, name: str) -> dict[str, Tensor]:
        return {
            key.removeprefix(f"{name}."): value
            for key, value in self.tensors.items()
            if key.startswith(f"{name}.")
        }


def contents_of(model: Model) -> Contents:
    """A copy on the CPU, which later training does not change."""
    description = {
        "format": FORMAT_VERSION,
        "settings": model.settings.model_dump(mode="json"),
        "raw_size": model.front_end.raw_size,
        "units": dataclasses.asdict(model.units),
        "lexicon": dataclasses.asdict(model.lexicon),
        "vocabulary": model.vocabulary,
        "grammar": model.grammar,
        "history": list(model.history),
    }
    sections = {
        "front_end": model.front_end.state_dict(),
        "emission": model.emission.state_dict(),
        "tables": model.tables,
        "units": {"log_transitions": torch.from_numpy(model.log_transitions)},
    }
    tensors = {
        f"{name}.{key}": copied(value)
        for name, section in sections.items()
        for key, value in section.items()
    }
    return Contents(description, tensors)


def copied(tensor: Tensor) -> Tensor:
    return tensor.detach().to("cpu", copy=True, memory_format=torch.contiguous_format)


def write(contents: Contents, path: Path) -> None:
    text = json.dumps(contents.description, sort_keys=True)
    # One header entry, since safetensors writes several in any order, and files should repeat.
    header = {"hybrid": f"{digest(text, contents.tensors)} {text}"}
    if len(json.dumps(header)) > limits.CHECKPOINT_HEADER_BYTES:
        raise HybridError(
            f"cannot write {path}: its lexicon and grammar are too large; pass them when "
            "recognising instead"
        )
    with replacing(path) as partial:
        partial.write_bytes(safetensors.torch.save(contents.tensors, header))


def read(name: str | Path) -> Contents:
    """A file, or a shipped model by its name."""
    path = locate(name)
    try:
        with path.open("rb") as file:
            header_size = int.from_bytes(file.read(8), "little")
        if header_size > limits.CHECKPOINT_HEADER_BYTES:
            raise ValueError(
                f"its header claims more than {limits.CHECKPOINT_HEADER_BYTES >> 20} MB"
            )
        with safetensors.safe_open(path, "pt") as opened:
            checksum, _, text = (opened.metadata() or {})["hybrid"].partition(" ")
            description = json.loads(text)
            if description["format"] > FORMAT_VERSION:
                raise HybridError(
                    f"{path} has format {description['format']}, and this release reads up to "
                    f"{FORMAT_VERSION}; upgrade hybrid-hmm"
                )
            tensors = {key: opened.get_tensor(key).clone() for key in opened.keys()}  # noqa: SIM118
        if checksum != digest(text, tensors):
            raise ValueError("its checksum is wrong")
    except HybridError:
        raise
    except OSError as error:
        raise unreadable(path, error) from None
    except (safetensors.SafetensorError, ValueError, KeyError, TypeError, RecursionError) as error:
        raise _damaged(path, error) from None
    return Contents(description, tensors)


def load(
    name: str | Path, network: NetworkFactory | None = None, trust_network: bool = False
) -> Model:
    return model_from(read(name), name, network, trust_network)


@torch.inference_mode(False)
def model_from(
    contents: Contents,
    name: str | Path,
    network: NetworkFactory | None,
    trust_network: bool = False,
) -> Model:
    saved = contents.description
    try:
        settings = Settings.model_validate(saved["settings"])
        if settings.emission != "mlp" or settings.network.kind != "custom":
            network = None
        elif network is None:
            network = _named_network(settings.network.module, name, trust_network)
        front_end, units = FrontEnd(settings.features, saved["raw_size"]), Units(**saved["units"])
        with torch.random.fork_rng(devices=[]):
            emission = new_emission(settings, front_end.size, units, network)
        front_end.load_state_dict(contents.section("front_end"))
        emission.load_state_dict(contents.section("emission"))
        lexicon, grammar = Lexicon(**saved["lexicon"]), saved["grammar"]
        lexicon.entries = {
            word: list(map(tuple, spoken)) for word, spoken in lexicon.entries.items()
        }
        if not isinstance(grammar, str):
            grammar = Grammar([Edge(*edge) for edge in grammar[0]], grammar[1])
        transitions = contents.tensors["units.log_transitions"].numpy()
        parts = units, lexicon, saved["vocabulary"], grammar, transitions, emission
        return Model(settings, front_end, *parts, contents.section("tables"), saved["history"])
    except HybridError:
        raise
    except (ValueError, KeyError, TypeError, IndexError, RuntimeError) as error:
        if network is not None:
            raise HybridError(
                f"{name} was trained with another network; pass that one. {error}"
            ) from None
        raise _damaged(name, error) from None


def describe(name: str | Path) -> dict[str, Any]:
    """Facts about a model, without building its network."""
    contents = read(name)
    saved = contents.description
    settings = Settings.model_validate(saved["settings"])
    if settings.emission == "mlp":
        parameters = sum(
            weights.numel() for weights in contents.section("emission.network").values()
        )
    else:
        parameters = model_from(contents, name, None).emission.parameter_count()
    return {
        "format": saved["format"],
        "emission": settings.emission,
        "parameters": parameters,
        "features": settings.features.kind,
        "sample_rate": settings.features.sample_rate,
        "grammar": saved["grammar"] if isinstance(saved["grammar"], str) else "from a file",
        "vocabulary": [
            saved["lexicon"]["spellings"].get(word, word) for word in saved["vocabulary"]
        ],
        "units": saved["units"]["names"],
        "states": len(Units(**saved["units"]).state_of_column),
        "settings": flatten(settings.model_dump(mode="json")),
        "history": saved["history"],
    }


def locate(name: str | Path) -> Path:
    shipped = {path.stem: path for path in sorted(SHIPPED.glob("*.safetensors"))}
    path = Path(name)
    if not path.is_file() and str(name) in shipped:
        return shipped[str(name)]
    if not path.is_file():
        raise HybridError(
            f"there is no model file {name}; train one, or name a shipped model: "
            f"{', '.join(shipped)}"
        )
    return path


def _named_network(module: str, name: str | Path, trusted: bool) -> NetworkFactory:
    if not module:
        raise HybridError(
            f"{name} uses its author's own network; pass it to Recognizer.load as network="
        )
    if not trusted:
        raise HybridError(
            f"{name} uses the network {module!r}, and loading would run that code; if you trust "
            "it, pass --trust-network, or trust_network=True in Python"
        )
    return import_factory(module)


def digest(text: str, tensors: dict[str, Tensor]) -> str:
    running = hashlib.sha256(text.encode())
    for key in sorted(tensors):
        running.update(key.encode())
        if tensors[key].numel():
            running.update(tensors[key].flatten().view(torch.uint8).numpy().data)
    return running.hexdigest()


def _damaged(name: str | Path, error: Exception) -> HybridError:
    return HybridError(
        f"{name} is damaged or is not a hybrid model ({error}); copy it again, or train again"
    )
