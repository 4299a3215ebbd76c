"""Samples as Python programs hold them, to mono float32 with full scale at 1."""

from typing import Any

import numpy as np

from hybrid.errors import HybridError

OPPOSED = -0.2  # a channel whose correlation with the others is lower has the other polarity
LOUDEST_FLOAT = 16.0  # float audio may pass full scale a little
MOST_CHANNELS = 64  # a piece with more columns is [channels, N]
_SAMPLE_BITS = (16, 24, 32)


def as_array(sound: Any) -> np.ndarray:
    if np.ma.is_masked(sound):
        raise HybridError("the array has masked values; fill them, as in samples.filled(0)")
    return sound.numpy(force=True) if hasattr(sound, "numpy") else np.asarray(sound)


def by_channel(samples: np.ndarray) -> np.ndarray:
    """[N, channels] from either layout, or from [N]."""
    if samples.ndim == 1:
        return samples[:, None]
    return samples.T if len(samples) < samples.shape[1] else samples


def full_scale(samples: np.ndarray) -> float:
    """Wide integers, as a list gives, say nothing of their scale; so it is the least that fits."""
    if samples.dtype.kind == "f":
        return 1.0
    if samples.dtype.itemsize <= 2:
        return np.iinfo(samples.dtype).max + 1.0
    peak = max(int(samples.max(initial=0)), -int(samples.min(initial=0)))
    return next((2.0 ** (bits - 1) for bits in _SAMPLE_BITS if peak <= 2 ** (bits - 1)), 2.0**63)


def as_mono(samples: np.ndarray) -> np.ndarray:
    """[N, channels] to their mean [N], with those that would cancel the others turned over."""
    if samples.shape[1] == 1:
        return samples[:, 0]
    mixed = samples[:, 0].copy()
    for channel in samples.T[1:]:
        # Changes between samples, in which an offset or a hum that they share has no weight.
        ours, theirs = np.diff(mixed).astype(float), np.diff(channel).astype(float)
        is_opposed = ours @ theirs < OPPOSED * np.sqrt((ours @ ours) * (theirs @ theirs))
        mixed += -channel if is_opposed else channel
    return mixed / samples.shape[1]


def one_channel(samples: np.ndarray, channel: int | None, name: str) -> np.ndarray:
    """[N] from [N, channels]; None mixes them."""
    if channel is None:
        return as_mono(samples)
    if not 0 <= channel < samples.shape[1]:
        raise HybridError(
            f"{name} has {samples.shape[1]} channel(s), counted from 0, so it has no channel "
            f"{channel}; name one that it has"
        )
    return samples[:, channel]


class Pieces:
    """Live sound. No piece can tell the scale or the layout of the others, so these are fixed."""

    def __init__(self, label: str) -> None:
        self._label = label
        self._half_sample = b""

    def samples_of(self, piece: Any) -> np.ndarray:
        """From floats or 16-bit integers, [N] or [N, channels]; or from the bytes of the latter."""
        if isinstance(piece, bytes | bytearray | memoryview):
            raw = self._half_sample + bytes(piece)
            piece = np.frombuffer(raw, "<i2", len(raw) // 2)
            self._half_sample = raw[piece.nbytes :]
        values = as_array(piece)
        is_turned = values.ndim == 2 and values.shape[1] > max(len(values), MOST_CHANNELS)
        values = values.T if is_turned else values
        if values.ndim not in (1, 2) or values.dtype.kind not in "fiu":
            raise HybridError(
                f"{self._label} takes samples [N] or [N, channels]; got {values.dtype} "
                f"{list(values.shape)}"
            )
        scale = full_scale(values)
        peak = float(np.abs(values).max(initial=0)) if scale == 1 else 0.0
        if not np.isfinite(peak):
            raise HybridError(f"{self._label} was fed NaN or infinite samples; mend that piece")
        if peak > LOUDEST_FLOAT or scale > 2**16:
            raise HybridError(
                f"{self._label} was fed samples at a wrong scale; give floats from -1 to 1, or "
                "16-bit integers"
            )
        samples = values.astype(np.float32) / np.float32(scale)
        return samples if samples.ndim == 1 else samples.mean(1)
