"""Reading audio a block at a time: with soundfile, and with ffmpeg for what that cannot open."""

import io
import itertools
import shutil
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO, NamedTuple

import numpy as np
import soundfile

from hybrid import limits
from hybrid.data import containers, ffmpeg
from hybrid.data.samples import one_channel
from hybrid.data.utterance import Signal
from hybrid.errors import HybridError
from hybrid.files import unreadable
from hybrid.progress import log

SUFFIXES = frozenset(
    {
        ".3gp", ".aac", ".ac3", ".aif", ".aifc", ".aiff", ".amr", ".ape", ".au", ".avi", ".caf",
        ".flac", ".flv", ".m2ts", ".m4a", ".m4b", ".m4v", ".mka", ".mkv", ".mov", ".mp2", ".mp3",
        ".mp4", ".mpeg", ".mpg", ".mts", ".mxf", ".nist", ".oga", ".ogg", ".ogv", ".opus", ".rf64",
        ".sph", ".spx", ".ts", ".w64", ".wav", ".webm", ".wma", ".wmv", ".wv",
    }
)  # fmt: skip
USUAL_OVERSHOOT = 0.5  # seconds by which a segment may end after its file, as Kaldi allows
_BLOCK = 2**18
_MP3_RESERVOIR = 2**16  # samples; at the lowest bit rates a frame's bits lie nearly this far back
_UNKNOWN_LENGTH = 2**62  # a stream that does not say claims more than this


class Cut(NamedTuple):
    """Which part of a recording to read: seconds, and a channel from 0 or None for their mix."""

    start: float = 0.0
    end: float | None = None
    channel: int | None = None


class Blocks(NamedTuple):
    rate: int
    blocks: Iterator[np.ndarray]  # mono float32, with full scale at 1
    channels: int = 1  # that the file has


class _Block(NamedTuple):
    samples: np.ndarray
    rate: int
    channels: int


class Header(NamedTuple):
    rate: int
    seconds: float
    channels: int


class _Sequential(soundfile.SoundFile):
    """soundfile seeks after each read, which clicks in an MP3 and fails in a FLAC of no length."""

    def seekable(self) -> bool:
        return False

    def skip_towards(self, frame: int) -> int:
        """Returns where it now is: no later than decoding must begin to get that frame right."""
        if frame >= self.frames:
            return self.frames
        earlier = frame - _MP3_RESERVOIR * self.subtype.startswith("MPEG")
        return self.seek(earlier) if earlier > 0 and super().seekable() else 0


def read_audio(
    path: Path, start: float = 0.0, end: float | None = None, channel: int | None = None
) -> Signal:
    return joined(open_audio(path, Cut(start, end, channel)))


def joined(stream: Blocks) -> Signal:
    return Signal(np.concatenate(list(stream.blocks)), stream.rate)


def check_length(name: str, seconds: float) -> None:
    if seconds > limits.AUDIO_HOURS * 3600:
        raise HybridError(f"{name} is longer than {limits.AUDIO_HOURS} hours; cut it into pieces")


def header_of(path: Path) -> Header | None:
    """Without decoding; None if the file does not say, or cannot be read."""
    try:
        with containers.mended(path, warn=False) as file, _Sequential(file) as sound:
            if not (0 < sound.frames < _UNKNOWN_LENGTH and is_plausible(sound.samplerate)):
                return None
            return Header(sound.samplerate, sound.frames / sound.samplerate, sound.channels)
    except (OSError, ValueError, soundfile.SoundFileError, containers.NeedsFfmpeg):
        return None


def open_audio(path: Path, cut: Cut, name: str = "") -> Blocks:
    """`name` is for messages, where the path is a temporary file's."""
    name = name or str(path)
    try:
        with path.open("rb") as file:
            head = file.read(containers.HEAD_BYTES)
    except (OSError, ValueError) as error:
        raise unreadable(path, error) from None
    if not head:
        raise HybridError(f"{name} is empty; record or copy it again")
    if path.suffix.lower() in (".raw", ".pcm"):
        raise HybridError(
            f"{path} has no header, so its rate and encoding are unknown; convert it to WAV"
        )
    try:
        return _started(_decoded(containers.mended(path), name, cut))
    except (soundfile.SoundFileError, containers.NeedsFfmpeg) as error:
        reason = getattr(error, "error_string", str(error)).rstrip(".")
    if (program := shutil.which("ffmpeg")) and not containers.needs_sph2pipe(head):
        try:
            return _started(_through_ffmpeg(program, path, cut))
        except ffmpeg.Fails as error:
            reason = f"{reason}; ffmpeg says: {error}"
    raise HybridError(containers.why_unreadable(Path(name), head, reason, has_ffmpeg=bool(program)))


def open_bytes(output: bytes, name: str, cut: Cut) -> Blocks:
    """Audio that a program wrote to a pipe, where it could not go back to fill in the length."""
    try:
        return _started(_decoded(io.BytesIO(containers.with_true_size(output)), name, cut))
    except soundfile.SoundFileError:
        raise HybridError(f"{name}: what it holds or writes is not audio; make that WAV") from None


def overshoot(name: str, end: float | None, seconds: float) -> str | None:
    """A message if a segment ends well after its recording of that many seconds."""
    if end is None or end <= seconds + USUAL_OVERSHOOT + 1e-6:
        return None
    return f"{name} ends at {seconds:.2f} s, but its segment runs to {end:g} s; mend the times"


def is_plausible(rate: int) -> bool:
    return 1000 <= rate <= 768_000


def _started(blocks: Iterator[_Block]) -> Blocks:
    """With the first block read, so that a file that cannot be opened fails here."""
    first = next(blocks)
    samples = (block.samples for block in itertools.chain([first], blocks))
    return Blocks(first.rate, samples, first.channels)


def _check_cut(name: str, seconds: float, cut: Cut) -> None:
    """By the length that a file's header gives, before anything is decoded."""
    check_length(name, min(cut.end or seconds, seconds) - cut.start)


def _cut(blocks: Iterator[np.ndarray], rate: int, name: str, cut: Cut) -> Iterator[_Block]:
    """`blocks` [N, channels] begin at the cut's start."""
    if not is_plausible(rate):
        raise HybridError(
            f"{name} claims {rate} samples a second; its header is damaged, so convert it again"
        )
    first = position = round(cut.start * rate)
    stop = _UNKNOWN_LENGTH if cut.end is None else round(cut.end * rate)
    for block in blocks:
        block = block[: stop - position]
        check_length(name, (position + len(block) - first) / rate)
        yield _Block(one_channel(block, cut.channel, name), rate, block.shape[1])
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


def _decoded(file: BinaryIO, name: str, cut: Cut) -> Iterator[_Block]:
    with file, _Sequential(file) as sound:
        rate = sound.samplerate
        first = round(cut.start * sound.samplerate)
        is_known = sound.frames < _UNKNOWN_LENGTH
        if is_known:
            _check_cut(name, sound.frames / max(rate, 1), cut)
        begun = sound.skip_towards(first) if is_known else 0
        size = _BLOCK if cut.end is None else max(1, min(_BLOCK, round(cut.end * rate) - begun))
        size = min(size, max(sound.frames, 1))  # a block's memory is taken before it is read

        def blocks() -> Iterator[np.ndarray]:
            position = begun
            while position < sound.frames and len(block := sound.read(size, "float32", True)):
                skipped = max(first - position, 0)
                position = position + len(block)
                yield from [block[skipped:]] if skipped < len(block) else []
            is_compressed = sound.format in ("FLAC", "MP3")
            if is_known and is_compressed and position < sound.frames - rate // 2:
                log.warning(f"{name} is cut off at {position / rate:.1f} s; using what is there")

        done = 0
        try:
            for block in _cut(blocks(), rate, name, cut):
                done += len(block.samples)
                yield block
        except soundfile.SoundFileError as error:
            if not done and not is_known:
                raise
            reason = getattr(error, "error_string", str(error)).rstrip(".")
            raise HybridError(f"{name} is cut off or damaged ({reason}); copy it again") from None


def _through_ffmpeg(program: str, path: Path, cut: Cut) -> Iterator[_Block]:
    track = ffmpeg.default_track(program, path)
    _check_cut(str(path), track.seconds or 0.0, cut)
    with ffmpeg.decoding(track, cut.start) as (rate, blocks):
        yield from _cut(blocks, rate, str(path), cut)
