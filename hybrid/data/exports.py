"""Words with times as JSON, CTM or Praat TextGrid."""

import dataclasses
import json
import re
from pathlib import Path
from typing import TYPE_CHECKING, Any

from hybrid.files import replacing, write_text

if TYPE_CHECKING:
    from hybrid.recognition.results import Recognition

SUFFIXES = {"textgrid": ".TextGrid", "ctm": ".ctm", "json": ".json"}


def as_json(path: str | Path, result: "Recognition") -> dict[str, Any]:
    described = {
        "path": str(path),
        "text": result.text,
        "confidence": result.confidence,
        "words": [dataclasses.asdict(word) for word in result.words],
    }
    others = [dataclasses.asdict(other) for other in result.alternatives]
    return described | ({"alternatives": others} if others else {})


def write_alignment(result: "Recognition", audio: Path, folder: Path, name: str, form: str) -> Path:
    """Write folder/name with the suffix of `form`. CTM phones go to a second file, in phones/."""
    path = folder / (name + SUFFIXES[form])
    words = [(word.start, word.end, word.word, word.confidence) for word in result.words]
    phones = [
        (one.start, one.end, one.phone, one.confidence)
        for word in result.words
        for one in word.phones
    ]
    if form == "json":
        write_text(path, json.dumps(as_json(audio, result)) + "\n")
    elif form == "ctm":
        recording = re.sub(r"\s", "_", name)
        for place, rows in [(path, words)] + [(folder / "phones" / path.name, phones)] * (
            phones != words
        ):
            lines = (
                f"{recording} 1 {start:.3f} {end - start:.3f} {label} {sure:.3f}\n"
                for start, end, label, sure in rows
            )
            write_text(place, "".join(lines))
    else:
        _write_textgrid(path, {"word": words, "phone": phones}, result.end)
    return path


def _write_textgrid(
    path: Path, levels: dict[str, list[tuple[float, float, str, float]]], end: float
) -> None:
    from praatio import textgrid

    end = max(end, levels["word"][-1][1])
    grid = textgrid.Textgrid(0, end)
    for level, rows in levels.items():
        grid.addTier(textgrid.IntervalTier(f"{level}s", [row[:3] for row in rows], 0, end))
    for level, rows in levels.items():
        grid.addTier(
            textgrid.IntervalTier(
                f"{level} confidence", [(*row[:2], f"{row[3]:.3f}") for row in rows], 0, end
            )
        )
    with replacing(path) as partial:
        grid.save(str(partial), "long_textgrid", includeBlankSpaces=True)
