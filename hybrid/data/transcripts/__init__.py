"""Files that hold the transcript of one recording, with its times where they give any."""

import re
from pathlib import Path

from hybrid.data.transcripts import ctm, labels, subtitles, textgrid
from hybrid.data.transcripts.marks import Transcript, with_phones

# In the order of preference.
SUFFIXES = (".lab", ".wrd", ".txt", ".textgrid", ".srt", ".vtt", ".ctm", ".rec", ".phn")
# Other tools' transcripts, which are reported but not read.
FOREIGN_SUFFIXES = (".trn", ".trans", ".stm", ".cha", ".eaf", ".trs", ".ass", ".prompts", ".data")


def read_transcript(
    path: Path, encoding: str | None = None, audio: Path | None = None
) -> Transcript:
    """The length of the `audio` tells what unit a file's whole numbers are in."""
    suffix = path.suffix.lower()
    if suffix == ".textgrid":
        return textgrid.read_textgrid(path, encoding)
    if suffix in (".srt", ".vtt"):
        return subtitles.read_subtitles(path, encoding)
    if suffix == ".ctm":
        return ctm.read_one_recording(path, encoding)
    found = labels.read_labels(path, encoding, audio)
    beside = path.with_suffix(".PHN" if re.fullmatch(r"\.[A-Z]+", path.suffix) else ".phn")
    if suffix == ".wrd" and beside.is_file():  # as in TIMIT
        phones = labels.read_labels(beside, encoding, audio).marks
        return found._replace(marks=with_phones(found.marks, phones))
    return found
