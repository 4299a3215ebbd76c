"""Someone else's CTC model, from a folder or the hub, as a `Model`."""

import json
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from hybrid import hub
from hybrid.decoding import ctc
from hybrid.decoding.said import Spikes
from hybrid.emissions import Emission
from hybrid.encoders import loading
from hybrid.encoders.families import RATE, ROW_SAMPLES, Backbone
from hybrid.errors import HybridError
from hybrid.features.encoder import EncoderFrontEnd
from hybrid.features.frontend import resolve_features
from hybrid.files import read_text
from hybrid.graph.ctc import BREAK_UNIT, Labels, labels_of
from hybrid.models.model import Model
from hybrid.settings import Encoder, Features

EMISSION = "ctc"
SPIKES = Spikes(lead=6, first_lead=8, tail=12, joined=22)  # of wav2vec 2.0 on read English


class CtcFrontEnd(EncoderFrontEnd):
    """Its raw frames are the network's scores already."""

    def __init__(self, settings: Features, encoder: Encoder, labels: Labels) -> None:
        super().__init__(settings, len(labels.units.names), encoder)
        self.labels = labels

    @property
    def recipe(self) -> str:
        return f"{super().recipe} {self.labels.columns.tolist()}"

    def static(self, frames: Tensor) -> Tensor:
        return frames.float()

    def _backbone(self) -> Backbone:
        return loading.with_ctc_head(self.encoder, self.typical.device)

    def _rows(self, samples: Tensor) -> Tensor:
        outputs = super()._rows(samples)
        return ctc.table_of(outputs.flatten(0, 1), self.labels).unflatten(0, outputs.shape[:2])


class CtcScores(Emission):
    can_adapt = False
    scores_all_at_once = True
    stride = EncoderFrontEnd.repeats
    context_frames = 0

    def prepare(self, frames: Tensor, lengths: Tensor) -> Tensor:
        return frames[:, :: self.stride]

    def score(self, inputs: Tensor, columns: Tensor | None) -> Tensor:
        return self.picked(inputs, columns)


def folder_of(name: str | Path) -> Path | None:
    """The folder of a transformers model, if the name is one's or a repository's that has one."""
    folder = Path(name)
    if not folder.exists() and hub.is_id(str(name)) and folder.suffix != ".safetensors":
        try:
            folder = hub.snapshot(str(name))
        except HybridError as error:
            raise HybridError(f"there is no model file {name}, and {error}") from None
    return folder if (folder / "config.json").is_file() else None


def load(name: str | Path, folder: Path) -> Model:
    config = _json(folder / "config.json")
    is_ctc = any(str(kind).endswith("ForCTC") for kind in config.get("architectures") or ())
    if not (is_ctc and (folder / "vocab.json").is_file()):
        raise HybridError(
            f"{name} has no CTC head with a vocab.json; a speech encoder goes to `hybrid train` as "
            "--encoder"
        )
    encoder = loading.resolved(Encoder(name=str(name), layer=config.get("num_hidden_layers")))
    labels = _labels(name, folder, config)
    parts = ctc.task_parts(labels, ROW_SAMPLES / RATE)
    own = Features(kind="encoder", sample_rate=RATE, normalize="none")
    features = resolve_features(own, "encoder", RATE)
    changes = {"emission": EMISSION, "features": features, "encoder": encoder}
    settings = parts["settings"] = parts["settings"].model_copy(update=changes)
    front_end = CtcFrontEnd(features, encoder, labels)
    emission = CtcScores(settings, front_end.size, labels.units)
    tables = {"spikes": torch.tensor(SPIKES)}
    return Model(**parts, front_end=front_end, emission=emission, tables=tables)


def describe(name: str | Path, folder: Path) -> dict[str, Any]:
    """As for one of our own files."""
    model = load(name, folder)
    with_head = loading.with_ctc_head(model.settings.encoder, loading.CPU)
    return {
        "emission": EMISSION,
        "parameters": sum(weights.numel() for weights in with_head.parameters()),
        "encoder": model.settings.encoder.name,
        "sample_rate": RATE,
        "grammar": model.grammar,
        "vocabulary": [],
        "guessed": [],
        "units": model.units.names[BREAK_UNIT + 1 :],
        "settings": model.flat_settings(),
        "history": [],
        "records": [],
        "notes": {},
    }


def _labels(name: str | Path, folder: Path, config: dict[str, Any]) -> Labels:
    vocabulary = _json(folder / "vocab.json")
    if not all(isinstance(column, int) for column in vocabulary.values()):
        raise HybridError(
            f"{name} has a vocabulary and an adapter for each language; load yours with "
            "transformers and save it with save_pretrained, or pass its outputs to hybrid.Decoder"
        )
    by_column = {column: label for label, column in vocabulary.items()}
    labels = [by_column.get(column, "<added>") for column in range(config.get("vocab_size", 0))]
    return labels_of(labels, config.get("pad_token_id"), None, spells=True)


def _json(path: Path) -> dict[str, Any]:
    try:
        return dict(json.loads(read_text(path)))
    except (ValueError, TypeError) as error:
        raise HybridError(f"{path} is damaged ({error}); copy it again") from None
