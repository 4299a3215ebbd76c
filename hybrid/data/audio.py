"""Reading audio a block at a time: with soundfile, and with ffmpeg for what that cannot open."""

import io
import itertools
import shutil
import struct
import subprocess
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO, NamedTuple

import numpy as np
import soundfile

from hybrid import limits
from hybrid.data import containers
from hybrid.data.utterance import Signal
from hybrid.errors import HybridError
from hybrid.files import unreadable
from hybrid.progress import log

SUFFIXES = frozenset(
    {
        ".3gp", ".aac", ".ac3", ".aif", ".aifc", ".aiff", ".amr", ".ape", ".au", ".avi", ".caf",
        ".flac", ".m4a", ".m4b", ".mka", ".mkv", ".mov", ".mp2", ".mp3", ".mp4", ".nist", ".oga",
        ".ogg", ".opus", ".rf64", ".sph", ".spx", ".w64", ".wav", ".webm", ".wma", ".wv",
    }
)  # fmt: skip
USUAL_OVERSHOOT = 0.5  # seconds by which a segment may end after its file, as Kaldi allows
_BLOCK = 2**18
_UNKNOWN_LENGTH = 2**62  # a stream that does not say claims more than this
# No playlists among them, so that a file cannot make ffmpeg open other files or addresses.
_FFMPEG_READERS = (
    "aac,ac3,aiff,amr,ape,asf,au,avi,caf,eac3,flac,flv,matroska,mov,mp3,mpeg,mpegts,nistsphere,"
    "ogg,shn,tta,voc,w64,wav,wv"
)


class Cut(NamedTuple):
    """Which part of a recording to read: seconds, and a channel from 0 or None for their mix."""

    start: float = 0.0
    end: float | None = None
    channel: int | None = None


class Stream(NamedTuple):
    rate: int
    blocks: Iterator[np.ndarray]  # mono float32, with full scale at 1


class Header(NamedTuple):
    rate: int
    seconds: float
    channels: int


class _Sequential(soundfile.SoundFile):
    """soundfile seeks after each read, which clicks in an MP3 and fails in a FLAC of no length."""

    def seekable(self) -> bool:
        return False


def read_audio(
    path: Path, start: float = 0.0, end: float | None = None, channel: int | None = None
) -> Signal:
    return joined(open_audio(path, Cut(start, end, channel)), str(path))


def joined(stream: Stream, name: str) -> Signal:
    blocks, count = [], 0
    for block in stream.blocks:
        blocks.append(block)
        count += len(block)
        if count > limits.AUDIO_HOURS * 3600 * stream.rate:
            raise HybridError(
                f"{name} is longer than {limits.AUDIO_HOURS} hours; cut it into pieces"
            )
    return Signal(np.concatenate(blocks), stream.rate)


def header_of(path: Path) -> Header | None:
    """Without decoding; None if the file does not say, or cannot be read."""
    try:
        with containers.mended(path, warn=False) as file, _Sequential(file) as sound:
            if not (0 < sound.frames < _UNKNOWN_LENGTH and _is_plausible(sound.samplerate)):
                return None
            return Header(sound.samplerate, sound.frames / sound.samplerate, sound.channels)
    except (OSError, ValueError, soundfile.SoundFileError, containers.NeedsFfmpeg):
        return None


def open_audio(path: Path, cut: Cut) -> Stream:
    try:
        with path.open("rb") as file:
            head = file.read(containers.HEAD_BYTES)
    except (OSError, ValueError) as error:
        raise unreadable(path, error) from None
    if not head:
        raise HybridError(f"{path} is empty; record or copy it again")
    if path.suffix.lower() in (".raw", ".pcm"):
        raise HybridError(
            f"{path} has no header, so its rate and encoding are unknown; convert it to WAV"
        )
    try:
        return _started(_decoded(containers.mended(path), str(path), cut))
    except (soundfile.SoundFileError, containers.NeedsFfmpeg) as error:
        reason = getattr(error, "error_string", str(error)).rstrip(".")
    if (program := shutil.which("ffmpeg")) and not containers.needs_sph2pipe(head):
        try:
            return _started(_through_ffmpeg(program, path, cut))
        except _FfmpegFails as error:
            reason = f"{reason}; ffmpeg says: {error}"
    raise HybridError(containers.why_unreadable(path, head, reason, has_ffmpeg=bool(program)))


def open_bytes(output: bytes, name: str, cut: Cut) -> Stream:
    """Audio that a program wrote to a pipe, where it could not go back to fill in the length."""
    try:
        return _started(_decoded(io.BytesIO(containers.with_true_size(output)), name, cut))
    except soundfile.SoundFileError:
        raise HybridError(f"{name}: what it holds or writes is not audio; make that WAV") from None


def as_mono(samples: np.ndarray) -> np.ndarray:
    """[N, channels] to [N]."""
    if samples.shape[1] == 1:
        return samples[:, 0]
    mixed, powers = samples.mean(1), np.square(samples).sum(0)
    # Channels of opposite polarity would cancel.
    return samples[:, powers.argmax()] if np.square(mixed).sum() < 0.02 * powers.max() else mixed


def overshoot(name: str, end: float | None, seconds: float) -> str | None:
    """A message if a segment ends well after its recording of that many seconds."""
    if end is None or end <= seconds + USUAL_OVERSHOOT + 1e-6:
        return None
    return f"{name} ends at {seconds:.2f} s, but its segment runs to {end:g} s; mend the times"


class _FfmpegFails(Exception):
    pass


def _is_plausible(rate: int) -> bool:
    return 1000 <= rate <= 768_000


def _started(parts: Iterator[Signal]) -> Stream:
    """With the first block read, so that a file that cannot be opened fails here."""
    first = next(parts)
    return Stream(first.rate, (part.values for part in itertools.chain([first], parts)))


def _cut(blocks: Iterator[np.ndarray], rate: int, name: str, cut: Cut) -> Iterator[Signal]:
    """`blocks` [N, channels] begin at the cut's start."""
    if not _is_plausible(rate):
        raise HybridError(
            f"{name} claims {rate} samples a second; its header is damaged, so convert it again"
        )
    first = position = round(cut.start * rate)
    stop = _UNKNOWN_LENGTH if cut.end is None else round(cut.end * rate)
    for block in blocks:
        if cut.channel is not None and cut.channel >= block.shape[1]:
            raise HybridError(
                f"{name} has {block.shape[1]} channel(s), counted from 0, so it has no channel "
                f"{cut.channel}; mend the list"
            )
        block = block[: stop - position]
        yield Signal(as_mono(block) if cut.channel is None else block[:, cut.channel], rate)
        if (position := position + len(block)) >= stop:
            return
    if position == first and first:
        raise HybridError(
            f"{name} ends before {cut.start} s, where its segment starts; mend the times"
        )
    if position == first:
        raise HybridError(f"{name} holds a header but no samples; record or copy it again")
    if message := overshoot(name, cut.end, position / rate):
        log.warning(message)


def _decoded(file: BinaryIO, name: str, cut: Cut) -> Iterator[Signal]:
    with file, _Sequential(file) as sound:
        rate, first = sound.samplerate, round(cut.start * sound.samplerate)
        size = _BLOCK if cut.end is None else max(1, min(_BLOCK, round(cut.end * rate) - first))
        is_known = sound.frames < _UNKNOWN_LENGTH
        size = min(size, max(sound.frames, 1))  # a block's memory is taken before it is read
        if is_known and 0 < first < sound.frames:
            sound.seek(first)

        def blocks() -> Iterator[np.ndarray]:
            position = min(first, sound.frames) if is_known else 0
            while position < sound.frames and len(block := sound.read(size, "float32", True)):
                skipped, position = max(first - position, 0), position + len(block)
                yield from [block[skipped:]] if skipped < len(block) else []
            is_compressed = sound.format in ("FLAC", "MP3")
            if is_known and is_compressed and position < sound.frames - rate // 2:
                log.warning(f"{name} is cut off at {position / rate:.1f} s; using what is there")

        done = 0
        try:
            for signal in _cut(blocks(), rate, name, cut):
                done += len(signal.values)
                yield signal
        except soundfile.SoundFileError as error:
            if not done and not is_known:
                raise
            reason = getattr(error, "error_string", str(error)).rstrip(".")
            raise HybridError(f"{name} is cut off or damaged ({reason}); copy it again") from None


def _through_ffmpeg(program: str, path: Path, cut: Cut) -> Iterator[Signal]:
    allowed = ["-protocol_whitelist", "file", "-format_whitelist", _FFMPEG_READERS]
    source = [*["-ss", f"{cut.start:.6f}"] * (cut.start > 0), "-i", f"file:{path.absolute()}"]
    target = ["-map", "0:a:0", "-map_metadata", "-1", "-c:a", "pcm_f32be", "-f", "au", "-"]
    command = [program, "-nostdin", "-v", "error", *allowed, *source, *target]
    with (
        tempfile.TemporaryFile() as messages,
        subprocess.Popen(command, stdout=subprocess.PIPE, stderr=messages) as process,
    ):
        output = process.stdout
        assert output is not None

        def complaint() -> str:
            process.wait()
            messages.seek(0)
            return messages.read().decode(errors="replace").strip().rpartition("\n")[2]

        def blocks(channels: int) -> Iterator[np.ndarray]:
            while raw := output.read(4 * channels * _BLOCK):
                yield np.frombuffer(raw, ">f4").astype(np.float32).reshape(-1, channels)
            if (said := complaint()) or process.returncode:
                log.warning(f"{path} is damaged ({said}); using the sound that ffmpeg could read")

        try:
            if len(head := output.read(24)) < 24:
                raise _FfmpegFails(complaint().rpartition(": ")[2])
            _, offset, _, _, rate, channels = struct.unpack(">6I", head)
            output.read(offset - len(head))
            yield from _cut(blocks(channels), rate, str(path), cut)
        finally:
            process.kill()
