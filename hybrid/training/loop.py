"""The one training loop: run the steps, log them, and keep what a resume needs."""

import json
import time
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import torch

from hybrid.errors import HybridError, refuse
from hybrid.files import check_writable, write_text
from hybrid.models import checkpoint
from hybrid.models.checkpoint import Contents
from hybrid.models.model import Model
from hybrid.progress import log, some_of
from hybrid.settings import flatten
from hybrid.training import parallel
from hybrid.training.backprop import Diverged
from hybrid.training.run import Run, Step


@dataclass(frozen=True)
class Files:
    """Where a run writes; none of it changes the model."""

    out: Path | None = None
    resume: bool = False
    cache: Path | None = None
    metrics: Path | None = None
    tensorboard: Path | None = None

    def check(self) -> None:
        if self.resume and self.out is None:
            raise HybridError("resuming needs the path that the run wrote to; pass out=")
        for path in filter(None, (self.out, self.metrics)):
            check_writable(path)

    @property
    def progress(self) -> Path | None:
        return self.out and self.out.with_name(f"{self.out.name}.resume")


def execute(run: Run, steps: list[Step], files: Files) -> Model:
    """Each step has its own seed and ends in a complete state, so a resumed run repeats exactly."""
    identity = _identity(run) if files.out else {}
    first, board = _resume(run, files, identity) if files.resume else 0, _tensorboard(files)
    good, saved_at, leads = None, -np.inf, parallel.rank() == 0
    for place in range(first, len(steps)):
        try:
            with (
                torch.no_grad(),
                torch.random.fork_rng(
                    [run.model.device] if run.model.device.type == "cuda" else []
                ),
            ):
                torch.manual_seed(run.settings.seed * 10_000 + place)
                figures = steps[place](run)
        except Diverged as error:
            if good is None or files.progress is None:
                raise
            if leads:
                checkpoint.write(good, files.progress)
            raise Diverged(
                f"{error}. The last good state is in {files.progress}, which loads as a model"
            ) from None
        if figures:
            run.model.history.append(
                {"step": len(run.model.history) + 1, "emission": run.model.settings.emission}
                | figures
            )
            if leads:
                _report(run.model.history, files, board)
        if files.progress:
            good = _snapshot(run, place + 1, identity)
            if leads and time.monotonic() - saved_at >= run.settings.training.save_seconds:
                checkpoint.write(good, files.progress)
                saved_at = time.monotonic()
    if board:
        board.close()
    if files.out and files.progress and leads:
        checkpoint.write(checkpoint.contents_of(run.model), files.out)
        files.progress.unlink(missing_ok=True)
    return run.model


def _report(history: list[dict[str, Any]], files: Files, board: Any) -> None:
    named = dict(history[-1])
    step, emission = named.pop("step"), named.pop("emission")
    log.info(
        f"{emission} {step}: "
        + ", ".join(f"{name.replace('_', ' ')} {value:.4g}" for name, value in named.items())
    )
    if files.metrics:
        write_text(
            files.metrics, "".join(json.dumps(entry, sort_keys=True) + "\n" for entry in history)
        )
    for name, value in named.items() if board else ():
        board.add_scalar(f"{emission}/{name}", value, step)


def _tensorboard(files: Files) -> Any:
    if files.tensorboard is None or parallel.rank():
        return None
    try:
        from torch.utils.tensorboard import SummaryWriter
    except ImportError:
        raise HybridError("TensorBoard is not installed; run: pip install tensorboard") from None
    return SummaryWriter(str(files.tensorboard), flush_secs=5)


def _identity(run: Run) -> dict[str, Any]:
    """All that must be the same for a resumed run to end in the same model."""
    settings = flatten(run.settings.model_dump(mode="json"))
    del settings["training.save_seconds"]
    described = checkpoint.contents_of(run.model)
    parts = {
        name: checkpoint.digest(json.dumps(described.description[name]), {})
        for name in ("lexicon", "grammar")
    }
    if run.original:
        parts["model to fine-tune"] = checkpoint.digest("", described.tensors)
    return {
        "settings": settings | {"processes": parallel.size()},
        "parts": parts,
        "data": [key for key, _ in run.data.identity()],
    }


def _snapshot(run: Run, steps_done: int, identity: dict[str, Any]) -> Contents:
    description, tensors = checkpoint.contents_of(run.model)
    paths = sorted(parallel.gathered(list(run.paths.items())), key=lambda entry: entry[0])
    tensors["resume.numbers"] = torch.tensor([number for number, _ in paths], dtype=torch.int64)
    tensors["resume.paths"] = torch.from_numpy(
        np.concatenate([np.zeros(0, int), *(path for _, path in paths)], dtype=np.int32)
    )
    tensors["resume.held_out"] = torch.tensor(sorted(run.data.held_out), dtype=torch.int64)
    tensors |= {
        f"optimizer.{name}": checkpoint.copied(value) for name, value in run.optimizer.items()
    }
    return Contents(description | {"resume": identity | {"steps_done": steps_done}}, tensors)


def _resume(run: Run, files: Files, identity: dict[str, Any]) -> int:
    if files.progress is None or not files.progress.exists():
        log.warning(f"there is no {files.progress} to resume; starting from the beginning")
        return 0
    contents = checkpoint.read(files.progress)
    saved, state = contents.description["resume"], contents.section("resume")
    differences = [
        f"{key} was {saved['settings'].get(key)!r}, and is now {value!r}"
        for key, value in identity["settings"].items()
        if saved["settings"].get(key) != value
    ]
    differences += [
        f"the {name} is different"
        for name, value in identity["parts"].items()
        if saved["parts"].get(name) != value
    ]
    if saved["data"] != identity["data"]:
        known = set(saved["data"])
        new = [label for key, label in run.data.identity() if key not in known]
        changed = f"; new or changed: {some_of(new, 5)}" if new else ""
        differences.append(
            f"the data is different: it had {len(saved['data'])} recordings, and has "
            f"{len(identity['data'])}{changed}"
        )
    if differences:
        refuse(
            f"cannot resume {files.progress}",
            [*differences, "undo the change, or start afresh without --resume"],
        )
    run.model = checkpoint.model_from(contents, files.progress, run.network).to(run.model.device)
    numbers = state["numbers"].tolist()
    sizes = [run.data.items[number].frames for number in numbers]
    paths = state["paths"].split(sizes) if sizes else ()
    run.paths = {
        number: path.numpy()
        for number, path in zip(numbers, paths, strict=True)
        if number in run.data.raw
    }
    run.data.held_out, run.optimizer = (
        set(state["held_out"].tolist()),
        contents.section("optimizer"),
    )
    return int(saved["steps_done"])
