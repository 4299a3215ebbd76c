"""The state of a training run, which each step reads and changes."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch
from torch import Tensor

from hybrid.emissions.networks import NetworkFactory
from hybrid.graph.compiler import Compiled
from hybrid.models.model import Model
from hybrid.settings import Settings
from hybrid.training import parallel
from hybrid.training.dataset import Batch, Dataset

SAMPLE_FRAMES = 100_000


@dataclass
class Run:
    """`settings` describe the model to end with; on the way, `model` may be a GMM that aligns."""

    settings: Settings
    data: Dataset
    model: Model
    network: NetworkFactory | None = None
    paths: dict[int, np.ndarray] = field(default_factory=dict)  # states of each transcript's graph
    optimizer: dict[str, Tensor] = field(default_factory=dict)
    original: Model | None = None  # when fine-tuning

    def graph(self, number: int) -> Compiled:
        return self.model.transcript_graph(self.data.items[number].words)

    def labels(self, number: int) -> Tensor:
        """The emission column of each frame [T]."""
        return torch.from_numpy(self.graph(number).graph.emission_ids.numpy()[self.paths[number]])

    def batches(self, description: str, held_out: bool | None = False) -> Iterator[Batch]:
        return self.data.batches(self.model.front_end, self.data.own(held_out), description)

    def utterances(self, description: str) -> Iterator[tuple[int, Tensor]]:
        """Each training utterance's number and features [T, D]."""
        for batch in self.batches(description):
            for number, frames in zip(batch.numbers, batch.frames, strict=True):
                yield number, frames[: self.data.items[number].frames]

    def sample(self, prepared: bool = True) -> tuple[Tensor, Tensor]:
        """Frames [N, ...] and their labels [N]: the same ones in every process, however many."""
        stride, parts = self.data.training_frames() // SAMPLE_FRAMES + 1, []
        for numbers, frames, lengths in self.batches("sampling"):
            inputs = self.model.emission.prepare(frames, lengths) if prepared else frames
            for number, row in zip(numbers, inputs.cpu(), strict=True):
                kept = slice(number % stride, self.data.items[number].frames, stride)
                parts.append((number, row[kept].numpy().copy(), self.labels(number)[kept].numpy()))
        _, rows, labels = zip(
            *sorted(parallel.gathered(parts), key=lambda part: part[0]), strict=True
        )
        device = self.model.device
        return torch.as_tensor(np.concatenate(rows), device=device), torch.as_tensor(
            np.concatenate(labels), device=device
        )


# A step changes the run, and returns what there is to log.
Step = Callable[[Run], dict[str, Any] | None]
