"""Dynamic time warping as an emission: a column for each frame of each template.

Cox's eq. 22 is Viterbi on a left-to-right graph with skips and no transition weights, whose
scores are minus the distances between frames.
"""

import numpy as np
import torch
from torch import Tensor

from hybrid.emissions.base import Emission, Learning, pick, variance_floor
from hybrid.graph.units import Units
from hybrid.jit import kernel
from hybrid.settings import Settings


class Templates(Emission):
    learning = Learning.TEMPLATES
    can_adapt = False
    evidence_scale = 3.0
    frames: Tensor  # [E, D] in units of `scale`
    scale: Tensor  # [D]

    def __init__(self, settings: Settings, size: int, units: Units) -> None:
        super().__init__(settings, size, units)
        self.power = 2 if settings.dtw.metric == "euclidean" else 1
        self.register_buffer("frames", torch.zeros(self.count, size))
        self.register_buffer("scale", torch.ones(size))
        self._by_feature: tuple[int, np.ndarray] | None = None

    def score(self, inputs: Tensor, columns: Tensor | None) -> Tensor:
        scaled = (inputs / self.scale).float()
        if self.power == 1 and columns is None and scaled.is_cpu and not scaled.requires_grad:
            spoken = scaled.flatten(0, 1).contiguous().numpy(force=True)
            scores = _minus_cityblock(spoken, self._transposed())
            return torch.from_numpy(scores).unflatten(0, scaled.shape[:2])
        return torch.cdist(scaled, pick(self.frames, columns), self.power).neg_()

    def initialize(self, inputs: Tensor, labels: Tensor) -> None:
        self.scale.copy_(variance_floor(inputs, 1.0).sqrt())
        self.frames[labels] = (inputs / self.scale).float()

    def vouching_groups(self, units: Units) -> np.ndarray:
        """A word's templates are named "word#0", "word#1" and so on."""
        words = [name.rpartition("#")[0] for name in units.names]
        return np.unique(words, return_inverse=True)[1][units.unit_of_column]

    def parameter_count(self) -> int:
        return self.frames.numel()

    def _transposed(self) -> np.ndarray:
        """[D, E], kept until the templates change."""
        if self._by_feature is None or self._by_feature[0] != self.frames._version:
            self._by_feature = self.frames._version, self.frames.T.contiguous().numpy()
        return self._by_feature[1]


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
