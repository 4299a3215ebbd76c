"""Stand-ins for the words that fine-tuning data lacks, so that a network does not forget them.

A whole-word model keeps each state's mean spectrum. Strung together, these make a blurred take of
the word, which augmentation then varies like any other.
"""

from pathlib import Path

import numpy as np
import torch
from torch.nn import functional

from hybrid.data.utterance import Utterance
from hybrid.decoding import timing
from hybrid.training import distributed
from hybrid.training.alignment import Alignment
from hybrid.training.corpus.dataset import Item
from hybrid.training.run import Run

TEMPO_SPREAD = 0.3  # of the log of a state's duration


def record_prototypes(run: Run) -> None:
    """Store [states, 2, R]: the mean and deviation of each state's bands, below the take's peak."""
    model = run.model
    if model.settings.units.kind != "words" or not model.front_end.is_mel:
        return
    sums = torch.zeros(model.emission.count, 3, model.front_end.raw_size, dtype=torch.float64)
    for number in run.aligned():
        raw = run.data.raw(model.front_end)[number].double()
        bands = (raw - raw.logsumexp(1).max()).clamp(min=-16)
        sums.index_add_(
            0, run.labels(number), torch.stack([torch.ones_like(bands), bands, bands**2], 1)
        )
    counts, totals, squares = distributed.summed(sums).unbind(1)
    means = totals / counts.clamp(min=1)
    spread = (squares / counts.clamp(min=1) - means**2).clamp(min=0).sqrt()
    model.tables["prototypes"] = torch.stack([means, spread], 1).float()


def add_rehearsals(run: Run, takes: int) -> None:
    """Add `takes` made-up recordings of each word that the data does not hold."""
    model, data = run.model, run.data
    heard = {word for item in data.items.values() for word in item.words}
    missing = [word for word in model.vocabulary if word not in heard]
    for number, word in enumerate(missing * takes, max(data.items) + 1):
        compiled = model.transcript_graph((word,))
        states = np.flatnonzero(~compiled.is_pause[compiled.chain])
        usual = (
            model.tables["timing"][compiled.unit_state[states], timing.MEAN] * model.emission.stride
        )
        frames = (usual * (TEMPO_SPREAD * torch.randn(len(usual))).exp()).round().clamp(min=1)
        path = np.repeat(states, frames.long().numpy())
        means, spread = model.tables["prototypes"][compiled.unit_state[path]].unbind(1)
        coarse = torch.randn(1, 1, len(path) // 10 + 2, 8)
        drift = functional.interpolate(coarse, means.shape, mode="bilinear")[0, 0]
        smooth = functional.avg_pool1d(means.T, 3, 1, 1, count_include_pad=False).T
        data.items[number] = Item(
            Utterance(Path(word), word), (word,), len(path), (0, len(path)), word, is_made_up=True
        )
        if number % distributed.size() == distributed.rank():
            data.raw(model.front_end)[number] = (
                smooth + 0.7 * spread * drift + 0.5 * torch.randn_like(means)
            )
            run.alignments[number] = Alignment.of_path(compiled, path, 1, len(path))
