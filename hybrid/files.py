"""Reading text as people save it."""

import codecs
import gzip
import re
import zlib
from collections.abc import Iterator
from pathlib import Path

import charset_normalizer

from hybrid.errors import HybridError

GZIP_MARK = b"\x1f\x8b"
_DOCUMENT_MARKS = b"%PDF-", b"PK\x03\x04", b"{\\rtf"
_UNICODE = "utf_32", "utf_16", "utf_8"  # the first two only with a byte-order mark
ANY_VALID_TEXT = 1e9  # as the threshold of how messy a text may look
# Stray marks, terminal colours and the fences of a pasted code block.
_PASTED_LITTER = re.compile(r"[\ufeff\x1a]|\x1b\[[\d;]*m|^```\w*$", re.MULTILINE)


class NotText(HybridError):
    """The file holds something else, which no encoding would mend."""


def read_bytes(path: Path) -> bytes:
    try:
        return path.read_bytes()
    except (OSError, ValueError) as error:
        raise unreadable(path, error) from None


def unreadable(path: Path, error: Exception) -> HybridError:
    reason = getattr(error, "strerror", None) or error
    return HybridError(f"cannot read {path}: {reason}; check the path and its permissions")


def read_text(path: Path, encoding: str | None = None, as_typed: bool = False) -> str:
    """Decode a file, gzipped or not, with "\\n" for every line ending.

    It is Unicode if it is valid as such, and otherwise in `encoding`. No code page is guessed.
    `as_typed` leaves every character alone.
    """
    raw = read_bytes(path)
    try:
        raw = gzip.decompress(raw) if raw.startswith(GZIP_MARK) else raw
    except (OSError, EOFError, zlib.error) as error:
        raise HybridError(f"{path} is cut off or damaged ({error}); copy it again") from None
    if raw.startswith(_DOCUMENT_MARKS):
        raise NotText(f"{path} is a document or an archive; save its words as plain text")
    return decode_text(raw, path, encoding, as_typed)


def decode_text(raw: bytes, path: Path, encoding: str | None, as_typed: bool = False) -> str:
    """As `read_text`, for bytes that came from `path`."""
    text = _decode(raw, path, encoding)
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
    try:
        allowed = [*_UNICODE, *([codecs.lookup(encoding).name] if encoding else [])]
    except LookupError:
        raise HybridError(f"unknown encoding {encoding!r}; use a name such as cp1251") from None
    matches = charset_normalizer.from_bytes(
        raw,
        steps=1,
        chunk_size=16,
        cp_isolation=[name.removesuffix("-sig") for name in allowed],
        threshold=ANY_VALID_TEXT,
        preemptive_behaviour=False,
        enable_fallback=False,
    )
    for match in sorted(matches, key=lambda match: match.encoding not in _UNICODE):
        if "\0" not in (text := str(match)):
            return text
    if b"\0" in raw:
        raise NotText(
            f"{path} is not a text file, or is UTF-16 that is damaged or has no byte-order mark; "
            "save it as UTF-8, or name its encoding, as in --encoding utf-16-le"
        )
    line = raw.decode(errors="replace").partition("\ufffd")[0].count("\n") + 1
    raise HybridError(
        f"{path}, line {line}: the text is not UTF-8{f' or {encoding}' if encoding else ''}; save "
        "it as UTF-8, or name its encoding, as in --encoding cp1252"
    )
