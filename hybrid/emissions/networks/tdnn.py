"""A time-delay network that gives one row for every third frame.

A full matrix over several rows would be costly, so each kind of layer splits it into factors.
"""

from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn import functional

from hybrid.emissions.networks.mlp import FastLinear, GatedLayer, Reduction
from hybrid.settings import Tdnn

STRIDE = 3
FILTERS = 32, 48
BYPASS = 0.7
OUTPUT_BOTTLENECK = 192
OWN_ROW_SHARE = 0.7  # a filter starts as this much of its own row, and as much of a random one


class RowNorm(nn.BatchNorm1d):
    """Batch normalisation of rows [B, T, channels]."""

    def forward(self, rows: Tensor) -> Tensor:
        return super().forward(rows.flatten(0, 1)).view_as(rows)


class ChannelDropout(nn.Dropout):
    """Drops whole channels of rows [B, T, channels]: a value could be guessed from the next row."""

    def forward(self, rows: Tensor) -> Tensor:
        if not (self.training and self.p):
            return rows
        return rows * super().forward(torch.ones_like(rows[:, :1]))


class Ends(NamedTuple):
    """What a kind of layer needs before and after a stack of it."""

    after_input: list[nn.Module]
    narrow: int | None  # the width of a bottleneck before the output
    last_norm: nn.Module


class FactorisedLayer(nn.Module):
    """The product of two thin matrices. The first looks one row back, and the second one ahead."""

    reach = 1

    @staticmethod
    def ends(width: int) -> Ends:
        return Ends([nn.ReLU(), RowNorm(width)], min(width, OUTPUT_BOTTLENECK), nn.Identity())

    def __init__(self, settings: Tdnn) -> None:
        super().__init__()
        self.down = nn.Linear(settings.width, 2 * settings.bottleneck, bias=False)
        self.up = nn.Linear(2 * settings.bottleneck, settings.width)
        self.norm = RowNorm(settings.width)
        self.dropout = ChannelDropout(settings.dropout)

    def forward(self, rows: Tensor) -> Tensor:
        for_now, for_next = self.down(rows).chunk(2, 2)
        thin = functional.pad(for_now, (0, 0, 0, 1)) + functional.pad(for_next, (0, 0, 1, 0))
        change = self.norm(self.up(torch.cat([thin[:, :-1], thin[:, 1:]], 2)).relu())
        return self.dropout(change).add(rows, alpha=BYPASS)


class FilteredGatedLayer(GatedLayer):
    """Each channel is filtered along time alone, and then gated units mix the channels."""

    reach = 3

    @staticmethod
    def ends(width: int) -> Ends:
        return Ends([nn.LayerNorm(width)], None, nn.LayerNorm(width))

    def __init__(self, settings: Tdnn) -> None:
        width = settings.width
        super().__init__(width, settings.bottleneck, ChannelDropout(settings.dropout))
        taps = (1, 2 * self.reach + 1)
        padding = (0, self.reach)
        self.taps = nn.Conv2d(width, width, taps, padding=padding, groups=width, bias=False)
        with torch.no_grad():
            self.taps.weight[..., self.reach] += 1
            self.taps.weight *= OWN_ROW_SHARE

    def forward(self, rows: Tensor) -> Tensor:
        image = rows.mT[:, :, None]  # one pixel high, with the channels last in memory
        return rows + self.change(self.taps(image)[:, :, 0].mT)


class TimeDelayNetwork(nn.Module):
    """Features [B, T, D] to logits [B, T / 3, E]. The layers are input, hidden0, ... and output."""

    def __init__(self, settings: Tdnn, features: int, outputs: int, reduced: int = 0) -> None:
        """With `reduced`, a map to that many features takes the place of the band filters."""
        super().__init__()
        self.encoder: nn.Module = nn.Identity()  # or those layers of one that learn
        self.reduced = reduced
        if reduced:
            self.reduction = Reduction(features, reduced, bias=False)
        else:
            # Filters that slide over the bands too hear a formant alike wherever a voice puts it.
            self.filters = nn.Sequential(
                nn.Conv2d(1, FILTERS[0], (5, 5), (STRIDE, 2), (1, 2)),
                nn.ReLU(inplace=True),
                nn.Conv2d(*FILTERS, (3, 3), (1, 2), (1, 1)),
                nn.ReLU(inplace=True),
            )
        layer = FilteredGatedLayer if settings.kind == "gated" else FactorisedLayer
        width = settings.width
        filtered = STRIDE * reduced or FILTERS[1] * ((features + 3) // 4)
        after_input, narrow, last_norm = layer.ends(width)
        self.input = nn.Sequential(nn.Linear(filtered, width), *after_input)
        self.hidden = [layer(settings) for _ in range(settings.layers)]
        for number, hidden in enumerate(self.hidden):
            self.add_module(f"hidden{number}", hidden)
        self.bottleneck = nn.Linear(width, narrow, bias=False) if narrow else nn.Identity()
        self.norm = last_norm
        self.output = FastLinear(narrow or width, outputs)
        self.reach = settings.layers * layer.reach + 2  # rows on each side that a row depends on

    def forward(self, frames: Tensor) -> Tensor:
        padded = functional.pad(self.encoder(frames), (0, 0, 0, -frames.shape[1] % STRIDE))
        if self.reduced:
            rows = self.reduction(padded.unflatten(1, (-1, STRIDE)).flatten(2))
        else:
            # With the channels last in memory, convolutions are fastest and the rows need no copy.
            image = padded[..., None].permute(0, 3, 1, 2)
            rows = self.filters(image).permute(0, 2, 3, 1).flatten(2)
        rows = self.input(rows)
        for layer in self.hidden:
            rows = layer(rows)
        return self.output(self.norm(self.bottleneck(rows)))
