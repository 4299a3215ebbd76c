"""Files that hold the transcript of one recording, with its times where they give any."""

import re
from collections.abc import Sequence
from pathlib import Path

from hybrid.data.transcripts import ctm, elan, labels, subtitles, textgrid
from hybrid.data.transcripts.marks import Transcript, with_phones

# In the order of preference.
SUFFIXES = (
    ".lab",
    ".wrd",
    ".txt",
    ".textgrid",
    elan.SUFFIX,
    *subtitles.SUFFIXES,
    ".ctm",
    ".rec",
    ".phn",
)
# Other tools' transcripts, which are reported but not read.
FOREIGN_SUFFIXES = (".trn", ".trans", ".stm", ".cha", ".trs", ".prompts", ".data")


def read_transcript(
    path: Path, encoding: str | None = None, audio: Path | None = None, tiers: Sequence[str] = ()
) -> Transcript:
    """The length of the `audio` tells what unit a file's whole numbers are in."""
    suffix = path.suffix.lower()
    if suffix == ".textgrid":
        return textgrid.read_textgrid(path, encoding, tiers)
    if suffix == elan.SUFFIX:
        return elan.read_elan(path, encoding, tiers)
    if suffix in subtitles.SUFFIXES:
        return subtitles.read_subtitles(path, encoding)
    if suffix == ".ctm":
        return ctm.read_one_recording(path, encoding)
    found = labels.read_labels(path, encoding, audio)
    beside = path.with_suffix(".PHN" if re.fullmatch(r"\.[A-Z]+", path.suffix) else ".phn")
    if suffix == ".wrd" and beside.is_file():  # as in TIMIT
        phones = labels.read_labels(beside, encoding, audio).marks
        return found._replace(marks=with_phones(found.marks, phones))
    return found
