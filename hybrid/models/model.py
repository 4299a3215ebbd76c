"""Everything that training learns and a checkpoint holds."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch
from torch import Tensor

from hybrid.decoding.task import Task
from hybrid.emissions import Emission, Learning, OwnCode, new_emission
from hybrid.features.cache import FeatureCache
from hybrid.features.frontend import FrontEnd

BY_STATE = "timing", "prototypes"  # the tables with a row for each state


@dataclass(eq=False, kw_only=True)
class Model(Task):
    """A task, with the front end and the emission that give its scores.

    `tables` may also hold "prototypes", by state; "speech", a detector; "hertz", how high the
    training's sound reached; an aligner's "lag"; and an `HMM`'s "origin".
    """

    front_end: FrontEnd
    emission: Emission
    history: list[dict[str, Any]] = field(default_factory=list)
    records: list[dict[str, Any]] = field(default_factory=list)  # its provenance, oldest first
    code: OwnCode = field(default_factory=OwnCode)
    aligner: "Model | None" = None  # scores every frame, where the emission skips some
    notes: dict[str, str] = field(default_factory=dict)  # notices that must travel with it
    cache: FeatureCache | None = None  # for recognition; it is not saved

    @property
    def device(self) -> torch.device:
        return self.front_end.centre.device

    def to(self, device: torch.device) -> "Model":
        self.front_end.to(device)
        self.emission.to(device)
        if self.aligner:
            self.aligner.to(device)
        return self

    @property
    def stride(self) -> int:
        return self.emission.stride

    @property
    def evidence_scale(self) -> float:
        return self.emission.evidence_scale

    @property
    def vouching_groups(self) -> np.ndarray:
        return self.emission.vouching_groups(self.units)

    @property
    def knows_other_sounds(self) -> bool:
        augment = self.settings.augment
        was_taught = augment.enabled and augment.non_speech > 0 and self.front_end.can_augment
        is_network = self.emission.learning is Learning.BACKPROP
        return was_taught and is_network and self.units.silence_columns > 0

    @property
    def has_templates(self) -> bool:
        return self.emission.learning is Learning.TEMPLATES

    @property
    def mistakes_steady_noise(self) -> bool:
        return self.front_end.is_mel

    def widened_emission(self, sources: Tensor) -> Emission:
        """For units that have grown. Column e continues column sources[e], or is new at -1."""
        with torch.random.fork_rng([]):
            torch.manual_seed(self.settings.seed)
            emission = new_emission(self.settings, self.front_end.size, self.units, self.code)
        emission.to(self.device).inherit(self.emission, sources.to(self.device))
        return emission
