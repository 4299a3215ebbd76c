"""SRT and WebVTT files as transcripts. Their times are only hints."""

import html
import re
from pathlib import Path

from hybrid.data.transcripts.marks import Transcript, seconds
from hybrid.data.utterance import Mark
from hybrid.errors import HybridError
from hybrid.files import read_text

_TIME = r"((?:\d+:)?\d+:\d+(?:[.,]\d+)?)"
_TIMES = re.compile(rf"\s*{_TIME}\s*(?:--?|[–—])\s?>\s*{_TIME}(?:\s.*)?")
_VOICE = re.compile(r"<v(?:\.[\w.-]+)?\s+([^>]*)>")
_MARKUP = re.compile(
    r"<rt>.*?</rt>|</?(?:[ibucv]|font|ruby|lang|span)(?:[ .][^>]*)?>|<[\d:.]+>|\{\\[^}]*\}",
    re.IGNORECASE,
)
_NO_CUE = re.compile(r"(WEBVTT|NOTE|STYLE|REGION)\b")


def read_subtitles(path: Path, encoding: str | None) -> Transcript:
    """A mark for each cue, with its line breaks; or for each voice within it."""
    lines = [line.strip() for line in read_text(path, encoding).split("\n")]
    is_vtt = path.suffix.lower() == ".vtt"
    heads = {
        number: found for number, line in enumerate(lines) if (found := _TIMES.fullmatch(line))
    }
    for number, line in enumerate(lines):
        if "-->" in line and number not in heads and re.match(r"\S*\d\S* *-->", line):
            raise HybridError(
                f"{path}, line {number + 1}: cannot read these times; write them as in "
                "00:01:02,500 --> 00:01:04,000"
            )
    if not heads and any(line and not _NO_CUE.match(line) for line in lines):
        raise HybridError(f"{path} has no line with times; if it is plain text, name it .txt")
    marks = []
    for (number, head), following in zip(heads.items(), [*list(heads)[1:], None], strict=False):
        origin = f"{path}, line {number + 1}"
        start, end = seconds(head[1], origin), seconds(head[2], origin)
        body = _body(lines[number + 1 : following], is_vtt, is_last=following is None)
        first, *voiced = _VOICE.split(body)
        for speaker, text in [("", first), *zip(voiced[::2], voiced[1::2], strict=True)]:
            if plain := html.unescape(_MARKUP.sub("", text)).strip():
                name = html.unescape(speaker).strip()
                marks.append(Mark(start, max(start, end), plain, name, rough=True))
    return Transcript("\n".join(mark.text for mark in marks), tuple(marks))


def _body(lines: list[str], is_vtt: bool, is_last: bool) -> str:
    """A cue's text, from the lines between its times and the next cue's."""
    if not is_last and lines and lines[-1] and (lines[-1].isdecimal() or (is_vtt and "" in lines)):
        lines = lines[:-1]  # the next cue's number or name
    blocks = re.split(r"\n{2,}", re.sub(r"(?i)<br ?/?>|\\N", "\n", "\n".join(lines).strip()))
    return "\n".join(block for block in blocks if not (is_vtt and _NO_CUE.match(block)))
