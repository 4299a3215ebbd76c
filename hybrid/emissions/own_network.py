"""Hybrids with a network of the user's, which takes features or the waveform."""

from collections.abc import Callable

import torch
from torch import Tensor, nn
from torch.nn import functional

from hybrid.emissions.neural import Neural
from hybrid.encoders.families import first_output
from hybrid.errors import HybridError
from hybrid.graph.units import Units
from hybrid.settings import Settings
from hybrid.tensors import take

# Called with the number of features and of states; maps [B, T, D] to logits [B, T / stride, E].
NetworkFactory = Callable[[int, int], nn.Module]
PROBE_FRAMES = 240
LEAST_WAVEFORM_FRAMES = 8  # an encoder's first convolutions need a few hundred samples
# An encoder's attention grows with the square of the length, so long recordings go in pieces.
WAVEFORM_CHUNK_ROWS, WAVEFORM_MARGIN_ROWS = 1000, 100


class OwnNetwork(Neural):
    """Where the network gives fewer rows than frames, each row is repeated."""

    def __init__(
        self, settings: Settings, size: int, units: Units, factory: NetworkFactory
    ) -> None:
        super().__init__(settings, size, units)
        self.network = factory(size, self.count)
        self.repeats = self._probe()

    def network_inputs(self, frames: Tensor, lengths: Tensor, chosen: Tensor) -> Tensor:
        every = torch.arange(frames.shape[1], device=frames.device)[None]
        return self.standardize(take(frames, every, lengths))

    def logits(self, network: nn.Module, inputs: Tensor, chosen: Tensor) -> Tensor:
        outputs = self._run(network, inputs)
        rows = self.rows(inputs.shape[1])
        steps = (chosen % rows // self.repeats).clamp(max=outputs.shape[1] - 1)
        return outputs[chosen // rows, steps]

    def prepare(self, frames: Tensor, lengths: Tensor) -> Tensor:
        """One utterance at a time, since padding may reach a network's output."""
        scores = frames.new_zeros(len(frames), self.rows(frames.shape[1]), self.count)
        for number, length in enumerate(lengths.tolist()):
            inputs = self.network_inputs(
                frames[None, number, :length], lengths[None, number], lengths
            )
            scores[number, : self.rows(length)] = self.log_posteriors(self._all_logits(inputs))
        return scores.sub_(self.log_priors())

    def inherit(self, old: "OwnNetwork", sources: Tensor) -> None:
        raise HybridError(
            "only a built-in network can take new words or units; train this one again with them"
        )

    def _all_logits(self, inputs: Tensor) -> Tensor:
        every = torch.arange(self.rows(inputs.shape[1]), device=inputs.device)
        return self.logits(self.network, inputs, every)

    def _run(self, network: nn.Module, inputs: Tensor) -> Tensor:
        return first_output(network(inputs))

    def _shapes(self) -> tuple[str, str]:
        """Of the network's input in general, and in the probe."""
        return f"[B, T, {self.size}]", f"[2, {PROBE_FRAMES}, {self.size}]"

    def _probe(self) -> int:
        """Check the network on a dummy input, and return how many frames it takes for a row."""
        general, probed = self._shapes()
        wanted = f"it must map {general} to [B, T, {self.count}], one logit a state"
        try:
            with torch.no_grad():
                silence = torch.zeros(2, PROBE_FRAMES, self.size)
                shape = list(self._run(self.network.cpu().eval(), silence).shape)
        except (RuntimeError, AttributeError, TypeError, ValueError) as error:
            raise HybridError(f"the network fails on {probed}: {error}; {wanted}") from None
        if len(shape) != 3 or shape[::2] != [2, self.count] or not 0 < shape[1] <= PROBE_FRAMES + 1:
            raise HybridError(f"the network gives {shape} for {probed}; {wanted}")
        return round(PROBE_FRAMES / shape[1])


class Waveform(OwnNetwork):
    """The network takes samples [B, N], and search runs at the rate of its rows."""

    usual_features = "waveform"

    def __init__(
        self, settings: Settings, size: int, units: Units, factory: NetworkFactory
    ) -> None:
        super().__init__(settings, size, units, lambda _, states: factory(1, states))
        self.stride = self.repeats
        self.repeats = 1
        with torch.no_grad():
            longer = self._run(self.network, torch.zeros(1, 4 * PROBE_FRAMES, size)).shape[1]
        if abs(longer - 4 * PROBE_FRAMES / self.stride) > 4:
            seconds = settings.features.hop_ms * 4 * PROBE_FRAMES / longer
            raise HybridError(
                f"the network gives a row about every {seconds:.1f} ms, which is no multiple of "
                f"features.hop_ms = {settings.features.hop_ms:g}; set that to a whole part of it"
            )

    def standardize(self, frames: Tensor) -> Tensor:
        """Each recording to zero mean and unit variance, as most encoders were trained."""
        return functional.layer_norm(frames.float(), frames.shape[1:], eps=1e-10)

    def _all_logits(self, inputs: Tensor) -> Tensor:
        parts = []
        for first in range(0, self.rows(inputs.shape[1]), WAVEFORM_CHUNK_ROWS):
            start = max(first - WAVEFORM_MARGIN_ROWS, 0)
            stop = first + WAVEFORM_CHUNK_ROWS + WAVEFORM_MARGIN_ROWS
            logits = super()._all_logits(inputs[:, start * self.stride : stop * self.stride])
            parts.append(logits[first - start :][:WAVEFORM_CHUNK_ROWS])
        return torch.cat(parts)

    def _run(self, network: nn.Module, inputs: Tensor) -> Tensor:
        missing = max(LEAST_WAVEFORM_FRAMES - inputs.shape[1], 0)
        return first_output(network(functional.pad(inputs, (0, 0, 0, missing)).flatten(1)))

    def _shapes(self) -> tuple[str, str]:
        return "samples [B, N]", f"[2, {PROBE_FRAMES * self.size}]"
