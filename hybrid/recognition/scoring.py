"""From raw frames to tables of scores: whole recordings, or some rows of a longer one."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from hybrid.emissions.vad import speech_log_odds
from hybrid.features.endpoints import NATS_PER_DB
from hybrid.features.frontend import DERIVING_FRAMES, NORMALISING_FRAMES
from hybrid.models.model import Model
from hybrid.recognition.recordings import Recording
from hybrid.tensors import CHUNK_CELLS, nearby_max, stack

SILENT_REACH = 10  # frames; fewer zeros may be a gated stop or a dropout, inside a word
WORD_COST = 50.0  # nats for a row of digital silence; finite, so that a grammar keeps a path


def stacked(model: Model, recordings: Sequence[Recording]) -> tuple[Tensor, Tensor]:
    """Their raw frames [B, T, R] and lengths, on the model's device."""
    raw, lengths = stack([one.values for one in recordings])
    return raw.to(model.device), lengths.to(model.device)


def score_table(model: Model, frames: Tensor, lengths: Tensor) -> Tensor:
    """Features [B, T, D] to scores [B, T', E]."""
    return _scores_of(model, model.emission.prepare(frames, lengths))


def scores_within(
    model: Model,
    raw: Tensor,
    rows: slice,
    counted: Tensor | None = None,
    gain_db: float = 0.0,
    most_context: int = NORMALISING_FRAMES,
) -> tuple[Tensor, np.ndarray | None]:
    """Scores [T', E] of some rows of raw frames [T, R], and `voice_activity` there.

    The other frames are their context. Those that `counted` [T] leaves out are other sound.
    """
    emission, stride = model.emission, model.stride
    raw = raw[None].to(model.device)
    counted = None if counted is None else counted[None].to(model.device)
    normalized = model.front_end.normalize(raw, _length_of(raw), counted)

    start, stop, _ = rows.indices(emission.rows(raw.shape[1]))
    context = min(emission.context_frames + DERIVING_FRAMES, most_context)
    margin = emission.rows(max(context, SILENT_REACH))
    first = max(start - margin, 0)
    near = slice(first * stride, (stop + margin) * stride)
    wanted = slice(start - first, stop - first)

    louder = normalized[:, near] + gain_db * NATS_PER_DB if gain_db else normalized[:, near]
    frames = model.front_end.derive(louder, _length_of(louder))
    scores = _scores_of(model, emission.prepare_rows(frames, wanted))
    if (is_silent := digital_silence(model, raw[:, near])) is not None:
        scores = silenced(model, scores, is_silent[:, wanted])
    return scores[0], voice_activity(model, frames[0, ::stride][wanted])


def voice_activity(model: Model, frames: Tensor) -> np.ndarray | None:
    """[T] log odds that features [T, D] are speech, if the model has a detector."""
    return speech_log_odds(model.tables["speech"], frames) if "speech" in model.tables else None


def digital_silence(model: Model, raw: Tensor) -> Tensor | None:
    """[B, T'] for raw frames [B, T, R]: the rows with nothing but zeros within reach, if any."""
    is_zero = model.front_end.is_digital_silence(raw)
    if not (model.units.silence_columns and is_zero.any()):
        return None
    is_silent = nearby_max((~is_zero).float(), SILENT_REACH) == 0
    return is_silent[:, :: model.stride] if is_silent.any() else None


def silenced(model: Model, scores: Tensor, is_silent: Tensor | None) -> Tensor:
    """Scores [B, T', E] in which only silence fits the rows that `is_silent` [B, T'] marks."""
    if is_silent is None:
        return scores
    row = torch.full_like(scores[0, 0], -WORD_COST / model.search_scale)
    row[: model.units.silence_columns] = 0
    return torch.where(is_silent[..., None], row, scores)


def _scores_of(model: Model, inputs: Tensor) -> Tensor:
    """In pieces, so that a long recording's mixtures do not fill the memory."""
    emission = model.emission
    step = max(16, CHUNK_CELLS // (len(inputs) * emission.count))
    if inputs.shape[1] <= step or emission.scores_all_at_once:
        return emission.score(inputs, None)
    return torch.cat([emission.score(part, None) for part in inputs.split(step, 1)], 1)


def _length_of(frames: Tensor) -> Tensor:
    return torch.tensor([frames.shape[1]], device=frames.device)
