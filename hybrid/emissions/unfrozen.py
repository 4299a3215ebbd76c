"""A hybrid whose network begins with an encoder's top layers, which go on learning."""

import torch
from torch import Tensor, nn
from torch.func import functional_call
from torch.nn import functional

from hybrid.emissions.base import Emission
from hybrid.emissions.tdnn import Tdnn
from hybrid.encoders import loading
from hybrid.encoders.families import first_output
from hybrid.graph.units import Units
from hybrid.settings import Encoder, Settings

# Pretrained weights must move far more slowly than a new head's, under the same optimiser.
RATE_SHARE = 0.03
MARGIN_ROWS = 33  # on each side of a window, whose rows lack their context


class TopLayers(nn.Module):
    """Frames [B, T, R] from below them to their own. Only the weights' changes are parameters."""

    def __init__(self, encoder: Encoder) -> None:
        super().__init__()
        self.encoder = encoder
        layers = loading.all_layers(encoder, loading.CPU).layers[-encoder.unfreeze :]
        self.changes = nn.ModuleList(
            nn.ParameterList(torch.zeros_like(weights) for weights in layer.parameters())
            for layer in layers
        )

    def forward(self, frames: Tensor) -> Tensor:
        backbone = loading.all_layers(self.encoder, frames.device)
        rows = frames[:, ::2]
        layers = backbone.layers[-len(self.changes) :]
        arguments = backbone.layer_arguments(rows)
        for layer, changes in zip(layers, self.changes, strict=True):
            pairs = zip(layer.named_parameters(), changes.parameters(), strict=True)
            weights = {name: own.add(change, alpha=RATE_SHARE) for (name, own), change in pairs}
            rows = first_output(functional_call(layer, weights, (rows,), arguments))
        rows = functional.layer_norm(rows, rows.shape[2:])
        return rows.repeat_interleave(2, 1)[:, : frames.shape[1]]


class Unfrozen(Tdnn):
    """Its layers are `encoder`, and then a TDNN's."""

    can_be_captured = False
    prepare_rows = Emission.prepare_rows

    def __init__(self, settings: Settings, size: int, units: Units) -> None:
        super().__init__(settings, size, units)
        self.network.encoder = TopLayers(settings.encoder)

    def standardize(self, frames: Tensor) -> Tensor:
        return frames

    def prepare(self, frames: Tensor, lengths: Tensor) -> Tensor:
        """Attention reaches all that it is given: one utterance, in windows as long as a piece."""
        scores = frames.new_zeros(len(frames), self.rows(frames.shape[1]), self.count)
        step = self.piece_frames // self.stride
        for number, length in enumerate(lengths.tolist()):
            for first in range(0, self.rows(length), step):
                start, stop = max(first - MARGIN_ROWS, 0), min(first + step, self.rows(length))
                last = min((stop + MARGIN_ROWS) * self.stride, length)
                logits = self.network(frames[None, number, start * self.stride : last])[0]
                scores[number, first:stop] = self.log_posteriors(
                    logits[first - start : stop - start]
                )
        return scores.sub_(self.log_priors())
