"""How high in frequency a recording's sound reaches, whatever its sample rate."""

import numpy as np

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
    starts = np.linspace(0, len(samples) - size, min(len(samples) // size, MOST_WINDOWS)).astype(
        int
    )
    windows = samples[starts[:, None] + np.arange(size)] * np.blackman(size)
    power = np.square(np.abs(np.fft.rfft(windows))).mean(0)
    steps = (np.fft.rfftfreq(size, 1 / rate) / STEP_HZ).astype(int)
    levels = 10 * np.log10(np.bincount(steps, power) / np.bincount(steps) + 1e-20)
    loudest_above = np.maximum.accumulate(levels[::-1])[::-1]
    for step in range(LEAST_HZ // STEP_HZ, len(levels) - CLIFF_STEPS - 2):
        if levels[step] - loudest_above[step + CLIFF_STEPS] > CLIFF_DB:
            fallen = levels[step : step + CLIFF_STEPS + 1] < levels[step] - CLIFF_DB / 2
            return float((step + fallen.argmax()) * STEP_HZ)
    return rate / 2
