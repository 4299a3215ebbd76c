"""The default network."""

from torch import Tensor, nn
from torch.nn import functional

from hybrid.settings import Network


class GatedLayer(nn.Module):
    """Adds to its input. Each hidden unit is the product of a value and a gate."""

    def __init__(self, stream: int, width: int, dropout: float) -> None:
        super().__init__()
        self.norm, self.dropout = nn.LayerNorm(stream), nn.Dropout(dropout)
        self.up, self.down = nn.Linear(stream, 2 * width), nn.Linear(width, stream)

    def forward(self, rows: Tensor) -> Tensor:
        gates, values = self.up(self.norm(rows)).chunk(2, -1)
        return rows + self.down(self.dropout(functional.silu(gates) * values))


def mlp(settings: Network, inputs: int, outputs: int) -> nn.Module:
    """Maps flattened windows to logits. Its layers are named hidden0, hidden1, ... and output.

    With a stream, `input` comes before the hidden layers and `norm` after them.
    """
    network = nn.Sequential()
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
        network.add_module(f"hidden{number}", GatedLayer(settings.stream, width, settings.dropout))
    network.add_module("norm", nn.LayerNorm(settings.stream))
    return settings.stream
