"""Praat's TextGrids, in the long, short and chronological text forms.

All three are the same numbers and quoted strings, between words that Praat itself ignores.
praatio, which writes ours, cannot read the third form or a time with an exponent.
"""

import itertools
import re
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from hybrid.data.transcripts.marks import Transcript, from_marks, is_pause, with_phones
from hybrid.data.utterance import Mark
from hybrid.errors import HybridError
from hybrid.files import read_bytes, read_text
from hybrid.progress import log

_TOKEN = re.compile(
    r'"(?P<text>(?:[^"]|"")*)"|!.*|\[[^\]\n]*\]'
    r"|(?P<number>[-+]?(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)(?![^\s!])|[^\s=\"]+|\S"
)
# What a tier's name says that it holds, the finest first.
_WORD_NAMES = (r"words?|wrd", r"ort|ortho\w*", r"transcri\w*|text|sentences?|utterances?|phrases?")
_PHONE_NAMES = r"phones?|phonemes?|phn|segments?|mau"
_OTHER_NAMES = r"confidences?|gaps?|notes?|comments?|syll\w*|tones?|gloss\w*|translation|kan|pos"
MOST_OVERLAP = 0.5  # of a tier's speech: with more, it describes the same speech as another


class _Tier(NamedTuple):
    name: str
    marks: list[Mark]


def read_textgrid(path: Path, encoding: str | None) -> Transcript:
    """Each speaker's tier of words, with the phones beneath them where there is a tier of those."""
    if read_bytes(path).startswith(b"ooBinaryFile"):
        raise HybridError(f"{path} is a binary TextGrid; in Praat, use Save as text file")
    try:
        tiers = _Parser(read_text(path, encoding)).interval_tiers()
    except ValueError as error:
        if isinstance(error, HybridError):
            raise
        raise HybridError(
            f"{path} is not a readable TextGrid ({error}); save it again from Praat"
        ) from None
    phones = {_speaker(tier, _PHONE_NAMES): tier for tier in tiers if _is(tier, _PHONE_NAMES)}
    chosen = _word_tiers(tiers, path)
    marks: list[Mark] = []
    for speaker, tier in chosen.items():
        below = phones[speaker].marks if speaker in phones and phones[speaker] is not tier else []
        marks += [mark._replace(speaker=speaker) for mark in with_phones(tier.marks, below)]
    return from_marks(marks)


def _is(tier: _Tier, names: str) -> bool:
    return bool(re.search(rf"(?<![a-z])(?:{names})(?![a-z])", tier.name, re.IGNORECASE))


def _speaker(tier: _Tier, names: str) -> str:
    """What is left of a name such as "Anna - words"."""
    pattern = rf"(?<![a-z])(?:{names})(?![a-z])|-MAU$"
    return re.sub(pattern, "", tier.name, flags=re.IGNORECASE).strip(" -_@:()[]")


def _word_tiers(tiers: list[_Tier], path: Path) -> dict[str, _Tier]:
    usable = [tier for tier in tiers if not _is(tier, _OTHER_NAMES)] or tiers
    chosen: dict[str, _Tier] = {}
    for names in _WORD_NAMES:
        finer = list(chosen.values())
        for tier in usable:
            is_new = not any(_overlaps(tier, other) for other in finer)
            if _is(tier, names) and tier.marks and is_new and tier not in finer:
                speaker = _speaker(tier, names)
                chosen[f"{speaker} {len(chosen) + 1}".strip() if speaker in chosen else speaker] = (
                    tier
                )
    others = [tier for tier in usable if tier.marks and tier not in chosen.values()]
    unnamed = [tier for tier in others if not _is(tier, "|".join([*_WORD_NAMES, _PHONE_NAMES]))]
    if chosen:
        for tier in unnamed:
            if not any(_overlaps(tier, other) for other in chosen.values()):
                log.warning(
                    f"{path}: the tier {tier.name!r} is not read; if it is a speaker's, name it "
                    f"'{tier.name} - words'"
                )
        return chosen
    candidates = unnamed or others
    if any(itertools.starmap(_overlaps, itertools.permutations(candidates, 2))):
        raise HybridError(
            f"{path}: cannot tell which tier holds the words; name it 'words', or for each speaker "
            "'NAME - words'"
        )
    if len(candidates) == 1:
        return {"": candidates[0]}
    taken = [tier.name for tier in candidates]
    return {
        name if taken.count(name) == 1 else f"{name} {number}": tier
        for number, (name, tier) in enumerate(zip(taken, candidates, strict=True), 1)
    }


def _overlaps(tier: _Tier, other: _Tier) -> bool:
    total = sum(mark.end - mark.start for mark in tier.marks)
    shared = 0.0
    place = 0
    for mark in tier.marks:
        while place < len(other.marks) and other.marks[place].end <= mark.start:
            place += 1
        for beside in itertools.islice(other.marks, place, None):
            if beside.start >= mark.end:
                break
            shared += min(mark.end, beside.end) - max(mark.start, beside.start)
    return shared > MOST_OVERLAP * total


class _Parser:
    def __init__(self, text: str) -> None:
        self.values: Iterator[str | float] = (
            float(match["number"]) if match["number"] else match["text"].replace('""', '"')
            for match in _TOKEN.finditer(text)
            if match.lastgroup
        )

    def interval_tiers(self) -> list[_Tier]:
        is_chronological = "chronological" in self._text()
        if not is_chronological and not self._text().startswith("TextGrid"):
            raise ValueError("it holds another kind of object")
        self._number(), self._number()
        count = next(self.values, 0.0)  # a grid with no tiers ends here
        if not isinstance(count, float) or not 0 <= count < 1e6:
            raise ValueError("it does not say how many tiers it has")
        tiers = []
        has_spans = []
        for _ in range(int(count)):
            has_spans.append(self._text() == "IntervalTier")
            tiers.append(_Tier(self._text(), []))
            self._number(), self._number()
            for _ in range(0 if is_chronological else int(min(self._number(), 1e9))):
                self._entry(tiers[-1], has_spans[-1])
        for number in self.values:
            if not is_chronological or number not in range(1, len(tiers) + 1):
                raise ValueError("it holds more than its sizes say")
            self._entry(tiers[int(number) - 1], has_spans[int(number) - 1])
        return list(itertools.compress(tiers, has_spans))

    def _entry(self, tier: _Tier, has_span: bool) -> None:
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
