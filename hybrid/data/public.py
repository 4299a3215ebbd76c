"""Finding public corpora on this machine, or downloading them."""

import hashlib
import os
import re
import shutil
import tarfile
import tempfile
import zipfile
from collections.abc import Callable
from pathlib import Path, PurePosixPath
from typing import NamedTuple

import pooch

from hybrid.data.audio import read_audio
from hybrid.data.synthetic import DIGITS
from hybrid.errors import HybridError
from hybrid.files import numbered_lines, write_text
from hybrid.progress import log

TIMEOUT_SECONDS = 5
_AUDIO_FOLDERS = ("recordings", "wav", "train-clean-5", "dev-clean-2")
Rows = dict[str, list[tuple[str, str, str]]]  # for each manifest: path, text and speaker


class Unavailable(HybridError):
    """The corpus is not on this machine and could not be fetched."""


class Source(NamedTuple):
    urls: tuple[str, ...]  # archives that unpack into one folder
    digest: str  # of the recordings, since an archive of the same commit may be packed differently
    manifests: Callable[[Path], Rows]
    marker: str = "train.csv"  # what a complete copy holds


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
    ),
}


def find_corpus(name: str, offline: bool = False) -> Path:
    """The corpus's folder: under HYBRID_DATA, ../shared/corpora or the cache, else downloaded."""
    cache = Path(pooch.os_cache("hybrid"))
    given = [Path(os.environ["HYBRID_DATA"]).expanduser()] if os.environ.get("HYBRID_DATA") else []
    places = [root / name for root in (*given, Path("../shared/corpora"), cache)]
    for folder in places + [root for root in given if root.name == name]:
        if (folder / SOURCES[name].marker if name in SOURCES else folder).exists():
            return folder
    hint = f"set HYBRID_DATA to a folder that holds {name}/"
    if offline or name not in SOURCES:
        raise Unavailable(f"{name} is not on this machine; {hint}")
    log.info(f"downloading {name} to {cache}")
    try:
        _download(SOURCES[name], cache / name)
    except (OSError, EOFError, zipfile.BadZipFile, tarfile.TarError, HybridError) as error:
        reason = error if isinstance(error, HybridError) else type(error).__name__
        raise Unavailable(
            f"{name} is not on this machine, and its download failed ({reason}); {hint}"
        ) from None
    return cache / name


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
        for url in source.urls:
            archive = Path(scratch, PurePosixPath(url).name)
            pooch.HTTPDownloader(timeout=TIMEOUT_SECONDS, chunk_size=2**16)(url, str(archive), None)
            _unpack(archive, files)
        unpacked = next(files.iterdir(), files)
        if recordings_digest(unpacked) != source.digest:
            raise HybridError("the recordings do not match their hash")
        for part, rows in source.manifests(unpacked).items():
            write_text(
                unpacked / f"{part}.csv",
                "".join(",".join(row) + "\n" for row in [("path", "text", "speaker"), *rows]),
            )
        unpacked.rename(folder)


def _unpack(archive: Path, folder: Path) -> None:
    """Neither way writes outside the folder, whatever the archive's names are."""
    if archive.suffix == ".zip":
        shutil.unpack_archive(archive, folder)
    else:
        with tarfile.open(archive) as packed:
            packed.extractall(folder, filter="data")
