"""The one way to write a file: whole or not at all, and marked as the package's own.

The mark is the fraction of a second in the file's time of change, which is set to a hash of its
content and of what it was made for. Any edit sets another time, so an unedited result is known
with no list beside it. A file system that rounds times only makes results pass for other people's.
"""

import contextlib
import hashlib
import os
import shutil
import uuid
from collections.abc import Iterator
from io import BufferedRandom, BufferedReader
from pathlib import Path

from hybrid.errors import HybridError

SECOND_NS, MARK_STEP_NS = 10**9, 100  # NTFS keeps no finer time
_OPEN_FILES = Path("/proc/self/fd")


@contextlib.contextmanager
def replacing(path: Path, subject: str = "") -> Iterator[BufferedRandom]:
    """Yield a file that takes the place of `path`, and its mode, once it is completely written.

    `subject` says what it is made for, as `is_own` will be asked.
    """
    target = Path(os.path.realpath(path))
    partial = target.parent / f".{uuid.uuid4().hex}.partial"
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
        with _nameless(target.parent) or partial.open("xb+") as file:
            _take_mode(target, file, partial)
            yield file
            mark = _mark_of(file, subject)
            os.fsync(file.fileno())
            if not partial.exists():
                _name(file, partial)
        now = partial.stat().st_mtime_ns
        with contextlib.suppress(OSError):
            os.utime(partial, ns=(now, now - (now - mark) % SECOND_NS))
        partial.replace(target)
    except OSError as error:
        raise unwritable(path, error.strerror or str(error)) from None
    finally:
        with contextlib.suppress(OSError):
            partial.unlink()


def write_text(path: Path, text: str, subject: str = "") -> None:
    with replacing(path, subject) as file:
        file.write(text.encode(errors="replace"))


def is_own(path: Path, subject: str = "") -> bool:
    """Whether `replacing` wrote the file for that subject, and nobody has changed it since."""
    try:
        with path.open("rb") as file:
            return _mark_of(file, subject) == path.stat().st_mtime_ns % SECOND_NS
    except OSError:
        return False


def check_writable(path: Path) -> None:
    """Fail now, not after an hour of training."""
    target = Path(os.path.realpath(path))
    folder = next((parent for parent in target.parents if parent.exists()), target)
    if target.is_dir():
        raise unwritable(path, "it is a folder")
    if target.exists() and not (target.is_file() and os.access(target, os.W_OK)):
        raise unwritable(path, "it is read-only, or no plain file")
    if not folder.is_dir() or not os.access(folder, os.W_OK):
        raise unwritable(path, f"{folder} is not a writable folder")


def unwritable(path: Path, reason: str) -> HybridError:
    return HybridError(f"cannot write {path}: {reason}; free some space or choose another path")


def _mark_of(file: BufferedRandom | BufferedReader, subject: str) -> int:
    file.seek(0)
    digest = hashlib.file_digest(file, lambda: hashlib.sha256(os.fsencode(subject)))
    return int(digest.hexdigest(), 16) % (SECOND_NS // MARK_STEP_NS) * MARK_STEP_NS


def _nameless(folder: Path) -> BufferedRandom | None:
    """A file with no name yet, which vanishes even if the process is killed. Only Linux has one."""
    if hasattr(os, "O_TMPFILE") and _OPEN_FILES.is_dir():
        with contextlib.suppress(OSError):
            return open(os.open(folder, os.O_TMPFILE | os.O_RDWR, 0o666), "rb+")
    return None


def _name(file: BufferedRandom, path: Path) -> None:
    try:  # only with a folder's descriptor does Python's link follow the symbolic one
        os.link(_OPEN_FILES / str(file.fileno()), path, src_dir_fd=file.fileno())
    except OSError:  # the file system has no hard links
        file.seek(0)
        with path.open("xb") as named:
            shutil.copymode(_OPEN_FILES / str(file.fileno()), path)
            shutil.copyfileobj(file, named)


def _take_mode(old: Path, file: BufferedRandom, partial: Path) -> None:
    """Before anything is written, so that private text is never readable by others."""
    if not old.exists():
        return
    new = partial if partial.exists() else file.fileno()
    status = old.stat()
    if hasattr(os, "chown"):
        with contextlib.suppress(OSError):  # only root may give a file away
            os.chown(new, -1, status.st_gid)
            os.chown(new, status.st_uid, -1)
    os.chmod(new, status.st_mode & 0o777)
