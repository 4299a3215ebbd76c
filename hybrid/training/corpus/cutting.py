"""Long recordings as several utterances each. Their stored features are cut, not read again."""

import dataclasses
import hashlib
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from hybrid.data.utterance import Mark
from hybrid.training.corpus.dataset import Dataset, Item
from hybrid.training.marks import marked_spans

# A longer utterance is cut, at its longest pauses, into pieces no longer than the second.
LONG_FRAMES, PIECE_FRAMES = 4500, 1200
MARGIN_FRAMES = 20  # of a pause, that a piece takes on each side
UNMARKED_FRAMES = 60  # more than this between two marks may hold speech that has no text


class Cut(NamedTuple):
    start: int
    stop: int
    speech: tuple[int, int]  # in the recording's frames, like the two above
    words: tuple[str, ...]


def long_items(data: Dataset) -> list[int]:
    return [number for number, item in data.items.items() if item.frames > LONG_FRAMES]


def cuts_of(
    words: Sequence[str], spans: np.ndarray, limits: range, most: int = PIECE_FRAMES
) -> list[Cut]:
    """For words [n] with their frames [n, 2], which with pauses are all that `limits` holds."""
    first, stop = int(spans[0, 0]), int(spans[:, 1].max())
    pauses = spans[1:, 0] - spans[:-1, 1]
    may_cut = (spans[1:] != spans[:-1]).any(1)  # the words of one mark share its span
    is_one_piece = stop - first <= most and pauses.max(initial=0) <= UNMARKED_FRAMES
    if is_one_piece or not may_cut.any():
        start = max(first - MARGIN_FRAMES, limits.start)
        end = min(stop + MARGIN_FRAMES, limits.stop)
        return [Cut(start, end, (first, stop), tuple(words))]
    off_centre = np.abs(np.linspace(-1, 1, len(pauses)))
    place = 1 + int(np.where(may_cut, pauses - 10 * off_centre, -np.inf).argmax())
    middle = int(spans[place - 1, 1] + spans[place, 0]) // 2
    return [
        *cuts_of(words[:place], spans[:place], range(limits.start, middle), most),
        *cuts_of(words[place:], spans[place:], range(middle, limits.stop), most),
    ]


def cut_at_marks(data: Dataset) -> Dataset:
    """A mark that holds a sentence is an utterance. Marks of single words only cut what is long."""
    cuts = {}
    for number, item in data.items.items():
        has_sentences = len(item.words) >= 2 * len(item.utterance.marks)
        if (
            (has_sentences or item.frames > LONG_FRAMES)
            and item.utterance.marks
            and (spans := marked_spans(item))
        ):
            most = 0 if has_sentences else PIECE_FRAMES
            cuts[number] = cuts_of(item.words, spans.words, range(item.frames), most)
    return cut(data, cuts)


def cut(data: Dataset, cuts: Mapping[int, Sequence[Cut]]) -> Dataset:
    """With pieces in place of the items that `cuts` names. Every process must give the same."""
    if not cuts:
        return data
    items = []
    sources = []
    for number, item in data.items.items():
        if number not in cuts:
            items.append(item)
            sources.append((number, 0, item.frames))
        for one in cuts.get(number, ()):
            if one.start < one.stop:
                items.append(_piece(item, one))
                sources.append((number, one.start, one.stop))
    return data.of_spans(items, sources)


def _piece(item: Item, own: Cut) -> Item:
    start, end = item.first_frame + item.hop * np.array([own.start, own.stop])

    def is_inside(mark: Mark) -> bool:
        return bool(start <= (mark.start + mark.end) / 2 < end)

    marks = tuple(filter(is_inside, item.utterance.marks))
    utterance = dataclasses.replace(
        item.utterance,
        text=" ".join(own.words),
        name=f"{item.utterance.name} from {start:.1f} s".strip(),
        speaker=next((mark.speaker for mark in marks if mark.speaker), item.utterance.speaker),
        marks=marks,
    )
    described = f"{item.fingerprint} {own.start} {own.stop}"
    return item._replace(
        utterance=utterance,
        words=own.words,
        frames=own.stop - own.start,
        speech=(max(own.speech[0] - own.start, 0), min(own.speech[1], own.stop) - own.start),
        fingerprint=hashlib.sha256(described.encode()).hexdigest(),
        first_frame=float(start),
    )
