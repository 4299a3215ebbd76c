"""Subtitles as transcripts, through pysubs2. Their times are only hints."""

import html
import io
import itertools
import re
from collections.abc import Sequence
from pathlib import Path

import pysubs2
from pysubs2.formats.subrip import SubripFormat

from hybrid.data.transcripts.marks import Transcript
from hybrid.data.utterance import Mark
from hybrid.errors import HybridError
from hybrid.files import read_text

SUFFIXES = ".srt", ".vtt", ".ass", ".ssa"
TIME = r"(?:\d{1,6}:)?\d{1,6}:\d\d?(?:[.,]\d{1,9})?"
_ARROW = r"[^\S\r\n]*(?:--?|[–—]) ?>[^\S\r\n]*"
TIMING = re.compile(rf"(?<![^\r\n\ufeff])([^\S\r\n]*)({TIME})({_ARROW})({TIME})(?!\S)")
FLASH_SECONDS = 0.05  # rolling captions show a finished line alone for no longer
_VOICE = re.compile(r"<v(?:\.[\w.-]+)?\s+([^>]*)>")
_MARKUP = re.compile(
    r"<rt>.*?</rt>|</?(?:[ibucvs]|font|ruby|lang|span|em|strong)(?:[ .][^>]*)?>|<[\d:.]+>"
    r"|\{\\[^}]*\}|\{/?[ibus]\}|\{[yc]:[^}]*\}",
    re.IGNORECASE,
)
_NO_CUE = re.compile(r"(?:\A|(?<=\n\n))\s*(?:WEBVTT|NOTE|STYLE|REGION)\b.*(?:\n(?!.*-->).+)*")


class _Cues(SubripFormat):
    """SubRip and WebVTT alike. A time is one only beside an arrow, as karaoke has others."""

    TIMESTAMP = re.compile(rf"(?:^[^\S\r\n]*(?={TIME}{_ARROW}{TIME}(?!\S))|{_ARROW})({TIME})")

    @staticmethod
    def timestamp_to_ms(groups: Sequence[str]) -> int:
        return round(1000 * seconds_of("".join(groups)))


def seconds_of(time: str) -> float:
    fields = reversed(time.replace(",", ".").split(":"))
    return sum(float(field) * 60**place for place, field in enumerate(fields))


def read_subtitles(path: Path, encoding: str | None) -> Transcript:
    """A mark for each cue, with its line breaks; or for each voice within it."""
    events = _events(path, read_text(path, encoding))
    marks = []
    for number, event in enumerate(events):
        first, *voiced = _VOICE.split(re.sub(r"(?i)<br ?/?>|\\N", "\n", event.text))
        for speaker, text in [(event.name, first), *zip(voiced[::2], voiced[1::2], strict=True)]:
            plain = html.unescape(_MARKUP.sub("", text)).replace("\\h", " ")
            lines = "\n".join(filter(None, map(str.strip, plain.split("\n"))))
            start, end = event.start / 1000, max(event.start, event.end) / 1000
            name = html.unescape(speaker).strip()
            marks += [Mark(start, end, lines, name, rough=True, cue=number)] * bool(lines)
    marks = _unrolled(marks)
    source = read_text(path, encoding, as_typed=True)
    return Transcript("\n".join(mark.text for mark in marks), tuple(marks), source)


def _events(path: Path, text: str) -> list[pysubs2.SSAEvent]:
    if path.suffix.lower() in (".ass", ".ssa"):
        try:
            events = pysubs2.SSAFile.from_string(text, path.suffix.lower()[1:]).get_text_events()
        except (ValueError, TypeError, IndexError, pysubs2.Pysubs2Error) as error:
            raise HybridError(f"{path} is damaged ({error}); save it again as SubRip") from None
        return [event for event in events if event.plaintext.strip()]
    for number, line in enumerate(text.split("\n"), 1):
        if re.match(r"\s*\S*\d\S* *-->", line) and not TIMING.match(line):
            raise HybridError(
                f"{path}, line {number}: cannot read these times; write them as in "
                "00:01:02,500 --> 00:01:04,000"
            )
    is_vtt = path.suffix.lower() == ".vtt"
    text = _NO_CUE.sub("", text) if is_vtt else text
    if text.strip() and not TIMING.search(text):
        raise HybridError(f"{path} has no line with times; if it is plain text, name it .txt")
    # pysubs2 takes a number before the next times for that cue's, so each cue gets one.
    name = r"(?<=\n\n).+\n|" * is_vtt + r"^ *\d+ *\n"
    heads = re.compile(rf"(?:{name})?(?P<times>{TIMING.pattern})", re.MULTILINE)
    numbered = heads.sub(r"\n\n0\n\g<times>", text) + "\n\n0\n"
    cues = pysubs2.SSAFile()
    _Cues.from_file(cues, io.StringIO(numbered), "srt", keep_html_tags=True)
    return cues.events


def _unrolled(marks: list[Mark]) -> list[Mark]:
    """In rolling captions, most cues begin with what the last one showed. That is said once."""
    pairs = list(itertools.pairwise(marks))
    shown = [_shown_again(before, mark) for before, mark in pairs]
    rolls = sum(map(bool, shown))
    has_flash = any(own and _is_flash(mark) for own, mark in zip(shown, marks[1:], strict=True))
    if 2 * rolls < len(pairs) or (rolls < 2 and not has_flash):
        return marks
    fresh = [
        mark._replace(text=mark.text[own:].strip())
        for own, mark in zip(shown, marks[1:], strict=True)
    ]
    return [mark for mark in [marks[0], *fresh] if mark.text]


def _shown_again(before: Mark, mark: Mark) -> int:
    """The length of the old lines with which a cue begins. One that is all old may be an echo."""
    lines = before.text.split("\n")
    for first in range(len(lines)):
        old = "\n".join(lines[first:])
        goes_on = mark.text.startswith((f"{old}\n", f"{old} "))
        if goes_on or (mark.text == old and (first or _is_flash(mark))):
            return len(old)
    return 0


def _is_flash(mark: Mark) -> bool:
    return mark.end - mark.start <= FLASH_SECONDS
