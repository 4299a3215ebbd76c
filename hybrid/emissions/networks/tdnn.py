"""A factorised time-delay network that gives one row for every third frame.

Each layer's weight matrix is the product of two thin ones. The first looks one row back, and the
second one row ahead.
"""

import torch
from torch import Tensor, nn
from torch.nn import functional

from hybrid.settings import Tdnn

STRIDE = 3
FILTERS = 32, 48
BYPASS = 0.7
OUTPUT_BOTTLENECK = 192


class RowNorm(nn.BatchNorm1d):
    """Batch normalisation of rows [B, T, channels]."""

    def forward(self, rows: Tensor) -> Tensor:
        return super().forward(rows.flatten(0, 1)).view_as(rows)


class FactorisedLayer(nn.Module):
    def __init__(self, settings: Tdnn) -> None:
        super().__init__()
        self.down = nn.Linear(settings.width, 2 * settings.bottleneck, bias=False)
        self.up = nn.Linear(2 * settings.bottleneck, settings.width)
        self.norm, self.dropout = RowNorm(settings.width), settings.dropout

    def forward(self, rows: Tensor) -> Tensor:
        for_now, for_next = self.down(rows).chunk(2, 2)
        thin = functional.pad(for_now, (0, 0, 0, 1)) + functional.pad(for_next, (0, 0, 1, 0))
        change = self.norm(self.up(torch.cat([thin[:, :-1], thin[:, 1:]], 2)).relu())
        if self.training and self.dropout:
            # Whole channels, since a dropped value could be guessed from the row beside it.
            change = change * functional.dropout(torch.ones_like(change[:, :1]), self.dropout)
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
        filtered = FILTERS[1] * ((features + 3) // 4)
        self.input = nn.Sequential(
            nn.Linear(filtered, settings.width), nn.ReLU(), RowNorm(settings.width)
        )
        self.hidden = [FactorisedLayer(settings) for _ in range(settings.layers)]
        for number, layer in enumerate(self.hidden):
            self.add_module(f"hidden{number}", layer)
        narrow = min(settings.width, OUTPUT_BOTTLENECK)
        self.bottleneck = nn.Linear(settings.width, narrow, bias=False)
        self.output = nn.Linear(narrow, outputs)
        self.reach = settings.layers + 2  # rows on each side that a row depends on

    def forward(self, frames: Tensor) -> Tensor:
        padded = functional.pad(frames, (0, 0, 0, -frames.shape[1] % STRIDE))
        # With the channels last in memory, convolutions are fastest and the rows need no copy.
        image = padded[..., None].permute(0, 3, 1, 2)
        rows = self.input(self.filters(image).permute(0, 2, 3, 1).flatten(2))
        for layer in self.hidden:
            rows = layer(rows)
        return self.output(self.bottleneck(rows))
