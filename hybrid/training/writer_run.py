"""Training a writer to give back the capitals and the punctuation of a text."""

import math
from pathlib import Path

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from hybrid.errors import HybridError
from hybrid.language.punctuated import FULL_STOP, UNTOLD, Labelled
from hybrid.language.writer import Writer
from hybrid.models import storage, writers
from hybrid.models.storage import Contents
from hybrid.settings import Settings
from hybrid.tensors import send
from hybrid.training.text_run import TextRun

WINDOW = 64  # words
WINDOWS_IN_UPDATE = 256


class WriterRun(TextRun[Writer]):
    name = "writer"

    def __init__(
        self, text: Labelled, width: int, epochs: float, settings: Settings, device: torch.device
    ) -> None:
        with torch.random.fork_rng(devices=[]):
            torch.manual_seed(settings.seed)
            writer = Writer(text.vocabulary, text.spellings, width)
        room = len(text.words) - WINDOW
        if room <= 0:
            raise HybridError(
                f"the text has only {len(text.words)} word(s); a writer wants millions"
            )
        updates = math.ceil(epochs * len(text.words) / WINDOW / WINDOWS_IN_UPDATE)
        # A window begins with a sentence, as a recording mostly does, and ends anywhere.
        sentences = np.append(0, 1 + np.flatnonzero(text.marks[:room] >= FULL_STOP))
        places = np.random.default_rng(settings.seed).integers(
            0, room, (updates, WINDOWS_IN_UPDATE)
        )
        batches = sentences[sentences.searchsorted(places, "right") - 1]
        rows = writer.rows_of(text.all_words).int().numpy()[text.words]
        words = np.column_stack([rows, text.marks, text.capitals])
        super().__init__(writer, words, batches, WINDOW, settings, device)

    def contents(self) -> Contents:
        return writers.contents_of(self.network)

    def network_from(self, contents: Contents) -> Writer | None:
        return writers.writer_from(contents)

    def save(self, path: Path) -> None:
        storage.write(writers.contents_of(self.network, compact=True), path)

    def losses(self, windows: Tensor) -> tuple[Tensor, float]:
        rows, marks, capitals = send(windows, self.device).split([2, 1, 1], 2)
        mark_logits, capital_logits = (one.flatten(0, 1) for one in self.network(rows))
        of_marks = functional.cross_entropy(mark_logits, marks.flatten())
        of_capitals = functional.cross_entropy(
            capital_logits, capitals.flatten(), ignore_index=UNTOLD
        )
        return of_marks + of_capitals, 0.0
