"""Kaldi data directories."""

import dataclasses
import re
from pathlib import Path
from typing import NamedTuple

from hybrid.data.paths import locate
from hybrid.data.transcripts.marks import channel_number, seconds
from hybrid.data.utterance import Utterance
from hybrid.errors import HybridError, each_or_refuse
from hybrid.files import numbered_lines, read_text
from hybrid.progress import log, some_of

_SPAN = r"(?:([0-9]{1,9}):([0-9]{1,9})|:?)"
_RANGE = re.compile(rf"(.*)\[{_SPAN}(?:,{_SPAN})?\]")


class _Line(NamedTuple):
    rest: str  # after its id
    origin: str


def is_kaldi(folder: Path) -> bool:
    return (folder / "wav.scp").exists() or (folder / "feats.scp").exists()


def read_kaldi(folder: Path, encoding: str | None, allow_commands: bool) -> list[Utterance]:
    """Audio from wav.scp if it can be had, else features from feats.scp."""
    names = "text", "utt2spk", "wav.scp", "segments", "feats.scp"
    texts, speakers, recordings, segments, features = (
        _table(folder / name, encoding) for name in names
    )
    if not texts:
        raise HybridError(
            f"{folder} has no transcripts; add a file named text, with lines of an id and its words"
        )
    piped = any(line.rest.endswith("|") for line in recordings.values())
    use_features = bool(features) and (not recordings or (piped and not allow_commands))
    if use_features and recordings:
        log.warning(
            f"{folder}/wav.scp holds commands, which need --allow-commands; using feats.scp"
        )
    listing, sources = ("feats.scp", features) if use_features else ("wav.scp", recordings)
    is_segmented = not use_features and (folder / "segments").exists()
    segments = segments if is_segmented else {}
    shift = folder / "frame_shift"
    period = (
        seconds(read_text(shift).strip(), str(shift)) if use_features and shift.exists() else None
    )
    if untranscribed := [name for name in segments or sources if name not in texts]:
        log.warning(f"{folder}/text has no line for {some_of(untranscribed, 5)}; leaving them out")

    def utterance(name: str) -> Utterance:
        text, origin = texts[name]
        speaker = speakers[name].rest if name in speakers else ""
        found = Utterance(folder / listing, text, speaker, name=name, origin=origin, period=period)
        if name in segments:
            found = _segment(found, segments[name])
        if (source := found.recording or name) not in sources:
            lacking = "segments" if is_segmented and name not in segments else listing
            raise HybridError(f"{origin}: {source} is not in {lacking}; add it or remove this line")
        return _sourced(found, sources[source], allow_commands)

    return each_or_refuse(utterance, texts, f"{folder} cannot be read")


def _segment(utterance: Utterance, line: _Line) -> Utterance:
    fields = line.rest.split()
    channel = channel_number(fields[3]) if len(fields) == 4 else None
    if len(fields) != (3 if channel is None else 4):
        raise HybridError(
            f"{line.origin}: expected an utterance, a recording, a start, an end and perhaps a "
            "channel"
        )
    recording, first, last = fields[:3]
    start = seconds(first, line.origin)
    end = None if re.fullmatch(r"-1(\.0*)?", last) else seconds(last, line.origin)
    if end is not None and end <= start:
        raise HybridError(f"{line.origin}: the segment ends before it starts; mend its times")
    return dataclasses.replace(
        utterance, start=start, end=end, channel=channel, recording=recording
    )


def _sourced(utterance: Utterance, line: _Line, allow_commands: bool) -> Utterance:
    """`utterance.path` comes as the list that the line is from."""
    entry, listing = line.rest, utterance.path
    if ranged := _RANGE.fullmatch(entry):
        bounds = ranged.group(2, 3), ranged.group(4, 5)  # both ends count
        rows, columns = (slice(int(a), int(b) + 1) if a else slice(None) for a, b in bounds)
        entry = ranged[1].strip()
        utterance = dataclasses.replace(utterance, part=(rows, columns))
    if entry.endswith("|"):
        if not allow_commands:
            raise HybridError(
                f"{line.origin} is a command; if you trust {listing.name}, pass --allow-commands "
                "to run it"
            )
        return dataclasses.replace(utterance, command=entry[:-1].strip())
    # Kaldi's paths start from the recipe's folder, usually two levels up.
    path, offset = locate(entry, listing.parent, *listing.absolute().parents[1:3], Path())
    is_matrix = listing.name == "feats.scp" and offset is None and path.suffix in ("", ".mat")
    return dataclasses.replace(utterance, path=path, offset=0 if is_matrix else offset)


def _table(path: Path, encoding: str | None) -> dict[str, _Line]:
    table: dict[str, _Line] = {}
    for number, line in numbered_lines(path, encoding) if path.exists() else ():
        name, *rest = line.split(None, 1)
        if name in table:
            raise HybridError(f"{path}, line {number}: {name} is listed twice; remove one")
        table[name] = _Line("".join(rest), f"{path}, line {number}")
    return table
