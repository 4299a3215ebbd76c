"""A slice of a network's updates: from batches to gradients to the optimiser."""

import contextlib
import functools
import math
from collections.abc import Iterator

import torch
from torch import Tensor, nn

from hybrid.emissions.neural import Neural
from hybrid.progress import log, track
from hybrid.settings import Training
from hybrid.tensors import bfloat16_pays, splitting_on_full_memory
from hybrid.training import distributed
from hybrid.training.capture import Replayer, eager
from hybrid.training.corpus import examples
from hybrid.training.corpus.examples import Examples
from hybrid.training.stages import losses
from hybrid.training.stages.backprop_plan import BackpropPlan, trainable
from hybrid.training.stages.optimizer import Optimizer, OwnOptimizer, waits_for_host
from hybrid.training.stages.sequence import Mmi

MEASURE_EVERY = 4  # updates
SUMS = "sums"  # in the optimiser's state: of the round's losses, accuracies and measurements


def train(
    emission: Neural,
    training: Training,
    plan: BackpropPlan,
    state: dict[str, Tensor],
    batches: Iterator[Examples],
    factors: dict[int, float],
    mmi: Mmi | None,
    replayed: Replayer,
) -> None:
    """`factors` has the numbers of the updates, each with its share of the peak learning rate."""
    network = emission.network
    device = emission.centre.device
    # bfloat16 has float32's range, so the loss needs no scaling.
    mixed = training.mixed_precision and bfloat16_pays(device, emission.parameter_count())
    log_priors = emission.log_priors()
    sums = state[SUMS].to(device)

    @replayed
    def backpropagate(batch: Examples, share: float, measures: bool) -> None:
        labels = batch.targets.columns[:, 0]
        with torch.autocast(device.type, torch.bfloat16) if mixed else contextlib.nullcontext():
            logits = emission.logits(network, batch.inputs, batch.targets.chosen)
        log_posteriors = emission.log_posteriors(logits)
        if plan.loss:
            loss = plan.loss(logits.float(), labels).reshape(())
        else:
            loss = losses.frame_loss(emission, training, plan, batch, log_posteriors)
        if mmi:
            sequence_loss = mmi.loss(log_posteriors - log_priors, batch.targets)
            loss = loss.lerp(sequence_loss, training.mmi_weight)
        (loss if share == 1 else loss * share).backward()
        if measures:
            right = (logits.argmax(1) == labels).float().mean()
            sums.add_(torch.stack([loss.detach(), right, torch.ones_like(right)]), alpha=share)

    def attempt(measures: bool, batch: Examples, share: float) -> None:
        backpropagate(batch, share, measures)

    with _in_training(network, plan) as free:
        optimizer: Optimizer | OwnOptimizer
        if plan.optimizer:
            optimizer = OwnOptimizer(free, state, plan.optimizer)
        else:
            # On a card the casts would cost more than the products save.
            products = torch.bfloat16 if mixed and device.type == "cpu" else None
            rotates = training.optimizer == "soap"
            optimizer = Optimizer(
                free, state, training.weight_decay, rotates, products, replayed=replayed
            )
        peak = optimizer.peak if isinstance(optimizer, OwnOptimizer) else plan.peak_rate
        is_captured = replayed is not eager
        reset = functools.partial(_zero_in_place, free) if is_captured else network.zero_grad
        halves = functools.partial(examples.halves, emission=emission)
        last = max(factors)
        for update in track(list(factors), "training"):
            measures = is_captured or update % MEASURE_EVERY == 0 or update == last
            splitting_on_full_memory(
                functools.partial(attempt, measures), next(batches), halves, reset
            )
            distributed.average_gradients(free)
            optimizer.step(update + 1, peak * factors[update])
            if waits_for_host(update + 1):
                loss, _, count = distributed.summed(sums.to("cpu", copy=True)).tolist()
                log.debug(f"update {update + 1}: loss {loss / max(count, 1):.4f}")
                if not math.isfinite(loss):
                    break
        optimizer.keep()
    distributed.average_buffers(network)
    state |= {SUMS: sums, "peak": torch.tensor(peak, dtype=torch.float64)}


def _zero_in_place(parameters: list[nn.Parameter]) -> None:
    """A CUDA graph knows each gradient by its address."""
    if gradients := [one.grad for one in parameters if one.grad is not None]:
        torch._foreach_zero_(gradients)


@contextlib.contextmanager
def _in_training(network: nn.Module, plan: BackpropPlan) -> Iterator[list[nn.Parameter]]:
    """Yields the parameters to train. The others want no gradients until it ends."""
    free = trainable(network, plan.frozen)
    held = [
        one
        for one in network.parameters()
        if one.requires_grad and not any(one is other for other in free)
    ]
    network.train()
    for module in () if plan.recounts else network.modules():
        if isinstance(module, nn.modules.batchnorm._BatchNorm):
            module.eval()
    try:
        for weights in held:
            weights.requires_grad_(False)
        with torch.enable_grad():
            yield free
    finally:
        for weights in held:
            weights.requires_grad_(True)
        network.eval().zero_grad()
