"""What a network is taught, and how long. Training afresh and fine-tuning differ only here."""

import fnmatch
import math
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn

from hybrid.emissions.neural import Neural
from hybrid.errors import HybridError
from hybrid.settings import LARGEST_COUNT, Settings, Training
from hybrid.training import distributed
from hybrid.training.run import Loss, OptimizerFactory
from hybrid.training.stages.optimizer import OwnOptimizer

EFFORT = 215  # times the frames to the power 0.8: how many a network trains on
SUBWORD_EFFORT = 1.4  # times that for phones and letters; whole words would only overfit
LEAST_EPOCHS = 4  # fewer leave rare states untrained
SMALL_CORPUS = 12_000  # frames; a smaller one still needs as many updates
LEAST_UPDATES = 2000  # that a larger batch must leave
FRAMES_IN_PROCESSOR = 112  # a piece is searched both ways, and each way fills a multiprocessor


@dataclass(frozen=True)
class BackpropPlan:
    rounds: int
    updates: int  # in each round
    peak_rate: float
    sounds: Tensor  # as `augmented` takes them
    optimizer: OptimizerFactory | None = None
    loss: Loss | None = None
    frozen: tuple[str, ...] = ()
    teacher: Neural | None = None  # whose posteriors are mixed into the targets ...
    hold: float = 0.0  # ... with this share
    # False where the data is too little to count priors, transitions or batch statistics from.
    recounts: bool = True


def updates_in_round(settings: Settings, frames: int, stride: int) -> int:
    """A small corpus needs more epochs than a large one, but fewer updates."""
    training = settings.training
    effort = EFFORT if settings.units.kind == "words" else EFFORT * SUBWORD_EFFORT
    total = max(effort * max(frames, SMALL_CORPUS) ** 0.8, LEAST_EPOCHS * frames)
    total = frames * training.epochs if training.epochs else total
    batch = stride if training.optimizer == "online" else training.batch_frames
    return math.ceil(total / training.rounds / batch)


def sized_to_device(settings: Settings, frames: int, device: torch.device) -> dict[str, Any]:
    """A larger batch where cards have room for it and the corpus still gives enough updates.

    Adam's rate grows with the root of the batch, and the decay so that it does as much in all.
    """
    training = settings.training
    if device.type != "cuda" or training.optimizer == "online":
        return {}
    multiprocessors = torch.cuda.get_device_properties(device).multi_processor_count
    room = distributed.size() * distributed.from_leader(multiprocessors) * FRAMES_IN_PROCESSOR
    updates = training.rounds * updates_in_round(settings, frames, 1)
    most = min(room, LARGEST_COUNT) / training.batch_frames
    growth = max(min(most, updates / LEAST_UPDATES), 1.0)
    return {
        "training.batch_frames": round(training.batch_frames * growth),
        "training.learning_rate": training.learning_rate * growth**0.5,
        "training.weight_decay": training.weight_decay * growth**0.5,
    }


def trainable(network: nn.Module, frozen: tuple[str, ...]) -> list[nn.Parameter]:
    """The parameters that want gradients, less those that the names or patterns match."""
    named = dict(network.named_parameters())
    matched = set[str]()
    for pattern in frozen:
        own = [
            name
            for name in named
            if fnmatch.fnmatchcase(name, pattern) or name.startswith(f"{pattern}.")
        ]
        if not own:
            layers = ", ".join(dict.fromkeys(name.split(".")[0] for name in named))
            raise HybridError(
                f"finetune.freeze names {pattern!r}, which is no layer; the layers are {layers}"
            )
        matched.update(own)
    free = [one for name, one in named.items() if one.requires_grad and name not in matched]
    if not free:
        raise HybridError("every layer is frozen; take one out of finetune.freeze")
    return free


@torch.enable_grad()
def check_own_parts(
    emission: object, training: Training, optimizer: OptimizerFactory | None, loss: Loss | None
) -> None:
    """Try the user's optimiser and loss, so that a mistake in them shows before any training."""
    if optimizer is None and loss is None:
        return
    if not isinstance(emission, Neural) or training.optimizer == "online":
        raise HybridError(
            "optimizer= and loss= are for a network that trains in batches; leave them out, or "
            "choose the emission mlp or tdnn"
        )
    if optimizer is not None:
        OwnOptimizer(trainable(emission.network, ()), {}, optimizer)
    if loss is None:
        return
    device = emission.centre.device
    logits = torch.randn(8, emission.count, device=device, requires_grad=True)
    wanted = "it must take logits [N, states] and labels [N], and return one differentiable number"
    try:
        value = loss(logits, torch.arange(8, device=device) % emission.count)
    except (TypeError, RuntimeError, ValueError, IndexError) as error:
        raise HybridError(
            f"loss= fails on logits {list(logits.shape)}: {error}; {wanted}"
        ) from None
    if not isinstance(value, Tensor) or value.numel() != 1:
        got = list(value.shape) if isinstance(value, Tensor) else type(value).__name__
        raise HybridError(f"loss= returns {got}, which is not a scalar tensor; {wanted}")
    if not value.requires_grad:
        raise HybridError(f"loss= returns a value that does not depend on the logits; {wanted}")
