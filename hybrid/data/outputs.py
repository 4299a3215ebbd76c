"""Which files a run may replace, and what each recording's result is called."""

import collections
import hashlib
import os
import re
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path

from hybrid.data import audio, feature_files, transcripts
from hybrid.data.paths import files_in, safe_name, safe_names
from hybrid.data.utterance import Utterance
from hybrid.errors import HybridError
from hybrid.writing import check_writable, is_own

Place = str | os.PathLike[str] | None
# What people make or record, and the readers of corpora, lexicons and grammars take.
_PEOPLES_SUFFIXES = frozenset(
    {
        *audio.SUFFIXES, *feature_files.SUFFIXES, *transcripts.SUFFIXES,
        *transcripts.FOREIGN_SUFFIXES, ".csv", ".tsv", ".mlf", ".fileids", ".transcription",
        ".scp", ".dict", ".dic", ".gram", ".jsgf", ".toml",
    }
)  # fmt: skip
_KALDI_NAMES = ("text", "segments", "utt2spk", "spk2utt", "reco2file_and_channel", "frame_shift")
_MANIFEST_KEY = re.compile(rb'"(text|path|audio_filepath|sentence|supervisions|sources)"\s*:')
_MOST_FOLDERS = 4  # that a result's name takes from its recording's path


class Inputs:
    """The files that a run reads, whichever link or spelling leads to them."""

    def __init__(self, utterances: Iterable[Utterance] = (), *others: Place) -> None:
        paths = {*others}
        for utterance in utterances:
            paths |= {utterance.path, utterance.origin.partition(", line ")[0]}
        self._identities = {_identity(Path(path)) for path in paths if path} - {None}

    def check_named(self, *paths: Path | None) -> None:
        """For files that the user named as outputs, so that an older one of their kind may go."""
        named = [path for path in paths if path is not None]
        for path in named:
            self._check(path)
            if _holds_something(path) and _looks_like_own_work(path) and not is_own(path):
                raise HybridError(
                    f"{path} looks like a recording, a transcript or other work of yours, and "
                    "would be replaced; move it, or choose another name"
                )
        if len({os.path.realpath(path) for path in named}) < len(named):
            raise HybridError(f"{named[-1]} is named for two outputs; give each its own file")

    def check_result(self, path: Path, subject: str = "") -> None:
        """For a file whose name the run chose. Only its own unedited result may be there."""
        self._check(path)
        if _holds_something(path) and not is_own(path, subject):
            raise HybridError(
                f"{path} would be replaced, and is not an unedited result for the same input; "
                "move it, or choose another --out"
            )

    def _check(self, path: Path) -> None:
        if _identity(path) in self._identities:
            raise HybridError(
                f"{path} is one of this run's inputs, and would be replaced; write to another place"
            )
        check_writable(path)


def subject_of(utterance: Utterance) -> str:
    """Says which sound a result is for, so that another recording's never takes its place."""
    cut = utterance.name, utterance.start, utterance.end, utterance.channel, utterance.offset
    return repr((os.path.realpath(utterance.path), *cut))


def result_names(utterances: Sequence[Utterance]) -> list[str]:
    """Each one's id or stem. Where those clash, with as much of what differs as it takes."""
    choices = [_names_for(utterance) for utterance in utterances]
    names = [next(own) for own in choices]
    is_plain = [True] * len(names)
    for _ in range(_MOST_FOLDERS + 3):
        sharing = collections.defaultdict(list)
        for place, name in enumerate(names):
            sharing[name.casefold()].append(place)
        for places in (places for places in sharing.values() if len(places) > 1):
            plain = [place for place in places if is_plain[place]]
            for place in set(places).difference(plain if len(plain) == 1 else ()):
                names[place] = next(choices[place], names[place])
                is_plain[place] = False
    return safe_names(names)  # only the same sound, listed twice, is left to be numbered


def _names_for(utterance: Utterance) -> Iterator[str]:
    path = Path(os.path.abspath(utterance.path))
    name = utterance.name or path.stem
    yield safe_name(name)
    if utterance.start or utterance.end is not None:
        name += f"-{utterance.start:.3f}s"
    if utterance.channel is not None:
        name += f"-channel{utterance.channel}"
    if name != (utterance.name or path.stem):
        yield safe_name(name)
    for depth in range(1, _MOST_FOLDERS + 1):
        yield safe_name("-".join([*path.parent.parts[1:][-depth:], name]))
    yield safe_name(f"{name}{path.suffix}")
    digest = hashlib.sha256(os.fsencode(subject_of(utterance))).hexdigest()[:8]
    yield safe_name(f"{digest}-{name}")


def _identity(path: Path) -> tuple[int, int] | None:
    try:
        status = path.stat()
    except (OSError, ValueError):
        return None
    return status.st_dev, status.st_ino


def _holds_something(path: Path) -> bool:
    return path.is_file() and path.stat().st_size > 0


def _looks_like_own_work(path: Path) -> bool:
    real = Path(os.path.realpath(path))
    suffix = Path(real.name.lower().removesuffix(".gz")).suffix
    if suffix in _PEOPLES_SUFFIXES or real.name in _KALDI_NAMES:
        return True
    if suffix in (".json", ".jsonl"):
        with real.open("rb") as file:
            if real.suffix == ".gz" or _MANIFEST_KEY.search(file.read(2**16)):
                return True
    beside = (one for one in files_in(real.parent) if one.suffix.lower() in audio.SUFFIXES)
    return suffix != ".safetensors" and any(one.stem == real.stem for one in beside)
