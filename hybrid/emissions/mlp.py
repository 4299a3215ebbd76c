"""A hybrid whose network sees a window of frames."""

from collections.abc import Collection
from typing import Any

import torch
from torch import Tensor, nn

from hybrid.emissions.gmm import LARGE_HOURS
from hybrid.emissions.networks.mlp import mlp
from hybrid.emissions.networks.sigmoid import SigmoidNetworks
from hybrid.emissions.neural import (
    Neural,
    gentle_finetuning,
    lattice_free_settings,
    low_rate_settings,
)
from hybrid.errors import HybridError
from hybrid.graph.units import Units
from hybrid.settings import Settings
from hybrid.tensors import constant

CHUNK_ROWS = {"cpu": 1024, "cuda": 65536}
LARGE_STRIDE, LARGE_FILTERS = 3, 64
SMALL_FILTERS = 24
# A network that knows few voices takes a strange one for the made-up sounds, if it hears many.
SINGLE_WORDS = {"augment.sounds": 0.15, "augment.non_speech": 0.025}
WHOLE_WORDS = {"training.label_smoothing": 0.12}
ON_AN_ENCODER = {
    "network.context": [-6, -2, 0, 2, 6],
    "network.filters": 0,
    "network.stream": 256,
    "network.hidden": [384] * 3,
    "network.dropout": 0.15,
}
LARGE_NETWORK = {
    "network.context": [-24, -19, -15, -12, -9, -6, -4, -2, -1, 0, 1, 2, 4, 6, 9, 12, 15, 19],
    "training.batch_frames": 2048,
    "training.learning_rate": 3e-3,
    "training.realign_every": 0,
    "training.epochs": 3.0,
    "features.warp_voices": True,
    "augment.warp": 0.05,
    "augment.tempo": 0.12,
    "augment.noise": 0.15,
    "augment.reverb": 0.05,
}


class Mlp(Neural):
    rows_stand_alone = True
    can_be_captured = True
    output_layer = "output"
    piece_frames = 250

    def __init__(self, settings: Settings, size: int, units: Units) -> None:
        super().__init__(settings, size, units)
        self.stride, inputs = self.settings.stride, size * len(self.settings.context)
        if self.settings.kind == "sigmoid":
            self.network = SigmoidNetworks(inputs, self.settings.hidden[0], self.groups)
        else:
            self.network = mlp(self.settings, inputs, self.count)

    @classmethod
    def suited_settings(
        cls, settings: Settings, hours: float, chosen: Collection[str]
    ) -> dict[str, Any]:
        network = settings.network
        is_large = hours >= LARGE_HOURS and network.kind != "sigmoid"
        stride = network.stride
        if is_large and "network.stride" not in chosen and _allows_low_rate(settings):
            stride = LARGE_STRIDE
        suited = low_rate_settings(stride > 1 and hours > 0) | {"network.stride": stride}
        if network.stream:
            suited |= gentle_finetuning(hours)
        is_usual = "network.hidden" not in chosen and settings.features.kind in ("auto", "fbank")
        if not is_large and network.kind == "sigmoid":
            return suited
        if not is_large:
            suited |= {} if hours else WHOLE_WORDS
            return suited | {"network.filters": SMALL_FILTERS * is_usual}
        suited |= LARGE_NETWORK
        if "network.hidden" not in chosen:  # the user's own widths mean plain layers
            stream, width = (224, 256) if hours < 20 else (512, 768)
            suited |= {"network.stream": stream, "network.hidden": [width] * 5}
            if stride > 1 and is_usual:
                suited["network.filters"] = LARGE_FILTERS
        if stride == 1:
            return suited
        epochs = max(3.0, round(40 / hours**0.55, 1))
        return suited | lattice_free_settings(epochs) | {"network.dropout": 0.1}

    @classmethod
    def settings_on_single_words(cls, settings: Settings) -> dict[str, Any]:
        return {} if settings.network.kind == "sigmoid" else SINGLE_WORDS

    @classmethod
    def settings_on_encoder(cls, hours: float, all_hours: float) -> dict[str, Any]:
        network = ON_AN_ENCODER | {"network.stride": LARGE_STRIDE if hours else 2}
        return (
            super().settings_on_encoder(hours, all_hours) | low_rate_settings(hours > 0) | network
        )

    def network_inputs(self, frames: Tensor, lengths: Tensor, chosen: Tensor) -> Tensor:
        """Standardised windows [N, K x D]."""
        count = frames.shape[1]
        utterances, rows = chosen[:, None] // self.rows(count), chosen[:, None] % self.rows(count)
        offsets = tuple(offset + self.stride // 2 for offset in self.settings.context)
        near = (rows * self.stride + constant(offsets, frames.device)).clamp(min=0)
        near = torch.minimum(near, lengths[utterances] - 1) + utterances * count
        windows = frames.flatten(0, 1).index_select(0, near.flatten())
        return self.standardize(windows).view(len(chosen), -1)

    def logits(self, network: nn.Module, inputs: Tensor, chosen: Tensor) -> Tensor:
        return network(inputs)

    def log_posteriors(self, logits: Tensor) -> Tensor:
        has_softmax = self.settings.kind == "sigmoid"
        return logits.float() if has_softmax else super().log_posteriors(logits)

    @property
    def context_frames(self) -> int:
        return max(map(abs, self.settings.context)) + self.stride

    def prepare(self, frames: Tensor, lengths: Tensor) -> Tensor:
        every = torch.arange(len(frames) * self.rows(frames.shape[1]), device=frames.device)
        return self._scores(frames, lengths, every).view(len(frames), -1, self.count)

    def prepare_rows(self, frames: Tensor, rows: slice) -> Tensor:
        lengths = torch.tensor([frames.shape[1]], device=frames.device)
        chosen = torch.arange(rows.start, rows.stop, device=frames.device)
        return self._scores(frames, lengths, chosen)[None]

    def _scores(self, frames: Tensor, lengths: Tensor, chosen: Tensor) -> Tensor:
        scores = frames.new_empty(len(chosen), self.count)
        step = CHUNK_ROWS.get(frames.device.type, CHUNK_ROWS["cpu"])
        for first in range(0, len(chosen), step):
            inputs = self.network_inputs(frames, lengths, chosen[first : first + step])
            scores[first : first + step] = self.log_posteriors(self.network(inputs))
        return scores.sub_(self.log_priors())

    def inherit(self, old: "Mlp", sources: Tensor) -> None:
        if self.settings.kind == "sigmoid":
            raise HybridError("a sigmoid network cannot take new words; train it again with them")
        super().inherit(old, sources)


def _allows_low_rate(settings: Settings) -> bool:
    """Not where the user has chosen something that counts single frames."""
    units, timing = settings.units, settings.timing
    has_own_states = units.states or units.state_counts or units.topology != "linear"
    is_timed = timing.durations != "none" or timing.constraint
    return not (has_own_states or is_timed or settings.training.bootstrap == "flat")
