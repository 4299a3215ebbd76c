"""The default network."""

from torch import nn

from hybrid.settings import Network


def mlp(settings: Network, inputs: int, outputs: int) -> nn.Module:
    """Maps flattened windows to logits. Its layers are named hidden0, hidden1, ... and output."""
    network = nn.Sequential()
    for number, width in enumerate(settings.hidden):
        layer = (
            nn.Linear(inputs, width),
            nn.LayerNorm(width),
            nn.SiLU(),
            nn.Dropout(settings.dropout),
        )
        network.add_module(f"hidden{number}", nn.Sequential(*layer))
        inputs = width
    if settings.bottleneck:  # thousands of outputs would otherwise be most of the work
        network.add_module("bottleneck", nn.Linear(inputs, settings.bottleneck, bias=False))
    network.add_module("output", nn.Linear(settings.bottleneck or inputs, outputs))
    return network
