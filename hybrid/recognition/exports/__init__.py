"""Words with times as text, JSON, CTM, subtitles, tiers for Praat or ELAN, or a web page."""

import dataclasses
import itertools
import json
import re
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from hybrid.data.outputs import subject_of
from hybrid.data.utterance import Utterance
from hybrid.decoding.results import Phone, Recognition, Word
from hybrid.recognition.exports import subtitles, tiers
from hybrid.writing import write_text

TIERED = "textgrid", "eaf"
SUFFIXES = {
    "text": ".txt",
    "textgrid": ".TextGrid",
    "eaf": ".eaf",
    "ctm": ".ctm",
    "json": ".json",
    "srt": ".srt",
    "vtt": ".vtt",
    "html": ".html",
}


def as_json(path: str | Path, result: Recognition, is_alignment: bool = False) -> dict[str, Any]:
    line = {
        "path": str(path),
        "text": result.text,
        "confidence": result.confidence,
        "words": list(map(described, result.words)),
    }
    if is_alignment:
        line["gaps"] = [dataclasses.asdict(gap) for gap in result.gaps]
    if result.alternatives:
        line["alternatives"] = [dataclasses.asdict(other) for other in result.alternatives]
    return line


def as_text(result: Recognition, form: str, path: str | Path, recording: str) -> str:
    """The lines of a form that needs no file of its own."""
    if form == "json":
        return json.dumps(as_json(path, result)) + "\n"
    if form == "ctm":
        return _ctm(recording, ((word, word.word, word) for word in result.words))
    if form in ("srt", "vtt"):
        return subtitles.render(result, form)
    others = (f"  {other.score:10.1f}  {other.text}\n" for other in result.alternatives)
    return f"{_turns(result)}\n{''.join(others)}"


def _turns(result: Recognition) -> str:
    """The text; or where several channels speak, a line for each turn."""
    if len({word.channel for word in result.words}) < 2:
        return result.text
    turns = itertools.groupby(subtitles.phrases(result.words), lambda phrase: phrase[0].channel)
    return "\n".join(
        f"channel {channel}: {' '.join(word.word for phrase in own for word in phrase)}"
        for channel, own in turns
    )


def alignment_files(folder: Path, name: str, form: str) -> list[Path]:
    """All that `write_alignment` may write. CTM phones go to a second file."""
    path = folder / (name + SUFFIXES[form])
    return [path, folder / "phones" / path.name] if form == "ctm" else [path]


def write_alignment(
    result: Recognition, utterance: Utterance, folder: Path, name: str, form: str
) -> Path:
    """Write folder/name with the suffix of `form`."""
    path, *others = alignment_files(folder, name, form)
    # The times are those of the whole file, so a segment goes by its recording's name.
    is_segment = utterance.start > 0 or utterance.end is not None or utterance.channel is not None
    recording = utterance.recording or (is_segment and utterance.path.stem) or name
    if form in TIERED:
        text = as_tiers(tiers.of_alignment(result), result, form, utterance, folder)
    elif form in ("srt", "vtt") and utterance.origin.lower().endswith(SUFFIXES[form]):
        from hybrid.recognition.exports.retiming import retimed

        text = retimed(utterance.source, utterance.marks, result.cues)
    elif form == "html":
        from hybrid.recognition.exports import page

        text = page.render(result, utterance)
    elif form == "json":
        text = json.dumps(as_json(utterance.path, result, is_alignment=True)) + "\n"
    else:
        text = as_text(result, form, utterance.path, recording)
    write_text(path, text, subject_of(utterance))
    if others and any(len(word.phones) > 1 for word in result.words):
        phones = ((word, one.phone, one) for word in result.words for one in word.phones)
        write_text(others[0], _ctm(recording, phones), subject_of(utterance))
    return path


def as_tiers(
    own: list[tiers.Tier], result: Recognition, form: str, utterance: Utterance, folder: Path
) -> str:
    """The text of a file in `folder`."""
    from hybrid.recognition.exports import elan, textgrid

    return elan.render(own, utterance, folder) if form == "eaf" else textgrid.render(own, result)


def ctm_field(text: str) -> str:
    return re.sub(r"\s", "_", text)


def _ctm(recording: str, rows: Iterable[tuple[Word, str, Word | Phone]]) -> str:
    """A line for each label that was found, in sclite's order. CTM counts channels from 1."""
    found = [((word.channel or 0) + 1, label, timed) for word, label, timed in rows if word.found]
    return "".join(
        f"{ctm_field(recording)} {channel} {timed.start:.3f} {timed.end - timed.start:.3f} "
        f"{ctm_field(label)} {timed.confidence:.3f}\n"
        for channel, label, timed in sorted(found, key=lambda row: (str(row[0]), row[2].start))
    )


def described(word: Word) -> dict[str, Any]:
    return {name: value for name, value in dataclasses.asdict(word).items() if value is not None}
