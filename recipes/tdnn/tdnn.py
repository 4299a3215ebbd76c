"""A small time-delay network that gives logits at a third of the frame rate."""

from torch import nn


class Tdnn(nn.Module):
    def __init__(self, features, states, width=192):
        super().__init__()
        self.front = nn.Conv1d(features, width, 7, stride=3, padding=2, padding_mode="replicate")
        self.delays = nn.ModuleList(
            nn.Conv1d(width, width, 3, padding=step, dilation=step, padding_mode="replicate")
            for step in (1, 2, 3)
        )
        self.norms = nn.ModuleList(nn.LayerNorm(width) for _ in range(4))
        self.output = nn.Linear(width, states)

    def forward(self, frames):
        """[B, T, features] to [B, T / 3, states]."""
        hidden = self.front(frames.mT).mT
        for norm, delay in zip(self.norms, self.delays, strict=False):
            hidden = hidden + delay(norm(hidden).relu().mT).mT
        return self.output(self.norms[-1](hidden).relu())
