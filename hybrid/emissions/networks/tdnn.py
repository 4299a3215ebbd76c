"""A factorised time-delay network that gives one row for every third frame.

Each layer's weight matrix is the product of two thin ones, and each of those looks at two rows.
Activations are images [B, channels, 1, rows] with the channels last in memory, which is the layout
of torch's fastest convolutions on both CPUs and GPUs.
"""

import torch
from torch import Tensor, nn

from hybrid.emissions.networks.mlp import Linear
from hybrid.settings import Tdnn

STRIDE = 3
FILTERS = 32, 48
BYPASS = 0.7
OUTPUT_BOTTLENECK = 192


class FactorisedLayer(nn.Module):
    def __init__(self, settings: Tdnn) -> None:
        super().__init__()
        self.down = nn.Conv2d(
            settings.width, settings.bottleneck, (1, 2), padding=(0, 1), bias=False
        )
        self.up = nn.Conv2d(settings.bottleneck, settings.width, (1, 2))
        self.norm = nn.BatchNorm2d(settings.width)
        # Whole channels, since a dropped value could be guessed from the row beside it.
        self.dropout = nn.Dropout2d(settings.dropout)

    def forward(self, rows: Tensor) -> Tensor:
        change = self.dropout(self.norm(self.up(self.down(rows)).relu_()))
        return change.add(rows, alpha=BYPASS)


class FactorisedTdnn(nn.Module):
    """Features [B, T, D] to logits [B, T / 3, E]. The layers are input, hidden0, ... and output."""

    def __init__(self, settings: Tdnn, features: int, outputs: int) -> None:
        super().__init__()
        # Filters that slide over the bands too hear a formant alike wherever a voice puts it.
        self.filters = nn.Sequential(
            nn.Conv2d(1, FILTERS[0], (5, 5), (STRIDE, 2), (1, 2)),
            nn.ReLU(inplace=True),
            nn.Conv2d(*FILTERS, (3, 3), (1, 2), (1, 1)),
            nn.ReLU(inplace=True),
        )
        self.input = Linear(FILTERS[1] * ((features + 3) // 4), settings.width)
        self.input_norm = nn.BatchNorm2d(settings.width)
        self.hidden = [FactorisedLayer(settings) for _ in range(settings.layers)]
        for number, layer in enumerate(self.hidden):
            self.add_module(f"hidden{number}", layer)
        self.bottleneck = Linear(settings.width, min(settings.width, OUTPUT_BOTTLENECK), bias=False)
        self.output = Linear(self.bottleneck.out_features, outputs)
        self.reach = STRIDE * (settings.layers + 2)  # frames on each side that a row depends on

    def forward(self, frames: Tensor) -> Tensor:
        padded = nn.functional.pad(frames, (0, 0, 0, -frames.shape[1] % STRIDE))
        image = padded[:, None].contiguous(memory_format=torch.channels_last)
        filtered = self.filters(image).permute(0, 2, 3, 1).flatten(2)
        rows = self.input_norm(self.input(filtered).relu()[:, None].permute(0, 3, 1, 2))
        for layer in self.hidden:
            rows = layer(rows)
        return self.output(self.bottleneck(rows.permute(0, 2, 3, 1)[:, 0]))
