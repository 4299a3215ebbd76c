"""Ragged rows in flat NumPy arrays."""

import numpy as np


def ranges(firsts: np.ndarray, counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """All the numbers of the ranges [n], end to end: which range each is from, and itself."""
    owners = np.repeat(np.arange(len(counts)), counts)
    return owners, np.arange(len(owners)) + (firsts - counts.cumsum() + counts)[owners]


def bounds_of(owners: np.ndarray, count: int) -> np.ndarray:
    """[count + 1] where each owner's items begin, once the items are sorted by owner."""
    return np.append(0, np.bincount(owners, minlength=count).cumsum())


def run_starts(*columns: np.ndarray) -> np.ndarray:
    """Where any of the columns [n] differs from the row before; the first row always does."""
    changes = np.zeros(len(columns[0]), bool)
    changes[:1] = True
    for column in columns:
        changes[1:] |= column[1:] != column[:-1]
    return changes.nonzero()[0]
