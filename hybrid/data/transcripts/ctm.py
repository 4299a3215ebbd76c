"""NIST's CTM: a line for each word, with its recording, channel, start and duration."""

import collections
from pathlib import Path

from hybrid.data.transcripts.marks import Transcript, from_marks, seconds
from hybrid.data.utterance import Mark
from hybrid.errors import HybridError
from hybrid.files import numbered_lines


def read_ctm(path: Path, encoding: str | None) -> dict[tuple[str, str], Transcript]:
    """By recording and channel. Of alternatives, the first is kept."""
    marks: dict[tuple[str, str], list[Mark]] = collections.defaultdict(list)
    is_alternative = False
    for number, line in numbered_lines(path, encoding):
        if line.startswith((";;", "#")):
            continue
        fields = line.split()
        origin = f"{path}, line {number}"
        if len(fields) < 5:
            raise HybridError(
                f"{origin}: expected a recording, a channel, a start, a duration and a word"
            )
        recording, channel, start, duration, word = fields[:5]
        if word.upper() in ("<ALT_BEGIN>", "<ALT>", "<ALT_END>"):
            is_alternative = word.upper() == "<ALT>"
        elif not is_alternative and word != "@":
            first = seconds(start, origin)
            marks[recording, channel].append(Mark(first, first + seconds(duration, origin), word))
    return {key: from_marks(own) for key, own in marks.items()}


def read_one_recording(path: Path, encoding: str | None) -> Transcript:
    found = read_ctm(path, encoding)
    if len(found) > 1:
        raise HybridError(f"{path} holds several recordings or channels; name it as the corpus")
    return next(iter(found.values()), Transcript(""))
