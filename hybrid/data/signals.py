"""An utterance's samples or features, wherever they are."""

import dataclasses
import functools
import hashlib
import io
import os
import subprocess
from collections.abc import Iterator
from pathlib import Path
from typing import Any, Literal

import numpy as np

from hybrid.data import audio, feature_files
from hybrid.data.audio import Cut, Header, Stream
from hybrid.data.utterance import Signal, Utterance
from hybrid.errors import HybridError

USUAL_PERIOD = 0.01  # seconds between frames of features, where their file does not say
_SAMPLE_BITS = (16, 24, 32)
Channel = int | Literal["each"] | None


def read_signal(utterance: Utterance) -> Signal:
    source = open_signal(utterance)
    return source if isinstance(source, Signal) else audio.joined(source)


def open_signal(utterance: Utterance) -> Signal | Stream:
    """Audio in a file comes a block at a time, and anything else whole."""
    cut, label = Cut(utterance.start, utterance.end, utterance.channel), utterance.label
    found: Signal | bytes
    if utterance.signal is not None:
        return Signal(_finite(utterance.signal.values, label), *utterance.signal[1:])
    if utterance.command is not None:
        found = _output_of(utterance.command, utterance.path)
        if utterance.path.name == "feats.scp":
            found = feature_files.archive_entry(io.BytesIO(found), utterance.path, None)
    elif holds_features(utterance):
        found = feature_files.read_entry(utterance.path, utterance.offset)
    else:
        return _checked(audio.open_audio(utterance.path, cut), label)
    if isinstance(found, bytes):
        return _checked(audio.open_bytes(found, label, cut), label)
    return _part_of(found._replace(period=found.period or utterance.period), utterance)


def peek(utterance: Utterance) -> Header | None:
    """The rate and length of its audio, where a header gives them without decoding."""
    if utterance.signal is not None or utterance.command is not None or holds_features(utterance):
        return None
    if (header := audio.header_of(utterance.path)) is None:
        return None
    end = min(utterance.end or header.seconds, header.seconds)
    audio.check_length(utterance.label, end - utterance.start)
    return header._replace(seconds=max(end - utterance.start, 0.0))


def holds_features(utterance: Utterance) -> bool:
    return utterance.offset is not None or utterance.path.suffix.lower() in feature_files.SUFFIXES


def fingerprint(signal: Signal) -> str:
    """By content, so that a file that is overwritten never gets its old features."""
    return hashlib.sha256(str(signal.rate).encode() + signal.values.tobytes()).hexdigest()[:32]


def seconds_of(signal: Signal) -> float:
    return len(signal.values) * _step(signal)


def as_utterance(
    sound: Any,
    sample_rate: int | None = None,
    text: str = "",
    name: str = "array",
    channel: int | None = None,
) -> Utterance:
    """From a path, from samples with any channels, or with rate 0 from features [T, D]."""
    if isinstance(sound, Utterance):
        return sound if channel is None else dataclasses.replace(sound, channel=channel)
    if isinstance(sound, str | os.PathLike):
        return Utterance(Path(sound), text, channel=channel)
    if sample_rate is None:
        raise HybridError(
            "an array needs its sample_rate, as in recognize(samples, 16000); for features pass 0"
        )
    values = _as_array(sound)
    dimensions = (1, 2) if sample_rate else (2,)
    if values.ndim not in dimensions or values.dtype.kind not in "fiu" or sample_rate < 0:
        raise HybridError(
            f"expected samples [N] or features [T, D]; got {values.dtype} {list(values.shape)}"
        )
    if sample_rate:
        audio.check_length(name, max(values.shape) / sample_rate)
        values = values.astype(np.float32) / np.float32(_full_scale(values))
        values = audio.one_channel(_by_channel(values), channel, name)
    elif values.dtype != np.float64:
        values = values.astype(np.float32)
    signal = Signal(np.array(values, order="C"), int(sample_rate))
    return Utterance(Path(name), text, signal=signal, channel=channel)


def channels_of(sound: Any, sample_rate: int | None, channel: Channel) -> list[Utterance]:
    """As `as_utterance`, for one channel, for each, or with None for their mix."""
    if channel is None or (isinstance(channel, int | np.integer) and channel >= 0):
        return [as_utterance(sound, sample_rate, channel=None if channel is None else int(channel))]
    if channel != "each":
        raise HybridError(f"the channel must be a number from 0, or each; got {channel!r}")
    whole = as_utterance(sound, sample_rate)
    if isinstance(sound, Utterance | str | os.PathLike):
        count = getattr(open_signal(whole), "channels", 1)
    else:
        count = _by_channel(_as_array(sound)).shape[1] if sample_rate else 1
    return [as_utterance(sound, sample_rate, channel=number) for number in range(count)]


def _as_array(sound: Any) -> np.ndarray:
    if np.ma.is_masked(sound):
        raise HybridError("the array has masked values; fill them, as in samples.filled(0)")
    return sound.numpy(force=True) if hasattr(sound, "numpy") else np.asarray(sound)


def _by_channel(samples: np.ndarray) -> np.ndarray:
    """[N, channels] from either layout, or from [N]."""
    if samples.ndim == 1:
        return samples[:, None]
    return samples.T if len(samples) < samples.shape[1] else samples


def _full_scale(samples: np.ndarray) -> float:
    """Wide integers, as a list gives, say nothing of their scale; so it is the least that fits."""
    if samples.dtype.kind == "f":
        return 1.0
    if samples.dtype.itemsize <= 2:
        return np.iinfo(samples.dtype).max + 1.0
    peak = max(int(samples.max(initial=0)), -int(samples.min(initial=0)))
    return next((2.0 ** (bits - 1) for bits in _SAMPLE_BITS if peak <= 2 ** (bits - 1)), 2.0**63)


def _step(signal: Signal) -> float:
    return 1 / signal.rate if signal.rate else signal.period or USUAL_PERIOD


def _part_of(signal: Signal, utterance: Utterance) -> Signal:
    values, step = signal.values, _step(signal)
    if utterance.part is not None:
        rows, columns = utterance.part
        # Kaldi lets the rows run a little over, since segments' times are rounded.
        if (rows.stop or 0) > len(values) + 3 or (columns.stop or 0) > values.shape[-1]:
            raise HybridError(
                f"{utterance.label}: the range in brackets lies outside the matrix, which is "
                f"{list(values.shape)}; mend it"
            )
        values = values[rows, columns]
    stop = None if utterance.end is None else round(utterance.end / step)
    values = values[round(utterance.start / step) : stop]
    return signal._replace(values=_finite(np.ascontiguousarray(values), utterance.label))


def _checked(stream: Stream, label: str) -> Stream:
    blocks: Iterator[np.ndarray] = (_finite(block, label) for block in stream.blocks)
    return stream._replace(blocks=blocks)


def _finite(values: np.ndarray, label: str) -> np.ndarray:
    if not np.isfinite(values).all():
        raise HybridError(f"{label} holds NaN or infinite values; write it again")
    return values


@functools.lru_cache(maxsize=1)  # consecutive segments share a recording
def _output_of(command: str, listing: Path) -> bytes:
    done = subprocess.run(command, shell=True, stdin=subprocess.DEVNULL, capture_output=True)
    if done.returncode:
        reason = done.stderr.decode(errors="replace").strip()
        raise HybridError(
            f"a command in {listing} failed: {command}: {reason}; mend it or install its program"
        )
    return done.stdout
