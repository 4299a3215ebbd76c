"""The default network."""

from torch import Tensor, nn

from hybrid.settings import Network
from hybrid.tensors import linear


class Linear(nn.Linear):
    def forward(self, inputs: Tensor) -> Tensor:
        return linear(inputs, self.weight, self.bias)


def mlp(settings: Network, inputs: int, outputs: int) -> nn.Module:
    """Maps flattened windows to logits. Its layers are named hidden0, hidden1, ... and output."""
    network = nn.Sequential()
    for number, width in enumerate(settings.hidden):
        layer = Linear(inputs, width), nn.LayerNorm(width), nn.SiLU(), nn.Dropout(settings.dropout)
        network.add_module(f"hidden{number}", nn.Sequential(*layer))
        inputs = width
    if settings.bottleneck:  # thousands of outputs would otherwise be most of the work
        network.add_module("bottleneck", Linear(inputs, settings.bottleneck, bias=False))
    network.add_module("output", Linear(settings.bottleneck or inputs, outputs))
    return network
