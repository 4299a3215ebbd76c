"""CMU Sphinx's pair of lists, NAME.fileids and NAME.transcription."""

import re
from pathlib import Path

from hybrid.data.corpora.recordings import Finder, name_parts
from hybrid.data.utterance import Utterance
from hybrid.errors import HybridError, each_or_refuse
from hybrid.files import numbered_lines

FRAMES_PER_SECOND = 100
# A recording; then perhaps its first and last frames, where -1 is its end, and the part's name.
_CONTROL = re.compile(r"(.+?)(?:\s+([0-9]{1,9})\s+(-1|[0-9]{1,9})(?:\s+(\S+))?)?")


def read_sphinx(path: Path, encoding: str | None) -> list[Utterance]:
    """`path` is either of the two."""
    transcription = path.with_suffix(".transcription")
    listed = numbered_lines(path.with_suffix(".fileids"), encoding)
    controls = [found for _, line in listed if (found := _CONTROL.fullmatch(line))]
    lines = list(numbered_lines(transcription, encoding))
    if len(controls) != len(lines):
        raise HybridError(
            f"{transcription} has {len(lines)} lines but its .fileids has {len(controls)}; make "
            "them match"
        )
    by_name = {name: control for control in controls for name in _names(control)}
    finder = Finder(transcription, [control[1] for control in controls])

    def utterance(place: int) -> Utterance:
        control = controls[place]
        number, text = lines[place]
        origin = f"{transcription}, line {number}"
        if tagged := re.fullmatch(r"(.*)\(([^()]+?)(?: -?\d+)?\)", text):
            text = tagged[1]
            name = name_parts(tagged[2].strip())[-1]
            if name not in by_name:
                raise HybridError(f"{origin}: {name} is not in the .fileids; add it there")
            control = control if name in _names(control) else by_name[name]
        text = re.sub(r"\(\d+\)|\+\+\S+\+\+|</?s>|<sil>", "", text).strip()
        *above, _ = name_parts(control[1])
        first, last = (
            int(frame) / FRAMES_PER_SECOND for frame in (control[2] or 0, control[3] or -1)
        )
        if 0 <= last <= first:
            raise HybridError(f"{origin}: the segment ends before it starts; mend its frames")
        return Utterance(
            finder.find(control[1], origin),
            text,
            above[-1] if above else "",
            first,
            None if last < 0 else last,
            _names(control)[0] if control[2] else "",
            origin,
        )

    return each_or_refuse(
        utterance, range(len(lines)), f"{transcription} and its recordings disagree"
    )


def _names(control: re.Match[str]) -> list[str]:
    stem = name_parts(control[1])[-1]
    return [control[4] or f"{stem}_{control[2]}_{control[3]}", stem] if control[2] else [stem]
