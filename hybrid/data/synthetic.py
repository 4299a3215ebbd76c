"""A small formant synthesiser with varied voices. It knows where each word lies."""

import csv
import io
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
import soundfile

from hybrid.data.outputs import Inputs
from hybrid.writing import replacing, write_text

RATE = 8000
_HOP = 40
_ROOM_SNR_DB = (-12, 3)
# Three resonances in hertz, voicing, hiss, and seconds.
_PHONES = {
    "IY": (280, 2250, 2900, 1.0, 0.0, 0.13),
    "IH": (400, 1950, 2550, 1.0, 0.0, 0.10),
    "EH": (550, 1750, 2500, 1.0, 0.0, 0.11),
    "AH": (640, 1200, 2400, 1.0, 0.0, 0.10),
    "AA": (750, 1100, 2500, 1.0, 0.0, 0.13),
    "AO": (560, 850, 2450, 1.0, 0.0, 0.13),
    "UW": (310, 880, 2250, 1.0, 0.0, 0.13),
    "R": (380, 1150, 1550, 0.7, 0.0, 0.07),
    "W": (300, 650, 2200, 0.6, 0.0, 0.07),
    "N": (250, 1450, 2650, 0.3, 0.0, 0.08),
    "V": (260, 1100, 2300, 0.2, 0.05, 0.07),
    "Z": (260, 2900, 3500, 0.2, 0.15, 0.09),
    "S": (3100, 3400, 3700, 0.0, 0.25, 0.11),
    "F": (1200, 2200, 3300, 0.0, 0.08, 0.09),
    "TH": (1700, 2800, 3600, 0.0, 0.07, 0.09),
    "T": (2400, 2900, 3400, 0.0, 0.2, 0.06),
    "K": (1500, 1800, 2400, 0.0, 0.2, 0.06),
}
DIGITS = {
    "zero": "Z IH R AO UW",
    "one": "W AH N",
    "two": "T UW",
    "three": "TH R IY",
    "four": "F AO R",
    "five": "F AA IH V",
    "six": "S IH K S",
    "seven": "S EH V AH N",
    "eight": "EH IY T",
    "nine": "N AA IH N",
}


class Speech(NamedTuple):
    samples: np.ndarray
    spans: list[tuple[float, float]]  # each word's start and end in seconds


def speak(pronunciations: Sequence[str], voice: int, take: int = 0, pause: float = 0.12) -> Speech:
    """Say words, each given as phones with spaces, after and before `pause` seconds of noise."""
    pitch, tract, tempo, noise = np.random.default_rng(voice).uniform(
        (90, 0.9, 0.85, -55), (230, 1.12, 1.2, -40)
    )
    rng = np.random.default_rng([voice, take, *" ".join(pronunciations).encode()])
    rows: list[np.ndarray] = []
    spans = []
    step = _HOP / RATE
    quiet = np.array([500, 1500, 2500, 0, 0])
    for number, phones in enumerate(pronunciations):
        rows += [quiet] * round((rng.choice([0, 0.06, 0.15]) if number else pause) / step)
        start = len(rows) * step
        for phone in phones.split():
            *target, seconds = _PHONES[phone]
            shape = np.array(target) * np.append(tract * rng.normal(1, 0.03, 3), [1, 1])
            rows += [shape] * round(seconds * tempo * rng.uniform(0.75, 1.3) / step)
        spans.append((start, len(rows) * step))
    rows += [quiet] * round(pause / step)
    edged = np.pad(rows, ((2, 2), (0, 0)), "edge")
    tracks = np.lib.stride_tricks.sliding_window_view(edged, 5, 0).mean(2)
    samples = _render(tracks, pitch * rng.uniform(0.9, 1.1), rng)
    samples = samples / np.abs(samples).max() + rng.normal(0, 10 ** (noise / 20), len(samples))
    return Speech((samples * rng.uniform(0.2, 0.8)).astype(np.float32), spans)


def _render(tracks: np.ndarray, pitch: float, rng: np.random.Generator) -> np.ndarray:
    """Shape pulses and hiss by the resonances, a short window at a time."""
    size = 4 * _HOP
    count = len(tracks) * _HOP
    cycles = np.cumsum(np.linspace(1.1, 0.9, count + size) * pitch / RATE)
    pulses = np.diff(cycles.astype(int), prepend=0) * np.sqrt(RATE / pitch)
    sources = np.stack([pulses, rng.normal(size=count + size)])
    windows = np.lib.stride_tricks.sliding_window_view(sources, size, 1)[:, :count:_HOP]
    excitation = np.einsum("tk,ktn->tn", tracks[:, 3:], windows) * np.hanning(size)
    hertz = np.fft.rfftfreq(size, 1 / RATE)
    centres = tracks[:, :3, None]
    envelope = (
        np.array([[1], [0.6], [0.3]]) / (1 + ((hertz - centres) / (50 + centres / 25)) ** 2)
    ).sum(1)
    shaped = np.fft.irfft(np.fft.rfft(excitation) * envelope) * np.hanning(size)
    places = np.arange(len(tracks))[:, None] * _HOP + np.arange(size)
    return np.bincount(places.ravel(), shaped.ravel())[size // 2 : size // 2 + count]


def in_a_room(samples: np.ndarray, seed: Sequence[int]) -> np.ndarray:
    """With an echo, a coloured microphone and loud noise, all of them new for each seed."""
    rng = np.random.default_rng(seed)
    lags = np.arange(RATE // 5)
    echo = rng.normal(0, 0.05, len(lags)) * np.exp(-lags / RATE / rng.uniform(0.01, 0.05))
    echo[:4] = 1, *rng.normal(0, 0.4, 3)
    heard = np.convolve(samples, echo)[: len(samples)]
    noise = np.convolve(rng.normal(size=len(heard)), rng.normal(size=5), "same")
    heard += noise / noise.std() * heard.std() * 10 ** (-rng.uniform(*_ROOM_SNR_DB) / 20)
    return (0.5 * heard / np.abs(heard).max()).astype(np.float32)


def write_corpus(
    manifest: Path,
    sentences: Sequence[str],
    voices: Sequence[int],
    takes: int = 1,
    harsh: bool = False,
) -> Path:
    """Have each voice say each sentence of digits, and list the recordings in a manifest."""
    Inputs().check_result(manifest)
    rows = [("path", "text", "speaker")]
    for voice in voices:
        for take, sentence in enumerate(list(sentences) * takes):
            name = f"{manifest.stem}/voice{voice}_{take}.wav"
            speech = speak([DIGITS[word] for word in sentence.split()], voice, take)
            samples = in_a_room(speech.samples, [voice, take]) if harsh else speech.samples
            Inputs().check_result(manifest.parent / name)
            with replacing(manifest.parent / name) as file:
                soundfile.write(file, samples, RATE, format="WAV")
            rows.append((name, sentence, f"voice{voice}"))
    table = io.StringIO()
    csv.writer(table, lineterminator="\n").writerows(rows)
    write_text(manifest, table.getvalue())
    return manifest
