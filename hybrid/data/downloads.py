"""Fetching an archive over a connection that may be slow or break, and unpacking it."""

import hashlib
import itertools
import shutil
import tarfile
import time
from pathlib import Path, PurePosixPath
from typing import BinaryIO

import requests

from hybrid.errors import HybridError

CONNECT_SECONDS, READ_SECONDS = 10, 120
WAITS = (0.2, 1, 4, 15, 40)  # seconds before each new try, while tries bring nothing
UNREACHED_TRIES = 2  # a machine that has never reached the host is likely offline
MOST_TRIES = 100
CHUNK_BYTES = 2**14


def download(url: str, path: Path, md5: str | None = None) -> None:
    """After a break it goes on where it was, if the server allows that."""
    with path.open("wb+") as file:
        furthest = 0
        fruitless = 0
        has_answered = False
        for tries in itertools.count(1):
            try:
                with _request(url, file.tell()) as response:
                    has_answered = True
                    _receive(response, file)
                break
            except requests.RequestException as error:
                fruitless = 1 if file.tell() > furthest else fruitless + 1
                furthest = max(furthest, file.tell())
                patience = len(WAITS) if has_answered else UNREACHED_TRIES - 1
                if _is_final(error) or fruitless > patience or tries == MOST_TRIES:
                    raise
                time.sleep(WAITS[fruitless - 1])
        file.seek(0)
        if md5 and hashlib.file_digest(file, "md5").hexdigest() != md5:
            raise HybridError(f"{path.name} does not match its MD5 checksum")


def unpack(archive: Path, folder: Path) -> None:
    """Only plain files, and none outside the folder, whatever the archive's names are."""
    if archive.suffix == ".zip":
        shutil.unpack_archive(archive, folder)
        return
    with tarfile.open(archive) as packed:  # its own filters came only with Python 3.11.4
        for member in packed:
            target = folder.joinpath(*PurePosixPath(member.name).parts).resolve()
            if not target.is_relative_to(folder.resolve()):
                raise HybridError(f"{archive.name} names a file outside itself: {member.name}")
            if member.isfile() and (source := packed.extractfile(member)):
                target.parent.mkdir(parents=True, exist_ok=True)
                with source, target.open("wb") as file:
                    shutil.copyfileobj(source, file)


def _request(url: str, start: int) -> requests.Response:
    headers = {"Accept-Encoding": "identity"} | ({"Range": f"bytes={start}-"} if start else {})
    return requests.get(url, headers=headers, stream=True, timeout=(CONNECT_SECONDS, READ_SECONDS))


def _receive(response: requests.Response, file: BinaryIO) -> None:
    response.raise_for_status()
    if response.status_code != requests.codes.partial_content:
        file.seek(0)
        file.truncate()
    for chunk in response.iter_content(CHUNK_BYTES):
        file.write(chunk)


def _is_final(error: requests.RequestException) -> bool:
    status = 500 if error.response is None else error.response.status_code
    return status < 500 and status not in (requests.codes.timeout, requests.codes.too_many)
