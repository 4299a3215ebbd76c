"""How high in frequency a recording's sound reaches, whatever its sample rate."""

import functools

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

WINDOW_SECONDS = 0.032
MOST_WINDOWS = 400
STEP_HZ = 250
LEAST_HZ = 2500  # a recording that ends below this is muffled, not cut by a filter
# Speech fades with frequency, but only a filter makes it fall this far this quickly and stay down.
CLIFF_DB, CLIFF_STEPS = 27.0, 4


def bandwidth(samples: np.ndarray, rate: int) -> float:
    """In hertz: where a resampler or a codec has cut the spectrum, or else half the rate."""
    size = round(WINDOW_SECONDS * rate)
    if len(samples) < size:
        return rate / 2
    taper, steps, sizes = _layout(size, rate)
    count = min(len(samples) // size, MOST_WINDOWS)
    starts = np.arange(count) * (len(samples) - size) // max(count - 1, 1)
    windows = sliding_window_view(samples, size)[starts] * taper
    power = np.square(np.abs(np.fft.rfft(windows))).mean(0)
    levels = 10 * np.log10(np.bincount(steps, power) / sizes + 1e-20)
    loudest_above = np.maximum.accumulate(levels[::-1])[::-1]
    is_cliff = levels[:-CLIFF_STEPS] - loudest_above[CLIFF_STEPS:] > CLIFF_DB
    cliffs = np.flatnonzero(is_cliff[LEAST_HZ // STEP_HZ : -2])
    if not len(cliffs):
        return rate / 2
    step = LEAST_HZ // STEP_HZ + cliffs[0]
    fallen = levels[step : step + CLIFF_STEPS + 1] < levels[step] - CLIFF_DB / 2
    return float((step + fallen.argmax()) * STEP_HZ)


@functools.lru_cache(maxsize=8)
def _layout(size: int, rate: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """A window's taper, the step of each of its frequencies, and how many each step has."""
    steps = (np.fft.rfftfreq(size, 1 / rate) / STEP_HZ).astype(int)
    return np.blackman(size).astype(np.float32), steps, np.bincount(steps)
