"""How far to trust an error rate, and a difference between two."""

import collections
import math

import numpy as np
from scipy import special

Z_95 = 1.959964


def error_interval(errors: np.ndarray, words: np.ndarray) -> tuple[float, float]:
    """A 95% Wilson interval from each utterance's errors and words.

    Errors cluster within utterances, so the sample counts for less by the ratio of the observed
    variance to the binomial one.
    """
    total = max(words.sum(), 1)
    rate = errors.sum() / total
    variance = np.square(errors - rate * words).sum() / total**2
    if rate >= 1:  # insertions can take the rate past 1, where it is no proportion
        margin = max(Z_95 * math.sqrt(variance), Z_95**2 / (total + Z_95**2))
        return float(max(rate - margin, 0)), float(rate + Z_95 * math.sqrt(variance))
    size = min(total, rate * (1 - rate) / variance) if variance else total
    centre = rate + Z_95**2 / (2 * size)
    margin = Z_95 * math.sqrt(rate * (1 - rate) / size + Z_95**2 / (4 * size**2))
    shrink = 1 + Z_95**2 / size
    return float(max(centre - margin, 0) / shrink), float((centre + margin) / shrink)


def paired_p_value(first: np.ndarray, second: np.ndarray) -> float:
    """The exact two-sided permutation test on each utterance's errors; for single words, McNemar's.

    If neither system is better, each utterance's difference is as likely to have either sign.
    """
    differences = first - second
    chances = np.ones(1)
    for size, count in collections.Counter(np.abs(differences[differences != 0]).tolist()).items():
        for _ in range(count):
            chances = (np.pad(chances, (0, 2 * size)) + np.pad(chances, (2 * size, 0))) / 2
    sums = np.arange(len(chances)) - len(chances) // 2
    return float(min(chances[np.abs(sums) >= abs(differences.sum())].sum(), 1.0))


def interval_over_seeds(errors: np.ndarray, words: np.ndarray) -> tuple[float, float]:
    """For the mean rate of errors [seeds, utterances], widened by the seeds' spread."""
    rate = errors.sum(1).mean() / max(words.sum(), 1)
    low, high = error_interval(errors.mean(0), words)
    margin = Z_95 * math.sqrt(max(_seed_variance(errors, words), 0))
    if not margin:
        return low, high
    return float(max(rate - math.hypot(rate - low, margin), 0)), float(
        rate + math.hypot(high - rate, margin)
    )


def p_value(
    first: np.ndarray, second: np.ndarray, words: np.ndarray, speakers: np.ndarray | None
) -> float:
    """For two systems' errors [seeds, utterances], with the utterances' speakers by number.

    The mean difference varies with the speakers that were drawn, and with each system's seeds. The
    sum of those variances has Satterthwaite's degrees of freedom.
    """
    if speakers is None and len(first) == len(second) == 1:
        return paired_p_value(first[0], second[0])
    if speakers is not None:
        words = np.bincount(speakers, words)
        first, second = (
            np.stack([np.bincount(speakers, row) for row in own]) for own in (first, second)
        )
    differences = first.mean(0) - second.mean(0)
    mean = differences.sum() / max(words.sum(), 1)
    of_seeds = max(_seed_variance(first, words) + _seed_variance(second, words), 0)
    variances = np.array([_variance(differences, words), of_seeds])
    freedoms = np.maximum([len(words) - 1, len(first) + len(second) - 2], 1)
    if not variances.any():  # every speaker shows the same difference, so count their signs
        return min(2.0 ** (1 - len(words)), 1.0) if mean else 1.0
    freedom = variances.sum() ** 2 / (variances**2 / freedoms).sum()
    return float(2 * special.stdtr(freedom, -abs(mean) / math.sqrt(variances.sum())))


def holm(chances: list[float]) -> list[float]:
    """The p-values of several tests, raised so that they bound the chance of any false claim."""
    order = np.argsort(chances)
    raised = np.maximum.accumulate(np.sort(chances) * np.arange(len(chances), 0, -1))
    return raised.clip(max=1)[np.argsort(order)].tolist()


def _variance(errors: np.ndarray, words: np.ndarray) -> float:
    """Of the rate of errors [units], if the units were drawn again."""
    total = max(words.sum(), 1)
    residuals = errors - errors.sum() / total * words
    return float(np.square(residuals).sum() / total**2 * len(words) / max(len(words) - 1, 1))


def _seed_variance(errors: np.ndarray, words: np.ndarray) -> float:
    """Of the mean rate of errors [seeds, units], less what the units' variance holds already."""
    if len(errors) < 2:
        return 0.0
    between = (errors.sum(1) / max(words.sum(), 1)).var(ddof=1)
    within = sum(_variance(row, words) for row in errors - errors.mean(0)) / (len(errors) - 1)
    return float(between - within) / len(errors)
