"""Reading audio: soundfile, with ffmpeg for the rest."""

import io
import shutil
import subprocess
from pathlib import Path

import numpy as np
import soundfile

from hybrid import limits
from hybrid.data.utterance import Signal
from hybrid.errors import HybridError
from hybrid.files import unreadable
from hybrid.progress import log

SUFFIXES = frozenset(
    f".{name}"
    for name in [
        "aac",
        "aif",
        "aifc",
        "aiff",
        "amr",
        "au",
        "caf",
        "flac",
        "m4a",
        "mp3",
        "mp4",
        "nist",
        "oga",
        "ogg",
        "opus",
        "rf64",
        "sph",
        "w64",
        "wav",
        "webm",
        "wma",
        "3gp",
    ]
)
_BLOCK = 2**18
# Formats that need ffmpeg: where their mark stands, the mark, their name, and ffmpeg's reader.
_FFMPEG_FORMATS = (
    (4, b"ftyp", "M4A", "mov"),
    (0, b"NIST_1A", "shorten-compressed SPHERE", "nistsphere"),
    (0, b"\x1a\x45\xdf\xa3", "WebM", "matroska"),
    (0, b"#!AMR", "AMR", "amr"),
    (0, b"\x30\x26\xb2\x75", "WMA", "asf"),
    (0, b"\xff\xf1", "AAC", "aac"),
)


def read_audio(path: Path, start: float = 0.0, end: float | None = None) -> Signal:
    """The samples between two times in seconds, mixed to one channel, with full scale at 1."""
    try:
        with path.open("rb") as file:
            head = file.read(4096)
        size = path.stat().st_size
    except (OSError, ValueError) as error:
        raise unreadable(path, error) from None
    if not head:
        raise HybridError(f"{path} is empty; record or copy it again")
    if path.suffix.lower() in (".raw", ".pcm"):
        raise HybridError(
            f"{path} has no header, so its rate and encoding are unknown; convert it to WAV"
        )
    source: Path | bytes = path
    if (claim := _wav_data_size(head)) is not None:
        at, claimed = claim
        if size - at - 4 < claimed < 0x7FFF0000:
            log.warning(
                f"{path} is cut off: it is shorter than its header says; using the samples that "
                "are there"
            )
        elif claimed < size - at - 5 and not _chunk_follows(path, at + 4 + claimed + claimed % 2):
            source = _with_true_size(path.read_bytes(), at)
    try:
        return _decode(source, str(path), start, end)
    except soundfile.SoundFileError as error:
        for place, mark, name, reader in _FFMPEG_FORMATS:
            if head[place:].startswith(mark):
                return decode_stream(_ffmpeg(path, name, reader), str(path), start, end)
        reason = getattr(error, "error_string", str(error)).rstrip(".")
        cause = (
            "is cut off or damaged"
            if head.startswith((b"RIF", b"fLaC", b"OggS"))
            else "is not audio"
        )
        raise HybridError(
            f"{path} {cause} ({reason}); replace it with a WAV or FLAC recording"
        ) from None


def decode_stream(output: bytes, name: str, start: float, end: float | None) -> Signal:
    """Audio that a program wrote to a pipe, where it could not go back to fill in the length."""
    if (claim := _wav_data_size(output[:4096])) is not None:
        output = _with_true_size(output, claim[0])
    try:
        return _decode(output, name, start, end)
    except soundfile.SoundFileError:
        raise HybridError(f"{name}: the command's output is not audio; make it write WAV") from None


def as_mono(samples: np.ndarray) -> np.ndarray:
    """[N, channels] to [N]."""
    if samples.shape[1] == 1:
        return samples[:, 0]
    mixed, powers = samples.mean(1), np.square(samples).sum(0)
    # Channels of opposite polarity would cancel.
    return samples[:, powers.argmax()] if np.square(mixed).sum() < 0.02 * powers.max() else mixed


def _decode(source: Path | bytes, name: str, start: float, end: float | None) -> Signal:
    with soundfile.SoundFile(io.BytesIO(source) if isinstance(source, bytes) else source) as sound:
        rate, blocks = sound.samplerate, []
        if not 1000 <= rate <= 768_000:
            raise HybridError(
                f"{name} claims {rate} samples a second; its header is damaged, so convert it again"
            )
        first, most = round(start * rate), limits.AUDIO_HOURS * 3600 * rate
        if first and first >= sound.frames:
            raise HybridError(
                f"{name} ends before {start} s, where its segment starts; mend the times"
            )
        wanted = (
            sound.frames - first if end is None else min(round(end * rate), sound.frames) - first
        )
        if most < wanted < 2**62:  # a stream of unknown length claims more
            raise HybridError(
                f"{name} is longer than {limits.AUDIO_HOURS} hours; cut it into pieces"
            )
        if first:
            sound.seek(first)
        wanted = min(wanted, most)
        while wanted > 0 and len(
            block := sound.read(min(wanted, _BLOCK), "float32", always_2d=True)
        ):
            blocks.append(as_mono(block))
            wanted -= len(block)
    if not blocks:
        raise HybridError(f"{name} holds a header but no samples; record or copy it again")
    return Signal(np.concatenate(blocks), rate)


def _wav_data_size(head: bytes) -> tuple[int, int] | None:
    """Where a WAV header gives the size of its samples, and that size."""
    at = 12
    while head.startswith(b"RIFF") and at + 8 <= len(head):
        size = int.from_bytes(head[at + 4 : at + 8], "little")
        if head[at : at + 4] == b"data":
            return at + 4, size
        at += 8 + size + size % 2
    return None


def _chunk_follows(path: Path, at: int) -> bool:
    with path.open("rb") as file:
        file.seek(at - 1)
        near, left = file.read(9), path.stat().st_size - at
    tags = near[1:4] in (b"ID3", b"TAG")
    # Some writers leave out the padding byte after an odd size.
    return tags or any(
        chunk[:4].rstrip().replace(b"_", b"").isalnum()
        and int.from_bytes(chunk[4:8], "little") <= left
        for chunk in (near, near[1:])
    )


def _with_true_size(wav: bytes, at: int) -> bytes:
    whole, samples = (min(len(wav) - used, 2**32 - 1).to_bytes(4, "little") for used in (8, at + 4))
    return b"".join([wav[:4], whole, wav[8:at], samples, wav[at + 4 :]])


def _ffmpeg(path: Path, name: str, reader: str) -> bytes:
    if not (program := shutil.which("ffmpeg")):
        raise HybridError(
            f"{path} is {name}, which needs ffmpeg on the PATH; install it, or convert the file to "
            "WAV"
        )
    # The reader is fixed, so that a file cannot pose as a playlist of other files or addresses.
    source = ["-protocol_whitelist", "file", "-f", reader, "-i", f"file:{path.absolute()}"]
    target = [
        "-vn",
        "-t",
        str(limits.AUDIO_HOURS * 3600 + 1),
        "-c:a",
        "pcm_f32le",
        "-f",
        "wav",
        "-",
    ]
    done = subprocess.run(
        [program, "-nostdin", "-v", "error", *source, *target], capture_output=True
    )
    if done.returncode:
        reason = done.stderr.decode(errors="replace").strip().rpartition("\n")[2]
        raise HybridError(f"ffmpeg cannot read {path}: {reason}; convert the file to WAV")
    return done.stdout
