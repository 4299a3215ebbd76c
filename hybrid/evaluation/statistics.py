"""How far to trust an error rate, and a difference between two."""

import collections
import math

import numpy as np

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
