"""Two mixtures that tell speech from other sound, for emissions that never hear the latter."""

from collections.abc import Sequence
from pathlib import Path

import torch

from hybrid.emissions import clustering
from hybrid.features.sounds import SECONDS, made_up_sounds
from hybrid.tensors import inside, stack
from hybrid.training.corpus.noise import noise_clips
from hybrid.training.run import Run

SOUNDS = 54
SAMPLE_FRAMES = 12_000
GAUSSIANS = 24
MOST_RECORDED = 120  # of the user's noises


def learn_detector(run: Run, noise: Sequence[Path]) -> None:
    """Keep them in the table "speech", as `vad.speech_log_odds` takes it."""
    model = run.model
    front_end = run.model.front_end
    augment = run.settings.augment
    if not (front_end.can_augment and augment.enabled and augment.non_speech):
        return
    frames, labels = run.sample(None, SAMPLE_FRAMES)
    speech = frames[labels >= model.units.silence_columns]
    made_up = [torch.from_numpy(clip) for clip in made_up_sounds(SOUNDS, front_end.rate)]
    if len(speech) < GAUSSIANS or min(map(len, made_up)) <= front_end.window:
        return
    recorded = noise_clips(front_end, noise[:: len(noise) // MOST_RECORDED + 1])
    longest = round(SECONDS * front_end.rate)
    clips = [clip[:longest].to(model.device) for clip in made_up + recorded]
    raw, lengths = (part.to(model.device) for part in stack(front_end.analyze_each(clips)))
    other = front_end.finish(raw, lengths)[inside(lengths, raw.shape[1])]
    spread = speech.std(0).clamp(min=1e-6)
    mixtures = [clustering.mixture_form(own, spread, GAUSSIANS) for own in (speech, other)]
    model.tables["speech"] = torch.stack(mixtures).cpu()
