"""A hybrid with the built-in time-delay network."""

import torch
from torch import Tensor, nn

from hybrid.emissions.networks.tdnn import STRIDE, TimeDelayNetwork
from hybrid.emissions.neural import (
    Neural,
)
from hybrid.graph.units import Units
from hybrid.settings import Settings
from hybrid.tensors import take

# Convolutions are planned anew for each shape, so there are few shapes: multiples of the step.
CHUNK_ROWS, ROW_STEP = 2048, 32


class Tdnn(Neural):
    output_layer = "output"
    can_be_captured = True
    needs_pauses = True
    piece_frames = 350
    stride = STRIDE
    network: TimeDelayNetwork

    def __init__(self, settings: Settings, size: int, units: Units) -> None:
        super().__init__(settings, size, units)
        self.network = TimeDelayNetwork(settings.tdnn, size, self.count, settings.network.reduced)

    def network_inputs(self, frames: Tensor, lengths: Tensor, chosen: Tensor) -> Tensor:
        every = torch.arange(frames.shape[1], device=frames.device)[None]
        return self.standardize(take(frames, every, lengths))

    def logits(self, network: nn.Module, inputs: Tensor, chosen: Tensor) -> Tensor:
        return network(inputs).flatten(0, 1).index_select(0, chosen)

    def prepare(self, frames: Tensor, lengths: Tensor) -> Tensor:
        """An utterance's end frames are repeated outwards, so its batch changes no score."""
        rows = self.rows(frames.shape[1])
        margin = self.network.reach
        scores = frames.new_empty(len(frames), rows, self.count)
        for first in range(0, rows, CHUNK_ROWS):
            count = min(CHUNK_ROWS, rows - first)
            padded = -(count + 2 * margin) // ROW_STEP * -ROW_STEP
            times = torch.arange(STRIDE * padded, device=frames.device) + STRIDE * (first - margin)
            logits = self.network(self.standardize(take(frames, times[None], lengths)))
            scores[:, first : first + count] = self.log_posteriors(
                logits[:, margin : margin + count]
            )
        return scores.sub_(self.log_priors())

    def prepare_rows(self, frames: Tensor, rows: slice) -> Tensor:
        """With no frames added: in the midst of speech, a held one would pass for a long sound."""
        logits = self.network(self.standardize(frames))[:, rows]
        return self.log_posteriors(logits).sub_(self.log_priors())

    @property
    def context_frames(self) -> int:
        return STRIDE * self.network.reach

    def most_for_silence(self) -> float:
        return 1.0
