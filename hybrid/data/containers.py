"""Audio files whose headers mislead: how to mend them as they are read, or say what is wrong."""

import contextlib
import io
import mmap
import re
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple, cast

from hybrid.errors import HybridError
from hybrid.progress import log

HEAD_BYTES = 4096
# Formats that need ffmpeg: where their mark stands, the mark, and their name.
_FFMPEG_FORMATS = (
    (4, b"ftyp", "M4A"),
    (0, b"NIST_1A", "shorten-compressed SPHERE"),
    (0, b"\x1a\x45\xdf\xa3", "WebM"),
    (0, b"#!AMR", "AMR"),
    (0, b"\x30\x26\xb2\x75", "WMA"),
    (0, b"\xff\xf1", "AAC"),
    (0, b"\xff\xf9", "AAC"),
    (0, b"wvpk", "WavPack"),
    (8, b"AVI ", "AVI"),
)
_MPEG1_KILOBITS = (0, 32, 40, 48, 56, 64, 80, 96, 112, 128, 160, 192, 224, 256, 320, 0)
_MPEG2_KILOBITS = (0, 8, 16, 24, 32, 40, 48, 56, 64, 80, 96, 112, 128, 144, 160, 0)
_MPEG1_RATES = (44100, 48000, 32000, 0)
_RATE_DIVISORS = (4, 0, 2, 1)  # by the two bits of the version
_LAYER_3_SYNC = re.compile(rb"\xff[\xe2\xe3\xf2\xf3\xfa\xfb]")


class NeedsFfmpeg(Exception):
    """soundfile would open it, and read only a part."""


class _Frame(NamedTuple):
    size: int
    rate: int
    tag_at: int  # where a header with the file's length would stand in it


class _Mended(NamedTuple):
    head: bytes
    rest: int  # where the file goes on after it


class _WithNewHead(io.RawIOBase):
    """A file with other first bytes. Hours of audio are never copied for that."""

    def __init__(self, file: BinaryIO, mended: _Mended) -> None:
        self._file = file
        self._head = mended.head
        self._shift = mended.rest - len(mended.head)
        self._size = file.seek(0, io.SEEK_END) - self._shift
        self._at = 0

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        self._at = (0, self._at, self._size)[whence] + offset
        return self._at

    def readinto(self, buffer: Any) -> int:
        content = self._head[self._at : self._at + len(buffer)]
        self._file.seek(self._at + len(content) + self._shift if len(content) < len(buffer) else 0)
        content += self._file.read(len(buffer) - len(content))
        buffer[: len(content)] = content
        self._at += len(content)
        return len(content)

    def close(self) -> None:
        self._file.close()
        super().close()


def mended(path: Path, warn: bool = True) -> BinaryIO:
    """The open file, with a header that gives the true length."""
    with contextlib.ExitStack() as closing:
        file = closing.enter_context(path.open("rb"))
        better = None
        head = file.read(HEAD_BYTES)
        if head.startswith((b"RIFF", b"ID3", b"\xff", b"OggS")) or path.suffix.lower() == ".mp3":
            with mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as whole:
                if head.startswith(b"OggS"):
                    _check_ogg(whole)
                elif head.startswith(b"RIFF"):
                    better = _mended_wav(whole, path, warn)
                else:
                    better = _mended_mp3(whole)
        closing.pop_all()
    file.seek(0)
    return file if better is None else cast(BinaryIO, _WithNewHead(file, better))


def with_true_size(wav: bytes) -> bytes:
    """A WAV's header made to say that its samples run to the end; anything else as it is."""
    if (at := _wav_size_field(wav)) is None:
        return wav
    head, rest = _true_head(wav, at)
    return head + wav[rest:]


def _true_head(wav: bytes | mmap.mmap, at: int) -> _Mended:
    whole, samples = (min(len(wav) - used, 2**32 - 1).to_bytes(4, "little") for used in (8, at + 4))
    return _Mended(b"".join([wav[:4], whole, wav[8:at], samples]), at + 4)


def needs_sph2pipe(head: bytes) -> bool:
    return head.startswith(b"NIST_1A") and bool(re.search(rb"(ulaw|alaw|mu-law),embedded", head))


def why_unreadable(path: Path, head: bytes, reason: str, has_ffmpeg: bool) -> str:
    if needs_sph2pipe(head):
        coding = re.search(rb"[\w-]+,embedded[\w.-]*", head)
        return (
            f"{path} is SPHERE with the coding {coding[0].decode() if coding else ''}, which only "
            "sph2pipe reads; convert it with: sph2pipe -f wav -p IN.sph OUT.wav"
        )
    names = [name for at, mark, name in _FFMPEG_FORMATS if head[at:].startswith(mark)]
    if head.startswith(b"ID3"):
        names.append("tagged AAC or a damaged MP3")
    if names and not has_ffmpeg:
        return (
            f"{path} is {names[0]}, which needs ffmpeg on the PATH; install it, or convert the "
            "file to WAV"
        )
    is_audio = names or head.startswith((b"RIF", b"fLaC", b"OggS"))
    fix = "replace it with a WAV or FLAC recording" + ", or install ffmpeg" * (not has_ffmpeg)
    return f"{path} {'is cut off or damaged' if is_audio else 'is not audio'} ({reason}); {fix}"


def _wav_size_field(wav: bytes | mmap.mmap) -> int | None:
    """Where a WAV header gives the size of its samples."""
    at = 12
    while wav[:4] == b"RIFF" and wav[8:12] == b"WAVE" and at + 8 <= len(wav):
        size = int.from_bytes(wav[at + 4 : at + 8], "little")
        if wav[at : at + 4] == b"data":
            return at + 4
        at += 8 + size + size % 2
    return None


def _mended_wav(wav: mmap.mmap, path: Path, warn: bool) -> _Mended | None:
    if (at := _wav_size_field(wav)) is None:
        return None
    claimed = int.from_bytes(wav[at : at + 4], "little")
    present = len(wav) - at - 4
    if present < claimed < 0x7FFF0000 and warn:
        log.warning(
            f"{path} is cut off: it is shorter than its header says; using the samples that are "
            "there"
        )
    if claimed >= present - 1:
        return None
    after = at + 4 + claimed + claimed % 2
    near = wav[after - 1 : after + 8]
    left = len(wav) - after
    if near[1:5] == b"RIFF" and wav[after + 8 : after + 12] == b"WAVE":
        raise HybridError(f"{path} is several WAV files end to end; join them with sox instead")
    # Some writers leave out the padding byte after an odd size.
    chunk_follows = any(
        chunk[:4].rstrip().replace(b"_", b"").isalnum()
        and int.from_bytes(chunk[4:8], "little") <= left
        for chunk in (near, near[1:])
    )
    return None if chunk_follows or near[1:4] in (b"ID3", b"TAG") else _true_head(wav, at)


def _check_ogg(ogg: mmap.mmap) -> None:
    if ogg.find(b"OggS\x00\x02" + bytes(8), 1) >= 0:
        raise NeedsFfmpeg("it holds several Ogg streams, which need ffmpeg")


def _frame(header: bytes) -> _Frame | None:
    if len(header) < 4 or not _LAYER_3_SYNC.match(header):
        return None
    version = header[1] >> 3 & 3
    is_mono = header[3] >> 6 == 3
    is_first_version = version == 3
    kilobits = (_MPEG1_KILOBITS if is_first_version else _MPEG2_KILOBITS)[header[2] >> 4]
    rate = _MPEG1_RATES[header[2] >> 2 & 3] // _RATE_DIVISORS[version]
    if not (kilobits and rate):
        return None
    size = (144_000 if is_first_version else 72_000) * kilobits // rate + (header[2] >> 1 & 1)
    side = (17 if is_mono else 32) if is_first_version else (9 if is_mono else 17)
    return _Frame(size, rate, 4 + side)


def _after_tags(mp3: mmap.mmap, at: int) -> int:
    while mp3[at : at + 3] == b"ID3" and at + 10 <= len(mp3):
        at += 10 + sum(byte << 7 * place for place, byte in enumerate(mp3[at + 6 : at + 10][::-1]))
    return at


def _next_frame(mp3: mmap.mmap, at: int) -> int | None:
    """Where two frames in a row begin, since a lone one is likely chance."""
    while found := _LAYER_3_SYNC.search(mp3, _after_tags(mp3, at)):
        at = found.start()
        frame = _frame(mp3[at : at + 4])
        if (
            frame
            and (other := _frame(mp3[at + frame.size : at + frame.size + 4]))
            and other.rate == frame.rate
        ):
            return at
        at += 1
    return None


def _mended_mp3(mp3: mmap.mmap) -> _Mended | None:
    """The decoder stops at the length that it expects: guessed from the first frame's bit rate, or
    where files were joined, the first one's. So count the frames, and say so in a header."""
    start = _after_tags(mp3, 0)
    first = _next_frame(mp3, start)
    if first is None or first > start + HEAD_BYTES or mp3[start : start + 4] == b"fLaC":
        return None
    at: int | None = first
    frames = 0
    rates = set()
    while at is not None and at < len(mp3):
        if frame := _frame(mp3[at : at + 4]):
            frames = frames + 1
            at = at + frame.size
            rates.add(frame.rate)
        else:
            at = _next_frame(mp3, at)
    if len(rates) > 1:
        raise NeedsFfmpeg("its sample rate changes, which needs ffmpeg")
    header = bytearray(mp3[first : first + 4])
    own = _frame(bytes(header))
    assert own is not None
    tag = mp3[first + own.tag_at : first + own.tag_at + 12]
    if tag[:4] in (b"Xing", b"Info"):
        if tag[7] & 1 and int.from_bytes(tag[8:], "big") >= frames - 2:
            return None
        first = first + own.size
        frames = frames - 1
    header[1], header[2] = header[1] | 1, header[2] & 0x0C | 0x90  # no checksum, and room enough
    new = _frame(bytes(header))
    assert new is not None
    tagged = header.ljust(new.tag_at, b"\0") + b"Xing\0\0\0\1" + frames.to_bytes(4, "big")
    return _Mended(bytes(tagged.ljust(new.size, b"\0")), first)
