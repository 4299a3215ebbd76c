"""Manifests: CSV and TSV as spreadsheets save them, and JSON Lines."""

import csv
import io
import itertools
import json
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

from hybrid.data.audio import header_of
from hybrid.data.corpora import lhotse
from hybrid.data.paths import locate
from hybrid.data.transcripts.marks import channel_number, seconds
from hybrid.data.utterance import Utterance
from hybrid.errors import HybridError, each_or_refuse
from hybrid.files import read_text, without_litter
from hybrid.progress import log

# Each column's names, the preferred one first.
_COLUMNS = {
    "path": "path audiofilepath audiopath filepath wavfilename filename file audio wav",
    "text": "text transcript transcription sentence label word wrd words",
    "speaker": "speaker speakerid spk spkid clientid",
    "start": "start offset starttime begin begintime onset startsec startseconds starts xmin tmin",
    "end": "end endtime stop stoptime endsec endseconds ends xmax tmax",
    "duration": "duration dur durationsec durationseconds durations",
    "start_ms": "startms starttimems beginms offsetms",
    "end_ms": "endms endtimems stopms",
    "channel": "channel chan",
    "name": "id",
}
_HEADER_WITHIN = 20  # lines
_HEAD_CHARACTERS = 20_000
ROUNDING_SECONDS = 0.06  # by which a duration may fall short of its whole file


class _Row(NamedTuple):
    line: int
    cells: dict[str, str]  # by role
    error: str = ""


def read_manifest(
    path: Path, encoding: str | None = None, allow_commands: bool = False
) -> tuple[str, list[Utterance]]:
    """What form it has, and its utterances."""
    text = read_text(path, encoding)
    if not text.strip():
        return "an empty list", []
    named_json = re.search(r"\.(json|jsonl|ndjson)(\.gz)?$", path.name.lower())
    if named_json or text.lstrip("[ \t\n").startswith("{"):
        entries = list(_json_entries(text, path))
        if entries and lhotse.is_lhotse(entries[0][1]):
            recordings = _lhotse_recordings(path, encoding)
            return "a Lhotse manifest", lhotse.read_lhotse(
                path, entries, recordings, allow_commands
            )
        form = "a JSON Lines manifest"
        rows = [_json_row(*entry) for entry in entries]
    else:
        form = "a table of paths and texts"
        rows = list(_table_rows(text, path))
    return form, each_or_refuse(lambda row: _utterance(row, path), rows, f"{path} has bad rows")


def _lhotse_recordings(path: Path, encoding: str | None) -> list[dict[str, Any]]:
    beside = path.with_name(path.name.replace("supervisions", "recordings"))
    if beside == path or not beside.is_file():
        return []
    return [entry for _, entry in _json_entries(read_text(beside, encoding), beside)]


def _utterance(row: _Row, manifest: Path) -> Utterance:
    cells = row.cells
    origin = f"{manifest}, line {row.line}"
    if row.error or not cells.get("path"):
        raise HybridError(f"{origin}: {row.error or 'no path; fill it in, or remove the row'}")
    # Common Voice keeps its recordings in clips/, and names them without it.
    path, offset = locate(cells["path"], manifest.parent, manifest.parent / "clips")
    start, end = _time(cells, "start", origin), _time(cells, "end", origin)
    if end is None and (duration := _time(cells, "duration", origin)) is not None:
        is_part = start is not None or _falls_short(cells["duration"], duration, path)
        end = (start or 0.0) + duration if is_part else None
    if end is not None and end <= (start or 0):
        raise HybridError(f"{origin}: the segment ends before it starts; mend its times")
    channel = channel_number(cells.get("channel", ""))
    is_named = start is not None or offset is not None or channel is not None
    return Utterance(
        path,
        cells.get("text", ""),
        cells.get("speaker", ""),
        start or 0.0,
        end,
        cells.get("name", "") if is_named else "",
        origin,
        offset,
        channel=channel,
    )


def _time(cells: dict[str, str], role: str, origin: str) -> float | None:
    if cells.get(role):
        return seconds(cells[role], origin)
    return seconds(cells[f"{role}_ms"], origin) / 1000 if cells.get(f"{role}_ms") else None


def _falls_short(written: str, duration: float, path: Path) -> bool:
    """Whether a duration means the first part of its file, as against all of it, rounded."""
    decimals = len(re.split("[.,]", written + ".")[1])
    header = header_of(path)
    return header is not None and 0 < duration < header.seconds - max(
        0.5 / 10**decimals, ROUNDING_SECONDS
    )


def _roles(names: list[str]) -> dict[str, int]:
    plain = [re.sub(r"[\W_]", "", name).lower() for name in names]
    found = {
        role: [plain.index(name) for name in known.split() if name in plain]
        for role, known in _COLUMNS.items()
    }
    return {role: places[0] for role, places in found.items() if places}


def is_manifest(text: str) -> bool:
    """As against prose, whatever the file is named."""
    head = text[:_HEAD_CHARACTERS]
    header = _header(head.split("\n"))
    is_json = head.lstrip("[ \t\n").startswith('{"')
    return is_json or (header is not None and all(len(name) < 30 for name in header[2]))


def _header(lines: list[str]) -> tuple[int, str, list[str]] | None:
    """The header's line from 0, its delimiter and its names."""
    filled = (number for number, line in enumerate(lines) if line.strip(" \t,;"))
    for number in itertools.islice(filled, _HEADER_WITHIN):
        for delimiter in ",\t;|":
            names = lines[number].split(delimiter)
            if {"path", "text"} <= set(_roles(names)):
                return number, delimiter, names
    return None


def _table_rows(text: str, path: Path) -> Iterator[_Row]:
    lines = text.split("\n")
    if (header := _header(lines)) is None:
        raise HybridError(
            f"{path} has no header with the columns path and text; start it with the line: "
            "path,text,speaker"
        )
    skipped, delimiter, names = header
    roles = _roles(names)
    plain = [name.strip(' "').lower() for name in names]
    if twice := [plain[place] for place in roles.values() if plain.count(plain[place]) > 1]:
        raise HybridError(
            f"{path}, line {skipped + 1}: two columns are named {twice[0]}; remove one"
        )
    timelike = [
        name
        for place, name in enumerate(plain)
        if place not in roles.values() and re.search(r"(^|[\W_])(start|begin|end|stop)", name)
    ]
    unread_times = ""
    if timelike and not roles.keys() & {"start", "start_ms"}:
        unread_times = f"the column {timelike[0]!r} is not read; for times, use start and end"
        log.warning(f"{path}: {unread_times}")
    body = "\n".join(lines[skipped + 1 :])
    # An hour's transcript is one cell.
    csv.field_size_limit(max(csv.field_size_limit(), len(body) + 1))
    # Tab-separated files are often written without quoting, and then a quote is just a character.
    stray_quote = re.compile(r'(?:^|\t)"(?!(?:[^"]|"")*" *(?:\t|$))', re.MULTILINE)
    is_bare = delimiter == "\t" and ("client_id" in plain or stray_quote.search(body))
    reader = csv.reader(
        io.StringIO(body),
        delimiter=delimiter,
        skipinitialspace=True,
        quoting=csv.QUOTE_NONE if is_bare else csv.QUOTE_MINIMAL,
    )
    line = skipped + 2
    listed = set[str | None]()
    for cells in reader:
        cells = [cell.strip() for cell in cells]
        row = {role: cells[place] for role, place in roles.items() if place < len(cells)}
        is_comment = cells[:1] and cells[0].startswith("#") and not row.get("text")
        if any(cells[len(names) :]):
            yield _Row(
                line, {}, f"more cells than the header has; quote text that holds {delimiter!r}"
            )
        elif any(re.search(rf"\n.*\.\w{{2,4}}{re.escape(delimiter)}", cell) for cell in cells):
            yield _Row(line, {}, "a quote is never closed; close or remove it")
        elif any(cells) and _roles(cells) != roles and not is_comment:
            is_segment = unread_times and row.get("path") in listed
            yield _Row(
                line,
                row,
                f"its recording is listed twice, and {unread_times}" if is_segment else "",
            )
            listed.add(row.get("path"))
        line = skipped + reader.line_num + 2


def _json_entries(text: str, path: Path) -> Iterator[tuple[int, dict[str, Any]]]:
    """Objects one after another, on a line each or not, and perhaps inside one array."""
    decoder = json.JSONDecoder(parse_int=str, parse_float=str)
    gap = re.compile(r"(?:[\s,\[\]]|(?:#|//).*)*")
    at = 0
    counted = 0
    line = 1
    while (at := gap.match(text, at).end()) < len(text):  # type: ignore[union-attr]
        line = line + text.count("\n", counted, at)
        counted = at
        try:
            entry, at = decoder.raw_decode(text, at)
        except (ValueError, RecursionError):
            entry = None
        if not isinstance(entry, dict):
            raise HybridError(
                f"{path}, line {line}: not a JSON object; write lines such as "
                f'{{"path": "a.wav", "text": "yes"}}'
            )
        yield line, entry


def _json_row(line: int, entry: dict[str, Any]) -> _Row:
    values = list(entry.values())
    places = _roles(list(entry)).items()
    row = {role: values[place] for role, place in places if values[place] is not None}
    if wrong := [
        role for role, value in row.items() if not isinstance(value, str) and role != "channel"
    ]:
        return _Row(line, {}, f"{wrong[0]} must be a string or a number")
    return _Row(line, {role: without_litter(str(value)).strip() for role, value in row.items()})
