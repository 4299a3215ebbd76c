"""What a network trains on: augmented utterances and the targets of some of their frames."""

from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from hybrid.features.augment import augmented
from hybrid.search import forward_backward
from hybrid.tensors import inside, stack, take
from hybrid.training.em import scored_batches
from hybrid.training.run import Run
from hybrid.training.store import Store

SOFT_TARGETS = 4
SORTED_TOGETHER = 2


class Examples(NamedTuple):
    numbers: list[int]
    frames: Tensor  # [B, T, D]
    lengths: Tensor
    chosen: Tensor  # [N] frames of the flattened batch, ascending
    columns: Tensor  # [N, K] the likeliest first
    shares: Tensor  # [N, K] summing to 1


def targets_of(run: Run, soft: bool) -> Store:
    """For each utterance [T, 2 K]: K columns, then their shares."""
    targets = Store()
    for scored in scored_batches(run, "soft targets") if soft else ():
        occupancy = forward_backward(scored.scores, scored.graphs, scored.batch.lengths).occupancy
        shares, places = torch.nn.functional.pad(occupancy, (0, SOFT_TARGETS)).topk(SOFT_TARGETS)
        columns = scored.columns.gather(1, places.flatten(1).clamp(max=occupancy.shape[2] - 1)).view_as(places)
        rows = torch.cat([columns, torch.nn.functional.normalize(shares, p=1, dim=2)], 2).float()
        for number, row in zip(scored.batch.numbers, rows, strict=True):
            targets[number] = row[: run.data.items[number].frames]
    for number in () if soft else run.data.own():
        labels = run.labels(number).float()
        targets[number] = torch.stack([labels, torch.ones_like(labels)], 1)
    return targets


def examples(run: Run, targets: Store, frames_wanted: int, thinning: int) -> Iterator[Examples]:
    """Endless batches of about `frames_wanted` frames, one in `thinning` of their utterances'.

    Neighbouring frames teach nearly the same, so thinning buys more voices for each update.
    """
    numbers, items, model = run.data.own(), run.data.items, run.model
    mean_length = sum(items[number].frames for number in numbers) / len(numbers)
    count = max(1, round(frames_wanted * thinning / mean_length))
    waiting: list[int] = []
    while True:
        while len(waiting) < SORTED_TOGETHER * count:
            waiting += [numbers[place] for place in torch.randperm(len(numbers)).tolist()]
        # Sorting a few batches together saves padding, and leaves each of them mixed.
        pool = sorted((waiting.pop() for _ in range(SORTED_TOGETHER * count)), key=lambda number: items[number].frames)
        for part in torch.randperm(SORTED_TOGETHER).tolist():
            group = pool[part * count : (part + 1) * count]
            raw, old_lengths = (tensor.to(model.device) for tensor in stack([run.data.raw[number] for number in group]))
            silence = model.units.silence_column
            frames, lengths, times = augmented(model.front_end, run.settings.augment, raw, old_lengths, silence is not None)
            chosen = inside(lengths, frames.shape[1]).flatten().nonzero()[:, 0]
            if thinning > 1:
                chosen = chosen[torch.randperm(len(chosen), device=chosen.device)[:frames_wanted]].sort().values
            rows = take(stack([targets[number] for number in group])[0].to(model.device), times, old_lengths)
            columns, shares = rows.flatten(0, 1)[chosen].chunk(2, 1)
            columns = torch.where(times.flatten()[chosen, None] < 0, silence or 0, columns.long())
            yield Examples(group, frames, lengths, chosen, columns, shares)
