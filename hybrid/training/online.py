"""Backpropagation with an update after every frame, as Kanejiya trained, compiled for speed."""

import math

import numpy as np

from hybrid.jit import kernel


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
    errors, loss, right = np.empty(len(groups)), 0.0, 0
    for n in range(len(inputs)):
        label, rate, group = labels[n], rates[n], groups[labels[n]]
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
