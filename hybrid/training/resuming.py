"""A run's state between two steps, as a model file with a few more tensors."""

import json
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from hybrid.errors import HybridError, refuse
from hybrid.models import checkpoint, storage
from hybrid.models.storage import Contents
from hybrid.progress import log, some_of
from hybrid.settings import Settings, flatten
from hybrid.training import distributed
from hybrid.training.alignment import Alignment
from hybrid.training.run import Run, Step


@dataclass(frozen=True)
class ModelJob:
    """An acoustic model's run, as the loop's `Job`."""

    run: Run
    steps: list[Step]

    @property
    def settings(self) -> Settings:
        return self.run.settings

    @property
    def device(self) -> torch.device:
        return self.run.model.device

    @property
    def history(self) -> list[dict[str, Any]]:
        return self.run.model.history

    @property
    def name(self) -> str:
        return self.run.model.settings.emission

    def identity(self) -> dict[str, Any]:
        settings = flatten(self.settings.model_dump(mode="json"))
        del settings["training.save_seconds"]
        contents = checkpoint.contents_of(self.run.model)
        grammar = json.dumps(contents.description["grammar"])
        stages = json.dumps([step.stage for step in self.steps])
        parts = {
            "lexicon": storage.digest("", {"entries": contents.tensors["lexicon.entries"]}),
            "grammar": storage.digest(grammar, contents.section("ngrams")),
            "model to start from": storage.digest("", contents.section("emission")),
            "code's plan of steps": storage.digest(stages, {}),
        }
        return {
            "settings": settings | {"processes": distributed.size()},
            "parts": parts,
            "data": [key for key, _ in self.run.data.identity()],
        }

    def snapshot(self) -> Contents:
        run = self.run
        description, tensors = checkpoint.contents_of(run.model)
        own = [(number, np.stack(alignment)) for number, alignment in run.alignments.items()]
        alignments = dict(distributed.gathered(own))
        numbers = sorted(alignments)
        in_order = [alignments[number] for number in numbers]
        nothing = np.zeros((len(Alignment._fields), 0), np.int32)
        state = {
            "numbers": np.array(numbers, np.int64),
            "runs": np.array([alignment.shape[1] for alignment in in_order], np.int64),
            "alignments": np.concatenate([nothing, *in_order], 1),
            "held_out": np.array(sorted(run.data.held_out), np.int64),
        }
        tensors |= {f"resume.{name}": torch.from_numpy(values) for name, values in state.items()}
        return Contents(description, tensors | optimizer_tensors(run.optimizer))

    def restore(self, contents: Contents, path: Path, identity: dict[str, Any]) -> None:
        run = self.run
        code = self.run.model.code
        state = contents.section("resume")
        if differences := _differences(run, contents.description["resume"], identity):
            refuse(
                f"cannot resume {path}",
                [*differences, "undo the change, or start afresh without --resume"],
            )
        run.model = checkpoint.model_from(contents, path, code).changed(code=code).to(self.device)
        parts = np.split(state["alignments"].numpy(), state["runs"].cumsum(0).numpy(), 1)
        run.alignments = {
            number: Alignment(*part.copy())
            for number, part in zip(state["numbers"].tolist(), parts, strict=False)
            if run.data.holds(number)
        }
        run.data.held_out = set(state["held_out"].tolist())
        run.optimizer = contents.section("optimizer")
        if distributed.rank() and "sums" in run.optimizer:  # the leader's alone were saved
            run.optimizer["sums"].zero_()

    def save(self, path: Path) -> None:
        checkpoint.save(self.run.model, path)


def optimizer_tensors(state: dict[str, Tensor]) -> dict[str, Tensor]:
    """Of all processes, named as in a snapshot."""
    own = {f"optimizer.{name}": storage.copied(value) for name, value in state.items()}
    return distributed.merged(own)


def read(path: Path) -> Contents | None:
    """The snapshot, if there is one. Only the leader needs the file."""
    found = storage.read(path) if distributed.rank() == 0 and path.exists() else None
    contents = distributed.from_leader(found)
    if contents is None:
        log.warning(f"there is no {path} to resume; starting from the beginning")
    elif contents.description["format"] != storage.FORMAT_VERSION:
        raise HybridError(
            f"an earlier release wrote {path}, and its steps were others; it still loads as a "
            "model, but to train, start afresh without --resume"
        )
    return contents


def _differences(run: Run, saved: dict[str, Any], identity: dict[str, Any]) -> list[str]:
    if "settings" not in saved:
        return ["it is a rescorer's"]
    differences = [
        f"{key} was {saved['settings'].get(key)!r}, and is now {value!r}"
        for key, value in identity["settings"].items()
        if saved["settings"].get(key) != value
    ]
    if saved["data"] != identity["data"]:
        known = set(saved["data"])
        new = [label for key, label in run.data.identity() if key not in known]
        changed = f"; new or changed: {some_of(new, 5)}" if new else ""
        differences.append(
            f"the data is different: it had {len(saved['data'])} recordings, and has "
            f"{len(identity['data'])}{changed}"
        )
    parts = [name for name, value in identity["parts"].items() if saved["parts"].get(name) != value]
    return differences or [f"the {name} is different" for name in parts]
