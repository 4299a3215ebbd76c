"""The state of a training run, which each step reads and changes."""

from collections.abc import Callable, Collection, Iterable, Iterator
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from hybrid.data.store import Store
from hybrid.errors import HybridError
from hybrid.graph.compiled import Compiled
from hybrid.models.model import Model
from hybrid.settings import Settings
from hybrid.training import distributed
from hybrid.training.alignment import Alignment
from hybrid.training.corpus.dataset import Batch, Dataset

SAMPLE_FRAMES = 100_000
OptimizerFactory = Callable[[list[torch.nn.Parameter]], torch.optim.Optimizer]
Loss = Callable[[Tensor, Tensor], Tensor]  # from logits [N, E] and labels [N]
Figures = dict[str, Any] | None


class Diverged(HybridError):
    """The loss stopped being finite."""


class Sample(NamedTuple):
    utterance: int
    frames: np.ndarray
    labels: np.ndarray


@dataclass
class Run:
    """`settings` describe the model to end with; on the way, `model` may be a GMM that aligns."""

    settings: Settings
    data: Dataset
    model: Model
    alignments: dict[int, Alignment] = field(default_factory=dict)
    optimizer: dict[str, Tensor] = field(default_factory=dict)
    targets: Store | None = None  # a network's; made again whenever a round ends
    mmi: Any = None  # likewise, its sequence criterion

    def graph(self, number: int) -> Compiled:
        return self.model.cached_transcript_graph(self.data.items[number].words)

    def labels(self, number: int) -> Tensor:
        """The emission column of each frame [T]."""
        return torch.from_numpy(self.alignments[number].labels(self.model.units))

    def aligned(self, among: Collection[int] | None = None) -> list[int]:
        """This process's training utterances that have an alignment."""
        own = (number for number in self.data.own() if number in self.alignments)
        return [number for number in own if among is None or number in among]

    def batches(self, numbers: Iterable[int], description: str) -> Iterator[Batch]:
        return self.data.batches(self.model.front_end, list(numbers), description)

    def utterances(self, numbers: Iterable[int], description: str) -> Iterator[tuple[int, Tensor]]:
        """Each one's number and features [T, D]."""
        for batch in self.batches(numbers, description):
            for number, frames in zip(batch.numbers, batch.frames, strict=True):
                yield number, frames[: self.data.items[number].frames]

    def sample(
        self, transform: Callable[[Tensor, Tensor], Tensor] | None, size: int = SAMPLE_FRAMES
    ) -> tuple[Tensor, Tensor]:
        """About `size` frames [N, ...] and their labels [N], the same ones in every process."""
        numbers = self.aligned()
        total = sum(distributed.gathered([self.data.frames_in(numbers)]))
        stride = total // size + 1
        own_samples = []
        for batch in self.batches(numbers, "sampling"):
            inputs = transform(batch.frames, batch.lengths) if transform else batch.frames
            for number, row in zip(batch.numbers, inputs.cpu(), strict=True):
                kept = slice(number % stride, self.data.items[number].frames, stride)
                labels = self.labels(number)[kept].numpy().copy()
                own_samples.append(Sample(number, row[kept].numpy().copy(), labels))
        samples = sorted(distributed.gathered(own_samples), key=lambda sample: sample.utterance)
        frames = np.concatenate([sample.frames for sample in samples])
        labels = np.concatenate([sample.labels for sample in samples])
        device = self.model.device
        return torch.as_tensor(frames, device=device), torch.as_tensor(labels, device=device)


class Step(NamedTuple):
    """`act` changes the run and returns what there is to log. `stage` names it for the user."""

    stage: str
    act: Callable[[Run], Figures]
