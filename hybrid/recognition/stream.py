"""The pipeline: samples to frames to scores to words, for a long file and a microphone alike."""

import math
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from hybrid.data.audio import is_plausible
from hybrid.data.samples import Pieces
from hybrid.decoding.confidence import Clock
from hybrid.decoding.paths import PathDecoder
from hybrid.decoding.stream import FINAL_AFTER_FRAMES, Stream, Utterances
from hybrid.decoding.words import Scored
from hybrid.errors import HybridError
from hybrid.features.frontend import DERIVING_FRAMES, NORMALISING_FRAMES
from hybrid.features.stream import FeatureStream
from hybrid.memory import release_freed_memory
from hybrid.models.model import Model
from hybrid.recognition.recordings import Recording, heard_by
from hybrid.recognition.scoring import scores_within
from hybrid.windows import Windows


class Pace(NamedTuple):
    """All in frames."""

    step: int  # taken at a time
    history: int  # that running normalisation remembers
    context: int  # the most that the emission sees before a row
    lookahead: int  # the most that either waits for


RECORDED = Pace(6000, NORMALISING_FRAMES, NORMALISING_FRAMES, NORMALISING_FRAMES)
LIVE = Pace(step=120, history=480, context=54, lookahead=27)
LIVE_ENCODER_STEP = 192  # each step hears a whole window again, and gives its own look-ahead


class FrameStream(Stream):
    """From raw frames [T, R]. `recording` has their times."""

    def __init__(
        self,
        model: Model,
        utterances: Utterances,
        recording: Recording,
        pace: Pace,
        block_size: int,
    ) -> None:
        looks_ahead = min(pace.lookahead, model.emission.context_frames + DERIVING_FRAMES)
        lookahead = looks_ahead if utterances.is_live else pace.lookahead
        waited = pace.step / 2 + lookahead + FINAL_AFTER_FRAMES + model.front_end.live_lookahead
        super().__init__(utterances, block_size, round(waited * recording.hop, 2))
        self.recording = recording
        self._model = model
        self._context = pace.context
        self._rows = 0
        before, after = map(model.emission.rows, (pace.history, lookahead))
        self._scoring = Windows(self._rows_of, model.stride, 1, before, after)

    @property
    def _clock(self) -> Clock:
        return self.recording.clock(self._model.stride)

    def _checked(self, piece: Any) -> Tensor:
        return piece

    def _scored(self, block: Tensor, is_last: bool) -> list[Scored]:
        return self._scoring.feed([block], is_last)

    def _rows_of(self, raw: Tensor, rows: slice) -> Scored:
        if not self._utterances.is_live:
            release_freed_memory()
        raw = self._model.front_end.without_bands_above(raw, self.recording.hertz)
        scores, speech = scores_within(self._model, raw, rows, most_context=self._context)
        clock = self._clock.later(self._rows)._replace(end=math.inf)
        self._rows += len(scores)
        return Scored(scores, clock, speech)


class AudioStream(FrameStream):
    """From samples at any rate, which begin `start` seconds into their file."""

    def __init__(self, model: Model, utterances: Utterances, rate: int, start: float = 0.0) -> None:
        front_end = model.front_end
        pace = LIVE if utterances.is_live else RECORDED
        if utterances.is_live and front_end.live_lookahead:
            pace = pace._replace(step=LIVE_ENCODER_STEP)
        self._features = FeatureStream(front_end, rate, utterances.is_live)
        recording = heard_by(self._features, start)
        block_size = round(pace.step * recording.hop * rate)
        super().__init__(model, utterances, recording, pace, block_size)
        self._given = Pieces(utterances.label)

    def _checked(self, piece: Any) -> Tensor:
        is_own = not self._utterances.is_live  # a file's reader has checked it
        return torch.from_numpy(piece if is_own else self._given.samples_of(piece))

    def _scored(self, block: Tensor, is_last: bool) -> list[Scored]:
        frames = self._features.feed(block, is_last)
        self.recording = heard_by(self._features, self.recording.start)
        return self._scoring.feed(frames, is_last)


def live_stream(model: Model, decoder: PathDecoder, rate: int) -> Stream:
    features = model.front_end.settings
    if features.kind == "given" or features.endpoints:
        needs = "features, and no samples" if features.kind == "given" else "a whole word at once"
        raise HybridError(f"this model takes {needs}, so it cannot stream; use `recognize`")
    if not (isinstance(rate, int | np.integer) and is_plausible(int(rate))):
        raise HybridError(f"a stream needs its sample rate in hertz, such as 16000; got {rate!r}")
    return AudioStream(model, Utterances(decoder, "the stream", is_live=True), int(rate))
