"""Folders with no list: recordings with a transcript each, or a folder for each word."""

import collections
import contextlib
import re
from collections.abc import Sequence
from pathlib import Path

from hybrid.data import transcripts
from hybrid.data.utterance import Utterance
from hybrid.errors import HybridError
from hybrid.files import read_text

_LIST_SUFFIXES = ("", ".txt", ".csv", ".tsv", ".json", ".jsonl", ".mlf", ".transcription")
_VARIANTS = re.compile(r"\.(normalized|[a-z]{2}(-[A-Z]{2})?|wav|flac|mp3|WAV)$")
_NO_TRANSCRIPTS = re.compile(r"readme|licen[sc]e|copying|notice|speakers|chapters|books|.*_list$")
_BACKGROUND = "_background_noise_"
MOST_LIST_BYTES = 2**26


def transcripts_of(recordings: Sequence[Path], files: Sequence[Path]) -> dict[Path, Path]:
    """Each recording's transcript: the file of its name beside it, or else in a like folder."""
    by_stem: dict[str, dict[Path, Path]] = collections.defaultdict(dict)
    for suffix in transcripts.SUFFIXES:
        own = [path for path in files if path.suffix.lower() == suffix]
        for path in sorted(own, key=lambda path: len(path.name)):
            for stem in path.stem, _VARIANTS.sub("", path.stem):
                by_stem[stem].setdefault(path.parent, path)
    folders = {recording.parent for recording in recordings}
    found = {}
    for recording in recordings:
        named = by_stem.get(recording.stem, {})
        apart = [path for folder, path in named.items() if folder not in folders]
        near = [path for path in apart if path.parent.name == recording.parent.name] or apart
        if recording.parent in named or len(near) == 1:
            found[recording] = named.get(recording.parent) or near[0]
    claims = collections.Counter((path, recording.parent) for recording, path in found.items())
    folders_claiming = collections.Counter(path for path, _ in claims)
    return {recording: path for recording, path in found.items() if folders_claiming[path] == 1}


def with_transcript(
    recording: Path, path: Path | None, speaker: str, encoding: str | None
) -> Utterance:
    if path is None:
        return Utterance(recording, "", speaker)
    text, marks = transcripts.read_transcript(path, encoding, recording)
    return Utterance(recording, text, speaker, origin=str(path), marks=marks)


def read_transcribed(
    folder: Path, recordings: Sequence[Path], paired: dict[Path, Path], encoding: str | None
) -> list[Utterance]:
    """Subfolders are speakers, unless all recordings share one."""
    has_speakers = len({path.parent for path in recordings}) > 1 or all(
        path.parent == recording.parent for recording, path in paired.items()
    )
    return [
        with_transcript(
            path,
            paired.get(path),
            path.parent.name if has_speakers and path.parent != folder else "",
            encoding,
        )
        for path in recordings
    ]


def read_word_folders(folder: Path, recordings: Sequence[Path]) -> list[Utterance]:
    utterances = []
    for path in recordings:
        word, speaker, *_ = *path.relative_to(folder).parts[:-1], "", ""
        if word != _BACKGROUND:
            utterances.append(Utterance(path, word, speaker))
    return utterances


def likely_transcripts(files: Sequence[Path], recordings: Sequence[Path]) -> list[Path]:
    """The files that hold transcripts by their kind, their place, or the names in them."""
    stems, folders = {path.stem for path in recordings}, {path.parent for path in recordings}
    found = []
    for path in files:
        suffix = path.suffix.lower()
        if _NO_TRANSCRIPTS.match(path.stem.lower()) or path.parent.name == _BACKGROUND:
            continue
        label_suffixes = *transcripts.SUFFIXES, *transcripts.FOREIGN_SUFFIXES
        is_labels = suffix != ".txt" and suffix in label_suffixes
        is_named = re.search("trans|prompt|^text$|label", path.stem.lower())
        is_in_text_folder = path.parent.name.lower() in ("txt", "text")
        shares_name = path.name.partition(".")[0] in stems
        is_text = suffix == ".txt" and (shares_name or is_in_text_folder or is_named)
        is_listing = suffix in _LIST_SUFFIXES and is_named and path.parent in folders
        if (
            is_labels
            or is_text
            or is_listing
            or (suffix in _LIST_SUFFIXES and _names_recordings(path, stems))
        ):
            found.append(path)
    return found


def _names_recordings(path: Path, stems: set[str]) -> bool:
    """Whether some line has a recording's name, and words beside it."""
    with contextlib.suppress(HybridError, OSError):
        # Any bytes are valid Latin-1, so a list in another code page is noticed too.
        text = read_text(path, "latin-1") if path.stat().st_size < MOST_LIST_BYTES else ""
        for line in text.split("\n", 200)[:200]:
            fields = re.findall(r"[^\s,;|\"'()=:]+", line)
            names = (re.sub(r".*[/\\]|\.\w{2,4}$", "", field) for field in fields[:2])
            if len(fields) > 1 and any(name in stems and len(name) > 1 for name in names):
                return True
    return False
