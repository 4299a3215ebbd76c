"""What recognition and alignment return."""

from collections.abc import Callable
from dataclasses import astuple, dataclass, fields
from typing import Any


@dataclass(frozen=True)
class Phone:
    """One unit of a word: a phone, a letter, or the whole word. Times are in seconds."""

    phone: str
    start: float
    end: float
    confidence: float


@dataclass(frozen=True)
class Word:
    """Times are seconds in the original file; `confidence` lies between 0 and 1.

    A transcript's word that is not `found` in the audio has confidence 0, and starts where it ends.
    """

    word: str
    start: float
    end: float
    confidence: float
    phones: tuple[Phone, ...] = ()
    found: bool = True
    speaker: str | None = None
    channel: int | None = None


@dataclass(frozen=True)
class Gap:
    """Sound that has no text, in seconds."""

    start: float
    end: float


@dataclass(frozen=True)
class Cue:
    """A subtitle: its lines as written, and its times in seconds."""

    text: str
    start: float
    end: float
    speaker: str | None = None


@dataclass(frozen=True)
class Alternative:
    text: str
    score: float


@dataclass(frozen=True)
class Recognition:
    """`confidence` is the words' mean, or 0 with no words; `end` is the recording's, in seconds.

    Only an alignment has `gaps`; and `cues`, re-timed, if its transcript was subtitles.
    """

    words: tuple[Word, ...]
    end: float
    alternatives: tuple[Alternative, ...] = ()
    gaps: tuple[Gap, ...] = ()
    cues: tuple[Cue, ...] = ()

    @property
    def text(self) -> str:
        return " ".join(word.word for word in self.words)

    @property
    def confidence(self) -> float:
        return sum(word.confidence for word in self.words) / max(len(self.words), 1)


class Deferred(Recognition):
    """A result whose words get their times and confidences when they are first asked for."""

    @classmethod
    def of(cls, text: str, end: float, whole: Callable[[], Recognition]) -> "Deferred":
        made = cls.__new__(cls)
        vars(made).update(end=end, _text=text, _whole=whole)
        return made

    def __getattr__(self, name: str) -> Any:
        if name != "words":
            raise AttributeError(name)
        return vars(self).setdefault("words", self._whole().words)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Recognition) and astuple(self) == astuple(other)

    def __hash__(self) -> int:
        return super().__hash__()

    def __reduce__(self) -> tuple[Any, ...]:
        return Recognition, tuple(getattr(self, one.name) for one in fields(self))

    @property
    def text(self) -> str:
        return super().text if "words" in vars(self) else self._text
