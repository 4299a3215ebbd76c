"""The loose forms in which callers give paths, settings and models."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from hybrid.data.outputs import Inputs
from hybrid.emissions import Emission
from hybrid.language.conventions import code_of
from hybrid.models import ctc, storage
from hybrid.recognition.recognizer import Recognizer
from hybrid.settings import flatten
from hybrid.training.loop import Files

Changes = Mapping[str, Any] | None
Place = str | Path | None
Places = Place | Sequence[str | Path]
Kind = str | type[Emission]
AnyModel = Recognizer | str | Path


def path_of(place: Place) -> Path | None:
    return None if place is None else Path(place)


def paths_of(places: Places) -> list[Path]:
    return [Path(places)] if isinstance(places, str | Path) else list(map(Path, places or ()))


def merged(settings: Changes, language: str | None = None, **named: Any) -> dict[str, Any]:
    """With dotted keys."""
    named["lexicon.language"] = language and code_of(language)
    return flatten(settings or {}) | {key: one for key, one in named.items() if one is not None}


def checked_files(
    inputs: Inputs,
    out: Place,
    resume: bool = False,
    metrics: Place = None,
    tensorboard: Place = None,
) -> Files:
    files = Files(path_of(out), resume, path_of(metrics), path_of(tensorboard))
    files.check(inputs)
    return files


def file_of(model: AnyModel | None) -> Path | None:
    if model is None or isinstance(model, Recognizer):
        return None
    return ctc.folder_of(model) or storage.locate(model)


def loaded(model: AnyModel, device: Any = "auto") -> Recognizer:
    return model if isinstance(model, Recognizer) else Recognizer.load(model, device)
