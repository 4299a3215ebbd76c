"""The one training loop: run the steps, log them, and keep what a resume needs."""

import collections
import functools
import json
import math
import time
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple, Protocol

import torch

from hybrid.data.outputs import Inputs
from hybrid.errors import HybridError
from hybrid.models import storage
from hybrid.models.model import Model
from hybrid.models.storage import Contents
from hybrid.progress import log
from hybrid.settings import Settings
from hybrid.training import distributed, resuming
from hybrid.training.run import Diverged, Figures, Run, Step
from hybrid.writing import write_text

SAVING_SHARE = 0.03  # of the time, at most, unless training.save_seconds is 0
PROGRESS_SECONDS = 30


@dataclass(frozen=True)
class Files:
    """Where a run writes; none of it changes the model."""

    out: Path | None = None
    resume: bool = False
    metrics: Path | None = None
    tensorboard: Path | None = None

    def check(self, inputs: Inputs) -> None:
        if self.resume and self.out is None:
            raise HybridError("resuming needs the path that the run wrote to; pass out=")
        inputs.check_named(self.out, self.progress, self.metrics)

    @property
    def progress(self) -> Path | None:
        return self.out and Path(f"{self.out}.resume")


class Job(Protocol):
    """What the loop needs of whatever is trained: an acoustic model, or a network on text."""

    @property
    def settings(self) -> Settings: ...
    @property
    def device(self) -> torch.device: ...
    @property
    def history(self) -> list[dict[str, Any]]: ...
    @property
    def name(self) -> str: ...
    def identity(self) -> dict[str, Any]:
        """All that must be the same for a resumed run to end in the same model."""

    def snapshot(self) -> Contents: ...
    def restore(self, contents: Contents, path: Path, identity: dict[str, Any]) -> None:
        """Take the state of a snapshot, or refuse one whose identity was another."""

    def save(self, path: Path) -> None: ...


class Task(NamedTuple):
    """A step that knows its run."""

    stage: str
    act: Callable[[], Figures]


def execute(run: Run, steps: list[Step], files: Files) -> Model:
    tasks = [Task(step.stage, functools.partial(step.act, run)) for step in steps]
    work_through(resuming.ModelJob(run, steps), tasks, files)
    return run.model


def work_through(job: Job, tasks: list[Task], files: Files) -> None:
    """Each task has its own seed and ends in a complete state, so a resumed run repeats exactly."""
    progress = files.progress
    leads = distributed.rank() == 0
    identity = job.identity() if progress else {}
    first = 0
    if files.resume and progress and (saved := resuming.read(progress)):
        job.restore(saved, progress, identity)
        first = saved.description["resume"]["steps_done"]
    reporter = _Reporter(tasks, files)
    next_save = -math.inf
    for place in range(first, len(tasks)):
        devices = [job.device] if job.device.type == "cuda" else []
        try:
            with torch.no_grad(), torch.random.fork_rng(devices):
                torch.manual_seed(job.settings.seed * 10_000 + place)
                figures = tasks[place].act()
        except Diverged as error:
            if progress is None or place == 0:
                raise
            raise Diverged(
                f"{error}. The last good state is in {progress}, which loads like a finished file"
            ) from None
        if figures:
            job.history.append({"step": len(job.history) + 1, "emission": job.name} | figures)
        if leads:
            reporter.step_done(place, job.history if figures else None)
        is_due = time.monotonic() >= next_save or "round" in (figures or ())
        if progress and distributed.from_leader(is_due):
            started, snapshot = time.monotonic(), job.snapshot()
            snapshot.description["resume"] = identity | {"steps_done": place + 1}
            if leads:
                storage.write(snapshot, progress)
            least = job.settings.training.save_seconds
            next_save = started + (
                least and max(least, (time.monotonic() - started) / SAVING_SHARE)
            )
    reporter.close()
    if files.out and progress and leads:
        job.save(files.out)
        progress.unlink(missing_ok=True)


class _Reporter:
    """The log, the metrics file and TensorBoard."""

    def __init__(self, tasks: list[Task], files: Files) -> None:
        self.stages = [task.stage for task in tasks]
        self.files = files
        self.board = _tensorboard(files)
        self.last_step = self.last_said = time.monotonic()
        self.seconds: dict[str, list[float]] = collections.defaultdict(list)

    def step_done(self, place: int, history: list[dict[str, Any]] | None) -> None:
        now = time.monotonic()
        stage = self.stages[place]
        self.seconds[stage].append(now - self.last_step)
        self.last_step = now
        if history:
            self._report(history)
        if now - self.last_said >= PROGRESS_SECONDS:
            self.last_said = now
            to_come = self.stages[place + 1 :]
            pace = sum(self.seconds[stage]) / len(self.seconds[stage])
            later = ", ".join(name for name in dict.fromkeys(to_come) if name != stage)
            log.info(
                f"step {place + 1} of {len(self.stages)}, {stage}: about "
                f"{pace * to_come.count(stage) / 60:.1f} min left"
                + (f", then {later}" if later else "")
            )

    def close(self) -> None:
        if self.board:
            self.board.close()

    def _report(self, history: list[dict[str, Any]]) -> None:
        named = dict(history[-1])
        step, emission = named.pop("step"), named.pop("emission")
        shown = (f"{name.replace('_', ' ')} {value:.4g}" for name, value in named.items())
        log.info(f"{emission} {step}: {', '.join(shown)}")
        if self.files.metrics:
            lines = (json.dumps(entry, sort_keys=True) + "\n" for entry in history)
            write_text(self.files.metrics, "".join(lines))
        for name, value in named.items() if self.board else ():
            self.board.add_scalar(f"{emission}/{name}", value, step)


def _tensorboard(files: Files) -> Any:
    if files.tensorboard is None or distributed.rank():
        return None
    try:
        from torch.utils.tensorboard import SummaryWriter
    except ImportError:
        raise HybridError("TensorBoard is not installed; run: pip install tensorboard") from None
    return SummaryWriter(str(files.tensorboard), flush_secs=5)
