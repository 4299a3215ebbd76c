"""From a path of states to words with times and confidences."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from rapidfuzz.distance import Levenshtein
from torch import Tensor

from hybrid.decoding.paths import Path
from hybrid.decoding.results import Phone, Word
from hybrid.decoding.said import Said, said_on, with_true_edges
from hybrid.decoding.task import Task
from hybrid.tensors import CHUNK_CELLS

# One very bad frame should not decide a word's confidence.
LEAST_LOG_POSTERIOR = -15.0
# The weights of `cues` in the log odds that a word is right, until tuning has fitted a model's own.
USUAL_CALIBRATION = np.array([0.3, 0.9, -0.04, 0.4, 0.0, 0.0, 0.0])
NEARBY_WORDS = 10  # on each side
PRIOR_STRENGTH = 3.0


class Clock(NamedTuple):
    """Row t of some scores begins `first + t * step` seconds into a file.

    No time lies outside `start` to `end`.
    """

    first: float
    step: float
    end: float
    start: float = 0.0

    def times(self, rows: np.ndarray) -> list[float]:
        return (self.first + rows * self.step).clip(self.start, self.end).round(4).tolist()

    def row_at(self, seconds: float) -> int:
        return round((seconds - self.first) / self.step)

    def later(self, rows: int) -> "Clock":
        return self._replace(first=self.first + rows * self.step)


def timed_words(task: Task, path: Path, log_posteriors: np.ndarray, clock: Clock) -> list[Word]:
    """The words on a path, each with the geometric mean of its units' confidences."""
    said = said_on(task, path, log_posteriors)
    said = with_true_edges(task, said, range(len(path.states) * task.stride))
    by_frame = clock._replace(step=clock.step / task.stride)
    words = []
    for one in said:
        phones = phones_of(task, one, by_frame)
        spelling = task.spelling(one.chain.word or "")
        sure = math.exp(one.log_confidences.mean())
        words.append(Word(spelling, phones[0].start, phones[-1].end, sure, phones))
    return words


def phones_of(task: Task, said: Said, clock: Clock) -> tuple[Phone, ...]:
    """`clock` counts frames."""
    is_whole = task.settings.units.kind == "words"
    names = [task.spelling(said.chain.word or "")] if is_whole else said.chain.units
    times = clock.times(said.bounds)
    return tuple(map(Phone, names, times, times[1:], np.exp(said.log_confidences).tolist()))


def cues(words: Sequence[Word], margins: np.ndarray) -> np.ndarray:
    """[words, 7] what tells whether each of `timed_words` is right.

    Among doubtful words, the speech is unlike the model's own, and a clear one is often wrong too.
    """
    acoustic = np.log([word.confidence for word in words])
    lengths = np.log([len(word.phones) for word in words])
    own = [np.ones(len(words)), margins, margins**2, acoustic, lengths]
    return np.column_stack([*own, _nearby_mean(margins), _nearby_mean(acoustic)])


def _nearby_mean(values: np.ndarray) -> np.ndarray:
    places = np.arange(len(values))
    first = (places - NEARBY_WORDS).clip(0)
    stop = (places + NEARBY_WORDS + 1).clip(max=len(values))
    sums = np.append(0, values.cumsum())
    return (sums[stop] - sums[first]) / (stop - first)


def chances_of_being_right(task: Task, words: Sequence[Word], margins: np.ndarray) -> np.ndarray:
    fitted = task.tables.get("calibration")
    weights = USUAL_CALIBRATION if fitted is None else fitted.numpy()
    # A model of format 2 has weights for the first five cues.
    return chances_of(cues(words, margins)[:, : len(weights)] @ weights)


def chances_of(log_odds: np.ndarray) -> np.ndarray:
    return np.exp(-np.logaddexp(0, -log_odds))


def which_are_right(heard: Sequence[str], said: Sequence[str]) -> np.ndarray:
    right = np.ones(len(heard), bool)
    right[[edit.src_pos for edit in Levenshtein.editops(heard, said) if edit.tag != "insert"]] = (
        False
    )
    return right


def fit_calibration(all_cues: Sequence[np.ndarray], right: Sequence[np.ndarray]) -> np.ndarray:
    """Logistic regression, drawn towards the usual weights so a few words cannot mislead it."""
    weights = USUAL_CALIBRATION.copy()
    if not all_cues:
        return weights
    inputs, targets = np.concatenate(all_cues), np.concatenate(right)
    for _ in range(30):
        chances = chances_of(inputs @ weights)
        slope = inputs.T @ (chances - targets) + PRIOR_STRENGTH * (weights - USUAL_CALIBRATION)
        # Damped, since Newton's steps overshoot from a poor start.
        curvature = (inputs.T * (chances * (1 - chances) + 0.02)) @ inputs
        weights -= np.linalg.solve(curvature + PRIOR_STRENGTH * np.eye(len(weights)), slope)
    return weights


def unit_log_posteriors(task: Task, taken: Sequence[np.ndarray], scores: Tensor) -> np.ndarray:
    """[B, T] how far each row of the scores [B, T, E] favours the unit of the column `taken`."""
    columns = np.zeros(scores.shape[:2], np.int64)
    for row, own in zip(columns, taken, strict=True):
        row[: len(own)] = own
    groups = task.vouching_groups
    of_column, of_row = (
        torch.as_tensor(part, device=scores.device) for part in (groups, groups[columns])
    )
    step = CHUNK_CELLS // len(groups) + 1
    parts = []
    tables = scores.flatten(0, 1).split(step)
    owners = of_row.flatten().split(step)
    for table, own in zip(tables, owners, strict=True):
        gaps = (table - table.amax(1, keepdim=True)).mul_(task.evidence_scale)
        odds = gaps.clamp_(min=-50).exp_()
        shares = (odds * (of_column == own[:, None])).sum(1) / odds.sum(1)
        parts.append(shares.log().clamp(LEAST_LOG_POSTERIOR, 0))
    return torch.cat(parts).view(columns.shape).numpy(force=True).astype(float)


def evidence_along(task: Task, paths: Sequence[Path | None], scores: Tensor) -> np.ndarray:
    taken = [path.columns if path else np.zeros(0, np.int64) for path in paths]
    return unit_log_posteriors(task, taken, scores)
