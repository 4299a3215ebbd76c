"""A run's state between two steps, as a model file with a few more tensors."""

import json
from pathlib import Path
from typing import Any

import numpy as np
import torch

from hybrid.errors import HybridError, refuse
from hybrid.models import checkpoint, storage
from hybrid.models.storage import Contents
from hybrid.progress import log, some_of
from hybrid.settings import flatten
from hybrid.training import distributed
from hybrid.training.alignment import Alignment
from hybrid.training.run import Run, Step


def identity(run: Run, steps: list[Step]) -> dict[str, Any]:
    """All that must be the same for a resumed run to end in the same model."""
    settings = flatten(run.settings.model_dump(mode="json"))
    del settings["training.save_seconds"]
    contents = checkpoint.contents_of(run.model)
    grammar = json.dumps(contents.description["grammar"])
    parts = {
        "lexicon": storage.digest("", {"entries": contents.tensors["lexicon.entries"]}),
        "grammar": storage.digest(grammar, contents.section("ngrams")),
        "model to start from": storage.digest("", contents.section("emission")),
        "code's plan of steps": storage.digest(json.dumps([step.stage for step in steps]), {}),
    }
    return {
        "settings": settings | {"processes": distributed.size()},
        "parts": parts,
        "data": [key for key, _ in run.data.identity()],
    }


def snapshot(run: Run, steps_done: int, identity: dict[str, Any]) -> Contents:
    description, tensors = checkpoint.contents_of(run.model)
    own = [(number, np.stack(alignment)) for number, alignment in run.alignments.items()]
    alignments = dict(distributed.gathered(own))
    numbers = sorted(alignments)
    nothing = np.zeros((len(Alignment._fields), 0), np.int32)
    state = {
        "numbers": np.array(numbers, np.int64),
        "runs": np.array([alignments[number].shape[1] for number in numbers], np.int64),
        "alignments": np.concatenate([nothing, *(alignments[number] for number in numbers)], 1),
        "held_out": np.array(sorted(run.data.held_out), np.int64),
    }
    tensors |= {f"resume.{name}": torch.from_numpy(values) for name, values in state.items()}
    kept = {f"optimizer.{name}": storage.copied(value) for name, value in run.optimizer.items()}
    tensors |= distributed.merged(kept)
    return Contents(description | {"resume": identity | {"steps_done": steps_done}}, tensors)


def resume(run: Run, path: Path, identity: dict[str, Any]) -> int:
    """Put the run in its saved state, and return the steps done. Only the leader needs the file."""
    found = storage.read(path) if distributed.rank() == 0 and path.exists() else None
    contents = distributed.from_leader(found)
    if contents is None:
        log.warning(f"there is no {path} to resume; starting from the beginning")
        return 0
    if contents.description["format"] != storage.FORMAT_VERSION:
        raise HybridError(
            f"an earlier release wrote {path}, and its steps were others; it still loads as a "
            "model, but to train, start afresh without --resume"
        )
    saved, state = contents.description["resume"], contents.section("resume")
    if differences := _differences(run, saved, identity):
        refuse(
            f"cannot resume {path}",
            [*differences, "undo the change, or start afresh without --resume"],
        )
    code = run.model.code
    run.model = checkpoint.model_from(contents, path, code).changed(code=code).to(run.model.device)
    parts = np.split(state["alignments"].numpy(), state["runs"].cumsum(0).numpy(), 1)
    run.alignments = {
        number: Alignment(*part.copy())
        for number, part in zip(state["numbers"].tolist(), parts, strict=False)
        if run.data.holds(number)
    }
    run.data.held_out, run.optimizer = (
        set(state["held_out"].tolist()),
        contents.section("optimizer"),
    )
    if distributed.rank() and "sums" in run.optimizer:  # the leader's alone were saved
        run.optimizer["sums"].zero_()
    return int(saved["steps_done"])


def _differences(run: Run, saved: dict[str, Any], identity: dict[str, Any]) -> list[str]:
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
