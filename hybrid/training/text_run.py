"""What the networks that learn from windows of text share: their updates, and resuming."""

import functools
import math
from pathlib import Path
from typing import Any, ClassVar, Generic, TypeVar

import numpy as np
import torch
from torch import Tensor

from hybrid.errors import HybridError
from hybrid.language.rescorer import Rescorer
from hybrid.language.writer import Writer
from hybrid.models import storage
from hybrid.models.storage import Contents
from hybrid.settings import Settings
from hybrid.training import distributed, resuming, schedules
from hybrid.training.loop import Task
from hybrid.training.run import Diverged, Figures
from hybrid.training.stages.optimizer import Optimizer

SLICE_UPDATES = 100  # between two chances to save
PEAK_RATE = 6e-3
WEIGHT_DECAY = 0.02
Network = TypeVar("Network", Rescorer, Writer)


class TextRun(Generic[Network]):
    """The loop's `Job`. `batches` [updates, B] are the starts of windows in `words` [n, ...]."""

    name: ClassVar[str]

    def __init__(
        self,
        network: Network,
        words: np.ndarray,
        batches: np.ndarray,
        window: int,
        settings: Settings,
        device: torch.device,
    ) -> None:
        self.network: Network = network.to(device)
        self.words = words
        self.batches = batches
        self.window = window
        self.settings = settings
        self.device = device
        self.optimizer: dict[str, Tensor] = {}
        self.history: list[dict[str, Any]] = []

    def contents(self) -> Contents:
        raise NotImplementedError

    def network_from(self, contents: Contents) -> Network | None:
        raise NotImplementedError

    def losses(self, windows: Tensor) -> tuple[Tensor, Tensor | float]:
        """For windows [B, T, ...] on the host: the surprise of a word in nats, and other costs."""
        raise NotImplementedError

    def tasks(self) -> list[Task]:
        updates = range(len(self.batches))
        slices = [updates[first : first + SLICE_UPDATES] for first in updates[::SLICE_UPDATES]]
        stage = f"training the {self.name}"
        return [Task(stage, functools.partial(self._train, part)) for part in slices]

    def identity(self) -> dict[str, Any]:
        arrays = {"words": torch.from_numpy(self.words), "starts": torch.from_numpy(self.batches)}
        facts = f"{self.network.width} {self.settings.seed} {distributed.size()}"
        return {"digest": storage.digest(" ".join([facts, *self.network.vocabulary]), arrays)}

    def snapshot(self) -> Contents:
        description, tensors = self.contents()
        return Contents(
            description | {"history": list(self.history)},
            tensors | resuming.optimizer_tensors(self.optimizer),
        )

    def restore(self, contents: Contents, path: Path, identity: dict[str, Any]) -> None:
        saved = self.network_from(contents)
        if saved is None or contents.description["resume"].get("digest") != identity["digest"]:
            raise HybridError(
                f"cannot resume {path}: the text, an option or the number of processes is "
                "different; undo the change, or start afresh without --resume"
            )
        self.network = saved.to(self.device)
        self.history = contents.description["history"]
        self.optimizer = contents.section("optimizer")

    def save(self, path: Path) -> None:
        storage.write(self.contents(), path)

    def _train(self, updates: range) -> Figures:
        torch.manual_seed(int(torch.randint(2**31, ())) + distributed.rank())
        parameters = list(self.network.parameters())
        surprise = torch.zeros((), device=self.device)
        optimizer = Optimizer(
            parameters, self.optimizer, WEIGHT_DECAY, rotate=True, sparse=[self.network.embedding]
        )
        steps = torch.tensor(updates, dtype=torch.float64)
        factors = schedules.factors(self.settings.training, steps, steps / len(self.batches), [])
        for update, factor in zip(updates, factors.tolist(), strict=True):
            starts = self.batches[update, distributed.rank() :: distributed.size(), None]
            windows = torch.from_numpy(self.words[starts + np.arange(self.window)]).long()
            with torch.enable_grad():
                loss, others = self.losses(windows)
                (loss + others).backward()
            distributed.average_gradients(parameters)
            optimizer.step(update + 1, PEAK_RATE * factor)
            self.network.zero_grad()
            surprise += loss.detach()
        mean = float(distributed.summed(surprise)) / distributed.size() / len(updates)
        if not math.isfinite(mean):
            raise Diverged(f"the loss became NaN before update {updates.stop}; try another --seed")
        return {"updates": updates.stop, "perplexity": math.exp(mean)}
