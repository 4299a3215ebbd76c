"""Backpropagation with an update after every frame, as Kanejiya trained, compiled for speed."""

import math
from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from hybrid.emissions.networks.sigmoid import SigmoidNetworks
from hybrid.emissions.neural import Neural
from hybrid.errors import HybridError
from hybrid.jit import kernel
from hybrid.settings import Training
from hybrid.training import distributed
from hybrid.training.corpus.examples import Examples


def train(
    emission: Neural, training: Training, batches: Iterator[Examples], rates: Tensor
) -> Tensor:
    """An update for each rate. Returns the summed loss, the frames right, and their number."""
    network = emission.network
    assert isinstance(network, SigmoidNetworks)
    if distributed.size() > 1:
        raise HybridError("training.optimizer=online updates frame by frame; run it in one process")
    weights = [part.numpy(force=True) for part in (network.hidden, network.output)]
    changes = [np.zeros_like(part) for part in weights]
    groups = emission.groups.numpy(force=True)
    rule = float(training.momentum), training.criterion == "squared"
    done = 0
    sums = np.zeros(2)
    while done < len(rates):
        batch = next(batches)
        order = torch.randperm(len(batch.inputs))[: len(rates) - done].numpy()
        inputs = functional.pad(batch.inputs, (0, 1), value=1.0).numpy(force=True)[order]
        labels = batch.targets.columns[:, 0].numpy(force=True)[order]
        own_rates = rates[done : done + len(order)].numpy()
        sums += update_frame_by_frame(inputs, labels, groups, own_rates, *rule, *weights, *changes)
        done += len(order)
    network.hidden.copy_(torch.from_numpy(weights[0]))
    network.output.copy_(torch.from_numpy(weights[1]))
    return torch.tensor([*sums, done], dtype=torch.float32)


@kernel
def update_frame_by_frame(
    inputs: np.ndarray,
    labels: np.ndarray,
    groups: np.ndarray,
    rates: np.ndarray,
    momentum: float,
    squared: bool,
    hidden: np.ndarray,
    output: np.ndarray,
    hidden_change: np.ndarray,
    output_change: np.ndarray,
) -> tuple[float, int]:
    """W += change, with change = -rate x gradient + momentum x the last change (eq. 3).

    Args:
        inputs: [N, I + 1], ending in a 1 for the bias.
        labels, rates: [N]
        groups: [E] ascending; a frame trains only the network of its label's group.
        hidden, output: [G, H, I + 1] and [E, H + 1], changed in place like their last changes.

    Returns the summed loss, and how many frames were classified rightly.
    """
    neurons = hidden.shape[1]
    active, blame = np.ones(neurons + 1), np.empty(neurons + 1)
    errors = np.empty(len(groups))
    loss = 0.0
    right = 0
    for n in range(len(inputs)):
        label = labels[n]
        rate = rates[n]
        group = groups[labels[n]]
        first, stop = np.searchsorted(groups, group), np.searchsorted(groups, group + 1)
        for h in range(neurons):
            total = 0.0
            for i in range(inputs.shape[1]):
                total += hidden[group, h, i] * inputs[n, i]
            active[h] = 1 / (1 + math.exp(-total))
        for e in range(first, stop):
            errors[e] = 0.0
            for h in range(neurons + 1):
                errors[e] += output[e, h] * active[h]
        right += first + errors[first:stop].argmax() == label
        posterior = np.exp(errors[first:stop] - errors[first:stop].max())
        posterior /= posterior.sum()
        miss = posterior.copy()
        miss[label - first] -= 1
        loss += (
            0.5 * (miss * miss).sum() if squared else -math.log(posterior[label - first] + 1e-300)
        )
        if squared:  # back through the softmax
            miss = posterior * (miss - (posterior * miss).sum())
        blame[:] = 0.0
        for e in range(first, stop):
            for h in range(neurons + 1):
                blame[h] += miss[e - first] * output[e, h]
                output_change[e, h] = (
                    momentum * output_change[e, h] - rate * miss[e - first] * active[h]
                )
                output[e, h] += output_change[e, h]
        for h in range(neurons):
            slope = rate * blame[h] * active[h] * (1 - active[h])
            for i in range(inputs.shape[1]):
                hidden_change[group, h, i] = (
                    momentum * hidden_change[group, h, i] - slope * inputs[n, i]
                )
                hidden[group, h, i] += hidden_change[group, h, i]
    return loss, right
