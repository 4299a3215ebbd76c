"""A frozen pretrained encoder as a front end.

Each of its rows stands for two frames of 10 ms, so that frames line up with those of the mel GMM
that aligns for it. Stores keep each row once, in half precision.
"""

import collections
from collections.abc import Sequence

import torch
from torch import Tensor
from torch.nn import functional

from hybrid.encoders import loading
from hybrid.encoders.families import RATE, ROW_SAMPLES, Backbone
from hybrid.features.frontend import SILENT_SPAN, FrontEnd
from hybrid.settings import Encoder, Features, Settings
from hybrid.windows import Windows

# Attention costs the square of the length, so a longer recording goes in overlapping windows.
WINDOW_SAMPLES = 20 * RATE
MARGIN_SAMPLES = 2 * RATE  # at a window's edge, whose rows the next window gives
LIVE_HISTORY = 5 * RATE
# Clips are padded to a multiple of this and batched only with their like, since most encoders
# cannot ignore padding. So a clip's rows do not depend on its company.
STEP_SAMPLES = RATE // 2
BATCH_SAMPLES = {"cpu": 12 * RATE, "gpu": 300 * RATE}
HALF_RANGE = 60_000


class EncoderFrontEnd(FrontEnd):
    repeats = 2
    live_lookahead = 100
    spliced = (0,)  # a row already knows its neighbours

    def __init__(self, settings: Features, raw_size: int, encoder: Encoder) -> None:
        super().__init__(settings, raw_size)
        self.encoder = encoder
        self._embedded = loading.EMBEDDED.get(encoder.digest)  # so that it travels in a pickle

    @property
    def recipe(self) -> str:
        depth = (self.encoder.layer or 0) - self.encoder.unfreeze
        return f"{self.encoder.digest} {depth} {WINDOW_SAMPLES} {STEP_SAMPLES}"

    def with_settings(self, settings: Features) -> FrontEnd:
        return EncoderFrontEnd(settings, self.raw_size, self.encoder).to(self.typical.device)

    def analyze(self, samples: Tensor) -> Tensor:
        """Samples [N] to raw frames [T, R]."""
        return torch.cat(self.analysis_windows(is_live=False).feed([samples], is_last=True))

    def analysis_windows(self, is_live: bool) -> Windows[Tensor]:
        def encoded(samples: Tensor, wanted: slice) -> Tensor:
            if len(samples) < self.window:
                return torch.zeros(0, self.raw_size, dtype=torch.half)
            return self._encoded([samples])[0][wanted]

        margin = MARGIN_SAMPLES // ROW_SAMPLES
        if is_live:
            before, after = LIVE_HISTORY // ROW_SAMPLES, self.live_lookahead // self.repeats
            return Windows(encoded, ROW_SAMPLES, self.repeats, before, after)
        size = WINDOW_SAMPLES // ROW_SAMPLES
        return Windows(encoded, ROW_SAMPLES, self.repeats, margin, margin, size)

    def load_weights(self) -> None:
        self._backbone()

    def _rows(self, samples: Tensor) -> Tensor:
        return self._backbone().encode(samples)

    def _backbone(self) -> Backbone:
        if self._embedded:
            loading.EMBEDDED.setdefault(self.encoder.digest, self._embedded)
        return loading.frozen_layers(self.encoder, self.typical.device)

    def analyze_each(self, recordings: Sequence[Tensor]) -> list[Tensor]:
        found: dict[int, Tensor] = {}
        alike = collections.defaultdict(list)
        for place, samples in enumerate(recordings):
            if len(samples) > WINDOW_SAMPLES:
                found[place] = self.analyze(samples)
            else:
                alike[_padded_length(samples)].append(place)
        room = BATCH_SAMPLES["cpu" if self.typical.is_cpu else "gpu"]
        for length, places in alike.items():
            for batch in torch.tensor(places).split(max(room // length, 1)):
                encoded = self._encoded([recordings[place] for place in batch.tolist()])
                found.update(zip(batch.tolist(), encoded, strict=True))
        return [found[place] for place in range(len(recordings))]

    def normalize(self, raw: Tensor, lengths: Tensor, counted: Tensor | None = None) -> Tensor:
        return raw

    def static(self, frames: Tensor) -> Tensor:
        """Layer normalisation, as the next layer would apply; unless that layer is to follow."""
        frames = frames.float()
        return frames if self.encoder.unfreeze else functional.layer_norm(frames, [self.raw_size])

    def is_digital_silence(self, raw: Tensor) -> Tensor:
        return ~raw.any(2)

    @torch.no_grad()
    def _encoded(self, clips: list[Tensor]) -> list[Tensor]:
        """Frames [T, R] on the CPU, for clips of one padded length. Digital silence gives zeros."""
        length = _padded_length(clips[0])
        clips = [clip.to(self.typical.device) for clip in clips]
        scaled = [functional.layer_norm(clip, clip.shape, eps=1e-14) for clip in clips]
        batch, unscaled = (
            torch.stack([functional.pad(clip, (0, length - len(clip))) for clip in own])
            for own in (scaled, clips)
        )
        rows = self._rows(batch).clamp(-HALF_RANGE, HALF_RANGE).half().cpu()
        windows = unscaled.unfold(1, self.window, ROW_SAMPLES)
        silences = (windows.amax(2) - windows.amin(2) < SILENT_SPAN).cpu()
        found = []
        for clip, own, is_silent in zip(clips, rows, silences, strict=True):
            count = (len(clip) - self.window) // self.hop + 1
            places = torch.arange((len(clip) - self.window) // ROW_SAMPLES + 1)
            own = own[places.clamp(max=len(own) - 1)].masked_fill(is_silent[places, None], 0)
            found.append(own.repeat_interleave(self.repeats, 0)[:count])
        return found


def new_front_end(settings: Settings, raw_size: int) -> FrontEnd:
    """For resolved settings."""
    if settings.features.kind == "encoder":
        return EncoderFrontEnd(settings.features, raw_size, settings.encoder)
    return FrontEnd(settings.features, raw_size)


def _padded_length(samples: Tensor) -> int:
    return len(samples) + -len(samples) % STEP_SAMPLES
