"""Learning the usual voice of a corpus, to which the front end then warps every recording."""

import numpy as np
import torch
from torch import Tensor

from hybrid.emissions.clustering import mixture_form
from hybrid.errors import HybridError
from hybrid.features.frontend import FrontEnd
from hybrid.features.vtln import GAUSSIANS, LOG_FACTORS, Vtln, is_strong
from hybrid.training import distributed
from hybrid.training.corpus.dataset import Dataset

UTTERANCES = 400
FRAMES_FROM_EACH = 120
LONGEST_FRAMES = 3000
ROUNDS = 5


def learn_voice(data: Dataset, front_end: FrontEnd) -> Vtln:
    """Fit a mixture to the warped utterances, and choose their warps by it, in turn."""
    voices = Vtln(front_end.raw_size, front_end.rate)
    samples = _samples(data, front_end)
    frames = torch.cat(samples)
    if len(frames) < 10 * GAUSSIANS:
        raise HybridError("there is too little speech for features.warp_voices; turn it off")
    owners = torch.repeat_interleave(torch.tensor([len(own) for own in samples]))
    cepstra = voices.cepstra(frames)
    unwarped = LOG_FACTORS.index(0)
    log_volumes = torch.stack([own.T.cov().logdet() / 2 for own in cepstra.double().unbind(1)])
    voices.log_volumes.copy_((log_volumes - log_volumes[unwarped]).nan_to_num(0, 0, 0))
    choices = torch.full([len(samples)], unwarped)
    for _ in range(ROUNDS):
        chosen = cepstra[torch.arange(len(frames)), choices[owners]]
        voices.mixture.copy_(mixture_form(chosen, chosen.std(0).clamp(min=1e-6), GAUSSIANS))
        sums = torch.zeros(len(samples), len(LOG_FACTORS))
        choices = sums.index_add_(0, owners, voices.evidence(frames)).argmax(1)
        # Nothing else keeps the usual voice in the middle of the scales.
        drift = int(choices.float().mean().round()) - unwarped
        choices = (choices - drift).clamp(0, len(LOG_FACTORS) - 1)
    return voices


def _samples(data: Dataset, front_end: FrontEnd) -> list[Tensor]:
    """Strong frames [n, R] of some utterances, unwarped, and the same in every process."""
    plain = front_end.with_settings(front_end.settings.model_copy(update={"warp_voices": False}))
    numbers = list(data.items)
    found = list[tuple[int, np.ndarray]]()
    for number in filter(data.holds, numbers[:: len(numbers) // UTTERANCES + 1]):
        span = 0, min(data.items[number].frames, LONGEST_FRAMES)
        frames = plain.cpu().normalize(*data.raw(plain).stack([number], [span]))[0]
        strong = frames[is_strong(frames)]
        found.append((number, strong[:: len(strong) // FRAMES_FROM_EACH + 1].numpy().copy()))
    ordered = sorted(distributed.gathered(found), key=lambda entry: entry[0])
    return [torch.from_numpy(frames) for _, frames in ordered]
