"""An output layer on top of an encoder of the waveform, such as torchaudio's wav2vec 2.0."""

import torch
from torch import Tensor, nn

from hybrid.encoders.families import Backbone, family_of, first_output

PROBE_SAMPLES = 8000


class Encoder(nn.Module):
    """Samples [B, N] to logits [B, T', states].

    `encoder` is a transformers model, or maps samples to [B, T', width], alone or first in a tuple.
    A `frozen` one keeps its weights, and runs without dropout.
    """

    def __init__(self, encoder: nn.Module, states: int, frozen: bool = False) -> None:
        super().__init__()
        if model_type := getattr(getattr(encoder, "config", None), "model_type", None):
            encoder = family_of(model_type, type(encoder).__name__).of_own(encoder)
        self.encoder = encoder.eval().requires_grad_(not frozen)
        self.frozen = frozen
        with torch.no_grad():
            device = next(encoder.parameters(), torch.zeros(0)).device
            width = self._rows(torch.zeros(1, PROBE_SAMPLES, device=device)).shape[-1]
        self.output = nn.Linear(width, states, device=device)

    def train(self, mode: bool = True) -> "Encoder":
        super().train(mode)
        # In training, a transformers model masks by NumPy's generator, and fails on a short clip.
        self.encoder.train(mode and not self.frozen and not isinstance(self.encoder, Backbone))
        return self

    def forward(self, samples: Tensor) -> Tensor:
        return self.output(self._rows(samples))

    def _rows(self, samples: Tensor) -> Tensor:
        if isinstance(self.encoder, Backbone):
            return self.encoder.encode(samples)
        return first_output(self.encoder(samples))
