"""Where speech starts and stops, by energy."""

import math

import numpy as np
from torch import Tensor

NATS_PER_DB = math.log(10) / 10


def speech_span(log_energy: Tensor) -> tuple[int, int]:
    """The first frame of speech and the one after its last, from log energies [T].

    Speech reaches a high threshold, and extends outwards for as long as it stays above a low one.
    Both lie between the noise and the peak.
    """
    energy = log_energy.numpy(force=True)  # on so few numbers, torch's calls would be the cost
    peak = energy.max()
    tenth = len(energy) // 10
    noise = max(np.partition(energy, tenth)[tenth], peak - 50 * NATS_PER_DB)
    low = min(noise + 0.2 * (peak - noise), peak - 10 * NATS_PER_DB)
    (loud,) = (energy >= noise + 0.5 * (peak - noise)).nonzero()
    (quiet,) = (energy < low).nonzero()
    first = quiet[quiet < loud[0]].max(initial=-1) + 1
    return int(first), int(quiet[quiet > loud[-1]].min(initial=len(energy)))
