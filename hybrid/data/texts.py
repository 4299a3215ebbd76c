"""Gathering text for a language model, from files, folders and corpora."""

import os
from collections.abc import Sequence
from pathlib import Path

from hybrid.data.corpora.detection import is_corpus, read_corpus
from hybrid.data.paths import visible_files
from hybrid.errors import HybridError, each_or_refuse
from hybrid.files import NotText, read_text
from hybrid.language.ngrams import END, UNKNOWN
from hybrid.language.prose import Reader, Text
from hybrid.progress import log, track

Texts = str | os.PathLike[str] | Sequence[str | os.PathLike[str]]


def read_texts(sources: Texts, most_words: int | None = None, encoding: str | None = None) -> Text:
    """A file in a folder that is not text is skipped with a warning; a named one is refused."""
    paths = _paths(sources)
    reader = Reader()
    for path in paths:
        if is_corpus(path):
            for utterance in read_corpus(path, encoding, allow_commands=True):  # none is run
                reader.add_transcript(utterance.text)
        elif path.is_dir():
            _add_folder(reader, path, encoding)
        else:
            reader.add_prose(read_text(path, encoding))
    text = reader.text(most_words)
    if text.tokens.max(initial=END) <= UNKNOWN:
        raise HybridError(
            f"there are no words in {', '.join(map(str, paths))}; give text files, a folder of "
            "them, or a corpus with transcripts"
        )
    return text


def text_files(sources: Texts | None) -> list[Path]:
    """The files that are named, and those in the folders of plain text."""
    paths = _paths(sources or ())
    folders = [path for path in paths if path.is_dir() and not is_corpus(path)]
    return paths + [path for folder in folders for path in visible_files(folder)]


def _paths(sources: Texts) -> list[Path]:
    return [Path(one) for one in ([sources] if isinstance(sources, str | os.PathLike) else sources)]


def _add_folder(reader: Reader, folder: Path, encoding: str | None) -> None:
    def add(path: Path) -> None:
        try:
            reader.add_prose(read_text(path, encoding))
        except NotText as error:
            if path.suffix.lower() == ".txt":
                raise
            log.warning(f"skipping a file: {error}")

    each_or_refuse(add, track(visible_files(folder), "reading"), f"{folder} cannot be read")
