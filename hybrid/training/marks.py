"""The times that a corpus gives for an utterance's words, in frames."""

import numpy as np

from hybrid.data.utterance import Mark
from hybrid.graph.windows import Spans
from hybrid.language.text import words_of
from hybrid.training.corpus.dataset import Item


def marked_spans(item: Item) -> Spans | None:
    """None if the corpus gives no exact times for the utterance's words."""
    marks = item.utterance.marks
    words = [words_of(mark.text) for mark in marks]
    if sum(words, ()) != item.words or any(mark.rough for mark in marks):
        return None

    def frames_of(own: tuple[Mark, ...]) -> np.ndarray:
        times = np.array([(mark.start, mark.end) for mark in own])
        return ((times - item.first_frame) / item.hop).round().clip(0, item.frames).astype(int)

    counts = [len(own) for own in words]
    phones = {
        int(place): (tuple(phone.text for phone in mark.phones), frames_of(mark.phones))
        for mark, place, count in zip(marks, np.cumsum([0, *counts]), counts, strict=False)
        if mark.phones and count == 1
    }
    return Spans(np.repeat(frames_of(marks), counts, 0), phones)
