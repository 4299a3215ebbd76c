"""Made-up sounds that are not speech, so that a model can learn to give no words for them."""

import functools
from collections.abc import Callable, Iterable

import numpy as np
import torch
from torch import Tensor

from hybrid.features.frontend import FrontEnd
from hybrid.features.levels import nearby_max

SECONDS = 2.0
EVENT_REACH = 20  # frames
EVENT_SHARE, DIGITAL_SILENCE = 1e-2, 1e-9  # of a clip's loudest frame
Draw = np.random.Generator


@functools.lru_cache(maxsize=4)
def made_up_sounds(count: int, rate: int, seed: int = 0) -> tuple[np.ndarray, ...]:
    """Clips of samples: hiss, hum, music, knocks, beeps, rattles and calls, over a faint hiss."""
    draw = np.random.default_rng(seed)
    times = np.arange(round(SECONDS * rate)) / rate
    kinds: list[Callable[[Draw, np.ndarray], np.ndarray]] = [
        _hiss, _hum, _music, _music, _knocks, _knocks, _beeps, _rattle, _gusts, _calls,
    ]  # fmt: skip
    clips = []
    for number in range(count):
        sound = _unit(kinds[number % len(kinds)](draw, times))
        floor = _unit(_hiss(draw, times)) * 10 ** draw.uniform(-3.5, -0.7)
        clips.append((0.05 * (sound + floor)).astype(np.float32))
    return tuple(clips)


def sound_bank(front_end: FrontEnd, clips: Iterable[Tensor]) -> Tensor:
    """[N, R] the mel power of clips [samples] end to end, with each one's loudest frame at 1.

    The long lulls between barks or knocks are left out: it is the events that pass for words.
    """
    parts = []
    for clip in clips:
        power = front_end.analyze(clip).exp()
        energy = power.sum(1)
        nearby = nearby_max(energy[None], EVENT_REACH)[0]
        is_kept = (nearby > EVENT_SHARE * energy.max()) & (energy > DIGITAL_SILENCE * energy.max())
        parts.append(power[is_kept] / energy.max())
    return torch.cat(parts)


def _unit(samples: np.ndarray) -> np.ndarray:
    return samples / (samples.std() + 1e-9)


def _spread(draw: Draw, low: float, high: float) -> float:
    return float(np.exp(draw.uniform(np.log(low), np.log(high))))


def _hiss(draw: Draw, times: np.ndarray) -> np.ndarray:
    spectrum = np.fft.rfft(draw.normal(size=len(times)))
    octaves = np.log2(np.fft.rfftfreq(len(times), times[1]) + 30)
    bumps = np.interp(octaves, np.linspace(5, 13, 9), draw.normal(0, draw.uniform(0, 1.2), 9))
    return np.fft.irfft(spectrum * np.exp(bumps + draw.uniform(-0.9, 0.2) * octaves), len(times))


def _tone(draw: Draw, times: np.ndarray, hertz: np.ndarray | float, overtones: int) -> np.ndarray:
    phase = 2 * np.pi * times[1] * np.cumsum(np.broadcast_to(hertz, times.shape))
    orders = np.arange(1, max(1, min(overtones, int(0.5 / times[1] / np.max(hertz)))) + 1)
    strengths = draw.uniform(0.3, 1, len(orders)) / orders ** draw.uniform(0, 2)
    return strengths @ np.sin(np.outer(orders, phase).astype(np.float32))


def _hum(draw: Draw, times: np.ndarray) -> np.ndarray:
    hertz = draw.choice([50, 60, 100, 120, _spread(draw, 30, 400)])
    drift = 1 + draw.choice([0, 0.15]) * np.sin(times * draw.uniform(0.3, 3))
    return _tone(draw, times, hertz * drift, round(_spread(draw, 1, 40)))


def _music(draw: Draw, times: np.ndarray) -> np.ndarray:
    beat = _spread(draw, 0.1, 0.8)
    fading = draw.choice([0, _spread(draw, 1, 12)])
    overtones = int(draw.integers(1, 10))
    notes = (times / beat).astype(int)
    sound = np.zeros(len(times))
    for _ in range(draw.integers(1, 5)):
        pitches = _spread(draw, 110, 700) * 2 ** (draw.integers(0, 13, notes[-1] + 1) / 12)
        sound += _tone(draw, times, pitches[notes], overtones)
    return sound * np.exp(-fading * (times % beat))


def _knocks(draw: Draw, times: np.ndarray) -> np.ndarray:
    starts = draw.uniform(0, times[-1], (round(_spread(draw, 1, 25)), 1))
    since = times - starts
    strikes = np.exp(-np.abs(since) / _spread(draw, 0.003, 0.2)) * (since > 0)
    ring = _unit(_tone(draw, times, _spread(draw, 150, 3000), 3)) * draw.choice([0, 2])
    return draw.uniform(0.2, 1, len(starts)) @ strikes * (_unit(_hiss(draw, times)) + ring)


def _beeps(draw: Draw, times: np.ndarray) -> np.ndarray:
    cycle = times / _spread(draw, 0.1, 1.5) % 1
    hertz = _spread(draw, 350, 2500) * (1 + draw.choice([0, draw.uniform(-0.5, 0.5)]) * cycle)
    return _tone(draw, times, hertz, int(draw.integers(1, 8))) * (cycle < draw.uniform(0.2, 1.2))


def _rattle(draw: Draw, times: np.ndarray) -> np.ndarray:
    pulses = (1 + np.sin(2 * np.pi * _spread(draw, 5, 40) * times)) ** draw.uniform(1, 5)
    return _hiss(draw, times) * pulses


def _gusts(draw: Draw, times: np.ndarray) -> np.ndarray:
    knots = np.linspace(0, times[-1], draw.integers(3, 14))
    swells = np.exp(np.interp(times, knots, draw.normal(0, 1.3, len(knots))))
    return _hiss(draw, times) * swells


def _calls(draw: Draw, times: np.ndarray) -> np.ndarray:
    """Cries, barks and sirens: like a voice, but pitched higher and with no changing vowel."""
    period = _spread(draw, 0.25, 2.5)
    cycle = (times / period + draw.uniform()) % 1 / draw.uniform(0.3, 1)
    arch = np.sin(np.pi * cycle.clip(0, 1))
    waver = draw.uniform(0, 0.03) * np.sin(2 * np.pi * draw.uniform(4, 12) * times)
    hertz = _spread(draw, 380, 1100) * (1 + draw.uniform(-0.15, 0.4) * arch + waver)
    breath = draw.uniform(0, 0.8) * _unit(_hiss(draw, times))
    return (_unit(_tone(draw, times, hertz, 12)) + breath) * np.abs(arch) ** draw.uniform(0.3, 2)
