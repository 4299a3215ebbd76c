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
SPREAD = 8


class Examples(NamedTuple):
    numbers: list[int]
    frames: Tensor  # [B, T, D]
    lengths: Tensor
    chosen: Tensor  # [N] frames of the flattened batch
    columns: Tensor  # [N, K] the likeliest first
    shares: Tensor  # [N, K] summing to 1


def targets_of(run: Run, soft: bool) -> Store:
    """For each utterance [T, 2 K]: K columns, then their shares."""
    targets = Store()
    for scored in scored_batches(run, "soft targets") if soft else ():
        occupancy = forward_backward(scored.scores, scored.graphs, scored.batch.lengths).occupancy
        shares, places = torch.nn.functional.pad(occupancy, (0, SOFT_TARGETS)).topk(SOFT_TARGETS)
        columns = scored.columns.gather(
            1, places.flatten(1).clamp(max=occupancy.shape[2] - 1)
        ).view_as(places)
        rows = torch.cat([columns, torch.nn.functional.normalize(shares, p=1, dim=2)], 2).float()
        for number, row in zip(scored.batch.numbers, rows, strict=True):
            targets[number] = row[: run.data.items[number].frames]
    for number in () if soft else run.data.own():
        labels = run.labels(number).float()
        targets[number] = torch.stack([labels, torch.ones_like(labels)], 1)
    return targets


def examples(
    run: Run, targets: Store, frames_wanted: int, keep: Tensor | None
) -> Iterator[Examples]:
    """Endless batches of about `frames_wanted` frames: whole utterances, or scattered frames.

    Neighbouring frames teach nearly the same. Scattered batches take a few frames from each of
    many utterances, and several such batches share the cost of augmenting those. `keep` [E]
    asks for them, and gives the chance that a frame with each label may be drawn.
    """
    model, silence, scattered = run.model, run.model.units.silence_column, keep is not None
    for group in _groups(run, frames_wanted * (SPREAD if scattered else 1)):
        raw, old_lengths = (part.to(model.device) for part in run.data.raw.stack(group))
        frames, lengths, times = augmented(
            model.front_end, run.settings.augment, raw, old_lengths, silence is not None
        )
        rows = take(
            stack([targets[number] for number in group])[0].to(model.device), times, old_lengths
        )
        columns, shares = rows.flatten(0, 1).chunk(2, 1)
        columns = torch.where(times.reshape(-1, 1) < 0, silence or 0, columns.long())
        valid = inside(lengths, frames.shape[1]).flatten().nonzero()[:, 0]
        draws = [valid]
        if keep is not None:
            valid = valid[torch.rand(len(valid), device=valid.device) < keep[columns[valid, 0]]]
            shuffled = valid[torch.randperm(len(valid), device=valid.device)]
            draws = list(
                shuffled.split(frames_wanted)[
                    : max(1, min(len(valid) // frames_wanted, SPREAD // 2))
                ]
            )
        for chosen in draws:
            yield Examples(group, frames, lengths, chosen, columns[chosen], shares[chosen])


def _groups(run: Run, frames_wanted: int) -> Iterator[list[int]]:
    """Random utterances, sorted a few groups at a time to save padding yet stay mixed."""
    sizes = {number: run.data.items[number].frames for number in run.data.own()}
    numbers, waiting = list(sizes), list[int]()
    count = max(1, round(frames_wanted * len(sizes) / sum(sizes.values())))
    while True:
        while len(waiting) < SORTED_TOGETHER * count:
            waiting += [numbers[place] for place in torch.randperm(len(numbers)).tolist()]
        pool = sorted(
            (waiting.pop() for _ in range(SORTED_TOGETHER * count)), key=sizes.__getitem__
        )
        for part in torch.randperm(SORTED_TOGETHER).tolist():
            yield pool[part * count : (part + 1) * count]
