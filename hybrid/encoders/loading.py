"""From the settings that name an encoder to its layers. No remote code or pickle is ever run."""

import contextlib
import functools
import hashlib
import json
import math
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import torch
from torch import Tensor, nn

from hybrid import hub
from hybrid.encoders import on_cpu
from hybrid.encoders.families import RATE, ROW_SAMPLES, Backbone, Whisper, WithCtcHead, family_of
from hybrid.encoders.whisper_text import TEXT_FILES, WhisperText
from hybrid.errors import HybridError
from hybrid.files import read_text
from hybrid.settings import Encoder
from hybrid.tensors import bfloat16_pays

CPU = torch.device("cpu")
AnyBackbone = TypeVar("AnyBackbone", bound=Backbone)


class Embedded(NamedTuple):
    """An encoder that a model file holds, or that a caller made."""

    config: dict[str, Any]
    tensors: dict[str, Tensor]


# By digest. Whatever is here is used in place of the folder or repository that settings name.
EMBEDDED: dict[str, Embedded] = {}


def resolved(settings: Encoder) -> Encoder:
    """With its revision, digest and layer filled in."""
    found: dict[str, Any] = {}
    if settings.digest not in EMBEDDED:
        folder = _folder(settings)
        found["digest"] = _checked_digest(folder, settings)
        if Path(settings.name).is_dir():
            found["name"] = str(folder)
        else:
            found |= {"name": settings.name.partition("@")[0], "revision": folder.name}
    settings = settings.model_copy(update=found)
    config = _config(settings)
    family = family_of(config.get("model_type"), settings.name)
    depth = getattr(_parsed(config), family.depth_name)
    layer = settings.layer or max(math.floor(family.usual_share * depth + 1e-9), 1)
    if not settings.unfreeze < layer <= depth:
        raise HybridError(
            f"{settings.name} has {depth} layers; encoder.layer = {layer} must be one of them, and "
            f"above encoder.unfreeze = {settings.unfreeze}"
        )
    if math.prod(config.get("conv_stride", [ROW_SAMPLES])) != ROW_SAMPLES:
        raise HybridError(
            f"{settings.name} does not give a row for every 20 ms of {RATE} Hz; use one that does"
        )
    return settings.model_copy(update={"layer": layer})


def fetch(settings: Encoder) -> None:
    """A Whisper's files, with those that its decoder needs, into the hub's cache."""
    _folder(settings, TEXT_FILES)


def width_of(settings: Encoder) -> int:
    return _parsed(_config(settings)).hidden_size


@functools.lru_cache(maxsize=3)
def frozen_layers(settings: Encoder, device: torch.device) -> Backbone:
    """Those below the ones that learn; in bfloat16 where the device is fast at it."""
    return _made_fast(load(settings, (settings.layer or 0) - settings.unfreeze), device)


@functools.lru_cache(maxsize=2)
@torch.inference_mode(False)
def with_ctc_head(settings: Encoder, device: torch.device) -> Backbone:
    from transformers import AutoModelForCTC

    described = _config(settings)
    with torch.random.fork_rng([]), _quietly(settings.name):
        model, missing = _pretrained(AutoModelForCTC, settings, _parsed(described))
    whole = WithCtcHead(model, family_of(described.get("model_type"), settings.name))
    return _made_fast(_complete(whole, missing, settings), device)


@functools.lru_cache(maxsize=2)
@torch.inference_mode(False)
def with_text_decoder(settings: Encoder, device: torch.device) -> WhisperText:
    from transformers import WhisperForConditionalGeneration

    described = _config(settings)
    folder = _folder(settings, TEXT_FILES)
    is_whisper = described.get("model_type") == "whisper"
    if not (is_whisper and all((folder / name).is_file() for name in TEXT_FILES)):
        raise HybridError(
            f"decoding.proposals needs a whole Whisper with its tokenizer, and {settings.name} is "
            "none; add --set decoding.proposals=false"
        )
    with torch.random.fork_rng([]), _quietly(settings.name):
        model, missing = _pretrained(WhisperForConditionalGeneration, settings, _parsed(described))
        whole = WhisperText(model, folder)
    if missing:
        raise _incomplete(settings, missing)
    whole = _made_fast(whole.eval().requires_grad_(False), device)
    if device.type == "cpu":
        on_cpu.pack_linear_layers(whole)
    return whole


def _made_fast(backbone: AnyBackbone, device: torch.device) -> AnyBackbone:
    backbone.to(device)
    if isinstance(backbone, Whisper) and device.type == "cpu":
        on_cpu.use_attention_in(backbone.model.config)
    if bfloat16_pays(device, sum(one.numel() for one in backbone.parameters())):
        for module in backbone.modules():
            if isinstance(module, nn.Linear):
                module.bfloat16()
        backbone.is_bfloat16 = True
    return backbone


@functools.lru_cache(maxsize=2)
def all_layers(settings: Encoder, device: torch.device) -> Backbone:
    return load(settings, settings.layer or 0).to(device)


def embedded(settings: Encoder) -> Embedded:
    """The layers that a model uses, to go into its file."""
    if settings.digest in EMBEDDED:
        return EMBEDDED[settings.digest]
    return Embedded(_config(settings), dict(all_layers(settings, CPU).state_dict()))


def settings_for(backbone: Backbone) -> Encoder:
    """For a caller's own model: its name if that gives the same weights, or else it is embedded."""
    config = backbone.model.config
    tensors = dict(backbone.state_dict())
    depth = len(backbone.layers)
    with contextlib.suppress(HybridError):
        named = resolved(Encoder(name=config.name_or_path or "(unnamed)"))
        theirs = load(named, named.layer or 0).state_dict()
        if all(name in tensors and one.equal(tensors[name].cpu()) for name, one in theirs.items()):
            return named
    digest = hashlib.sha256()
    for values in tensors.values():
        digest.update(values.float().numpy(force=True).tobytes())
    described = json.loads(config.to_json_string(use_diff=False)) | {backbone.depth_name: depth}
    described.pop("_name_or_path", None)
    own = {name: values.to("cpu", torch.float32, copy=True) for name, values in tensors.items()}
    EMBEDDED[digest.hexdigest()] = Embedded(described, own)
    return Encoder(name=config.model_type, digest=digest.hexdigest(), embed=True)


@torch.inference_mode(False)
def load(settings: Encoder, depth: int) -> Backbone:
    """The first `depth` layers, on the CPU. Nothing above them is built."""
    from transformers import AutoModel

    described = _config(settings)
    family = family_of(described.get("model_type"), settings.name)
    config = _parsed(described)
    family.cut_config(config, depth)
    with torch.random.fork_rng([]), _quietly(settings.name):
        if settings.digest in EMBEDDED:
            backbone = family.of_whole(AutoModel.from_config(config, dtype=torch.float32))
            missing = backbone.load_state_dict(EMBEDDED[settings.digest].tensors, False)[0]
        else:
            model, missing = _pretrained(AutoModel, settings, config)
            backbone = family.of_whole(model)
    return _complete(backbone, missing, settings)


def _pretrained(kind: Any, settings: Encoder, config: Any) -> tuple[Any, list[str]]:
    """The model, and the names of the weights that its files lack."""
    folder = _folder(settings)
    _checked_digest(folder, settings)
    model, report = kind.from_pretrained(
        folder,
        config=config,
        dtype=torch.float32,
        use_safetensors=True,
        trust_remote_code=False,
        output_loading_info=True,
    )
    return model, report["missing_keys"]


def _complete(backbone: Backbone, missing: list[str], settings: Encoder) -> Backbone:
    if needed := [key for key in missing if "decoder" not in key and "masked_spec" not in key]:
        raise _incomplete(settings, needed)
    return backbone.eval().requires_grad_(False)


def _incomplete(settings: Encoder, missing: list[str]) -> HybridError:
    return HybridError(f"{settings.name} lacks weights, such as {min(missing)}; use a whole model")


def _folder(settings: Encoder, needed: Sequence[str] = ()) -> Path:
    if Path(settings.name).is_dir():
        folder = Path(settings.name).resolve()
    elif hub.is_id(settings.name) or settings.revision:
        folder = hub.snapshot(settings.name, settings.revision, needed)
    else:
        raise HybridError(
            f"the encoder {settings.name} is no folder, and no id such as openai/whisper-base; if "
            "it has moved, add --set encoder.name=FOLDER"
        )
    if not (folder / "config.json").is_file():
        raise HybridError(f"{settings.name} has no config.json; name a transformers model")
    return folder


def _config(settings: Encoder) -> dict[str, Any]:
    if settings.digest in EMBEDDED:
        return EMBEDDED[settings.digest].config
    path = _folder(settings) / "config.json"
    try:
        return dict(json.loads(read_text(path)))
    except (ValueError, TypeError) as error:
        raise HybridError(f"{path} is damaged ({error}); copy it again") from None


def _parsed(config: dict[str, Any]) -> Any:
    """Only transformers' own classes are asked, whatever code the file names."""
    from transformers import AutoConfig

    with _quietly(str(config["model_type"])):
        return AutoConfig.for_model(**{key: config[key] for key in config.keys() - {"auto_map"}})


def _checked_digest(folder: Path, settings: Encoder) -> str:
    files = sorted(folder.glob("*.safetensors"))
    if not files:
        raise HybridError(
            f"{settings.name} has no safetensors file, and loading a pickle could run code; name a "
            "revision that has one, as in ID@refs/pr/1, or convert it with save_pretrained"
        )
    stamps = ((file, file.stat().st_mtime_ns) for file in [folder / "config.json", *files])
    digest = _digest_of(tuple(stamps))
    if settings.digest not in ("", digest):
        raise HybridError(
            f"the encoder in {folder} is not the one that this model was trained on: its digest "
            "has changed. Restore it, or if the hub's cache holds it, delete it there"
        )
    return digest


@functools.lru_cache(maxsize=8)
def _digest_of(files: tuple[tuple[Path, int], ...]) -> str:
    digest = hashlib.sha256()
    for path, _ in files:
        with path.open("rb") as file:
            digest.update(hashlib.file_digest(file, "sha256").digest())
    return digest.hexdigest()


@contextlib.contextmanager
def _quietly(name: str) -> Iterator[None]:
    """transformers would list every weight that is left out."""
    from transformers.utils import logging

    verbosity, has_bars = logging.get_verbosity(), logging.is_progress_bar_enabled()
    logging.set_verbosity_error()
    logging.disable_progress_bar()
    try:
        yield
    except HybridError:
        raise
    except Exception as error:  # a bad file makes it raise all kinds
        raise HybridError(f"cannot load the encoder {name} ({error}); copy it again") from None
    finally:
        logging.set_verbosity(verbosity)
        if has_bars:
            logging.enable_progress_bar()
