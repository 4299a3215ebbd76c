"""The hybrid emission: log P(state | frames) - log P(state), a scaled log likelihood."""

import torch
from torch import Tensor, nn

from hybrid.emissions.base import Emission, variance_floor
from hybrid.emissions.networks import NetworkFactory, SigmoidNetworks, mlp
from hybrid.errors import HybridError
from hybrid.graph.units import SILENCE, Units
from hybrid.settings import Settings
from hybrid.tensors import take

CHUNK_FRAMES = {"cpu": 1024, "cuda": 65536}
PROBE_FRAMES = 240
# The most that silence's prior may be, in average states'. Its true one would hand the words every
# frame from which the network can see them, and each realignment would move their edges further.
SILENCE_PRIOR = 2.0


class Neural(Emission):
    frames_seen: Tensor  # [E] in the last alignment
    centre: Tensor  # [D]
    scale: Tensor  # [D]
    groups: Tensor  # [E] the softmax that each column belongs to

    def __init__(
        self, settings: Settings, size: int, units: Units, factory: NetworkFactory | None = None
    ) -> None:
        super().__init__(settings, size, units)
        self.settings, self.stride = settings.network, 1
        groups = torch.from_numpy(units.unit_of_column * self.settings.per_word)
        self.register_buffer("groups", groups, persistent=False)
        self.register_buffer("frames_seen", torch.ones(self.count))
        self.register_buffer("centre", torch.zeros(size))
        self.register_buffer("scale", torch.ones(size))
        inputs = size * len(self.settings.context)
        self.silence = slice(units.sizes[0] if SILENCE in units.index else 0)
        self.network: nn.Module
        if factory is not None:
            self.network = factory(size, self.count)
            self.stride = self._probe()
        elif self.settings.kind == "sigmoid":
            self.network = SigmoidNetworks(inputs, self.settings.hidden[0], groups)
        else:
            self.network = mlp(self.settings, inputs, self.count)

    def network_inputs(self, frames: Tensor, lengths: Tensor, chosen: Tensor) -> Tensor:
        """Standardised windows [N, K x D] at the frames `chosen` [N] of the flattened batch."""
        rows, times = chosen[:, None] // frames.shape[1], chosen[:, None] % frames.shape[1]
        near = (times + torch.tensor(self.settings.context, device=frames.device)).clamp(min=0)
        near = torch.minimum(near, lengths[rows] - 1) + rows * frames.shape[1]
        return self._standardize(frames.flatten(0, 1).index_select(0, near.flatten())).view(
            len(chosen), -1
        )

    def log_posteriors(
        self, frames: Tensor, lengths: Tensor, chosen: Tensor, network: nn.Module | None = None
    ) -> Tensor:
        """[N, E] at the chosen frames. `network` is a wrapper to call in place of the bare one."""
        network = self.network if network is None else network
        if self.settings.kind == "custom":
            every = torch.arange(frames.shape[1], device=frames.device)[None]
            logits = network(self._standardize(take(frames, every, lengths)))
            steps = (chosen % frames.shape[1] // self.stride).clamp(max=logits.shape[1] - 1)
            return logits[chosen // frames.shape[1], steps].float().log_softmax(1)
        outputs = network(self.network_inputs(frames, lengths, chosen)).float()
        return outputs if self.settings.kind == "sigmoid" else outputs.log_softmax(1)

    def log_priors(self) -> Tensor:
        """A column with no frames gets prior 1, so that the division cannot lift it."""
        totals = torch.zeros_like(self.frames_seen).index_add_(0, self.groups, self.frames_seen)[
            self.groups
        ]
        priors = torch.maximum(
            self.frames_seen / totals, self.frames_seen.new_tensor(0.02 / self.count)
        )
        priors[self.silence] = priors[self.silence].clamp(max=SILENCE_PRIOR / self.count)
        return self.settings.prior_scale * torch.where(self.frames_seen > 0, priors, 1.0).log()

    def prepare(self, frames: Tensor, lengths: Tensor) -> Tensor:
        batch, count, _ = frames.shape
        scores = frames.new_zeros(batch, count, self.count)
        if self.settings.kind == "custom":  # one by one, since padding may reach a network's output
            for row, length in enumerate(lengths.tolist()):
                times = torch.arange(length, device=frames.device)
                scores[row, :length] = self.log_posteriors(
                    frames[None, row, :length], lengths[None, row], times
                )
        else:
            step = CHUNK_FRAMES.get(frames.device.type, 1024)
            for first in range(0, batch * count, step):
                chosen = torch.arange(first, min(first + step, batch * count), device=frames.device)
                scores.view(-1, self.count)[first : first + step] = self.log_posteriors(
                    frames, lengths, chosen
                )
        return scores.sub_(self.log_priors())

    def score(self, inputs: Tensor, columns: Tensor | None) -> Tensor:
        return (
            inputs
            if columns is None
            else inputs.gather(2, columns[:, None].expand(*inputs.shape[:2], -1))
        )

    def initialize(self, inputs: Tensor, labels: Tensor) -> None:
        """Takes features, not prepared frames: it only standardises them."""
        self.centre.copy_(inputs.mean(0))
        self.scale.copy_(variance_floor(inputs, 1.0).sqrt())
        self.frames_seen.copy_(torch.bincount(labels, minlength=self.count))

    def parameter_count(self) -> int:
        return sum(parameter.numel() for parameter in self.parameters())

    def _standardize(self, frames: Tensor) -> Tensor:
        return (frames.float() - self.centre) / self.scale

    def _probe(self) -> int:
        """Check the user's network on a dummy input, and return its stride."""
        wanted = f"it must map [B, T, {self.size}] to [B, T, {self.count}], one logit a state"
        try:
            with torch.no_grad():
                shape = list(self.network.eval()(torch.zeros(2, PROBE_FRAMES, self.size)).shape)
        except (RuntimeError, AttributeError, TypeError) as error:
            raise HybridError(
                f"the network fails on [2, {PROBE_FRAMES}, {self.size}]: {error}; {wanted}"
            ) from None
        if len(shape) != 3 or shape[::2] != [2, self.count] or not 0 < shape[1] <= PROBE_FRAMES + 1:
            raise HybridError(
                f"the network gives {shape} for [2, {PROBE_FRAMES}, {self.size}]; {wanted}"
            )
        return round(PROBE_FRAMES / shape[1])
