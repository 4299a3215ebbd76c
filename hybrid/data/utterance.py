"""One recording and its transcript."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import IO, NamedTuple

import numpy as np


class Signal(NamedTuple):
    """Mono samples [N] with their rate, or features [T, D] with rate 0."""

    values: np.ndarray
    rate: int
    period: float | None = None  # seconds between frames of features, where their file says


class Mark(NamedTuple):
    """Some of a transcript and when it is said, in seconds of the original file."""

    start: float
    end: float
    text: str
    speaker: str = ""
    phones: tuple["Mark", ...] = ()
    rough: bool = False  # as a subtitle's times are
    cue: int = 0  # its subtitle's place in the file


@dataclass(frozen=True, eq=False)
class Utterance:
    """Its sound is `signal` if given, else the output of `command`, else the file at `path`."""

    path: Path
    text: str = ""
    speaker: str = ""
    start: float = 0.0  # seconds
    end: float | None = None
    name: str = ""  # where the file's stem does not tell utterances apart
    origin: str = ""  # the file and line that list it
    offset: int | None = None  # bytes into a Kaldi archive
    command: str | None = None
    signal: Signal | None = None
    channel: int | None = None  # from 0; None mixes them
    recording: str = ""  # the corpus's own name for the whole file
    marks: tuple[Mark, ...] = ()  # in order; together they hold the text
    source: str = field(default="", repr=False)  # the text of its subtitles or ELAN file
    part: tuple[slice, slice] | None = None  # the rows and columns to take of a feature matrix
    period: float | None = None  # seconds between its frames, where the corpus says
    content: IO[bytes] | None = None  # a temporary file that stands in for `path`

    def __post_init__(self) -> None:
        if isinstance(self.path, str):
            object.__setattr__(self, "path", Path(self.path))

    @property
    def label(self) -> str:
        """How messages name it."""
        return f"{self.path} ({self.name})" if self.name else str(self.path)
