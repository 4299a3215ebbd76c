"""A distribution over the codewords of a vector quantiser, for each column."""

import torch
from torch import Tensor
from torch.nn import functional

from hybrid.emissions import clustering
from hybrid.emissions.base import LEAST_FRAMES, Emission, Statistics, variance_floor
from hybrid.errors import HybridError
from hybrid.graph.units import Units
from hybrid.settings import Settings

START_SMOOTHING = 0.2


class Discrete(Emission):
    """With the codebook "symbols", a frame is one number: its own codeword."""

    can_adapt = False
    probabilities: Tensor  # [E, K]
    codebook: Tensor  # [K, D] in units of `scale`
    scale: Tensor  # [D]

    def __init__(self, settings: Settings, size: int, units: Units) -> None:
        super().__init__(settings, size, units)
        self.settings = settings.discrete
        codewords = settings.discrete.codewords
        if self.settings.floor * codewords >= 1:
            raise HybridError(
                "discrete.floor times discrete.codewords must be under 1; lower discrete.floor"
            )
        self.register_buffer(
            "probabilities", torch.ones(self.count, codewords).double() / codewords
        )
        self.register_buffer("codebook", torch.arange(codewords).double()[:, None].repeat(1, size))
        self.register_buffer("scale", torch.ones(size).double())

    def score(self, inputs: Tensor, columns: Tensor | None) -> Tensor:
        table = self.probabilities.log().to(inputs.dtype)
        codes = self._quantize(inputs)
        return table.T[codes] if columns is None else table[columns[:, None], codes[..., None]]

    def statistics(self, inputs: Tensor, columns: Tensor, occupancy: Tensor) -> Statistics:
        cells = columns[:, None] * len(self.codebook) + self._quantize(inputs)[..., None]
        counts = torch.zeros_like(self.probabilities)
        counts.view(-1).index_add_(0, cells.flatten(), occupancy.flatten().double())
        return {"counts": counts}

    def update(self, statistics: Statistics) -> None:
        fed = statistics["counts"].sum(1) >= LEAST_FRAMES
        counts = statistics["counts"][fed]
        floor = self.settings.floor
        # Raising some to the floor lowers the others, which may take more below it.
        raised = torch.zeros_like(counts, dtype=torch.bool)
        while True:
            free = 1 - floor * raised.sum(1, keepdim=True).double()
            shares = torch.where(raised, floor, functional.normalize(counts * ~raised, p=1) * free)
            if not (shares < floor).any():
                break
            raised |= shares < floor
        self.probabilities[fed] = shares

    def initialize(self, inputs: Tensor, labels: Tensor) -> None:
        if self.settings.codebook != "symbols":
            if len(self.codebook) > len(inputs):
                raise HybridError(
                    f"discrete.codewords = {len(self.codebook)} is more than the {len(inputs)} "
                    "training frames; lower it"
                )
            if self.settings.standardize:
                self.scale.copy_(variance_floor(inputs, 1.0).sqrt())
            cluster = clustering.lbg if self.settings.codebook == "lbg" else clustering.kmeans
            self.codebook.copy_(cluster(inputs / self.scale.to(inputs.dtype), len(self.codebook)))
        counts = self.statistics(inputs[:, None], labels[:, None], torch.ones_like(labels))[
            "counts"
        ]
        # EM can hardly raise a probability that starts at the floor, so all start a little above.
        self.update({"counts": counts + START_SMOOTHING * counts.mean(1, keepdim=True)})

    def sample(self, columns: Tensor, generator: torch.Generator) -> Tensor:
        codes = torch.multinomial(self.probabilities[columns], 1, generator=generator)[:, 0]
        return self.codebook[codes] * self.scale

    def parameter_count(self) -> int:
        return self.probabilities.numel() + self.codebook.numel()

    def _quantize(self, frames: Tensor) -> Tensor:
        return clustering.nearest(
            frames / self.scale.to(frames.dtype), self.codebook.to(frames.dtype)
        )
