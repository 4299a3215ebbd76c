"""HTK's master label files."""

import re
from pathlib import Path
from typing import NamedTuple

from hybrid.data.corpora.recordings import Finder, name_parts, places_near, recordings_below
from hybrid.data.paths import locate
from hybrid.data.transcripts import read_transcript
from hybrid.data.transcripts.labels import parse_labels
from hybrid.data.utterance import Utterance
from hybrid.errors import HybridError, each_or_refuse
from hybrid.files import numbered_lines
from hybrid.language.text import without_htk_escapes

_HEADING = re.compile(r"""(?:"([^"]+)"|'([^']+)'|(\S+\.\w+))(?:\s*([-=])>\s*(.+))?""")
_NEW_ENTRY = re.compile(r'".*\.(lab|rec)"')


class _Entry(NamedTuple):
    name: str  # perhaps with wildcards
    suffix: str
    origin: str
    lines: list[str]
    folder: str | None  # where its label files lie instead

    @property
    def is_pattern(self) -> bool:
        return self.folder is not None or bool(re.search(r"[*?]", name_parts(self.name)[-1] or "*"))


def read_mlf(path: Path, encoding: str | None) -> list[Utterance]:
    """As in HTK, a recording gets the first entry that matches it."""
    entries = _entries(path, encoding)
    finder = Finder(path, [entry.name for entry in entries if not entry.is_pattern])

    def matches(entry: _Entry) -> list[Path]:
        if entry.is_pattern:
            return _matching(entry, path)
        return [finder.find(entry.name, entry.origin)]

    utterances: dict[Path, Utterance] = {}
    found = each_or_refuse(matches, entries, f"{path} and its recordings disagree")
    for entry, recordings in zip(entries, found, strict=True):
        for recording in recordings:
            if entry.folder is None:
                text, marks, _ = parse_labels(entry.lines, entry.origin, encoding, recording, True)
            elif labels := _label_file(entry, recording, path):
                text, marks, _ = read_transcript(labels, encoding, recording)
            else:
                continue
            *above, _ = name_parts(entry.name)
            speaker = above[-1] if above and not re.search(r"[*?]", above[-1]) else ""
            own = Utterance(recording, text, speaker, origin=entry.origin, marks=marks)
            utterances.setdefault(recording, own)
    return list(utterances.values())


def _entries(path: Path, encoding: str | None) -> list[_Entry]:
    entries: list[_Entry] = []
    is_open = False
    for number, line in numbered_lines(path, encoding):
        origin = f"{path}, line {number}"
        if line == "." or line.startswith("#!MLF"):
            is_open = False
        elif is_open and not _NEW_ENTRY.fullmatch(line):
            entries[-1].lines.append(line)
        elif heading := _HEADING.fullmatch(line):
            written = heading[1] or heading[2] or heading[3]
            if re.search(r"\\[0-3][0-7]{2}", written):
                written = without_htk_escapes(written, origin, encoding)
            name, suffix = re.split(r"(?=\.(?:\w+|\*)$)|$", written, maxsplit=1)
            entries.append(_Entry(name, suffix, origin, [], heading[5] and heading[5].strip("\"'")))
            is_open = not heading[4]
        else:
            raise HybridError(f'{origin}: expected a name such as "*/take1.lab"; got {line!r}')
    return entries


def _matching(entry: _Entry, listing: Path) -> list[Path]:
    wanted = re.sub(r"\*+", "*", entry.name.replace("\\", "/").removeprefix("*/"))
    wild = re.escape(wanted).replace(r"\*", "[^/]*").replace(r"\?", "[^/]")
    pattern = re.compile(f"(?:^|/){wild}$")
    for place in places_near(listing):
        recordings = recordings_below(place)
        if found := [one for one in recordings if pattern.search(one.with_suffix("").as_posix())]:
            return found
    raise HybridError(f"{entry.origin}: no recording matches {entry.name}; mend it, or remove it")


def _label_file(entry: _Entry, recording: Path, listing: Path) -> Path | None:
    """In the entry's folder, perhaps below the same last folders as the recording."""
    folder, _ = locate(entry.folder or "", listing.parent, Path())
    named = recording.with_suffix(entry.suffix if entry.suffix[1:].isalnum() else ".lab")
    tried = (folder.joinpath(*named.parts[-depth:]) for depth in range(1, len(named.parts)))
    return next((path for path in tried if path.is_file()), None)
