"""From a path of states to words with times and confidences."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Phone:
    """One unit of a word: a phone, a letter, or the whole word. Times are in seconds."""

    phone: str
    start: float
    end: float
    confidence: float


@dataclass(frozen=True)
class Word:
    """Times are seconds in the original file; `confidence` lies between 0 and 1."""

    word: str
    start: float
    end: float
    confidence: float
    phones: tuple[Phone, ...] = ()


@dataclass(frozen=True)
class Alternative:
    text: str
    score: float


@dataclass(frozen=True)
class Recognition:
    """`confidence` is the words' mean, or 0 with no words; `end` is the recording's, in seconds."""

    words: tuple[Word, ...]
    end: float
    alternatives: tuple[Alternative, ...] = ()

    @property
    def text(self) -> str:
        return " ".join(word.word for word in self.words)

    @property
    def confidence(self) -> float:
        return sum(word.confidence for word in self.words) / max(len(self.words), 1)
