"""Giving no words for sound that is not speech, and for speech that the grammar does not allow."""

import itertools

import numpy as np
import torch
from torch import Tensor

from hybrid.emissions import Learning
from hybrid.language.grammar import Grammar
from hybrid.language.ngrams import Ngrams
from hybrid.models.model import Model
from hybrid.recognition.decoder import Path
from hybrid.recognition.results import Word

# In nats of evidence: how far a row of real words may lie under the best column, on average.
WORD_LOSS = 2.5
# In units of 1 / the emission's search scale.
SILENCE_MARGIN, PHRASE_MARGIN, MISMATCH_MARGIN = 25.0, 80.0, 60.0
USUAL_SOUNDS = 0.5  # a network that met fewer other sounds in training needs a wider margin
MARGIN_EACH_FRAME = 0.4  # a closely cut word has fewer frames to gain it in
PHRASE_PAUSE_SECONDS, SURE_CONFIDENCE = 0.3, 0.8
LEAST_LOG_ODDS = -8.0  # of speech against other sound, for one frame
LEAST_RUN, RUN_FRAME_COST = 20.0, 2.0  # in those log odds: speech has a stretch that is clearly so
LEAST_RUN_EACH_FRAME = 0.2  # a closely cut word has fewer frames to show it in
COMPANY_SHARE = 0.5  # among words that are clearly speech, a doubtful one likely is too


def is_closed(model: Model) -> bool:
    """Whether a result must be one of the grammar's sentences, so that no word can go alone."""
    return model.grammar == "word" or isinstance(model.grammar, Grammar)


def kept_words(
    model: Model, words: list[Word], path: Path, scores: Tensor, frames: Tensor | None
) -> list[Word]:
    """Those that the settings do not reject. `scores` is [T', E], and `frames` the features."""
    decoding = model.settings.decoding
    keep = np.array([word.confidence >= decoding.reject_below for word in words], bool)
    if not words:
        return words
    if decoding.reject_noise:
        keep &= _are_speech(model, words, path, scores, frames)
        if isinstance(model.grammar, Grammar) and _is_outside(model, path, scores):
            return []
    if is_closed(model):
        return words if keep.all() else []
    return [word for word, kept in zip(words, keep, strict=True) if kept]


def speech_log_odds(table: Tensor, frames: Tensor) -> np.ndarray:
    """[T] for features [T, D], from two mixtures [2, M, 1 + 2 D] as linear forms in (1, x, x²)."""
    values, forms = frames.numpy(force=True).astype(float), table.numpy()
    logs = forms[..., 1:] @ np.hstack([values, values**2]).T + forms[..., :1]
    peaks = logs.max(1, keepdims=True)
    speech, other = np.log(np.exp(np.maximum(logs - peaks, -50)).sum(1)) + peaks[:, 0]
    return (speech - other).clip(LEAST_LOG_ODDS, -LEAST_LOG_ODDS)


def _are_speech(
    model: Model, words: list[Word], path: Path, scores: Tensor, frames: Tensor | None
) -> np.ndarray:
    """For each word, or one answer for all."""
    if "speech" in model.tables and frames is not None:
        return _by_detector(model, path, frames[: len(path.states)])
    if _knows_other_sounds(model):
        return _by_gain_over_silence(model, words, path, scores)
    return np.array(True)


def _by_gain_over_silence(
    model: Model, words: list[Word], path: Path, scores: Tensor
) -> np.ndarray:
    """A network's own search drops single words, but a language model expects at least one."""
    silence = scores[:, : model.units.sizes[0]].amax(1)
    gains, _ = _over_words(path, (path.along(scores) - silence).numpy(force=True))
    gains = gains * model.emission.search_scale
    usual = SILENCE_MARGIN * (1 + max(USUAL_SOUNDS - model.settings.augment.sounds, 0))
    margin = min(usual, MARGIN_EACH_FRAME * len(scores) * model.emission.stride)
    is_speech = np.array(gains.sum() > margin)
    if isinstance(model.grammar, Ngrams) and path.margins is not None:
        return is_speech & in_clear_phrases(words, gains)
    return is_speech


def in_clear_phrases(words: list[Word], gains: np.ndarray) -> np.ndarray:
    """Whether each word's phrase has a sure word, or beats silence well by its `gains` [words].

    Among many words, some short one fits any bark or cough a little better than silence does.
    """
    pauses = [after.start - before.end for before, after in itertools.pairwise(words)]
    phrases = np.append(0, np.cumsum(np.greater_equal(pauses, PHRASE_PAUSE_SECONDS)))
    sure = np.bincount(phrases, [word.confidence >= SURE_CONFIDENCE for word in words])
    return ((sure > 0) | (np.bincount(phrases, gains) > PHRASE_MARGIN))[phrases]


def _by_detector(model: Model, path: Path, frames: Tensor) -> np.ndarray:
    evidence = speech_log_odds(model.tables["speech"], frames)
    if is_closed(model):  # its words may have had to take in noise beside the speech
        least = min(LEAST_RUN, LEAST_RUN_EACH_FRAME * len(evidence))
        return np.array(_best_run(evidence - RUN_FRAME_COST) > least)
    sums, rows = _over_words(path, evidence)
    return sums + COMPANY_SHARE * max(sums.sum() / rows.sum(), 0) * rows > 0


def _over_words(path: Path, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each word, the sum of its rows' values, and the number of its rows."""
    compiled = path.compiled
    starts = compiled.word_starts(path.states)
    is_word = ~compiled.is_pause[compiled.chain[path.states[starts]]]
    rows = np.diff(starts, append=len(path.states))
    return np.add.reduceat(values, starts)[is_word], rows[is_word]


def _best_run(values: np.ndarray) -> float:
    """The largest sum of neighbouring values."""
    sums = np.append(0, values.cumsum())
    return float((sums - np.minimum.accumulate(sums)).max())


def _knows_other_sounds(model: Model) -> bool:
    augment, has_silence = model.settings.augment, model.units.silence_column is not None
    was_taught = augment.enabled and augment.non_speech > 0 and model.front_end.can_augment
    return was_taught and has_silence and model.emission.learning is Learning.BACKPROP


def _is_outside(model: Model, path: Path, scores: Tensor) -> bool:
    """Whether free sound would explain the recording's speech far better than the path does."""
    emission, (best, columns) = model.emission, scores.max(1)
    if emission.learning is Learning.TEMPLATES:
        return False
    silent_columns = model.units.sizes[0] if model.units.silence_column is not None else 0
    in_word = torch.as_tensor(path.columns >= silent_columns, device=scores.device)
    allowed = WORD_LOSS * model.settings.alignment.tolerance / emission.evidence_scale
    excess = (best - path.along(scores) - allowed)[in_word | (columns >= silent_columns)]
    return float(excess.sum()) > MISMATCH_MARGIN / emission.search_scale
