"""LibriSpeech's folders: speaker/chapter/, each with recordings and a list of transcripts."""

from collections.abc import Sequence
from pathlib import Path

from hybrid.data.corpora.recordings import recordings_among
from hybrid.data.utterance import Utterance
from hybrid.files import numbered_lines


def is_listing(path: Path) -> bool:
    return path.name.lower().endswith(".trans.txt")


def read_librispeech(files: Sequence[Path], encoding: str | None) -> list[Utterance]:
    """A recording with no line gets no text, and a line with no recording gets a missing file.

    Either is then reported like any other bad utterance.
    """
    recordings = {path.with_suffix(""): path for path in recordings_among(files)}
    utterances = []
    for listing in filter(is_listing, files):
        for number, line in numbered_lines(listing, encoding):
            name, *text = line.split(None, 1)
            path = recordings.pop(listing.parent / name, listing.parent / f"{name}.flac")
            origin = f"{listing}, line {number}"
            utterances.append(Utterance(path, "".join(text), _speaker(name), origin=origin))
    return utterances + [Utterance(path, "", _speaker(path.stem)) for path in recordings.values()]


def _speaker(name: str) -> str:
    return name.replace("_", "-").partition("-")[0]
