"""An utterance's samples or features, wherever they are."""

import dataclasses
import functools
import hashlib
import io
import os
import shutil
import subprocess
import tempfile
import weakref
from collections.abc import Iterator
from pathlib import Path
from typing import Any, Literal

import numpy as np

from hybrid.data import audio, feature_files, pipes
from hybrid.data.audio import Blocks, Cut, Header
from hybrid.data.samples import as_array, by_channel, full_scale, one_channel
from hybrid.data.utterance import Signal, Utterance
from hybrid.errors import HybridError

USUAL_PERIOD = 0.01  # seconds between frames of features, where their file does not say
STANDARD_INPUT = "standard input"
Channel = int | Literal["each"] | None


def read_signal(utterance: Utterance) -> Signal:
    source = open_signal(utterance)
    return source if isinstance(source, Signal) else audio.joined(source)


def open_signal(utterance: Utterance) -> Signal | Blocks:
    """Audio in a file comes a block at a time, and anything else whole."""
    cut = Cut(utterance.start, utterance.end, utterance.channel)
    label = utterance.label
    found: Signal | bytes
    if utterance.signal is not None:
        return Signal(_finite(utterance.signal.values, label), *utterance.signal[1:])
    if utterance.command is not None:
        found = _output_of(utterance.command, utterance.path)
        if utterance.path.name == "feats.scp":
            found = feature_files.archive_entry(io.BytesIO(found), utterance.path, None)
    elif utterance.content is not None:
        return _checked(audio.open_audio(Path(utterance.content.name), cut, label), label)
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
    """From a path, from samples with any channels, or with rate 0 from features [T, D].

    Bytes and file objects hold a file, or with a rate and no header 16-bit samples.
    """
    sound = _opened(sound, sample_rate, name)
    if isinstance(sound, Utterance):
        return sound if channel is None else dataclasses.replace(sound, channel=channel)
    if isinstance(sound, str | os.PathLike):
        return Utterance(Path(sound), text, channel=channel)
    if sample_rate is None:
        raise HybridError(
            "an array needs its sample_rate, as in recognize(samples, 16000); for features pass 0"
        )
    values = as_array(sound)
    dimensions = (1, 2) if sample_rate else (2,)
    if values.ndim not in dimensions or values.dtype.kind not in "fiu" or sample_rate < 0:
        raise HybridError(
            f"expected samples [N] or features [T, D]; got {values.dtype} {list(values.shape)}"
        )
    if sample_rate:
        audio.check_length(name, max(values.shape) / sample_rate)
        values = values.astype(np.float32) / np.float32(full_scale(values))
        values = one_channel(by_channel(values), channel, name)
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
    sound = _opened(sound, sample_rate, "array")
    whole = as_utterance(sound, sample_rate)
    if isinstance(sound, Utterance | str | os.PathLike):
        count = getattr(open_signal(whole), "channels", 1)
    else:
        count = by_channel(as_array(sound)).shape[1] if sample_rate else 1
    return [as_utterance(sound, sample_rate, channel=number) for number in range(count)]


def _opened(sound: Any, sample_rate: int | None, name: str) -> Any:
    """Bytes or a file object as samples or a temporary file; anything else as it is."""
    source = io.BytesIO(sound) if isinstance(sound, bytes | bytearray) else sound
    if not hasattr(source, "read"):
        return sound
    name = str(getattr(source, "name", "the audio")) if name == "array" else name
    head = source.read(pipes.READ_BYTES)
    if not isinstance(head, bytes):
        raise HybridError(f"{name} was opened as text; open it with the mode 'rb'")
    if sample_rate and not pipes.has_header(head):
        raw = head + source.read()
        return np.frombuffer(raw, "<i2", len(raw) // 2)
    copy = tempfile.NamedTemporaryFile(delete=False)  # noqa: SIM115 - the utterance keeps it
    weakref.finalize(copy, os.unlink, copy.name)
    copy.write(head)
    shutil.copyfileobj(source, copy)
    copy.flush()
    return Utterance(Path(name), content=copy)


def _step(signal: Signal) -> float:
    return 1 / signal.rate if signal.rate else signal.period or USUAL_PERIOD


def _part_of(signal: Signal, utterance: Utterance) -> Signal:
    values = signal.values
    step = _step(signal)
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


def _checked(stream: Blocks, label: str) -> Blocks:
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
