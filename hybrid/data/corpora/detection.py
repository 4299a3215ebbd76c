"""Recognise what form a corpus has, and read it."""

import dataclasses
import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

from hybrid.data import audio, transcripts
from hybrid.data.corpora import folders, kaldi, librispeech
from hybrid.data.corpora.ctm import read_ctm_corpus
from hybrid.data.corpora.htk import read_mlf
from hybrid.data.corpora.manifest import read_manifest
from hybrid.data.corpora.recordings import recordings_among
from hybrid.data.corpora.sphinx import read_sphinx
from hybrid.data.paths import files_in, visible_files
from hybrid.data.signals import as_utterance
from hybrid.data.transcripts import elan
from hybrid.data.utterance import Utterance
from hybrid.errors import HybridError
from hybrid.progress import log, some_of

# A path, or rows of (path, text), (path, text, speaker) or ((samples, rate), text, ...).
Data = str | os.PathLike[str] | Sequence[Any]
Tiers = str | Sequence[str] | None
_LISTS = (".csv", ".tsv", ".jsonl", ".mlf", ".fileids", ".ctm")
_AUDIO_FOLDERS = ("wav", "audio", "clips", "flac", "recordings")


class Corpus(NamedTuple):
    form: str
    utterances: list[Utterance]
    unread: Sequence[Path] = ()  # transcripts beside the audio that the form does not use


def read_corpus(
    data: Data, encoding: str | None = None, allow_commands: bool = False, tier: Tiers = None
) -> list[Utterance]:
    """The corpus's utterances, of which there is at least one. No audio is decoded.

    `tier` names those of its TextGrids or ELAN files that hold the speech.
    """
    corpus = open_corpus(data, encoding, allow_commands, tier)
    if corpus.unread:
        log.warning(unread_message(corpus))
    return corpus.utterances


def open_corpus(
    data: Data, encoding: str | None = None, allow_commands: bool = False, tier: Tiers = None
) -> Corpus:
    if isinstance(data, str | os.PathLike):
        name = str(data)
        tiers = [tier] if isinstance(tier, str) else tier or ()
        corpus = _read_path(Path(data), encoding, allow_commands, tiers)
    else:
        rows = [_from_row(row, number) for number, row in enumerate(data)]
        name = "the data"
        corpus = Corpus("rows", rows)
    if not corpus.utterances:
        raise HybridError(
            f"{name} lists no recordings; give a CSV with a path and a text in each row, or a "
            "folder for each word"
        )
    return corpus


def unread_message(corpus: Corpus) -> str:
    return (
        f"{len(corpus.unread)} transcript(s) lie unread beside the audio, since the corpus is "
        f"taken for {corpus.form}: {some_of(list(map(str, corpus.unread)), 5)}"
    )


def is_corpus(path: Path) -> bool:
    """As against plain text, or a folder of it."""
    if not path.is_dir():
        return _suffix(path) in (
            *_LISTS,
            ".json",
            ".scp",
            ".transcription",
        ) or librispeech.is_listing(path)
    return kaldi.is_kaldi(path) or bool(recordings_among(visible_files(path)))


def _suffix(path: Path) -> str:
    return Path(path.name.lower().removesuffix(".gz")).suffix


def _from_row(row: Any, number: int) -> Utterance:
    if isinstance(row, Utterance):
        return row
    if not isinstance(row, tuple | list) or len(row) not in (2, 3):
        raise HybridError(
            f"row {number} must be (path, text), or ((samples, rate), text), and then perhaps a "
            "speaker"
        )
    sound, text, *speaker = row
    sound, rate = sound if isinstance(sound, tuple) else (sound, None)
    utterance = as_utterance(sound, rate, str(text), f"row {number}")
    return dataclasses.replace(utterance, speaker="".join(map(str, speaker)))


def _read_path(
    path: Path, encoding: str | None, allow_commands: bool, tiers: Sequence[str]
) -> Corpus:
    suffix = _suffix(path)
    if os.path.isdir(path) and not kaldi.is_kaldi(path):
        return _read_folder(path, encoding, allow_commands, tiers)
    if suffix == elan.SUFFIX:
        beside = [one for one in recordings_among(files_in(path.parent)) if one.stem == path.stem]
        found = folders.read_transcribed(path.parent, [path, *beside], encoding, tiers)
        return Corpus("an ELAN file", found)
    if suffix in audio.SUFFIXES:
        files = folders.with_tiers(files_in(path.parent), tiers)
        paired = folders.transcripts_of([path], files)
        if path not in paired:
            raise HybridError(
                f"{path} has no transcript; put its words beside it, in {path.stem}.txt"
            )
        alone = folders.with_transcript(path, paired[path], "", encoding, tiers)
        return _with_unread("a recording with its transcript", [alone])
    if suffix in (".xlsx", ".xls", ".ods"):
        raise HybridError(f"{path} is a workbook; save its sheet as CSV")
    if os.path.isdir(path) or suffix == ".scp":
        folder = path.parent if suffix == ".scp" else path
        return _with_unread(
            "a Kaldi data directory", kaldi.read_kaldi(folder, encoding, allow_commands)
        )
    if suffix == ".mlf":
        return _with_unread("an HTK master label file", read_mlf(path, encoding))
    if suffix == ".ctm":
        return _with_unread("a CTM file", read_ctm_corpus(path, encoding))
    if suffix in (".fileids", ".transcription"):
        return _with_unread("Sphinx's lists", read_sphinx(path, encoding))
    if librispeech.is_listing(path):
        files = [path, *recordings_among(files_in(path.parent))]
        return _with_unread("LibriSpeech's folders", librispeech.read_librispeech(files, encoding))
    return _with_unread(*read_manifest(path, encoding, allow_commands))


def _with_unread(form: str, utterances: list[Utterance]) -> Corpus:
    """With the transcripts that share a recording's name and folder, and were not read."""
    names = {one.path.with_suffix("") for one in utterances if one.path.name}
    beside = (
        path for folder in sorted({name.parent for name in names}) for path in files_in(folder)
    )
    own = [
        one
        for one in beside
        if one.suffix.lower() in transcripts.SUFFIXES and one.with_suffix("") in names
    ]
    return Corpus(form, utterances, _not_read(own, utterances))


def _not_read(files: Sequence[Path], utterances: Sequence[Utterance]) -> list[Path]:
    read = {one.origin.partition(", line ")[0] for one in utterances}
    # TIMIT's other files say the same as its words' file, and LibriTTS's as its normalised one.
    same = {os.path.splitext(name)[0] for name in read if name.lower().endswith(".wrd")}
    same |= {name.removesuffix("normalized.txt") + "original" for name in read}
    return [
        path for path in files if str(path) not in read and str(path.with_suffix("")) not in same
    ]


def _read_folder(
    folder: Path, encoding: str | None, allow_commands: bool, tiers: Sequence[str]
) -> Corpus:
    files = visible_files(folder)
    recordings = recordings_among(files)
    others = sorted(set(files).difference(recordings))
    if any(map(librispeech.is_listing, others)):
        form = "LibriSpeech's folders"
        utterances = librispeech.read_librispeech(files, encoding)
    elif utterances := folders.read_transcribed(folder, files, encoding, tiers):
        form = "recordings with a transcript each"
    elif lists := [
        one for one in others if _suffix(one) in _LISTS and one.parent in (folder, folder / "etc")
    ]:
        lists = [one for one in lists if "recordings" not in one.name] or lists  # Lhotse's pair
        if len(lists) > 1:
            raise HybridError(
                f"{folder} holds several lists; name one: {', '.join(map(str, lists))}"
            )
        return _read_path(lists[0], encoding, allow_commands, tiers)
    else:
        return _read_word_folders(folder, recordings, others)
    return Corpus(
        form, utterances, _not_read(folders.likely_transcripts(others, recordings), utterances)
    )


def _read_word_folders(folder: Path, recordings: list[Path], others: list[Path]) -> Corpus:
    whole = folder.absolute()
    if whole.name.lower().startswith(_AUDIO_FOLDERS):  # its transcripts may lie one level up
        beside = [whole.parent / name for name in ("lab", "txt", "labels", "transcripts", "etc")]
        others = others + [path for place in beside for path in visible_files(place)]
    utterances = folders.read_word_folders(folder, recordings)
    unread = folders.likely_transcripts(others, recordings)
    if unread and any(utterance.text for utterance in utterances):
        raise HybridError(
            f"{folder}: transcripts lie unread beside the audio, so the folders' names are not "
            f"taken for words: {some_of(list(map(str, unread)), 5)}. Give each recording a "
            "transcript of its own name, or list them in a CSV of path and text; if the folders "
            "are words, move those files away"
        )
    return Corpus("a folder for each word", utterances, unread)
