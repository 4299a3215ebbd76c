"""An utterance's samples or features, wherever they are."""

import functools
import hashlib
import subprocess
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import soundfile

from hybrid.data import feature_files
from hybrid.data.audio import as_mono, decode_stream, read_audio
from hybrid.data.utterance import Signal, Utterance
from hybrid.errors import HybridError

FEATURE_FRAMES_PER_SECOND = 100


def read_signal(utterance: Utterance) -> Signal:
    start, end = utterance.start, utterance.end
    if utterance.signal is not None:
        signal = utterance.signal
    elif utterance.command is not None:
        signal = decode_stream(
            _output_of(utterance.command, utterance.path.parent), utterance.label, start, end
        )
    elif holds_features(utterance):
        values, rate, _ = feature_files.read_features(utterance.path, utterance.offset)
        steps = rate or FEATURE_FRAMES_PER_SECOND
        signal = Signal(
            values[round(start * steps) : None if end is None else round(end * steps)], rate
        )
    else:
        signal = read_audio(utterance.path, start, end)
    if not np.isfinite(signal.values).all():
        raise HybridError(f"{utterance.label} holds NaN or infinite values; write it again")
    return signal


def holds_features(utterance: Utterance) -> bool:
    return utterance.offset is not None or utterance.path.suffix.lower() in feature_files.SUFFIXES


def as_utterance(
    audio: Any, sample_rate: int | None = None, text: str = "", name: str = "array"
) -> Utterance:
    """From a path, from samples with any channels, or with rate 0 from features [T, D]."""
    if isinstance(audio, Utterance):
        return audio
    if isinstance(audio, str | Path):
        return Utterance(Path(audio), text)
    if sample_rate is None:
        raise HybridError(
            "an array needs its sample_rate, as in recognize(samples, 16000); for features pass 0"
        )
    values = audio.numpy(force=True) if hasattr(audio, "numpy") else np.asarray(audio)
    if (
        values.ndim not in ((1, 2) if sample_rate else (2,))
        or values.dtype.kind not in "fiu"
        or sample_rate < 0
    ):
        raise HybridError(
            f"expected samples [N] or features [T, D]; got {values.dtype} {list(values.shape)}"
        )
    if sample_rate:
        scale = 1 if values.dtype.kind == "f" else np.iinfo(values.dtype).max + 1
        values = values.astype(np.float32) / np.float32(scale)
        if values.ndim == 2:
            values = as_mono(values.T if len(values) < values.shape[1] else values)
    elif values.dtype != np.float64:
        values = values.astype(np.float32)
    return Utterance(Path(name), text, signal=Signal(np.array(values, order="C"), int(sample_rate)))


@functools.lru_cache(maxsize=1)  # consecutive segments share a recording
def _output_of(command: str, folder: Path) -> bytes:
    done = subprocess.run(command, shell=True, stdin=subprocess.DEVNULL, capture_output=True)
    if done.returncode:
        reason = done.stderr.decode(errors="replace").strip()
        raise HybridError(
            f"a command in {folder / 'wav.scp'} failed: {command}: {reason}; mend it or install "
            "its program"
        )
    return done.stdout


def peek(utterance: Utterance) -> "Header | None":
    if utterance.signal is not None or utterance.command is not None or holds_features(utterance):
        return None
    try:
        info = soundfile.info(utterance.path)
    except Exception:
        return None
    return Header(info.samplerate, (utterance.end or info.duration) - utterance.start)


class Header(NamedTuple):
    rate: int
    seconds: float


def fingerprint(signal: Signal) -> str:
    """By content, so that a file that is overwritten never gets its old features."""
    return hashlib.sha256(str(signal.rate).encode() + signal.values.tobytes()).hexdigest()[:32]


def seconds_of(signal: Signal) -> float:
    step = 1 / signal.rate if signal.rate else signal.period or 1 / FEATURE_FRAMES_PER_SECOND
    return len(signal.values) * step
