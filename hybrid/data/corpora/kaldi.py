"""Kaldi data directories."""

import dataclasses
from pathlib import Path

from hybrid.data.corpora.manifest import seconds
from hybrid.data.paths import locate
from hybrid.data.utterance import Utterance
from hybrid.errors import HybridError, refuse
from hybrid.files import numbered_lines
from hybrid.progress import log

Table = dict[str, tuple[str, str]]  # id to the rest of its line, and where that stands


def read_kaldi(folder: Path, encoding: str | None, allow_commands: bool) -> list[Utterance]:
    """Audio from wav.scp if it can be had, else features from feats.scp."""
    texts, speakers, recordings, segments, features = (
        _table(folder / name, encoding)
        for name in ("text", "utt2spk", "wav.scp", "segments", "feats.scp")
    )
    if not texts:
        raise HybridError(
            f"{folder} has no transcripts; add a file named text, with lines of an id and its words"
        )
    piped = any(entry.endswith("|") for entry, _ in recordings.values())
    use_features = bool(features) and (not recordings or (piped and not allow_commands))
    if use_features and recordings:
        log.warning(
            f"{folder}/wav.scp holds commands, which need --allow-commands; using feats.scp"
        )
    sources = features if use_features else recordings
    utterances, problems = [], []
    for name, (text, origin) in texts.items():
        utterance = Utterance(
            folder / name, text, speakers.get(name, ("", ""))[0], name=name, origin=origin
        )
        source = name
        if segments and not use_features and name in segments:
            source, utterance = _segment(utterance, *segments[name])
        if source in sources:
            utterances.append(
                _sourced(utterance, *sources[source], folder, allow_commands and not use_features)
            )
        else:
            problems.append(
                f"{origin}: {source} is not in {'feats.scp' if use_features else 'wav.scp'}; add "
                "it or remove this line"
            )
    refuse(f"{folder} is inconsistent", problems)
    return utterances


def _segment(utterance: Utterance, entry: str, origin: str) -> tuple[str, Utterance]:
    fields = entry.split()
    if len(fields) not in (3, 4):
        raise HybridError(f"{origin}: expected an utterance, a recording, a start and an end")
    start, end = (
        seconds(fields[1], origin),
        None if fields[2].startswith("-1") else seconds(fields[2], origin),
    )
    if end is not None and end <= start:
        raise HybridError(f"{origin}: the segment ends before it starts; mend its times")
    return fields[0], dataclasses.replace(utterance, start=start, end=end)


def _sourced(
    utterance: Utterance, entry: str, origin: str, folder: Path, allow_commands: bool
) -> Utterance:
    if entry.endswith("|"):
        if not allow_commands:
            raise HybridError(
                f"{origin} is a command; if you trust wav.scp, pass --allow-commands to run it"
            )
        return dataclasses.replace(utterance, path=folder / "wav.scp", command=entry[:-1].strip())
    # Kaldi's paths start from the recipe's folder, usually two levels up.
    path, offset = locate(entry, folder, *folder.absolute().parents[:2], Path())
    return dataclasses.replace(utterance, path=path, offset=offset)


def _table(path: Path, encoding: str | None) -> Table:
    table: Table = {}
    for number, line in numbered_lines(path, encoding) if path.exists() else ():
        name, *rest = line.split(None, 1)
        if name in table:
            raise HybridError(f"{path}, line {number}: {name} is listed twice; remove one")
        table[name] = "".join(rest), f"{path}, line {number}"
    return table
