"""The built-in networks, and loading the user's own."""

import importlib
import importlib.util
from collections.abc import Callable

import torch
from torch import Tensor, nn

from hybrid.errors import HybridError
from hybrid.settings import Network

# Called with the number of features and of states; maps [B, T, D] to logits [B, T / stride, E].
NetworkFactory = Callable[[int, int], nn.Module]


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
    network.add_module("output", nn.Linear(inputs, outputs))
    return network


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


def import_factory(path: str) -> NetworkFactory:
    """Run the code that "package.module:name" or "file.py:name" names."""
    where, _, name = path.rpartition(":")
    try:
        if where.endswith(".py"):
            spec = importlib.util.spec_from_file_location("hybrid_user_network", where)
            assert spec is not None
            assert spec.loader is not None
            module = importlib.util.module_from_spec(spec)
            spec.loader.exec_module(module)
        else:
            module = importlib.import_module(where)
        return getattr(module, name)
    except (ImportError, OSError, AttributeError, ValueError, SyntaxError, TypeError) as error:
        raise HybridError(
            f"cannot load network.module = {path!r}: {error}; write package.module:Class or "
            "file.py:Class"
        ) from None
