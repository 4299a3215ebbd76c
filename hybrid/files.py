"""Reading text as people save it, and writing files whole or not at all."""

import codecs
import contextlib
import gzip
import os
import re
import unicodedata
import uuid
import zlib
from collections.abc import Iterator
from pathlib import Path

from hybrid.errors import HybridError

GZIP_MARK = b"\x1f\x8b"
_DOCUMENT_MARKS = b"%PDF-", b"PK\x03\x04", b"{\\rtf"
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# Stray marks, terminal colours and the fences of a pasted code block.
_PASTED_LITTER = re.compile(r"[\ufeff\x1a]|\x1b\[[\d;]*m|^```\w*$", re.MULTILINE)
_NEEDS_ENCODING = "save it as UTF-8, or name its encoding, as in --encoding cp1251"


def read_bytes(path: Path) -> bytes:
    try:
        return path.read_bytes()
    except (OSError, ValueError) as error:
        raise unreadable(path, error) from None


def unreadable(path: Path, error: Exception) -> HybridError:
    reason = getattr(error, "strerror", None) or error
    return HybridError(f"cannot read {path}: {reason}; check the path and its permissions")


def read_text(path: Path, encoding: str | None = None) -> str:
    """Decode a file, gzipped or not, with "\\n" for every line ending.

    A byte-order mark decides first, then valid UTF-8, then `encoding`. Without one, Windows-1252
    is taken only if the result looks like a Western language.
    """
    raw = read_bytes(path)
    try:
        raw = gzip.decompress(raw) if raw.startswith(GZIP_MARK) else raw
    except (OSError, EOFError, zlib.error) as error:
        raise HybridError(f"{path} is cut off or damaged ({error}); copy it again") from None
    if raw.startswith(_DOCUMENT_MARKS):
        raise HybridError(f"{path} is a document or an archive; save its words as plain text")
    return decode_text(raw, path, encoding)


def decode_text(raw: bytes, path: Path, encoding: str | None, as_typed: bool = False) -> str:
    """As `read_text`, for bytes that came from `path`; `as_typed` leaves every character alone."""
    text = _decode(raw, path, encoding)
    if "\0" in text:
        raise HybridError(f"{path} is not a text file; check that it is the file you meant")
    if as_typed:
        return text
    if "\r" in text:
        text = re.sub("\r+\n|\r", "\n", text)
    return without_litter(text)


def without_litter(text: str) -> str:
    """Less what comes along when text is pasted from a terminal or a web page."""
    if any(mark in text for mark in ("\ufeff", "\x1a", "\x1b", "```")):
        text = _PASTED_LITTER.sub("", text)
    return text.replace("\xa0", " ").replace("&nbsp;", " ")


def numbered_lines(path: Path, encoding: str | None = None) -> Iterator[tuple[int, str]]:
    """The lines that are not blank, stripped, with their numbers from 1."""
    for number, line in enumerate(read_text(path, encoding).split("\n"), 1):
        if line.strip():
            yield number, line.strip()


def _decode(raw: bytes, path: Path, encoding: str | None) -> str:
    marked = next((name for mark, name in _MARKS if raw.startswith(mark)), None)
    even, odd = raw[0::2].count(0), raw[1::2].count(0)
    if not marked and abs(even - odd) > len(raw) // 10:
        marked = "utf-16-be" if even > odd else "utf-16-le"
    try:
        return raw.decode(marked or "utf-8")
    except UnicodeDecodeError as error:
        line = raw.count(b"\n", 0, error.start) + 1
    if marked:
        raise HybridError(f"{path}, line {line}: damaged {marked} text; save it again as UTF-8")
    try:
        text = raw.decode(encoding or "cp1252")
    except LookupError:
        raise HybridError(f"unknown encoding {encoding!r}; use a name such as cp1251") from None
    except UnicodeError:
        text = None
    if text is None or not (encoding or _looks_western(text)):
        raise HybridError(f"{path}, line {line}: the text is not UTF-8; {_NEEDS_ENCODING}")
    return text


def _looks_western(text: str) -> bool:
    """Other code pages read as 1252 give runs of accents, or symbols inside words."""
    symbols = re.findall(r"(?<=[a-zA-Z])[^\x00-\x7f]|[^\x00-\x7f](?=[a-zA-Z])", text)
    strays = any(unicodedata.category(sign)[0] in "SN" or sign in "‡†‰¶" for sign in symbols)
    mangled = re.search(r"[^\x00-\x7f]{4}|[ÂÃ][\x80-\xbf]|[a-z][ŠŒŽÀ-Þ]", text)
    return not strays and not mangled


@contextlib.contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Yield a temporary path that takes the place of `path` only once it is completely written."""
    partial = path.parent / f".{uuid.uuid4().hex}.partial"
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        yield partial
        with partial.open("rb+") as written:
            os.fsync(written.fileno())
        partial.replace(path)
    except OSError as error:
        raise _unwritable(path, error.strerror) from None
    finally:
        with contextlib.suppress(OSError):
            partial.unlink()


def write_text(path: Path, text: str) -> None:
    with replacing(path) as partial:
        partial.write_text(text, encoding="utf-8", errors="replace")


def check_writable(path: Path) -> None:
    """Fail now, not after an hour of training."""
    folder = next(parent for parent in path.absolute().parents if parent.exists())
    if path.is_dir():
        raise _unwritable(path, "it is a folder")
    if not folder.is_dir() or not os.access(folder, os.W_OK):
        raise _unwritable(path, f"{folder} is not a writable folder")


def _unwritable(path: Path, reason: str | None) -> HybridError:
    return HybridError(f"cannot write {path}: {reason}; free some space or choose another path")
