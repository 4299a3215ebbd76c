"""What differs between the families of encoders. Each gives a row for every 20 ms of 16 kHz."""

from contextlib import nullcontext
from typing import Any, ClassVar

import torch
from torch import Tensor, nn
from torch.nn import functional

from hybrid.errors import HybridError

RATE = 16000
ROW_SAMPLES = 320


class Backbone(nn.Module):
    """A transformers model up to its last layer's output. This one is the wav2vec 2.0 family."""

    depth_name: ClassVar[str] = "num_hidden_layers"
    # Of the depth. Phones are clearest there, and the layers above would only cost time.
    usual_share: ClassVar[float] = 2 / 3

    def __init__(self, model: Any) -> None:
        super().__init__()
        self.model = model
        self.is_bfloat16 = False

    @classmethod
    def cut_config(cls, config: Any, depth: int) -> None:
        """Leave only what the first `depth` layers need."""
        setattr(config, cls.depth_name, depth)
        config.add_adapter = False

    @classmethod
    def of_whole(cls, model: Any) -> "Backbone":
        """From what `AutoModel` loads."""
        if getattr(model.config, "do_stable_layer_norm", False):  # it belongs to the last layer
            model.encoder.layer_norm = nn.Identity()
        return cls(model)

    @classmethod
    def of_own(cls, model: Any) -> "Backbone":
        """From a caller's model, with or without a head. It stays as it is."""
        return cls(model.base_model)

    @property
    def layers(self) -> nn.ModuleList:
        return self.model.encoder.layers

    def encode(self, samples: Tensor) -> Tensor:
        """Samples [B, N] of unit variance to rows [B, T, width]."""
        with torch.autocast("cuda" if samples.is_cuda else "cpu", enabled=False):
            inputs = self.inputs(samples)
        with (
            torch.autocast(samples.device.type, torch.bfloat16)
            if self.is_bfloat16
            else nullcontext()
        ):
            return self(inputs).float()

    def inputs(self, samples: Tensor) -> Tensor:
        return samples

    def forward(self, inputs: Tensor) -> Tensor:
        """[B, T, width]"""
        return self.model(inputs).last_hidden_state

    def layer_arguments(self, rows: Tensor) -> dict[str, Any]:
        """What a layer takes besides its rows [B, T, width], when it is called alone."""
        attention: Any = self.layers[0].attention
        if not hasattr(attention, "compute_bias"):
            return {}
        bias = attention.compute_bias(rows.shape[1], rows.shape[1])  # WavLM's, for all its layers
        return {"position_bias": bias.repeat(len(rows), 1, 1)}


class W2vBert(Backbone):
    def inputs(self, samples: Tensor) -> Tensor:
        from transformers import SeamlessM4TFeatureExtractor

        clips = list(samples.numpy(force=True))
        found = SeamlessM4TFeatureExtractor()(clips, sampling_rate=RATE, return_tensors="pt")
        return found.input_features.to(samples.device)

    def layer_arguments(self, rows: Tensor) -> dict[str, Any]:
        positions = self.model.encoder.embed_positions
        return {"relative_position_embeddings": positions and positions(rows)}


class Whisper(Backbone):
    """Its own forward pass insists on 30 s, which would be most of the work on a short clip."""

    depth_name = "encoder_layers"
    usual_share = 3 / 4
    LEVEL = 0.06  # the deviation of usual speech; Whisper's bands follow the level
    WINDOW, HOP, RANGE = 400, 160, 8.0  # samples, samples, and powers of ten
    filters: Tensor

    def __init__(self, model: Any) -> None:
        from transformers import WhisperFeatureExtractor

        super().__init__(model)
        filters = WhisperFeatureExtractor(model.config.num_mel_bins).mel_filters
        self.register_buffer("filters", torch.from_numpy(filters).T.float(), persistent=False)

    @classmethod
    def cut_config(cls, config: Any, depth: int) -> None:
        config.encoder_layers = depth
        config.decoder_layers = 0

    @classmethod
    def of_whole(cls, model: Any) -> Backbone:
        return cls.of_own(model)

    @classmethod
    def of_own(cls, model: Any) -> Backbone:
        return cls(getattr(model.base_model, "encoder", model))

    @property
    def layers(self) -> nn.ModuleList:
        return self.model.layers

    def inputs(self, samples: Tensor) -> Tensor:
        """Its log mel bands [B, bands, 2 T], made on the samples' device."""
        taper = torch.hann_window(self.WINDOW, device=samples.device)
        spectra = torch.stft(
            samples * self.LEVEL, self.WINDOW, self.HOP, window=taper, return_complex=True
        )
        logs = (self.filters @ spectra[..., :-1].abs().square()).clamp(min=1e-10).log10()
        return logs.maximum(logs.amax((1, 2), keepdim=True) - self.RANGE) / 4 + 1

    def forward(self, inputs: Tensor) -> Tensor:
        rows = functional.gelu(self.model.conv2(functional.gelu(self.model.conv1(inputs)))).mT
        rows = rows + self.model.embed_positions.weight[: rows.shape[1]]
        for layer in self.layers:
            rows = first_output(layer(rows, **self.layer_arguments(rows)))
        return rows

    def layer_arguments(self, rows: Tensor) -> dict[str, Any]:
        return {"attention_mask": None}


# XLS-R and MMS are of the type wav2vec2.
FAMILIES = {
    "wav2vec2": Backbone,
    "hubert": Backbone,
    "wavlm": Backbone,
    "wav2vec2-bert": W2vBert,
    "whisper": Whisper,
}


def family_of(model_type: object, name: str) -> type[Backbone]:
    if model_type not in FAMILIES:
        raise HybridError(
            f"{name} is a model of the type {model_type}, which is no speech encoder that hybrid "
            f"knows; use one of the types {', '.join(FAMILIES)}, such as openai/whisper-base"
        )
    return FAMILIES[str(model_type)]


def first_output(outputs: Any) -> Tensor:
    """Of a tensor, a tuple, or what a transformers model returns."""
    return outputs if isinstance(outputs, Tensor) else outputs[0]


class WithCtcHead(Backbone):
    """A whole CTC model, whose rows are logits. `inputs` are those of its family."""

    def __init__(self, model: Any, family: type[Backbone]) -> None:
        super().__init__(model)
        self.family = family

    def inputs(self, samples: Tensor) -> Tensor:
        return self.family.inputs(self, samples)

    def forward(self, inputs: Tensor) -> Tensor:
        return self.model(inputs).logits
