"""Digital silence, which no model has been trained on, and in which no word may be heard."""

import torch
from torch import Tensor

from hybrid.features.levels import nearby_max
from hybrid.models.model import Model

REACH_FRAMES = 10  # a shorter stretch of zeros may be a gated stop or a dropout, inside a word
WORD_COST = 50.0  # nats for each row; finite, so that a grammar always keeps a path


def digital_silence(model: Model, raw: Tensor) -> Tensor | None:
    """[B, T'] for raw frames [B, T, R]: the rows with nothing but zeros within reach, if any."""
    is_zero = model.front_end.is_digital_silence(raw)
    if model.units.silence_column is None or not is_zero.any():
        return None
    is_silent = nearby_max((~is_zero).float(), REACH_FRAMES) == 0
    return is_silent[:, :: model.emission.stride] if is_silent.any() else None


def silenced(model: Model, scores: Tensor, is_silent: Tensor | None) -> Tensor:
    """Scores [B, T', E] in which only silence fits the rows that `is_silent` [B, T'] marks."""
    if is_silent is None:
        return scores
    row = torch.full_like(scores[0, 0], -WORD_COST / model.emission.search_scale)
    row[: model.units.sizes[0]] = 0
    return torch.where(is_silent[..., None].to(scores.device), row, scores)
