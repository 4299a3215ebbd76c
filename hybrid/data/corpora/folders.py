"""Folders with no list: recordings with a transcript each, or a folder for each word."""

import collections
import contextlib
import os
import re
from collections.abc import Sequence
from pathlib import Path

from hybrid.data import transcripts
from hybrid.data.corpora.recordings import recordings_among
from hybrid.data.transcripts import elan
from hybrid.data.utterance import Utterance
from hybrid.errors import MOST_LISTED, HybridError, refuse, result_or_error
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


def with_tiers(files: Sequence[Path], tiers: Sequence[str]) -> list[Path]:
    """If tiers are named, only the files that can have any."""
    return [
        path for path in files if not tiers or path.suffix.lower() in (".textgrid", elan.SUFFIX)
    ]


def linked_recordings(
    files: Sequence[Path], paired: dict[Path, Path], encoding: str | None
) -> tuple[dict[Path, Path], list[str]]:
    """`paired` with one recording for each ELAN file; and a message for each that has none."""
    sound_last = sorted(paired, key=lambda path: path.suffix.lower() == ".wav")
    owners = {paired[recording]: recording for recording in sound_last}
    found = {
        recording: path
        for recording, path in paired.items()
        if path.suffix.lower() != elan.SUFFIX or owners[path] == recording
    }
    stems = {recording.stem for recording in paired}
    problems = []
    for path in files:
        if path.suffix.lower() != elan.SUFFIX or path.stem in stems:
            continue
        try:
            places = elan.media_of(path, encoding)
            names = {place.name for place in places}
            nearby = [one for one in files if one.name in names]
            recording = next(filter(os.path.isfile, places + nearby * (len(nearby) == 1)))
            found.setdefault(Path(os.path.normpath(recording)), path)
        except HybridError as error:
            problems.append(str(error))
        except StopIteration:
            name = places[0].name if places else f"{path.stem}.wav"
            problems.append(f"{path}: its recording {name} is not found; put it beside this file")
    return found, problems


def with_transcript(
    recording: Path, path: Path | None, speaker: str, encoding: str | None, tiers: Sequence[str]
) -> Utterance:
    if path is None:
        return Utterance(recording, "", speaker)
    text, marks, source = transcripts.read_transcript(path, encoding, recording, tiers)
    return Utterance(recording, text, speaker, origin=str(path), marks=marks, source=source)


def read_transcribed(
    folder: Path, files: Sequence[Path], encoding: str | None, tiers: Sequence[str]
) -> list[Utterance]:
    """None, if no recording has a transcript. Subfolders are speakers, unless all share one."""
    recordings = recordings_among(files)
    others = with_tiers(sorted(set(files).difference(recordings)), tiers)
    by_name = transcripts_of(recordings, others)
    paired, problems = linked_recordings([*recordings, *others], by_name, encoding)
    if not (paired or problems):
        return []
    linked = {path.absolute() for path in paired}
    alone = [path for path in recordings if path not in by_name and path.absolute() not in linked]
    recordings = sorted([*paired, *alone])
    has_speakers = len({path.parent for path in recordings}) > 1 or all(
        path.parent == recording.parent for recording, path in paired.items()
    )

    def read(path: Path) -> Utterance:
        speaker = path.parent.name if has_speakers and path.parent != folder else ""
        return with_transcript(path, paired.get(path), speaker, encoding, tiers)

    outcomes = [result_or_error(read, path) for path in recordings]
    problems += [str(one) for one in outcomes if isinstance(one, HybridError)]
    refuse(f"{folder} has problems", problems[:MOST_LISTED])
    return [one for one in outcomes if isinstance(one, Utterance)]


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
