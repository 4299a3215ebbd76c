"""A recording as the source of an alignment's scores."""

import numpy as np
import torch
from torch import Tensor

from hybrid.data.utterance import Utterance
from hybrid.decoding.alignment import aligning
from hybrid.decoding.alignment.placing import Source
from hybrid.decoding.results import Recognition
from hybrid.decoding.said import Said
from hybrid.errors import HybridError
from hybrid.features.frontend import REACH_FRAMES
from hybrid.models.model import Model
from hybrid.recognition import edges
from hybrid.recognition.recordings import is_too_narrow, warn_of_narrow_band
from hybrid.recognition.stored import StoredFeatures

LOUDER_DB = 20.0


@torch.no_grad()
def align(model: Model, utterance: Utterance, text: str, cues: str | None) -> Recognition:
    return aligning.align(model, utterance, text, lambda: _Recorded(model, utterance), cues)


class _Recorded(Source):
    def __init__(self, model: Model, utterance: Utterance) -> None:
        self.model = model
        self.fine = model.aligner or model
        self.stored = StoredFeatures([model.front_end, self.fine.front_end], utterance)
        recording = self.stored.recording
        if recording.silent:
            raise HybridError(f"{utterance.label} is digital silence; check the recording")
        warn_of_narrow_band(model, [utterance.label] * is_too_narrow(model, recording))
        lag = float(self.fine.tables.get("lag", 0)) * recording.hop
        self.frames = self.stored.frames
        self.clock = recording._replace(first_frame=recording.first_frame - lag).clock(1)
        self.decibels = self.stored.decibels(self.fine.front_end)
        self.can_ignore = model.front_end.settings.normalize == "mean"
        # The front end raises a quiet speaker's turn, but not one word between two loud ones. So
        # a model that has not learned to ignore the level hears a long recording louder too.
        is_long = model.front_end.is_mel and self.frames > REACH_FRAMES
        self.needs_louder = is_long and not model.settings.augment.gain_db

    def scores(self, start: int, stop: int, ignored: np.ndarray | None) -> Tensor:
        model = self.model
        scores = self.stored.scores(model, start, stop, ignored)
        if self.needs_louder:
            scores.clamp_(min=self.stored.scores(model, start, stop, ignored, LOUDER_DB))
        if stop == model.emission.rows(self.frames):  # its last row may take in the closing one
            scores[-1] = model.closed(scores)[len(scores) - 1 :].amax(0)
        return scores

    def sharpened(
        self, said: list[Said], frames: range, ignored: np.ndarray, is_complete: bool
    ) -> list[Said]:
        if self.fine.stride > 1 or (self.fine is self.model and is_complete):
            return said
        fine = edges.sharpened(self.fine, self.stored, said, frames, ignored)
        if not self.model.settings.encoder.name:
            return fine
        # An encoder hears through noise and echo, and the GMM does not: it only splits the rows.
        return edges.held_near(fine, said, max(self.model.stride // 2, 1))
