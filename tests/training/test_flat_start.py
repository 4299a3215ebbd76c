import itertools

import numpy as np
import pytest

from hybrid.training.stages.flat_start import optimal_segments


@pytest.mark.parametrize("seed", range(4))
def test_optimal_segmentation_equals_enumeration(seed):
    frames = np.random.default_rng(seed).normal(size=(9, 2))
    cuts = min(
        itertools.combinations(range(1, 9), 3),
        key=lambda cuts: sum(((part - part.mean(0)) ** 2).sum() for part in np.split(frames, cuts)),
    )
    assert (
        optimal_segments(frames, 4).tolist()
        == np.searchsorted(cuts, np.arange(9), "right").tolist()
    )
