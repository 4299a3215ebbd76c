"""Where speech starts and stops, by energy."""

import math

import torch
from torch import Tensor

NATS_PER_DB = math.log(10) / 10


def speech_span(log_energy: Tensor) -> tuple[int, int]:
    """The first frame of speech and the one after its last, from log energies [T].

    Speech reaches a high threshold, and extends outwards for as long as it stays above a low one.
    Both lie between the noise and the peak.
    """
    peak = log_energy.max()
    noise = log_energy.kthvalue(len(log_energy) // 10 + 1).values.clamp(min=peak - 50 * NATS_PER_DB)
    low = torch.minimum(noise + 0.2 * (peak - noise), peak - 10 * NATS_PER_DB)
    loud = (log_energy >= noise + 0.5 * (peak - noise)).nonzero()[:, 0]
    quiet = (log_energy < low).nonzero()[:, 0]
    before, after = quiet[quiet < loud[0]], quiet[quiet > loud[-1]]
    return int(before[-1]) + 1 if len(before) else 0, int(after[0]) if len(after) else len(
        log_energy
    )
