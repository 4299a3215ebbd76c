"""Raising a quiet speaker beside a loud one, who would otherwise pass for silence."""

import torch
from torch import Tensor

from hybrid.features.analysis import band_centres
from hybrid.features.endpoints import NATS_PER_DB
from hybrid.tensors import inside, nearby_max

VOICE_HZ = (200, 1200)  # where vowels are strong, and breaths and rustles are not
LEAST_SECONDS = 3.0  # a shorter recording has one speaker
NEAR_SECONDS, TURN_SECONDS, VOWEL_SECONDS = 7.0, 0.3, 0.07
# A stretch is raised if it lies this far under the loudest speech nearby, but no further, ...
USUAL_FALL_DB, MOST_FALL_DB = 12.0, 65.0
RAISED_TO_DB = 3.0
ABOVE_FLOOR_DB = 18.0  # ... and stands this far above its own pauses, as steady noise does not.


def quiet_speaker_gain(power: Tensor, lengths: Tensor, rate: int, hop_ms: float) -> Tensor:
    """[B, T, 1] factors for mel power [B, T, R], whose padding repeats the last frame."""
    if power.shape[1] * hop_ms < 1000 * LEAST_SECONDS:
        return power.new_ones(1, 1, 1)

    def highest(values: Tensor, seconds: float) -> Tensor:
        return nearby_max(values, round(1000 * seconds / hop_ms))

    hertz = band_centres(power.shape[2], rate, power.device)
    voiced = power @ ((hertz > VOICE_HZ[0]) & (hertz < VOICE_HZ[1])).to(power.dtype)
    decibels = (voiced + 1e-20).log() / NATS_PER_DB
    sustained = highest(-highest(-decibels, VOWEL_SECONDS / 2), VOWEL_SECONDS / 2)  # without clicks
    # Dips between syllables are filled, while the edge between two speakers stays where it is.
    envelope = -highest(-highest(sustained, TURN_SECONDS), TURN_SECONDS)
    # A stretch's own peak is not that of the loud word at its edge.
    level = torch.minimum(
        highest(-highest(-envelope, TURN_SECONDS / 3), TURN_SECONDS),
        highest(envelope, TURN_SECONDS / 3),
    )
    fall = highest(sustained, NEAR_SECONDS) - level
    contrast = level + highest(-sustained, 2 * TURN_SECONDS)
    is_quiet = ((fall - USUAL_FALL_DB) / 4).clamp(0, 1) * ((MOST_FALL_DB - fall) / 4).clamp(0, 1)
    is_speech = ((contrast - ABOVE_FLOOR_DB) / 4).clamp(0, 1)
    is_long = lengths[:, None] * hop_ms >= 1000 * LEAST_SECONDS
    gain = (fall - RAISED_TO_DB) * is_quiet * is_speech * is_long * inside(lengths, power.shape[1])
    # A loud speaker's fricatives are weak in the voice's bands alone, and must stay as they are.
    whole = (power.sum(2) + 1e-20).log() / NATS_PER_DB
    gain = torch.minimum(gain, highest(whole, NEAR_SECONDS) - highest(whole, TURN_SECONDS / 3))
    return (gain * NATS_PER_DB).exp()[..., None]
