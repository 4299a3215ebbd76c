"""Dynamic time warping as an emission: a column for each frame of each template.

Cox's eq. 22 is Viterbi on a left-to-right graph with skips and no transition weights, whose
scores are minus the distances between frames.
"""

import numpy as np
import torch
from torch import Tensor

from hybrid.emissions.base import Emission, pick, variance_floor
from hybrid.graph.units import Units
from hybrid.jit import kernel
from hybrid.settings import Settings


class Templates(Emission):
    evidence_scale = 3.0
    frames: Tensor  # [E, D] in units of `scale`
    scale: Tensor  # [D]

    def __init__(self, settings: Settings, size: int, units: Units) -> None:
        super().__init__(settings, size, units)
        self.power = 2 if settings.dtw.metric == "euclidean" else 1
        self.register_buffer("frames", torch.zeros(self.count, size))
        self.register_buffer("scale", torch.ones(size))

    def score(self, inputs: Tensor, columns: Tensor | None) -> Tensor:
        scaled = (inputs / self.scale).float()
        if self.power == 1 and columns is None and scaled.device.type == "cpu":
            spoken, templates = scaled.flatten(0, 1).contiguous(), self.frames.T.contiguous()
            scores = _minus_cityblock(spoken.numpy(force=True), templates.numpy())
            return torch.from_numpy(scores).unflatten(0, scaled.shape[:2])
        return torch.cdist(scaled, pick(self.frames, columns), self.power).neg_()

    def initialize(self, inputs: Tensor, labels: Tensor) -> None:
        self.scale.copy_(variance_floor(inputs, 1.0).sqrt())
        self.frames[labels] = (inputs / self.scale).float()

    def parameter_count(self) -> int:
        return self.frames.numel()


@kernel
def _minus_cityblock(spoken: np.ndarray, templates: np.ndarray) -> np.ndarray:
    """[T, E] from [T, D] and [D, E]; torch's own does not use vector instructions."""
    scores = np.zeros((len(spoken), templates.shape[1]), np.float32)
    for t in range(len(spoken)):
        for feature in range(len(templates)):
            value = spoken[t, feature]
            for column in range(templates.shape[1]):
                scores[t, column] -= abs(value - templates[feature, column])
    return scores
