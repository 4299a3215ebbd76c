"""Gathering text for a language model, from files, folders and corpora."""

import gzip
import os
import zlib
from collections.abc import Sequence
from pathlib import Path

from hybrid.data import audio
from hybrid.data.corpora.detection import is_corpus, read_corpus
from hybrid.data.paths import visible_files
from hybrid.errors import HybridError
from hybrid.files import decode_text, read_bytes
from hybrid.language.ngrams import END, UNKNOWN
from hybrid.language.prose import Reader, Text
from hybrid.progress import log, track

Texts = str | os.PathLike[str] | Sequence[str | os.PathLike[str]]


def read_texts(sources: Texts, most_words: int | None = None, encoding: str | None = None) -> Text:
    """A file in a folder that is not text is skipped with a warning; one that is named is refused."""
    paths = [
        Path(one) for one in ([sources] if isinstance(sources, str | os.PathLike) else sources)
    ]
    reader = Reader()
    for path in paths:
        if is_corpus(path):
            for utterance in read_corpus(path, encoding, allow_commands=True):  # none is run
                reader.add_transcript(utterance.text)
        elif path.is_dir():
            _add_folder(reader, path, encoding)
        else:
            reader.add_prose(_text_of(path, encoding))
    text = reader.text(most_words)
    if text.tokens.max(initial=END) <= UNKNOWN:
        raise HybridError(
            f"there are no words in {', '.join(map(str, paths))}; give text files, a folder of "
            "them, or a corpus with transcripts"
        )
    return text


def _add_folder(reader: Reader, folder: Path, encoding: str | None) -> None:
    files = [path for path in visible_files(folder) if path.suffix.lower() not in audio.SUFFIXES]
    for path in track(files, "reading"):
        try:
            reader.add_prose(_text_of(path, encoding))
        except HybridError as error:
            log.warning(f"skipping a file: {error}")


def _text_of(path: Path, encoding: str | None) -> str:
    raw = read_bytes(path)
    try:
        raw = gzip.decompress(raw) if raw.startswith(b"\x1f\x8b") else raw
    except (OSError, EOFError, zlib.error) as error:
        raise HybridError(f"{path} is cut off or damaged ({error}); copy it again") from None
    if raw.startswith((b"%PDF-", b"PK\x03\x04", b"{\\rtf")):
        raise HybridError(f"{path} is a document or an archive; save its words as plain text")
    return decode_text(raw, path, encoding)
