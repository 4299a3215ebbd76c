"""Audio that comes through a pipe, as arecord and ffmpeg write it: WAV, or bare samples."""

import io
import re
import struct
from collections.abc import Iterator
from typing import Any

import numpy as np
import soundfile

from hybrid.data.audio import Blocks
from hybrid.data.samples import one_channel
from hybrid.errors import HybridError
from hybrid.progress import log

READ_BYTES = 2**16
MOST_HEADER_BYTES = 2**20
UNKNOWN_SIZE = 0x7FFF0000  # a writer that cannot go back claims this much or more, or nothing
_SAMPLE_BYTES = {"PCM_U8": 1, "ULAW": 1, "ALAW": 1, "PCM_16": 2, "PCM_24": 3, "PCM_32": 4}
_SAMPLE_BYTES |= {"FLOAT": 4, "DOUBLE": 8}
_OTHER_FORMATS = re.compile(
    rb"RIF[FX]|RF64|fLaC|OggS|ID3|FORM|\.snd|NIST|caff|\x1aE\xdf\xa3|....ftyp|\xff[\xfb\xf3].\xc4",
    re.DOTALL,
)
_CONVERT = "pipe it through: ffmpeg -i FILE -f wav -"


def has_header(content: bytes) -> bool:
    return bool(_OTHER_FORMATS.match(content))


def open_pipe(pipe: Any, name: str, raw_rate: int, channel: int | None = None) -> Blocks:
    """Each block is what has arrived. Without a header, samples are mono, 16-bit, little-endian."""
    head = pipe.read(12)
    if head[:4] == b"RIFF" and head[8:] == b"WAVE":
        sound, size = _wav_header(pipe, head, name)
        blocks = _decoded(pipe, b"", size, sound.subtype, sound.channels)
        rate = sound.samplerate
    elif has_header(head):
        raise HybridError(f"{name} is neither WAV nor raw samples; {_CONVERT}")
    else:
        log.info(f"{name} has no header, so it is taken for 16-bit mono at {raw_rate} Hz (--rate)")
        blocks = _decoded(pipe, head, None, "PCM_16", 1)
        rate = raw_rate
    if channel is None:  # a block is too short to show that a channel has the other polarity
        return Blocks(rate, (block.mean(1) for block in blocks))
    return Blocks(rate, (one_channel(block, channel, name) for block in blocks))


def _wav_header(pipe: Any, head: bytes, name: str) -> tuple[soundfile.SoundFile, int | None]:
    """What it describes, and the bytes of samples if it knows them."""
    try:
        while len(head) < MOST_HEADER_BYTES:
            kind, size = struct.unpack("<4sI", chunk := pipe.read(8))
            head += chunk
            if kind == b"data":
                with soundfile.SoundFile(io.BytesIO(head)) as sound:
                    if sound.subtype in _SAMPLE_BYTES:
                        return sound, size if 0 < size < UNKNOWN_SIZE else None
                break
            head += pipe.read(min(size + size % 2, MOST_HEADER_BYTES))
    except (struct.error, soundfile.SoundFileError):
        pass
    raise HybridError(f"{name} has a WAV header that is cut off or of another coding; {_CONVERT}")


def _decoded(
    pipe: Any, waiting: bytes, size: int | None, subtype: str, channels: int
) -> Iterator[np.ndarray]:
    width = channels * _SAMPLE_BYTES[subtype]
    layout = {"format": "RAW", "subtype": subtype, "channels": channels, "endian": "LITTLE"}
    while arrived := pipe.read1(READ_BYTES if size is None else min(size, READ_BYTES)):
        size = size and size - len(arrived)
        waiting += arrived
        whole = len(waiting) - len(waiting) % width
        file = io.BytesIO(waiting[:whole])
        waiting = waiting[whole:]
        yield soundfile.read(file, dtype="float32", always_2d=True, samplerate=1, **layout)[0]
