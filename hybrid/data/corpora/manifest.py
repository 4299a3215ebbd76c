"""Manifests: CSV and TSV as spreadsheets save them, and JSON Lines."""

import csv
import io
import json
import math
import re
import unicodedata
from collections.abc import Iterator
from pathlib import Path

from hybrid.data.paths import locate
from hybrid.data.utterance import Utterance
from hybrid.errors import HybridError, refuse
from hybrid.files import read_text

# Each column's names, the preferred one first.
_COLUMNS = {
    "path": "path audiofilepath audiopath filepath wavfilename filename file audio wav",
    "text": "text transcript transcription sentence label word",
    "speaker": "speaker speakerid spk spkid clientid",
    "start": "start offset",
    "end": "end",
    "duration": "duration",
    "name": "id",
}
_HEADER_WITHIN = 20
Rows = Iterator[tuple[int, dict[str, str]]]


def read_manifest(path: Path, encoding: str | None = None) -> list[Utterance]:
    text = read_text(path, encoding)
    if not text.strip():
        return []
    is_json = path.suffix.lower() in (".json", ".jsonl", ".ndjson") or text.lstrip(
        "[ \t\n"
    ).startswith("{")
    utterances, problems = [], []
    for line, row in _json_rows(text, path) if is_json else _table_rows(text, path):
        try:
            utterances.append(_utterance(row, path, f"{path}, line {line}"))
        except HybridError as error:
            problems.append(str(error))
    refuse(f"{path} has bad rows", problems)
    return utterances


def _utterance(row: dict[str, str], manifest: Path, origin: str) -> Utterance:
    if "error" in row:
        raise HybridError(f"{origin}: {row['error']}")
    if not row.get("path"):
        raise HybridError(f"{origin}: no path; fill it in, or remove the row")
    start, end, duration = (
        seconds(row[key], origin) if row.get(key) else None for key in ("start", "end", "duration")
    )
    # A duration alone only describes the file, and is often rounded.
    if end is None and start is not None and duration is not None:
        end = start + duration
    if end is not None and end <= (start or 0):
        raise HybridError(f"{origin}: the segment ends before it starts; mend its times")
    path, offset = locate(row["path"], manifest.parent)
    name = row.get("name", "") if start is not None or offset is not None else ""
    return Utterance(
        path, row.get("text", ""), row.get("speaker", ""), start or 0.0, end, name, origin, offset
    )


def seconds(text: str, origin: str) -> float:
    try:
        value = float(unicodedata.normalize("NFKC", text).replace(",", "."))
    except ValueError:
        value = math.nan
    if not 0 <= value < 1e12:
        raise HybridError(f"{origin}: {text!r} is not a time; write seconds, as in 1.25")
    return value


def _roles(names: list[str]) -> dict[str, int]:
    plain = [re.sub(r"[\W_]", "", name).lower() for name in names]
    found = {
        role: [plain.index(name) for name in known.split() if name in plain]
        for role, known in _COLUMNS.items()
    }
    return {role: places[0] for role, places in found.items() if places}


def _table_rows(text: str, path: Path) -> Rows:
    lines = text.split("\n")
    filled = [number for number, line in enumerate(lines) if line.strip(" \t,;")][:_HEADER_WITHIN]
    headers = (
        (number, delimiter, names)
        for number in filled
        for delimiter in ",\t;|"
        for names in [lines[number].split(delimiter)]
        if {"path", "text"} <= set(_roles(names))
    )
    if (header := next(headers, None)) is None:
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
    body = "\n".join(lines[skipped + 1 :])
    csv.field_size_limit(
        max(csv.field_size_limit(), len(body) + 1)
    )  # an hour's transcript is one cell
    # Tab-separated files are often written without quoting, and then a quote is just a character.
    bare = delimiter == "\t" and re.search(
        r'(?:^|\t)"(?!(?:[^"]|"")*" *(?:\t|$))', body, re.MULTILINE
    )
    reader = csv.reader(
        io.StringIO(body),
        delimiter=delimiter,
        skipinitialspace=True,
        quoting=csv.QUOTE_NONE if bare else csv.QUOTE_MINIMAL,
    )
    line = skipped + 2
    for cells in reader:
        cells = [cell.strip() for cell in cells]
        row = {role: cells[place] for role, place in roles.items() if place < len(cells)}
        is_comment = cells[:1] and cells[0].startswith("#") and not row.get("text")
        if any(cells[len(names) :]):
            yield (
                line,
                {"error": f"more cells than the header has; quote text that holds {delimiter!r}"},
            )
        elif any(re.search(rf"\n.*\.\w{{2,4}}{re.escape(delimiter)}", cell) for cell in cells):
            yield (
                line,
                {"error": "a quote is never closed; close or remove it"},
            )
        elif any(cells) and _roles(cells) != roles and not is_comment:
            yield line, row
        line = skipped + reader.line_num + 2


def _json_rows(text: str, path: Path) -> Rows:
    """Objects one after another, on a line each or not, and perhaps inside one array."""
    decoder, gap = (
        json.JSONDecoder(parse_int=str, parse_float=str),
        re.compile(r"(?:[\s,\[\]]|(?:#|//).*)*"),
    )
    at, counted, line = 0, 0, 1
    while (at := gap.match(text, at).end()) < len(text):  # type: ignore[union-attr]
        line, counted = line + text.count("\n", counted, at), at
        try:
            entry, at = decoder.raw_decode(text, at)
        except (ValueError, RecursionError):
            entry = None
        if not isinstance(entry, dict):
            raise HybridError(
                f"{path}, line {line}: not a JSON object; write lines such as "
                f'{{"path": "a.wav", "text": "yes"}}'
            )
        values = list(entry.values())
        row = {
            role: values[place]
            for role, place in _roles(list(entry)).items()
            if values[place] is not None
        }
        wrong = [role for role, value in row.items() if not isinstance(value, str)]
        yield (
            line,
            {"error": f"{wrong[0]} must be a string or a number"}
            if wrong
            else {role: value.strip() for role, value in row.items()},
        )
