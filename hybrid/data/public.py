"""Finding public corpora on this machine, or downloading them."""

import hashlib
import itertools
import json
import os
import re
import tarfile
import tempfile
import zipfile
import zlib
from collections.abc import Callable
from pathlib import Path, PurePosixPath
from typing import NamedTuple

import platformdirs

from hybrid.data.audio import read_audio
from hybrid.data.downloads import download, unpack
from hybrid.data.paths import visible_files
from hybrid.data.synthetic import DIGITS
from hybrid.errors import HybridError
from hybrid.files import numbered_lines
from hybrid.progress import log
from hybrid.writing import write_text

CACHE = platformdirs.user_cache_path("hybrid")
CHECKSUMS = ".checksums.json"  # in a downloaded corpus, of each of its files
_AUDIO_FOLDERS = ("recordings", "wav", "train-clean-5", "dev-clean-2")
Rows = dict[str, list[tuple[str, str, str]]]  # for each manifest: path, text and speaker


class Unavailable(HybridError):
    """The corpus is not on this machine and could not be fetched."""


class Source(NamedTuple):
    urls: tuple[str, ...]  # archives that unpack into one folder
    digest: str  # of the recordings, since an archive of the same commit may be packed differently
    manifests: Callable[[Path], Rows]
    marker: str = "train.csv"  # what a complete copy holds
    md5s: tuple[str, ...] = ()  # of the archives, where their makers publish them


def _fsdd_rows(folder: Path) -> Rows:
    rows: Rows = {"train": [], "test": [], "all": []}
    for path in sorted(folder.glob("recordings/*.wav")):
        digit, speaker, take = path.stem.split("_")
        for part in "all", "test" if int(take) < 5 else "train":
            rows[part].append((f"recordings/{path.name}", list(DIGITS)[int(digit)], speaker))
    return rows


def _an4_rows(folder: Path) -> Rows:
    rows: Rows = {"train": [], "test": []}
    files = {path.stem: path for path in _recordings(folder)}
    for part, listed in rows.items():
        for _, line in numbered_lines(folder / "etc" / f"an4_{part}.transcription"):
            text, _, name = re.sub(r"</?s>|\)$", "", line).rpartition("(")
            listed.append(
                (files[name].relative_to(folder).as_posix(), text.strip(), files[name].parent.name)
            )
    return rows


SOURCES = {
    "fsdd": Source(
        (
            "https://github.com/Jakobovski/free-spoken-digit-dataset/archive/26eb9aaf76e81b692f806f9140c2d2777410d7a1.zip",
        ),
        "b30cbe5ee4871946b50b1d6254fe96392c95a1f1a708828ec8f7c5f3ca0e5bdb",
        _fsdd_rows,
    ),
    "an4": Source(
        ("https://github.com/cmusphinx/an4/archive/b567d132f43304e70a2b2eca6077f22255311812.zip",),
        "60f071df39c1d911bf966ea838448cd32d95e315d275eff36dc1aac79d4d1319",
        _an4_rows,
    ),
    "LibriSpeech": Source(
        (
            "https://www.openslr.org/resources/31/train-clean-5.tar.gz",
            "https://www.openslr.org/resources/31/dev-clean-2.tar.gz",
        ),
        "52e7d151e9cf0425239574ee6e8acdfb0eb0acb3abe79c1b76efc938ddcdada7",
        lambda folder: {},
        "train-clean-5",
        ("5df7d4e78065366204ca6845bb08f490", "6d7ab67ac6a1d2c993d050e16d61080d"),
    ),
}


def find_corpus(name: str, offline: bool = False) -> Path:
    """The corpus's folder: under HYBRID_DATA, ../shared/corpora or the cache, else downloaded."""
    given = [Path(os.environ["HYBRID_DATA"]).expanduser()] if os.environ.get("HYBRID_DATA") else []
    places = [root / name for root in (*given, Path("../shared/corpora"), CACHE)]
    for folder in places + [root for root in given if root.name == name]:
        is_there = (folder / SOURCES[name].marker if name in SOURCES else folder).exists()
        if is_there and not _damaged_files(folder):
            return folder
    if damaged := _damaged_files(CACHE / name):
        log.warning(f"{damaged[0]} has changed since it was downloaded")
    hint = f"set HYBRID_DATA to a folder that holds {name}/"
    if offline or name not in SOURCES:
        raise Unavailable(f"{name} is not on this machine; {hint}")
    log.info(f"downloading {name} to {CACHE}")
    try:
        _download(SOURCES[name], CACHE / name)
    except (OSError, EOFError, zipfile.BadZipFile, tarfile.TarError, HybridError) as error:
        reason = error if isinstance(error, HybridError) else type(error).__name__
        raise Unavailable(
            f"{name} is not on this machine, and its download failed ({reason}); {hint}"
        ) from None
    return CACHE / name


def recordings_digest(folder: Path) -> str:
    """A hash of the recordings' names and samples, whatever their file format."""
    digest = hashlib.sha256()
    for path in _recordings(folder):
        digest.update(path.stem.encode() + read_audio(path).values.astype("<f4").tobytes())
    return digest.hexdigest()


def _recordings(folder: Path) -> list[Path]:
    found = [path for inner in _AUDIO_FOLDERS for path in (folder / inner).rglob("*")]
    return sorted(
        (path for path in found if path.suffix in (".wav", ".flac")), key=lambda path: path.stem
    )


def _download(source: Source, folder: Path) -> None:
    """Nothing appears at `folder` until it is complete and verified."""
    folder.parent.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=folder.parent) as scratch:
        files = Path(scratch, "files")
        for url, md5 in itertools.zip_longest(source.urls, source.md5s):
            archive = Path(scratch, PurePosixPath(url).name)
            download(url, archive, md5)
            unpack(archive, files)
        unpacked = next(files.iterdir(), files)
        if recordings_digest(unpacked) != source.digest:
            raise HybridError("the recordings do not match their hash")
        for part, rows in source.manifests(unpacked).items():
            write_text(
                unpacked / f"{part}.csv",
                "".join(",".join(row) + "\n" for row in [("path", "text", "speaker"), *rows]),
            )
        checksums = {
            path.relative_to(unpacked).as_posix(): _checksum(path)
            for path in visible_files(unpacked)
        }
        write_text(unpacked / CHECKSUMS, json.dumps(checksums))
        if not folder.exists():
            unpacked.rename(folder)
            return
        for name in [*checksums, CHECKSUMS]:  # whatever else has been put there stays
            (folder / name).parent.mkdir(parents=True, exist_ok=True)
            (unpacked / name).replace(folder / name)


def _damaged_files(folder: Path) -> list[Path]:
    """Of a corpus that was downloaded; a user's own copy has no checksums."""
    if not (folder / CHECKSUMS).exists():
        return []
    try:
        checksums = json.loads((folder / CHECKSUMS).read_bytes())
    except ValueError:
        return [folder / CHECKSUMS]
    return [folder / name for name, own in checksums.items() if _checksum(folder / name) != own]


def _checksum(path: Path) -> int | None:
    return zlib.crc32(path.read_bytes()) if path.is_file() else None
