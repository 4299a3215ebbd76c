"""Giving no words for sound that is not speech, and for speech that the grammar does not allow."""

import itertools

import numpy as np
from torch import Tensor

from hybrid.decoding.paths import Path
from hybrid.decoding.results import Word
from hybrid.decoding.task import Task
from hybrid.language.grammar import Grammar
from hybrid.language.ngrams import Ngrams
from hybrid.settings import Augment

# In nats of evidence: how far a row of real words may lie under the best column, on average.
WORD_LOSS = 2.5
# In units of 1 / the emission's search scale.
SILENCE_MARGIN, PHRASE_MARGIN, MISMATCH_MARGIN = 25.0, 80.0, 60.0
USUAL_SOUNDS = Augment().sounds  # a network that met fewer in training needs a wider margin
MARGIN_EACH_FRAME = 0.4  # a closely cut word has fewer frames to gain it in
PHRASE_PAUSE_SECONDS = 0.3
SURE_CONFIDENCE = 0.8
LEAST_RUN, RUN_FRAME_COST = 20.0, 2.0  # in log odds: speech has a stretch that is clearly so
LEAST_RUN_EACH_FRAME = 0.2  # a closely cut word has fewer frames to show it in
COMPANY_SHARE = 0.5  # among words that are clearly speech, a doubtful one likely is too


def kept_words(
    task: Task,
    words: list[Word],
    path: Path,
    scores: Tensor,
    speech: np.ndarray | None,
    last_speech: float,
) -> list[Word]:
    """Those that the settings do not reject.

    Args:
        scores, speech: [T, E], and any voice activity detector's log odds [T].
        last_speech: when a word before these ended, in seconds, or -inf.
    """
    if not words:
        return words
    decoding = task.settings.decoding
    keep = np.array([word.confidence >= decoding.reject_below for word in words])
    if decoding.reject_noise and speech is not None:
        keep &= _by_detector(task, path, speech)
    elif decoding.reject_noise and task.knows_other_sounds:
        keep &= _by_gain_over_silence(task, words, path, scores, last_speech)
    if decoding.reject_noise and isinstance(task.grammar, Grammar):
        keep &= not _is_outside(task, path, scores)
    if task.is_closed:
        return words if keep.all() else []
    return list(itertools.compress(words, keep))


def _by_gain_over_silence(
    task: Task, words: list[Word], path: Path, scores: Tensor, last_speech: float
) -> np.ndarray:
    """A network's own search drops single words, but a language model expects at least one."""
    silence = scores[:, : task.units.silence_columns].amax(1)
    gains, _ = _over_words(path, (path.along(scores) - silence).numpy(force=True))
    gains = gains * task.search_scale
    usual = SILENCE_MARGIN * (1 + max(USUAL_SOUNDS - task.settings.augment.sounds, 0))
    margin = min(usual, MARGIN_EACH_FRAME * len(scores) * task.stride)
    is_speech = np.array(gains.sum() > margin or last_speech > -np.inf)
    if isinstance(task.grammar, Ngrams) and path.margins is not None:
        return is_speech & in_clear_phrases(words, gains, last_speech)
    return is_speech


def in_clear_phrases(
    words: list[Word], gains: np.ndarray, last_speech: float = -np.inf
) -> np.ndarray:
    """Whether each word's phrase has a sure word, or beats silence well by its `gains` [words].

    Among many words, some short one fits any bark or cough a little better than silence does.
    """
    ends = [last_speech, *(word.end for word in words[:-1])]
    pauses = np.array([word.start for word in words]) - ends
    phrases = np.cumsum(pauses >= PHRASE_PAUSE_SECONDS)  # phrase 0 goes on from earlier speech
    sure = np.bincount(phrases, [word.confidence >= SURE_CONFIDENCE for word in words])
    return ((sure > 0) | (np.bincount(phrases, gains) > PHRASE_MARGIN))[phrases] | (phrases == 0)


def _by_detector(task: Task, path: Path, speech: np.ndarray) -> np.ndarray:
    if task.is_closed:  # its words may have had to take in noise beside the speech
        least = min(LEAST_RUN, LEAST_RUN_EACH_FRAME * len(speech))
        return np.array(_best_run(speech - RUN_FRAME_COST) > least)
    sums, rows = _over_words(path, speech)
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


def _is_outside(task: Task, path: Path, scores: Tensor) -> bool:
    """Whether free sound would explain the recording's speech far better than the path does."""
    if task.has_templates:
        return False
    best, columns = scores.max(1)
    is_pause = task.units.is_pause
    is_speech = ~is_pause[path.columns] | ~is_pause[columns.numpy(force=True)]
    allowed = WORD_LOSS * task.settings.alignment.tolerance / task.evidence_scale
    excess = (best - path.along(scores) - allowed).numpy(force=True)[is_speech]
    return float(excess.sum()) > MISMATCH_MARGIN / task.search_scale
