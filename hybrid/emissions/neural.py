"""The hybrid emission: log P(state | frames) - log P(state), a scaled log likelihood."""

from typing import ClassVar, Self

import torch
from torch import Tensor, nn

from hybrid.emissions.base import Emission, Learning, variance_floor
from hybrid.emissions.gmm import as_aligner
from hybrid.graph.units import SILENCE, Units
from hybrid.settings import Settings

# The most that silence's prior may be, in average states'. Its true one would hand the words every
# frame from which the network can see them, and each realignment would move their edges further.
SILENCE_PRIOR = 2.0
RAREST_PRIOR = 0.02  # likewise


class Neural(Emission):
    """What all networks share. A subclass builds `network`, and says how rows pass through it."""

    learning = Learning.BACKPROP
    usual_features = "fbank"
    scores_all_at_once = True
    # Whether a row's output needs only its own input, so that training can draw rows anywhere.
    rows_stand_alone: ClassVar[bool] = False
    can_be_captured: ClassVar[bool] = False  # in a CUDA graph: its Python depends on shapes alone
    output_layer: ClassVar[str | None] = None  # the name of the layer with a row for each column
    piece_frames: ClassVar[int] = 1000  # training cuts longer utterances into pieces
    network: nn.Module
    frames_seen: Tensor  # [E] in the last alignment
    centre: Tensor  # [D]
    scale: Tensor  # [D]
    groups: Tensor  # [E] the softmax that each column belongs to

    def __init__(self, settings: Settings, size: int, units: Units) -> None:
        super().__init__(settings, size, units)
        self.settings = settings.network
        groups = torch.from_numpy(units.unit_of_column * self.settings.per_word)
        self.register_buffer("groups", groups, persistent=False)
        self.register_buffer("frames_seen", torch.ones(self.count))
        self.register_buffer("centre", torch.zeros(size))
        self.register_buffer("scale", torch.ones(size))
        self.silence = slice(units.sizes[0] if SILENCE in units.index else 0)

    @classmethod
    def aligner_settings(cls, settings: Settings) -> Settings | None:
        return None if settings.training.bootstrap == "flat" else as_aligner(settings)

    def network_inputs(self, frames: Tensor, lengths: Tensor, chosen: Tensor) -> Tensor:
        """What the network takes, to give the rows `chosen` [N] of the flattened batch."""
        raise NotImplementedError

    def logits(self, network: nn.Module, inputs: Tensor, chosen: Tensor) -> Tensor:
        """[N, E] from `network_inputs`. `network` is this one's, or a wrapper around it."""
        raise NotImplementedError

    def log_posteriors(self, logits: Tensor) -> Tensor:
        return logits.float().log_softmax(-1)

    def log_priors(self) -> Tensor:
        """A column with no frames gets prior 1, so that the division cannot lift it."""
        totals = torch.zeros_like(self.frames_seen).index_add_(0, self.groups, self.frames_seen)
        priors = (self.frames_seen / totals[self.groups]).clamp(min=RAREST_PRIOR / self.count)
        priors[self.silence] = priors[self.silence].clamp(max=self.most_for_silence())
        return self.settings.prior_scale * torch.where(self.frames_seen > 0, priors, 1.0).log()

    def most_for_silence(self) -> float:
        return SILENCE_PRIOR / self.count

    def score(self, inputs: Tensor, columns: Tensor | None) -> Tensor:
        return self.picked(inputs, columns)

    def initialize(self, inputs: Tensor, labels: Tensor) -> None:
        """Takes features, not prepared frames: it only standardises them."""
        self.centre.copy_(inputs.mean(0))
        self.scale.copy_(variance_floor(inputs, 1.0).sqrt())
        self.frames_seen.copy_(torch.bincount(labels, minlength=self.count))

    def inherit(self, old: Self, sources: Tensor) -> None:
        super().inherit(old, sources)
        fresh = sources < 0
        self.frames_seen[fresh] = 0
        for name, weights in self.network.state_dict().items():
            if name.startswith(f"{self.output_layer}.") and not fresh.all():
                weights[fresh] = weights[~fresh].mean(0)  # as likely as the average old state

    def is_by_column(self, name: str, new: Tensor, old: Tensor) -> bool:
        return name.startswith((f"network.{self.output_layer}.", "frames_seen"))

    def start_columns(self, fresh: Tensor, inputs: Tensor, labels: Tensor) -> None:
        counts = torch.bincount(labels, minlength=self.count).float()
        self.frames_seen[fresh] = counts if fresh.all() else self.frames_seen[~fresh].median()

    def parameter_count(self) -> int:
        return sum(parameter.numel() for parameter in self.parameters())

    def standardize(self, frames: Tensor) -> Tensor:
        return (frames.float() - self.centre) / self.scale
