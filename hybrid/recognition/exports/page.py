"""One HTML file, with the sound inside it, to check an alignment by ear."""

import base64
import io
import itertools
import secrets
from typing import NamedTuple

import jinja2
import numpy as np
import soundfile

from hybrid.data.signals import open_signal
from hybrid.data.utterance import Signal, Utterance
from hybrid.decoding.results import Recognition
from hybrid.errors import HybridError

DOUBTFUL_CONFIDENCE = 0.3
PARAGRAPH_PAUSE = 1.5  # seconds
WRITTEN_SAMPLES = 2**15  # libsndfile's Vorbis encoder overflows its stack on large writes


class _Item(NamedTuple):
    kind: str  # word, doubtful, missing or gap
    text: str
    start: float
    end: float
    speaker: str | None = None
    confidence: float = 0.0


def render(result: Recognition, utterance: Utterance) -> str:
    items = _items(result)
    pages = jinja2.Environment(
        loader=jinja2.PackageLoader("hybrid.recognition.exports", ""),
        autoescape=True,
        trim_blocks=True,
    )
    return pages.get_template("page.html").render(
        name=utterance.name or utterance.path.name,
        sound=_sound(utterance),
        offset=utterance.start,
        concerns=_concerns(items),
        paragraphs=_paragraphs(items),
        nonce=secrets.token_hex(8),
    )


def _items(result: Recognition) -> list[_Item]:
    """The words in the transcript's order, with each gap before the word that follows it."""
    items = []
    gaps = [_Item("gap", "no text", gap.start, gap.end) for gap in result.gaps[::-1]]
    for word in result.words:
        while gaps and word.found and gaps[-1].start < word.start:
            items.append(gaps.pop())
        kind = "word" if word.confidence >= DOUBTFUL_CONFIDENCE else "doubtful"
        kind = kind if word.found else "missing"
        items.append(_Item(kind, word.word, word.start, word.end, word.speaker, word.confidence))
    return items + gaps[::-1]


def _concerns(items: list[_Item]) -> list[_Item]:
    """Each run of items that need an ear, as one."""
    concerns = []
    for kind, group in itertools.groupby(items, lambda item: item.kind):
        run = list(group)
        if kind != "word":
            text = " ".join(item.text for item in run if kind != "gap")
            concerns.append(_Item(kind, text, run[0].start, run[-1].end))
    return concerns


def _paragraphs(items: list[_Item]) -> list[list[_Item]]:
    paragraphs = [items[:1]]
    for before, item in itertools.pairwise(items):
        if item.start - before.end > PARAGRAPH_PAUSE or item.speaker != before.speaker:
            paragraphs.append([])
        paragraphs[-1].append(item)
    return paragraphs


def _sound(utterance: Utterance) -> str:
    """Ogg Vorbis in base64: small, and unlike MP3 it starts with no delay."""
    source = open_signal(utterance)
    if not source.rate:
        raise HybridError(f"{utterance.label} holds features, not sound; choose another --format")
    file = io.BytesIO()
    with soundfile.SoundFile(file, "w", source.rate, 1, "VORBIS", format="OGG") as encoder:
        for block in [source.values] if isinstance(source, Signal) else source.blocks:
            for start in range(0, len(block), WRITTEN_SAMPLES):
                encoder.write(np.clip(block[start : start + WRITTEN_SAMPLES], -1, 1))
    return base64.b64encode(file.getvalue()).decode()
