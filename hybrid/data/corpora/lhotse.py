"""Lhotse's manifests: cuts, or supervisions beside their recordings."""

import dataclasses
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from hybrid.data.paths import locate
from hybrid.data.transcripts.marks import seconds
from hybrid.data.utterance import Utterance
from hybrid.errors import HybridError, each_or_refuse
from hybrid.files import without_litter

Entry = dict[str, Any]  # with its numbers as text


def is_lhotse(entry: Entry) -> bool:
    return bool(entry.keys() & {"supervisions", "tracks", "sources"}) or is_supervision(entry)


def is_supervision(entry: Entry) -> bool:
    return {"recording_id", "start", "duration"} <= entry.keys() and "path" not in entry


def read_lhotse(
    path: Path, entries: list[tuple[int, Entry]], recordings: Iterable[Entry], allow_commands: bool
) -> list[Utterance]:
    """An utterance for each supervision. `entries` come with their line numbers."""
    by_id = {str(recording.get("id")): recording for recording in recordings}

    def utterances(numbered: tuple[int, Entry]) -> list[Utterance]:
        number, cut = numbered
        origin = f"{path}, line {number}"
        if "sources" in cut:
            raise HybridError(
                f"{origin}: this lists recordings alone; name the supervisions or cuts"
            )
        try:
            if is_supervision(cut):
                cut = {
                    "start": "0",
                    "supervisions": [cut],
                    "recording": by_id.get(cut["recording_id"]),
                }
            return [
                _utterance(cut, one, path, origin, allow_commands)
                for one in _supervisions(cut, origin)
            ]
        except (KeyError, TypeError, AttributeError, ValueError, IndexError) as error:
            if isinstance(error, HybridError):
                raise
            raise HybridError(
                f"{origin}: not as Lhotse writes it ({error!r}); write it again"
            ) from None

    found = each_or_refuse(utterances, entries, f"{path} has bad rows")
    return [utterance for own in found for utterance in own]


def _supervisions(cut: Entry, origin: str) -> list[Entry]:
    recording = cut.get("recording")
    if not recording:
        raise HybridError(
            f"{origin}: this has no recording of its own; export cuts that are not mixed and "
            "have audio, or keep the recordings' manifest beside the supervisions'"
        )
    if any(step.get("name") != "Resample" for step in recording.get("transforms") or ()):
        raise HybridError(f"{origin}: the recording is perturbed; export the cuts before that")
    return list(cut["supervisions"])


def _utterance(
    cut: Entry, supervision: Entry, path: Path, origin: str, allow_commands: bool
) -> Utterance:
    start = round(seconds(str(cut["start"]), origin) + float(supervision["start"]), 6)
    end = round(start + seconds(str(supervision["duration"]), origin), 6)
    if not 0 <= start < end < 1e12:
        raise HybridError(f"{origin}: a supervision lies outside its recording; mend its times")
    channel = supervision.get("channel", cut.get("channel", "0"))
    sources = cut["recording"]["sources"]
    wanted = channel if isinstance(channel, list) else [channel]
    source = next((one for one in sources if wanted[0] in one["channels"]), sources[0])
    is_one_of_several = len(wanted) == 1 and len(source["channels"]) > 1
    utterance = Utterance(
        locate(source["source"], path.parent, path.parent.parent, Path())[0],
        without_litter(str(supervision.get("text") or "")),
        str(supervision.get("speaker") or ""),
        start,
        end,
        str(supervision["id"]),
        origin,
        channel=source["channels"].index(wanted[0]) if is_one_of_several else None,
        recording=str(cut["recording"]["id"]),
    )
    if source["type"] == "command" and allow_commands:
        return dataclasses.replace(utterance, path=path, command=str(source["source"]))
    if source["type"] == "command":
        raise HybridError(
            f"{origin} is a command; if you trust it, pass --allow-commands to run it"
        )
    if source["type"] != "file":
        raise HybridError(f"{origin}: the source is a {source['type']}; save the audio as files")
    return utterance
