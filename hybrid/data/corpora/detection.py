"""Recognise what form a corpus has, and read it."""

import dataclasses
import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from hybrid.data import audio
from hybrid.data.corpora import labels
from hybrid.data.corpora.kaldi import read_kaldi
from hybrid.data.corpora.manifest import read_manifest
from hybrid.data.paths import visible_files
from hybrid.data.signals import as_utterance
from hybrid.data.utterance import Utterance
from hybrid.errors import HybridError

# A path, or rows of (path, text), (path, text, speaker) or ((samples, rate), text, ...).
Data = str | os.PathLike[str] | Sequence[Any]
_LISTS = (".csv", ".tsv", ".jsonl", ".mlf", ".fileids")


def read_corpus(
    data: Data, encoding: str | None = None, allow_commands: bool = False
) -> list[Utterance]:
    """The corpus's utterances, of which there is at least one. No audio is opened."""
    if isinstance(data, str | os.PathLike):
        name, utterances = str(data), _read_path(Path(data), encoding, allow_commands)
    else:
        name, utterances = "the data", [_from_row(row, number) for number, row in enumerate(data)]
    if not utterances:
        raise HybridError(
            f"{name} lists no recordings; give a CSV with a path and a text in each row, or a "
            "folder for each word"
        )
    return utterances


def _from_row(row: Any, number: int) -> Utterance:
    if isinstance(row, Utterance):
        return row
    if not isinstance(row, tuple | list) or len(row) not in (2, 3):
        raise HybridError(
            f"row {number} must be (path, text), or ((samples, rate), text), and then perhaps a "
            "speaker"
        )
    sound, rate = row[0] if isinstance(row[0], tuple) else (row[0], None)
    utterance = as_utterance(sound, rate, str(row[1]), f"row {number}")
    return dataclasses.replace(utterance, speaker=str(row[2]) if len(row) == 3 else "")


def _read_path(path: Path, encoding: str | None, allow_commands: bool) -> list[Utterance]:
    suffix = path.suffix.lower()
    if os.path.isdir(path):
        if (path / "wav.scp").exists() or (path / "feats.scp").exists():
            return read_kaldi(path, encoding, allow_commands)
        return _read_folder(path, encoding)
    if suffix == ".scp":
        return read_kaldi(path.parent, encoding, allow_commands)
    if suffix == ".mlf":
        return labels.read_mlf(path, encoding)
    if suffix in (".fileids", ".transcription"):
        return labels.read_sphinx(path, encoding)
    if suffix in audio.SUFFIXES:
        transcript = _transcripts(sorted(path.parent.glob("*"))).get(path.with_suffix(""))
        if transcript is None:
            raise HybridError(
                f"{path} has no transcript; put its words beside it, in {path.stem}.txt"
            )
        return [
            Utterance(path, labels.read_transcript(transcript, encoding), origin=str(transcript))
        ]
    if suffix in (".xlsx", ".xls", ".ods"):
        raise HybridError(f"{path} is a workbook; save its sheet as CSV")
    return read_manifest(path, encoding)


def _transcripts(files: list[Path]) -> dict[Path, Path]:
    """By the path without its suffix; a .lab goes before a .txt, and that before a TextGrid."""
    return {
        path.with_suffix(""): path
        for suffix in reversed(labels.TRANSCRIPT_SUFFIXES)
        for path in files
        if path.suffix.lower() == suffix
    }


def _read_folder(folder: Path, encoding: str | None) -> list[Utterance]:
    files, recordings = visible_files(folder), labels.recordings_below(folder)
    transcripts = _transcripts(files)
    if any(path.with_suffix("") in transcripts for path in recordings):
        utterances = []
        for path in recordings:
            transcript = transcripts.get(path.with_suffix(""))
            text = labels.read_transcript(transcript, encoding) if transcript else ""
            speaker = path.parent.name if path.parent != folder else ""
            utterances.append(Utterance(path, text, speaker, origin=str(transcript or "")))
        return utterances
    lists = [
        path
        for path in files
        if path.suffix.lower() in _LISTS and path.parent in (folder, folder / "etc")
    ]
    if len(lists) == 1:
        return _read_path(lists[0], encoding, False)
    if lists:
        raise HybridError(
            f"{folder} holds several lists of recordings; name one: {', '.join(map(str, lists))}"
        )
    nested = [(path, path.relative_to(folder).parts) for path in recordings]
    return [
        Utterance(path, parts[0] if len(parts) > 1 else "", parts[1] if len(parts) > 2 else "")
        for path, parts in nested
        if parts[0] != "_background_noise_"
    ]


def is_corpus(path: Path) -> bool:
    return path.suffix in _LISTS
