"""The interface between an emission model and everything else."""

import torch
from torch import Tensor, nn

from hybrid.graph.units import Units
from hybrid.settings import Settings

Statistics = dict[str, Tensor]
# An update needs at least this many frames; with fewer, the old parameters stay.
LEAST_FRAMES = 1e-3


class Emission(nn.Module):
    """Scores E columns. All that it learns is in buffers or parameters, which checkpoints save.

    `columns` [B, C] picks the columns to score for each utterance; None means all, in order.
    """

    # Multiplies scores before they are read as evidence: frames are far from independent.
    evidence_scale = 1.0

    def __init__(self, settings: Settings, size: int, units: Units) -> None:
        super().__init__()
        self.size, self.count = size, len(units.state_of_column)

    def forward(self, frames: Tensor, lengths: Tensor, columns: Tensor | None = None) -> Tensor:
        """Features [B, T, D] to log scores [B, T, C]."""
        return self.score(self.prepare(frames, lengths), columns)

    def prepare(self, frames: Tensor, lengths: Tensor) -> Tensor:
        """Whatever looks at neighbouring frames. After this, each frame stands alone."""
        return frames

    def score(self, inputs: Tensor, columns: Tensor | None) -> Tensor:
        raise NotImplementedError

    def initialize(self, inputs: Tensor, labels: Tensor) -> None:
        """Start from prepared frames [N, ...] and their columns [N]."""
        raise NotImplementedError

    def statistics(self, inputs: Tensor, columns: Tensor, occupancy: Tensor) -> Statistics:
        """Sums over a batch, weighted by occupancy [B, T, C]. Those of two batches add up."""
        raise NotImplementedError

    def update(self, statistics: Statistics) -> None:
        """Take the parameters that make the summed statistics most likely."""
        raise NotImplementedError

    def parameter_count(self) -> int:
        raise NotImplementedError

    def by_column(self, sums: Tensor, columns: Tensor) -> Tensor:
        """Add sums [B, C, ...] into [E, ...], in float64."""
        total = sums.new_zeros(self.count, *sums.shape[2:], dtype=torch.float64)
        return total.index_add_(0, columns.flatten(), sums.flatten(0, 1).double())


def pick(table: Tensor, columns: Tensor | None) -> Tensor:
    """Rows of a table [E, ...] as [B or 1, C, ...]."""
    return table[None] if columns is None else table[columns]


def variance_floor(frames: Tensor, share: float) -> Tensor:
    """[D] a share of each feature's variance; positive even for a constant feature."""
    variance = frames.double().var(0, correction=0)
    return share * torch.where(variance > 1e-12, variance, 1.0)


def floored(covariance: Tensor, floor: Tensor) -> Tensor:
    """The most likely covariance [..., D, D] that is at least diag(floor) in every direction."""
    scale = floor.sqrt()[:, None] * floor.sqrt()
    values, vectors = torch.linalg.eigh(covariance / scale)
    return (vectors * values.clamp(min=1)[..., None, :]) @ vectors.mT * scale
