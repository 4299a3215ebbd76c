"""An output layer on top of an encoder of the waveform, such as torchaudio's wav2vec 2.0."""

import torch
from torch import Tensor, nn

PROBE_SAMPLES = 8000


class Encoder(nn.Module):
    """Samples [B, N] to logits [B, T', states].

    `encoder` maps samples to [B, T', width], alone or first in a tuple. A `frozen` one keeps its
    weights, and runs without dropout.
    """

    def __init__(self, encoder: nn.Module, states: int, frozen: bool = False) -> None:
        super().__init__()
        self.encoder, self.frozen = encoder.eval().requires_grad_(not frozen), frozen
        with torch.no_grad():
            device = next(encoder.parameters(), torch.zeros(0)).device
            width = first_output(encoder(torch.zeros(1, PROBE_SAMPLES, device=device))).shape[-1]
        self.output = nn.Linear(width, states, device=device)

    def train(self, mode: bool = True) -> "Encoder":
        super().train(mode)
        self.encoder.train(mode and not self.frozen)
        return self

    def forward(self, samples: Tensor) -> Tensor:
        return self.output(first_output(self.encoder(samples)))


def first_output(outputs: Tensor | tuple[Tensor, ...]) -> Tensor:
    return outputs[0] if isinstance(outputs, tuple) else outputs
