"""Kanejiya's perceptron."""

import torch
from torch import Tensor, nn


class SigmoidNetworks(nn.Module):
    """Kanejiya's two-layer perceptron: one for each group of outputs, with its own softmax."""

    groups: Tensor  # [E] ascending

    def __init__(self, inputs: int, hidden: int, groups: Tensor) -> None:
        super().__init__()
        self.sizes = torch.bincount(groups).tolist()
        self.register_buffer("groups", groups, persistent=False)
        # The last weight of each neuron is its bias.
        self.hidden = nn.Parameter(
            (torch.rand(len(self.sizes), hidden, inputs + 1) - 0.5) * 2 / inputs**0.5
        )
        self.output = nn.Parameter((torch.rand(len(groups), hidden + 1) - 0.5) * 2 / hidden**0.5)

    def forward(self, inputs: Tensor) -> Tensor:
        parts = []
        for hidden, output in zip(self.hidden, self.output.split(self.sizes), strict=True):
            active = torch.sigmoid(inputs @ hidden[:, :-1].T + hidden[:, -1])
            parts.append((active @ output[:, :-1].T + output[:, -1]).log_softmax(-1))
        return torch.cat(parts, -1)
