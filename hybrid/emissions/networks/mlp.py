"""The default network."""

import math

import torch
from torch import Tensor, nn
from torch.nn import functional

from hybrid.settings import Network
from hybrid.tensors import HAS_ONEDNN

FILTER_BANDS, FILTER_STEP = 8, 3


class BandFilters(nn.Module):
    """One small layer, slid along the bands of flattened windows [N, frames x bands]."""

    def __init__(self, frames: int, bands: int, count: int) -> None:
        super().__init__()
        self.bands = bands
        steps = max(math.ceil((bands - FILTER_BANDS) / FILTER_STEP), 0)
        self.padding = FILTER_BANDS + steps * FILTER_STEP - bands
        self.outputs = (steps + 1) * count
        self.layer = nn.Linear(frames * FILTER_BANDS, count)

    def forward(self, rows: Tensor) -> Tensor:
        windows = functional.pad(rows.unflatten(-1, (-1, self.bands)), (0, self.padding))
        patches = windows.unfold(-1, FILTER_BANDS, FILTER_STEP).transpose(-3, -2).flatten(-2)
        return functional.silu(self.layer(patches)).flatten(-2)


class Reduction(nn.Linear):
    """One linear map for each frame of flattened windows [..., frames x features]."""

    def forward(self, rows: Tensor) -> Tensor:
        return super().forward(rows.unflatten(-1, (-1, self.in_features))).flatten(-2)


class FastLinear(nn.Linear):
    """Recognises through oneDNN, which on AMD's processors is twice as fast as MKL."""

    def forward(self, rows: Tensor) -> Tensor:
        is_recorded = (
            torch.is_grad_enabled() or torch.jit.is_tracing() or torch.compiler.is_compiling()
        )
        is_plain = rows.is_cpu and rows.dtype == self.weight.dtype == torch.float32
        if is_recorded or not (is_plain and HAS_ONEDNN and rows.numel()):
            return super().forward(rows)
        return torch.ops.mkldnn._linear_pointwise(rows, self.weight, self.bias, "none", [], "")


class GatedLayer(nn.Module):
    """Adds to its input. Each hidden unit is the product of a value and a gate."""

    def __init__(self, stream: int, width: int, dropout: nn.Module) -> None:
        super().__init__()
        self.norm = nn.LayerNorm(stream)
        self.dropout = dropout
        self.up = FastLinear(stream, 2 * width)
        self.down = FastLinear(width, stream)

    def forward(self, rows: Tensor) -> Tensor:
        return rows + self.change(rows)

    def change(self, rows: Tensor) -> Tensor:
        gates, values = self.up(self.norm(rows)).chunk(2, -1)
        return self.down(self.dropout(functional.silu(gates) * values))


def mlp(settings: Network, inputs: int, outputs: int) -> nn.Module:
    """Maps flattened windows to logits. Its layers are named hidden0, hidden1, ... and output.

    With a stream, `input` comes before the hidden layers and `norm` after them. Any `reduction` and
    `filters` come first of all.
    """
    network = nn.Sequential()
    frames = len(settings.context)
    if settings.reduced:
        network.add_module("reduction", Reduction(inputs // frames, settings.reduced, bias=False))
        inputs = frames * settings.reduced
    if settings.filters:
        filters = BandFilters(frames, inputs // frames, settings.filters)
        network.add_module("filters", filters)
        inputs = filters.outputs
    add_hidden = _add_gated_layers if settings.stream else _add_plain_layers
    width = add_hidden(network, settings, inputs)
    if settings.bottleneck:  # thousands of outputs would otherwise be most of the work
        network.add_module("bottleneck", nn.Linear(width, settings.bottleneck, bias=False))
    network.add_module("output", nn.Linear(settings.bottleneck or width, outputs))
    return network


def _add_plain_layers(network: nn.Module, settings: Network, inputs: int) -> int:
    """Returns the width of what they give."""
    for number, width in enumerate(settings.hidden):
        layer = (
            nn.Linear(inputs, width),
            nn.LayerNorm(width),
            nn.SiLU(),
            nn.Dropout(settings.dropout),
        )
        network.add_module(f"hidden{number}", nn.Sequential(*layer))
        inputs = width
    return inputs


def _add_gated_layers(network: nn.Module, settings: Network, inputs: int) -> int:
    network.add_module("input", nn.Linear(inputs, settings.stream))
    for number, width in enumerate(settings.hidden):
        layer = GatedLayer(settings.stream, width, nn.Dropout(settings.dropout))
        network.add_module(f"hidden{number}", layer)
    network.add_module("norm", nn.LayerNorm(settings.stream))
    return settings.stream
