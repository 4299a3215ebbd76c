"""`hybrid recognize --stream`: printing words as they become final."""

import signal
import sys
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from hybrid.cli.printing import show, show_json
from hybrid.data.audio import Blocks, Cut, open_audio
from hybrid.data.pipes import open_pipe
from hybrid.data.signals import STANDARD_INPUT
from hybrid.decoding.results import Word
from hybrid.recognition.exports import described
from hybrid.recognition.recognizer import Recognizer

PIECE_SECONDS = 0.1  # of a pipe that runs ahead, so that the lines do not depend on its speed


def listen(
    recognizer: Recognizer, source: str, rate: int | None, channel: int | None, as_json: bool
) -> None:
    """Ctrl-C ends the sound, and its last words are still printed."""
    if source == "-":
        usual = recognizer.settings["features.sample_rate"]
        audio = open_pipe(sys.stdin.buffer, STANDARD_INPUT, rate or usual, channel)
    else:
        audio = open_audio(Path(source), Cut(channel=channel))
    stream = recognizer.stream(audio.rate)
    printer = _Printer(as_json)

    def report() -> None:
        printer.report(stream.words, stream.utterance_ends, stream.partial)
        stream.words.clear()  # so that memory stays flat
        stream.utterance_ends.clear()

    try:
        for piece in _pieces(audio):
            stream.feed(piece)
            report()
    finally:
        stream.finish()
        report()


def _pieces(audio: Blocks) -> Iterator[np.ndarray]:
    """An interrupt waits for the next piece, since the stream could not end from within one."""
    interrupts = []

    def note(*_: object) -> None:
        interrupts.append(signal.signal(signal.SIGINT, usual))  # a second one stops at once

    usual = signal.signal(signal.SIGINT, note)
    try:
        size = round(PIECE_SECONDS * audio.rate)
        for block in audio.blocks:
            yield from np.split(block, range(size, len(block), size))
            if interrupts:
                return
    finally:
        signal.signal(signal.SIGINT, usual)


class _Printer:
    """As text, a line is an utterance."""

    def __init__(self, as_json: bool) -> None:
        self.as_json = as_json
        self.partial = ""
        self.is_in_line = False

    def report(self, words: list[Word], ends: list[float], partial: str) -> None:
        for end in ends:
            own = [word for word in words if word.end <= end]
            words = words[len(own) :]
            self._print(own, "", ends_utterance=True)
        if words or partial != self.partial:
            self._print(words, partial, ends_utterance=False)

    def _print(self, words: list[Word], partial: str, ends_utterance: bool) -> None:
        text = " ".join(word.word for word in words)
        self.partial = partial
        if self.as_json:
            line = {"text": text, "words": list(map(described, words)), "partial": partial}
            show_json(line | {"utterance_end": ends_utterance})
            return
        show(" " * bool(self.is_in_line and text) + text, end="\n" * ends_utterance)
        self.is_in_line = bool(self.is_in_line or text) and not ends_utterance
