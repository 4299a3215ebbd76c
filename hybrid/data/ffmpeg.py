"""A file's sound through ffmpeg, on the time line that a player shows."""

import collections
import contextlib
import functools
import re
import struct
import subprocess
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import IO, NamedTuple

import numpy as np

from hybrid.data.store import NoRoom, Store
from hybrid.errors import HybridError
from hybrid.progress import log

BLOCK_SAMPLES = 2**18
# No playlists among them, so that a file cannot make ffmpeg open other files or addresses.
_READERS = (
    "aa,aac,ac3,aiff,amr,amrnb,amrwb,ape,asf,au,avi,caf,dsf,dss,dts,dtshd,dv,eac3,flac,flv,gxf,"
    "h264,hevc,ircam,ivf,live_flv,loas,m4v,matroska,mlp,mov,mp3,mpc,mpc8,mpeg,mpegts,mpegvideo,mxf,"
    "nistsphere,nsv,nut,nuv,ogg,oma,qcp,rm,shn,sox,swf,tak,truehd,tta,voc,w64,wav,wtv,wv,xwma"
)
# Silence fills a late start and each dropout. Under 30 ms it is the jitter of time stamps.
_KEEP_TIME = "aresample=async=1:min_hard_comp=0.03:first_pts=0"
# In a transport stream ffmpeg would close any gap of 10 s, and would start the clock with the
# audio unless it is given an offset of its own.
_KEEP_GAPS = ["-dts_delta_threshold", "3600", "-itsoffset", "0.000001"]


class Fails(Exception):
    """ffmpeg cannot read the file. The message is its own."""


class Track(NamedTuple):
    """The audio track that a player would choose."""

    program: str
    path: Path
    version: tuple[int, int]  # the file's time of change and size
    number: int  # among the audio tracks
    seconds: float | None  # of the file, where it says


class Decoded(NamedTuple):
    rate: int
    blocks: Iterator[np.ndarray]  # [N, channels]


_recently_cut: collections.deque[Track] = collections.deque(maxlen=4)


def default_track(program: str, path: Path) -> Track:
    status = path.stat()
    return _probed(program, path.absolute(), (status.st_mtime_ns, status.st_size))


@contextlib.contextmanager
def decoding(track: Track, start_seconds: float) -> Iterator[Decoded]:
    """ffmpeg's own seeks miss by up to a packet, so the samples before the start are decoded too.

    A second segment of the same file has it decoded once and for all, into a temporary file.
    """
    if start_seconds and (kept := _kept(track)):
        rate, store = kept
        total = store.rows(0)
        firsts = range(round(start_seconds * rate), total, BLOCK_SAMPLES)
        spans = ((first, min(first + BLOCK_SAMPLES, total)) for first in firsts)
        yield Decoded(rate, (store.stack([0], [span])[0][0].numpy() for span in spans))
        return
    with _running(track) as (rate, blocks):
        yield Decoded(rate, _skipping(blocks, round(start_seconds * rate)))


def _skipping(blocks: Iterator[np.ndarray], count: int) -> Iterator[np.ndarray]:
    for block in blocks:
        if count < len(block):
            yield block[count:]
        count = max(count - len(block), 0)


def _command(program: str, path: Path, level: str) -> list[str]:
    allowed = ["-protocol_whitelist", "file", "-format_whitelist", _READERS]
    return [program, "-nostdin", "-v", level, *allowed, *_KEEP_GAPS, "-i", f"file:{path}"]


@functools.lru_cache(maxsize=16)
def _probed(program: str, path: Path, version: tuple[int, int]) -> Track:
    """With no output named, ffmpeg describes its input and stops."""
    done = subprocess.run(_command(program, path, "info"), capture_output=True)
    described = done.stderr.decode(errors="replace")
    kinds = re.findall(r"^ {2,4}Stream #0:\d+\S*: (\w+): (.*)", described, re.MULTILINE)
    if not kinds:
        raise Fails(described.strip().rpartition("\n")[2].rpartition(": ")[2])
    are_default = ["(default)" in details for kind, details in kinds if kind == "Audio"]
    if not are_default:
        raise HybridError(f"{path} has no audio track; check that it is the file you meant")
    length = re.search(r"^  Duration: (\d+):(\d+):([\d.]+)", described, re.MULTILINE)
    seconds = None
    if length and "Estimating duration" not in described:
        seconds = 3600 * int(length[1]) + 60 * int(length[2]) + float(length[3])
    return Track(program, path, version, int(np.argmax(are_default)), seconds)


def _kept(track: Track) -> tuple[int, Store] | None:
    is_repeated = track in _recently_cut
    _recently_cut.append(track)
    return _decoded_whole(track) if is_repeated else None


@functools.lru_cache(maxsize=4)
def _decoded_whole(track: Track) -> tuple[int, Store] | None:
    """None if the disk has no room, which only costs time."""
    store = Store()
    with contextlib.suppress(NoRoom), _running(track) as (rate, blocks):
        for block in blocks:
            store.extend(0, block)
        return (rate, store) if 0 in store else None
    return None


@contextlib.contextmanager
def _running(track: Track) -> Iterator[Decoded]:
    sound = ["-map", f"0:a:{track.number}", "-af", _KEEP_TIME, "-map_metadata", "-1"]
    command = [*_command(track.program, track.path, "error"), *sound]
    command += ["-c:a", "pcm_f32be", "-f", "au", "-"]
    with (
        tempfile.TemporaryFile() as messages,
        subprocess.Popen(command, stdout=subprocess.PIPE, stderr=messages) as process,
    ):
        output = process.stdout
        assert output is not None

        def blocks(channels: int) -> Iterator[np.ndarray]:
            while raw := output.read(4 * channels * BLOCK_SAMPLES):
                yield np.frombuffer(raw, ">f4").astype(np.float32).reshape(-1, channels)
            if (said := _last_words(process, messages)) or process.returncode:
                log.warning(f"{track.path} is damaged ({said}); using what ffmpeg could read")

        try:
            if len(head := output.read(24)) < 24:
                raise Fails(_last_words(process, messages).rpartition(": ")[2])
            _, offset, _, _, rate, channels = struct.unpack(">6I", head)
            output.read(offset - len(head))
            yield Decoded(rate, blocks(channels))
        finally:
            process.kill()


def _last_words(process: "subprocess.Popen[bytes]", messages: IO[bytes]) -> str:
    process.wait()
    messages.seek(0)
    return messages.read().decode(errors="replace").strip().rpartition("\n")[2]
