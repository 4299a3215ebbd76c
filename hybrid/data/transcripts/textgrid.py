"""Praat's TextGrids, in the long, short and chronological text forms.

All three are the same numbers and quoted strings, between words that Praat itself ignores.
praatio, which writes ours, cannot read the third form or a time with an exponent.
"""

import itertools
import re
from collections.abc import Iterator, Sequence
from pathlib import Path

from hybrid.data.transcripts import tiers
from hybrid.data.transcripts.marks import Transcript, is_pause
from hybrid.data.transcripts.tiers import Tier
from hybrid.data.utterance import Mark
from hybrid.errors import HybridError
from hybrid.files import read_bytes, read_text

_TOKEN = re.compile(
    r'"(?P<text>(?:[^"]|"")*)"|!.*|\[[^\]\n]*\]'
    r"|(?P<number>[-+]?(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)(?![^\s!])|[^\s=\"]+|\S"
)


def read_textgrid(path: Path, encoding: str | None, wanted: Sequence[str]) -> Transcript:
    """Each speaker's tier of words, with the phones beneath them where there is a tier of those."""
    if read_bytes(path).startswith(b"ooBinaryFile"):
        raise HybridError(f"{path} is a binary TextGrid; in Praat, use Save as text file")
    try:
        found = _Parser(read_text(path, encoding)).interval_tiers()
    except ValueError as error:
        if isinstance(error, HybridError):
            raise
        raise HybridError(
            f"{path} is not a readable TextGrid ({error}); save it again from Praat"
        ) from None
    chosen = tiers.named(found, wanted, path) if wanted else tiers.of_speech(found, path)
    return tiers.transcript_of(chosen, found)


class _Parser:
    def __init__(self, text: str) -> None:
        self.values: Iterator[str | float] = (
            float(match["number"]) if match["number"] else match["text"].replace('""', '"')
            for match in _TOKEN.finditer(text)
            if match.lastgroup
        )

    def interval_tiers(self) -> list[Tier]:
        is_chronological = "chronological" in self._text()
        if not is_chronological and not self._text().startswith("TextGrid"):
            raise ValueError("it holds another kind of object")
        self._number(), self._number()
        count = next(self.values, 0.0)  # a grid with no tiers ends here
        if not isinstance(count, float) or not 0 <= count < 1e6:
            raise ValueError("it does not say how many tiers it has")
        found = []
        has_spans = []
        for _ in range(int(count)):
            has_spans.append(self._text() == "IntervalTier")
            found.append(Tier(self._text(), []))
            self._number(), self._number()
            for _ in range(0 if is_chronological else int(min(self._number(), 1e9))):
                self._entry(found[-1], has_spans[-1])
        for number in self.values:
            if not is_chronological or number not in range(1, len(found) + 1):
                raise ValueError("it holds more than its sizes say")
            self._entry(found[int(number) - 1], has_spans[int(number) - 1])
        return list(itertools.compress(found, has_spans))

    def _entry(self, tier: Tier, has_span: bool) -> None:
        start = self._number()
        end = self._number() if has_span else start
        text = self._text()
        if not -1e9 < start <= end < 1e9:
            raise ValueError(f"the interval {text!r} ends before it starts")
        if not is_pause(text):
            tier.marks.append(Mark(max(start, 0.0), max(end, 0.0), text.strip()))

    def _number(self) -> float:
        if not isinstance(value := next(self.values, None), float):
            raise ValueError("it is cut off" if value is None else f"{value!r} is no number")
        return value

    def _text(self) -> str:
        if not isinstance(value := next(self.values, None), str):
            raise ValueError("it is cut off" if value is None else f"{value!r} is no text")
        return value
