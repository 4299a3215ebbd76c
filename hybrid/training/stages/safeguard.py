"""Checking a fine-tuning on speech that it has not seen, and taking back what does harm."""

import copy

import torch
from torch import Tensor

from hybrid.decoding.choice import decoder_for
from hybrid.emissions import Emission, Learning
from hybrid.progress import log
from hybrid.training.run import Figures, Run
from hybrid.training.stages import tuning

RETREATS = (0.5, 0.75, 0.9)  # the original's shares that are tried, if the tuned model is worse


def check(run: Run, original: Emission, fresh: Tensor) -> Figures:
    """Count the errors before and after; a network that got worse gets a larger blend.

    The held-out utterances then rejoin. With none, the errors are those on the training's own.
    """
    tuned = run.model
    is_held_out = bool(run.data.held_out)
    run.data.held_out = run.data.held_out or run.data.sample_for_checking()
    decoder = decoder_for(tuning.untimed(tuned))
    blend = run.settings.finetune.blend

    def errors_with(emission: Emission) -> int:
        run.model = tuned.changed(emission=emission)
        return int(tuning.errors_of_each(run, [decoder])[0])

    def errors_after(share: float) -> int:
        emission = copy.deepcopy(tuned.emission)
        blend_into(emission, original, fresh, share)
        return errors_with(emission)

    before, after = errors_with(original), errors_after(blend)
    may_retreat = is_held_out and original.learning is Learning.BACKPROP
    for share in RETREATS if may_retreat else ():
        if after > before and share > blend:
            blend = share
            after = errors_after(share)
    words = tuning.held_out_words(run)
    run.model = tuned
    tuned.settings = tuned.settings.updated({"finetune.blend": blend})
    run.data.held_out = set()
    kind = "held-out" if is_held_out else "training"
    log.info(f"errors in {words} {kind} words: {before} before fine-tuning, and {after} after")
    figures = {"checked_words": words, "errors_before": before, "errors_after": after}
    return figures | ({"held_out_wer": after / words} if is_held_out else {})


def blend(run: Run, original: Emission, fresh: Tensor) -> None:
    blend_into(run.model.emission, original, fresh, run.model.settings.finetune.blend)


@torch.no_grad()
def blend_into(emission: Emission, original: Emission, fresh: Tensor, share: float) -> None:
    """Move a network's weights part of the way back to the original's, which lacks new words."""
    before = dict(original.named_parameters())
    for name, weights in emission.named_parameters() if share else ():
        blended = weights.lerp(before[name], share)
        if emission.is_by_column(name, weights, weights):
            is_new = fresh.to(weights.device)
            blended[is_new] = weights[is_new]
        weights.copy_(blended)
