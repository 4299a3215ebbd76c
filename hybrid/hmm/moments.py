"""A Gaussian's log density is linear in the terms (1, x, x_i x_j), whose sums give its update.

`rows` and `columns` [pairs] name the i and j of each product. G Gaussians are mixtures x states.
"""

import math

import numpy as np

from hybrid.emissions.base import LEAST_FRAMES


def linear_form(
    means: np.ndarray,
    precisions: np.ndarray,
    log_determinants: np.ndarray,
    rows: np.ndarray,
    columns: np.ndarray,
) -> np.ndarray:
    """[G, terms] from means [S, M, D] and the precisions' entries [S, M, pairs]."""
    states, mixtures, width = means.shape
    form = np.zeros((mixtures * states, 1 + width + len(rows)))
    for gaussian in range(len(form)):
        mixture, state = divmod(gaussian, states)
        own = form[gaussian]
        mean = means[state, mixture]
        own[0] = -0.5 * (width * math.log(2 * math.pi) + log_determinants[state, mixture])
        for pair in range(len(rows)):
            i, j = rows[pair], columns[pair]
            # This factor times (x_i - mean_i) (x_j - mean_j), multiplied out.
            factor = precisions[state, mixture, pair] * (-0.5 if i == j else -1.0)
            own[1 + width + pair] = factor
            own[1 + i] -= factor * mean[j]
            own[1 + j] -= factor * mean[i]
            own[0] += factor * mean[i] * mean[j]
    return form


def from_sums(
    sums: np.ndarray, means: np.ndarray, rows: np.ndarray, columns: np.ndarray, moves_means: bool
) -> tuple[np.ndarray, np.ndarray]:
    """From sums [G, terms], the counts [S, M] and the mean products [S, M, pairs] about `means`."""
    states, mixtures, width = means.shape
    counts = np.zeros((states, mixtures))
    spreads = np.zeros((states, mixtures, len(rows)))
    for gaussian in range(len(sums)):
        mixture, state = divmod(gaussian, states)
        own = sums[gaussian]
        mean = means[state, mixture]
        counts[state, mixture] = own[0]
        share = 1 / max(own[0], 1e-30)
        for i in range(width if moves_means and own[0] >= LEAST_FRAMES else 0):
            mean[i] = own[1 + i] * share
        for pair in range(len(rows)):
            i, j = rows[pair], columns[pair]
            seen_i, seen_j = own[1 + i] * share, own[1 + j] * share
            about_seen = own[1 + width + pair] * share - seen_i * seen_j
            spreads[state, mixture, pair] = about_seen + (seen_i - mean[i]) * (seen_j - mean[j])
    return counts, spreads
