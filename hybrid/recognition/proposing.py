"""Asking the decoder of a model's own Whisper for the text of parts of a recording."""

import numpy as np
import torch
from torch import Tensor

from hybrid.decoding.proposals import Proposal
from hybrid.encoders import loading
from hybrid.encoders.whisper_text import WINDOW_SECONDS
from hybrid.models.model import Model

KEPT_SECONDS = 420  # a batch of utterances, and all that the pipeline holds after them


def proposals_for(model: Model, clips: list[Tensor]) -> list[Proposal]:
    """For samples [N] at the model's rate."""
    most = WINDOW_SECONDS * model.front_end.rate
    whisper = loading.with_text_decoder(model.settings.encoder, model.device)
    return list(whisper.texts([clip[:most] for clip in clips]))


class RecentSound:
    """The latest samples of a long recording, at its own rate."""

    def __init__(self, model: Model, rate: int, start: float) -> None:
        self.model = model
        self.rate = rate
        self.start = start  # of the first sample that is kept, in seconds
        self.blocks: list[np.ndarray] = []

    def add(self, block: np.ndarray) -> None:
        while sum(map(len, self.blocks[1:])) > KEPT_SECONDS * self.rate:
            self.start += len(self.blocks.pop(0)) / self.rate
        self.blocks.append(block)

    def proposals(self, spans: list[tuple[float, float]]) -> list[Proposal]:
        """For spans in seconds."""
        samples = torch.from_numpy(np.concatenate(self.blocks))
        places = ((np.array(spans) - self.start) * self.rate).clip(0).astype(int)
        clips = [self.model.front_end.resample(samples[a:b], self.rate) for a, b in places]
        return proposals_for(self.model, clips)
