"""A hybrid whose network sees a window of frames."""

import torch
from torch import Tensor, nn

from hybrid.emissions.networks.mlp import mlp
from hybrid.emissions.networks.sigmoid import SigmoidNetworks
from hybrid.emissions.neural import (
    Neural,
)
from hybrid.errors import HybridError
from hybrid.graph.units import Units
from hybrid.settings import Settings
from hybrid.tensors import constant

CHUNK_ROWS = {"cpu": 1024, "cuda": 65536}


class Mlp(Neural):
    rows_stand_alone = True
    can_be_captured = True
    output_layer = "output"
    piece_frames = 250

    def __init__(self, settings: Settings, size: int, units: Units) -> None:
        super().__init__(settings, size, units)
        self.stride = self.settings.stride
        inputs = size * len(self.settings.context)
        if self.settings.kind == "sigmoid":
            self.network = SigmoidNetworks(inputs, self.settings.hidden[0], self.groups)
        else:
            self.network = mlp(self.settings, inputs, self.count)

    def network_inputs(self, frames: Tensor, lengths: Tensor, chosen: Tensor) -> Tensor:
        """Standardised windows [N, K x D]."""
        count = frames.shape[1]
        utterances = chosen[:, None] // self.rows(count)
        rows = chosen[:, None] % self.rows(count)
        offsets = tuple(offset + self.stride // 2 for offset in self.settings.context)
        near = (rows * self.stride + constant(offsets, frames.device)).clamp(min=0)
        near = torch.minimum(near, lengths[utterances] - 1) + utterances * count
        windows = frames.flatten(0, 1).index_select(0, near.flatten())
        return self.standardize(windows).view(len(chosen), -1)

    def logits(self, network: nn.Module, inputs: Tensor, chosen: Tensor) -> Tensor:
        return network(inputs)

    def log_posteriors(self, logits: Tensor) -> Tensor:
        has_softmax = self.settings.kind == "sigmoid"
        return logits.float() if has_softmax else super().log_posteriors(logits)

    @property
    def context_frames(self) -> int:
        return max(map(abs, self.settings.context)) + self.stride

    def prepare(self, frames: Tensor, lengths: Tensor) -> Tensor:
        every = torch.arange(len(frames) * self.rows(frames.shape[1]), device=frames.device)
        return self._scores(frames, lengths, every).view(len(frames), -1, self.count)

    def prepare_rows(self, frames: Tensor, rows: slice) -> Tensor:
        lengths = torch.tensor([frames.shape[1]], device=frames.device)
        chosen = torch.arange(rows.start, rows.stop, device=frames.device)
        return self._scores(frames, lengths, chosen)[None]

    def _scores(self, frames: Tensor, lengths: Tensor, chosen: Tensor) -> Tensor:
        scores = frames.new_empty(len(chosen), self.count)
        step = CHUNK_ROWS.get(frames.device.type, CHUNK_ROWS["cpu"])
        for first in range(0, len(chosen), step):
            inputs = self.network_inputs(frames, lengths, chosen[first : first + step])
            scores[first : first + step] = self.log_posteriors(self.network(inputs))
        return scores.sub_(self.log_priors())

    def inherit(self, old: "Mlp", sources: Tensor) -> None:
        if self.settings.kind == "sigmoid":
            raise HybridError("a sigmoid network cannot take new words; train it again with them")
        super().inherit(old, sources)
