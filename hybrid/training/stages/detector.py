"""Two mixtures that tell speech from other sound, for emissions that never hear the latter."""

import functools
import math
from collections.abc import Sequence
from pathlib import Path

import torch
from torch import Tensor

from hybrid.emissions import clustering
from hybrid.features.sounds import SECONDS, made_up_sounds
from hybrid.tensors import inside, stack
from hybrid.training.corpus.noise import noise_clips
from hybrid.training.run import Run

SOUNDS, SAMPLE_FRAMES, GAUSSIANS = 54, 12_000, 24
MOST_RECORDED = 120  # of the user's noises
LEAST_VARIANCE = 0.1  # of the speech's, so that neither mixture is sure far from its frames


def learn_detector(run: Run, noise: Sequence[Path]) -> None:
    """Keep them in the table "speech", as `rejection.speech_log_odds` takes it."""
    model, front_end, augment = run.model, run.model.front_end, run.settings.augment
    if not (front_end.is_mel and augment.enabled and augment.non_speech):
        return
    frames, labels = run.sample(None, SAMPLE_FRAMES)
    speech = frames[labels >= model.units.sizes[0] * (model.units.silence_column is not None)]
    if len(speech) < GAUSSIANS or min(map(len, _clips(front_end.rate))) <= front_end.window:
        return
    recorded = noise_clips(front_end, noise[:: len(noise) // MOST_RECORDED + 1])
    longest = round(SECONDS * front_end.rate)
    clips = [clip[:longest].to(model.device) for clip in _clips(front_end.rate) + recorded]
    raw, lengths = (part.to(model.device) for part in stack(front_end.analyze_each(clips)))
    other = front_end.finish(raw, lengths)[inside(lengths, raw.shape[1])]
    spread = speech.std(0).clamp(min=1e-6)
    model.tables["speech"] = torch.stack([_mixture(own, spread) for own in (speech, other)]).cpu()


@functools.lru_cache(maxsize=2)
def _clips(rate: int) -> list[Tensor]:
    return [torch.from_numpy(clip) for clip in made_up_sounds(SOUNDS, rate)]


def _mixture(frames: Tensor, spread: Tensor) -> Tensor:
    """[M, 1 + 2 D] a Gaussian for each cluster, as a linear form in (1, x, x²)."""
    cells = clustering.nearest(frames / spread, clustering.lbg(frames[::2] / spread, GAUSSIANS))
    terms = torch.cat([torch.ones_like(frames[:, :1]), frames, frames**2], 1).double()
    sums = terms.new_zeros(GAUSSIANS, terms.shape[1]).index_add_(0, cells, terms)
    counts = sums[:, :1].clamp(min=1e-3)
    means, squares = (sums[:, 1:] / counts).chunk(2, 1)
    variances = torch.maximum(squares - means**2, LEAST_VARIANCE * spread**2)
    normalizers = ((2 * math.pi * variances).log() + means**2 / variances).sum(1, keepdim=True)
    constants = (counts / len(frames)).log() - 0.5 * normalizers
    return torch.cat([constants, means / variances, -0.5 / variances], 1)
