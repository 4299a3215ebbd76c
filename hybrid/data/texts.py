"""Gathering text for a language model, from prose, transcripts, subtitles and corpora."""

import os
import re
from collections.abc import Sequence
from pathlib import Path

from hybrid.data import transcripts
from hybrid.data.corpora.detection import is_corpus, read_corpus
from hybrid.data.corpora.manifest import is_manifest
from hybrid.data.paths import visible_files
from hybrid.data.utterance import Mark
from hybrid.errors import HybridError, each_or_refuse
from hybrid.files import NotText, read_text
from hybrid.language.conventions import Conventions
from hybrid.language.lexicon import Lexicon
from hybrid.language.ngrams import END, UNKNOWN
from hybrid.language.prose import Reader, Text
from hybrid.language.text import characters
from hybrid.progress import log, track

Texts = str | os.PathLike[str] | Sequence[str | os.PathLike[str]]
SENTENCE_PAUSE = 0.7  # seconds between two marks
_ID = re.compile(r"(?!\d+(st|nd|rd|th|s)\W*$|[\d.,:/-]+$)(?=.*\d)[\w./\\-]*\w|\S+\.(wav|flac|mp3)")
_LAST_ID = re.compile(r"(.*)\((\S+)\)")


def read_texts(
    sources: Texts,
    most_words: int | None = None,
    encoding: str | None = None,
    language: str = "",
    lexicon: Lexicon | None = None,
) -> Text:
    """A file in a folder that is not text is skipped with a warning; a named one is refused.

    A `lexicon` tells the language, and splits a script that has no spaces.
    """
    paths = paths_in(sources)
    reader = Reader(language, lexicon)
    for path in paths:
        is_folder = path.is_dir() and not is_corpus(path)
        readings = (
            _add_folder(reader, path, encoding) if is_folder else [_add(reader, path, encoding)]
        )
        if any(conventions.split is characters for conventions in readings):
            log.warning(
                f"{path} has no spaces between its words, so each character is taken for a word; "
                "for a model of words, put spaces between them"
            )
    text = reader.text(most_words)
    if text.tokens.max(initial=END) <= UNKNOWN:
        raise HybridError(
            f"there are no words in {', '.join(map(str, paths))}; give text files, a folder of "
            "them, or a corpus with transcripts"
        )
    return text


def text_files(sources: Texts | None) -> list[Path]:
    """The files that are named, and those in the folders of plain text."""
    paths = paths_in(sources or ())
    folders = [path for path in paths if path.is_dir() and not is_corpus(path)]
    return paths + [path for folder in folders for path in visible_files(folder)]


def paths_in(sources: Texts) -> list[Path]:
    return [Path(one) for one in ([sources] if isinstance(sources, str | os.PathLike) else sources)]


def _add_folder(reader: Reader, folder: Path, encoding: str | None) -> list[Conventions]:
    def add(path: Path) -> Conventions:
        try:
            return _add_file(reader, path, encoding)
        except NotText as error:
            if path.suffix.lower() == ".txt":
                raise
            log.warning(f"skipping a file: {error}")
            return Conventions()

    # ELAN keeps its window's settings beside each file.
    files = [path for path in visible_files(folder) if path.suffix.lower() != ".pfsx"]
    return each_or_refuse(add, track(files, "reading"), f"{folder} cannot be read")


def _add(reader: Reader, path: Path, encoding: str | None) -> Conventions:
    needs_recordings = path.is_dir() or path.suffix.lower() != ".transcription"
    is_listing = path.name.lower().endswith(".trans.txt")
    if is_corpus(path) and needs_recordings and not is_listing:
        return _add_corpus(reader, path, encoding)
    return _add_file(reader, path, encoding)


def _add_corpus(reader: Reader, path: Path, encoding: str | None) -> Conventions:
    utterances = read_corpus(path, encoding, allow_commands=True)  # none is run
    return reader.add_transcripts(
        [own for one in utterances for own in _passages(one.text, one.marks)]
    )


def _add_file(reader: Reader, path: Path, encoding: str | None) -> Conventions:
    text = read_text(path, encoding)
    has_labels = re.match(r"\s*[\d.,]+\s+[\d.,]+\s", text)  # perhaps, as Audacity writes them
    suffix = path.suffix.lower()
    if suffix in transcripts.SUFFIXES and (suffix != ".txt" or has_labels):
        found = transcripts.read_transcript(path, encoding)
        return reader.add_transcripts(_passages(found.text, found.marks))
    if is_manifest(text):
        return _add_corpus(reader, path, encoding)
    listed = _without_ids(path, text)
    return reader.add_transcripts(listed) if listed else reader.add_prose(text)


def _passages(text: str, marks: Sequence[Mark]) -> list[str]:
    """A sentence goes on from mark to mark, until a pause or another speaker."""
    passages: list[list[str]] = []
    for before, mark in zip([None, *marks], marks, strict=False):
        if not before or mark.speaker != before.speaker or mark.start - before.end > SENTENCE_PAUSE:
            passages.append([])
        passages[-1].append(mark.text)
    return ["\n".join(own) for own in passages] or [text]


def _without_ids(path: Path, text: str) -> list[str]:
    """The transcripts, if each line has an id: first as in Kaldi, or last as in Sphinx."""
    is_kaldi_name = re.fullmatch(r"text(\.gz)?|.*\.trans\.txt", path.name.lower())
    is_in_corpus = is_kaldi_name and any(
        path.with_name(one).exists() for one in ("wav.scp", "utt2spk")
    )

    def is_id(field: str) -> bool:
        is_likely = is_kaldi_name and re.fullmatch(
            r"\w[\w.-]*_[\w.-]*\w|0\d+|\d+(-\d+){2,}|\d{5,}", field
        )
        return bool(is_in_corpus or is_likely or _ID.fullmatch(field))

    head = text[:1000].split()[:1]
    if not head or not (is_id(head[0].partition("|")[0]) or text.rstrip().endswith(")")):
        return []  # as nearly all prose shows at once
    lines = [line.strip() for line in text.split("\n") if line.strip()]
    firsts = [[*re.split(r"[\s|]+", line, maxsplit=1), ""][:2] for line in lines]
    lasts = [[found[2], found[1]] for line in lines if (found := _LAST_ID.fullmatch(line))]
    for rows in firsts, lasts:
        names = {name for name, _ in rows if is_id(name)}
        if len(names) == len(lines) and (len(lines) > 1 or is_kaldi_name or rows is lasts):
            return [said.rpartition("|")[2] for _, said in rows]
    return []
