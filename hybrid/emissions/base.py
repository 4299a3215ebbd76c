"""The interface between an emission model and everything else."""

import enum
from collections.abc import Callable
from typing import Any, ClassVar, Self

import numpy as np
import torch
from torch import Tensor, nn

from hybrid.errors import HybridError
from hybrid.graph.units import Units
from hybrid.settings import Settings

Statistics = dict[str, Tensor]
# An update needs at least this many frames; with fewer, the old parameters stay.
LEAST_FRAMES = 1e-3
UNSTATED_CONTEXT = 120  # frames, for a user's own code that does not say


class Learning(enum.Enum):
    EM = "sums its statistics, then updates"
    BACKPROP = "trains a network"
    TEMPLATES = "keeps some recordings as they are"


class Emission(nn.Module):
    """Turns frames of `size` features into log scores for `count` columns.

    A subclass that learns by EM defines `score`, `statistics` and `update`, and keeps all that it
    learns in buffers or parameters, which are saved. `columns` [B, C] picks the columns to score
    for each utterance; None means all, in order.
    """

    learning: ClassVar[Learning] = Learning.EM
    usual_features: ClassVar[str] = "mfcc"
    can_adapt: ClassVar[bool] = True
    # Whether `prepare` already gives the scores, so that asking for fewer columns saves nothing.
    scores_all_at_once: ClassVar[bool] = False
    # Whether it may place a sound in the rows beside it, so that a closely cut word needs some.
    needs_pauses: ClassVar[bool] = False
    # Multiplies scores before they are read as evidence: frames are far from independent.
    evidence_scale = 1.0
    stride = 1  # frames for each row of scores

    def __init__(self, settings: Settings, size: int, units: Units) -> None:
        super().__init__()
        self.size = size
        self.count = len(units.state_of_column)

    @classmethod
    def aligner_settings(cls, settings: Settings) -> Settings | None:
        """Those of the model whose alignments it starts from; None to start from transcripts."""
        return None

    @classmethod
    def growth_steps(cls, settings: Settings) -> int:
        """How often `grow` is to be called, spread over the iterations."""
        return 0

    @classmethod
    def iterations(cls, settings: Settings) -> int:
        return settings.training.iterations

    @classmethod
    def check_methods(cls) -> None:
        needed = ["score"] + ["statistics", "update"] * (cls.learning is Learning.EM)
        if missing := [name for name in needed if getattr(cls, name) is getattr(Emission, name)]:
            signatures = {
                "score": "score(self, inputs, columns)",
                "statistics": "statistics(self, inputs, columns, occupancy)",
                "update": "update(self, statistics)",
            }
            raise HybridError(
                f"the emission {cls.__name__} lacks {' and '.join(missing)}; define "
                f"{' and '.join(signatures[name] for name in missing)}"
            )

    def forward(self, frames: Tensor, lengths: Any = None, columns: Tensor | None = None) -> Tensor:
        """Features [B, T, D] with their lengths [B] to log scores [B, T', C]."""
        if frames.ndim != 3 or frames.shape[2] != self.size:
            raise HybridError(
                f"the emission takes features [batch, frames, {self.size}]; got "
                f"{list(frames.shape)}. For one utterance pass frames[None]"
            )
        lengths = [frames.shape[1]] * len(frames) if lengths is None else lengths
        lengths = torch.as_tensor(lengths, device=frames.device).reshape(len(frames))
        return self.score(self.prepare(frames, lengths), columns)

    def rows(self, frames: Any) -> Any:
        """How many rows of scores that many frames give."""
        return (frames + self.stride - 1) // self.stride

    @property
    def search_scale(self) -> float:
        """What one nat of score weighs against a grammar. Rows further apart overlap less."""
        return self.evidence_scale * self.stride

    def prepare(self, frames: Tensor, lengths: Tensor) -> Tensor:
        """Whatever looks at neighbouring frames. After this, each row stands alone."""
        return frames

    @property
    def context_frames(self) -> int:
        """How far `prepare` looks to each side of a row."""
        return 0 if type(self).prepare is Emission.prepare else UNSTATED_CONTEXT

    def prepare_rows(self, frames: Tensor, rows: slice) -> Tensor:
        """Some rows of what `prepare` gives for one recording [1, T, D]."""
        return self.prepare(frames, torch.tensor([frames.shape[1]], device=frames.device))[:, rows]

    def score(self, inputs: Tensor, columns: Tensor | None) -> Tensor:
        """Prepared frames [B, T, ...] to log scores [B, T, C]."""
        raise NotImplementedError

    def statistics(self, inputs: Tensor, columns: Tensor, occupancy: Tensor) -> Statistics:
        """Sums over a batch, weighted by occupancy [B, T, C]. Those of two batches add up."""
        raise NotImplementedError

    def update(self, statistics: Statistics) -> None:
        """Take the parameters that make the summed statistics most likely."""
        raise NotImplementedError

    def initialize(self, inputs: Tensor, labels: Tensor) -> None:
        """Start from prepared frames [N, ...] and their columns [N]."""
        occupancy = torch.ones(len(labels), 1, 1, device=inputs.device)
        self.update(self.statistics(inputs[:, None], labels[:, None], occupancy))

    def grow(self) -> None:
        """Take on more parameters, as a GMM does by splitting its Gaussians."""

    def adapt(self, statistics: Statistics, original: Self, trust: Tensor, prior: float) -> None:
        """Move from the original towards new data.

        `trust` [E] is each column's share of new frames, if the original counts for `prior` frames.
        """
        self.update(statistics)
        for name, new in self.state_dict().items():
            old = original.state_dict()[name]
            if new.is_floating_point() and new.shape[:1] == trust.shape:
                shares = trust.to(new).view(-1, *[1] * (new.ndim - 1))
                new.copy_(torch.where(shares > 0, old.lerp(new, shares), old))
            else:
                new.copy_(old)

    def inherit(self, old: Self, sources: Tensor) -> None:
        """Take over an old emission. Column e continues its column sources[e], or is new at -1."""
        kept = (sources >= 0).nonzero()[:, 0].to(next(iter(self.state_dict().values())).device)
        sources = sources.to(kept.device)
        for name, new in self.state_dict().items():
            earlier = old.state_dict()[name]
            if self.is_by_column(name, new, earlier):
                new[kept] = earlier[sources[kept]]
            else:
                new.copy_(earlier)

    def is_by_column(self, name: str, new: Tensor, old: Tensor) -> bool:
        """Whether that entry of the state has a row for each column."""
        return new.shape[:1] == (self.count,) and (
            new.shape != old.shape or self.count != self.size
        )

    def start_columns(self, fresh: Tensor, inputs: Tensor, labels: Tensor) -> None:
        """As `initialize`, but only the columns that `fresh` [E] marks may change."""
        before = {name: value.clone() for name, value in self.state_dict().items()}
        self.initialize(inputs, labels)
        for name, new in self.state_dict().items():
            if self.is_by_column(name, new, new):
                before[name][fresh] = new[fresh]
            new.copy_(before[name])

    def vouching_groups(self, units: Units) -> np.ndarray:
        """[E] columns with the same number count together towards a confidence."""
        return units.unit_of_column

    def parameter_count(self) -> int:
        return sum(values.numel() for values in self.state_dict().values())

    def by_column(self, sums: Tensor, columns: Tensor) -> Tensor:
        """Add sums [B, C, ...] into [E, ...], in float64."""
        total = sums.new_zeros(self.count, *sums.shape[2:], dtype=torch.float64)
        return total.index_add_(0, columns.flatten(), sums.flatten(0, 1).double())

    @staticmethod
    def picked(scores: Tensor, columns: Tensor | None) -> Tensor:
        """Columns of scores [B, T, E] as [B, T, C]."""
        if columns is None:
            return scores
        return scores.gather(2, columns[:, None].expand(*scores.shape[:2], -1))

    @staticmethod
    def pick(table: Tensor, columns: Tensor | None) -> Tensor:
        """Rows of a table [E, ...] as [B or 1, C, ...]."""
        return table[None] if columns is None else table[columns]


pick = Emission.pick


class Memo:
    """Tensors that follow from a module's buffers, kept in each precision until one changes."""

    def __init__(self) -> None:
        self._stamp: object = None
        self._kept: dict[torch.dtype, list[Tensor]] = {}

    @torch.inference_mode(False)  # or a later call could not take gradients through them
    def get(
        self, owner: nn.Module, derive: Callable[[], list[Tensor]], dtype: torch.dtype
    ) -> list[Tensor]:
        """`derive` works in float64."""
        if any(buffer.requires_grad for buffer in owner.buffers()):
            return [part.to(dtype) for part in derive()]
        stamp = [(id(buffer), buffer.device, buffer._version) for buffer in owner.buffers()]
        if stamp != self._stamp:
            self._kept = {torch.float64: derive()}
            self._stamp = stamp
        if dtype not in self._kept:
            self._kept[dtype] = [part.to(dtype) for part in self._kept[torch.float64]]
        return self._kept[dtype]


def variance_floor(frames: Tensor, share: float) -> Tensor:
    """[D] a share of each feature's variance; positive even for a constant feature."""
    variance = frames.double().var(0, correction=0)
    return share * torch.where(variance > 1e-12, variance, 1.0)


def floored(covariance: Tensor, floor: Tensor) -> Tensor:
    """The most likely covariance [..., D, D] that is at least diag(floor) in every direction."""
    scale = floor.sqrt()[:, None] * floor.sqrt()
    values, vectors = torch.linalg.eigh(covariance / scale)
    return (vectors * values.clamp(min=1)[..., None, :]) @ vectors.mT * scale
