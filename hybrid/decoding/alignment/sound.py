"""Finding the stretches of a recording that are neither words nor silence."""

from collections.abc import Sequence

import numpy as np

from hybrid.arrays import run_starts
from hybrid.decoding.said import Said

# Sound is what lies this far above the recording's floor, and no further than this under its words.
ABOVE_FLOOR_DB, UNDER_WORDS_DB = 12.0, 22.0
AUDIBLE_DB = 35.0
FLOOR_SHARE = 0.003
LEAST_GAP_FRAMES, JOINED_GAP_FRAMES, WORD_TAIL_FRAMES = 15, 80, 6


class Levels:
    """A recording's loudness, frame by frame. Given features have none, so the search decides."""

    def __init__(self, decibels: np.ndarray) -> None:
        self._decibels = decibels
        self._floor = float(np.quantile(_smoothed(decibels), FLOOR_SHARE)) if len(decibels) else 0.0

    def other_sound(self, said: Sequence[Said], frames: range, in_gap: np.ndarray) -> np.ndarray:
        """[n, 2] spans of frames. `in_gap` marks those of `frames` that the search gave to gaps."""
        spoken, near = np.zeros((2, len(frames)), bool)
        for word in said:
            first, stop = word.bounds[[0, -1]] - frames.start
            spoken[first:stop] = True
            near[max(first - WORD_TAIL_FRAMES, 0) : stop + WORD_TAIL_FRAMES] = True
        is_sound = in_gap[: len(frames)] & ~spoken
        if len(self._decibels):
            levels = _smoothed(self._decibels[frames.start : frames.stop])
            usual = np.quantile(levels[spoken] if spoken.any() else levels, 0.8)
            is_audible = (levels > max(self._floor + ABOVE_FLOOR_DB, usual - AUDIBLE_DB)) & ~near
            is_sound |= is_audible & (levels > usual - UNDER_WORDS_DB)
            # A noise that counts anywhere counts for as long as it can be heard.
            firsts = run_starts(is_audible)
            counts = np.add.reduceat(is_sound & is_audible, firsts) >= LEAST_GAP_FRAMES
            is_sound |= counts.repeat(np.diff(firsts, append=len(frames)))
        return _spans(is_sound, spoken) + frames.start


def _spans(is_sound: np.ndarray, spoken: np.ndarray) -> np.ndarray:
    """[n, 2] the runs of sound, joined over short pauses, less those that stay short."""
    spans: list[list[int]] = []
    starts = run_starts(is_sound)
    for first, stop in zip(starts, [*starts[1:], len(is_sound)], strict=True):
        if not is_sound[first]:
            continue
        pause = spoken[spans[-1][1] : first] if spans else None
        if pause is not None and len(pause) <= JOINED_GAP_FRAMES and not pause.any():
            spans[-1][1] = stop
        else:
            spans.append([first, stop])
    kept = [span for span in spans if is_sound[slice(*span)].sum() >= LEAST_GAP_FRAMES]
    return np.array(kept, np.int64).reshape(-1, 2)


def _smoothed(decibels: np.ndarray) -> np.ndarray:
    return np.convolve(np.pad(decibels, 2, "edge"), np.full(5, 0.2), "valid")
