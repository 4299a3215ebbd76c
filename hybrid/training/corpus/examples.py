"""What a network trains on: augmented pieces of speech, and the targets of their rows.

All that depends on labels or lengths is worked out on the host, so the device is never asked.
"""

import contextlib
import queue
import threading
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import torch
from torch import Tensor

from hybrid.data.store import Store
from hybrid.emissions.neural import Neural
from hybrid.features.augment import PAUSE, Retimed, augmented, augmented_rows, retime
from hybrid.features.frontend import REACH_FRAMES, FrontEnd
from hybrid.models.model import Model
from hybrid.settings import Augment
from hybrid.tensors import inside, pinned, send, take
from hybrid.training.corpus.dataset import Dataset
from hybrid.training.corpus.pieces import Group

# Neighbouring rows teach nearly the same. So where rows stand alone, DRAWS updates share the cost
# of augmenting one group, and take half of its rows between them.
DRAWS, SPREAD = 8, 16
CUT_MARGIN = 8  # frames beside a cut, whose windows lack their true neighbours
AHEAD = 4  # groups prepared for a GPU


class Planned(NamedTuple):
    """One group on the host. Its chosen rows feed `draws` updates, one after the other."""

    group: Group
    frames: Tensor  # [B, T, R] raw if `trust` is None, and otherwise normalised
    retimed: Retimed
    trust: Tensor | None  # [B]
    chosen: Tensor  # [N] rows of the flattened batch
    columns: Tensor  # [N, K] the likeliest first
    shares: Tensor  # [N, K] summing to 1
    draws: int
    extra: Any  # whatever the loss needs besides


class Examples(NamedTuple):
    """For one update. The tensors are on the device."""

    planned: Planned
    inputs: Tensor  # the network's
    chosen: Tensor
    columns: Tensor
    shares: Tensor


class Source(NamedTuple):
    """`targets` has [T, 2 K] for each utterance: K columns, then their shares."""

    model: Model
    data: Dataset
    targets: Store
    augment: Augment
    sounds: Tensor
    draws: torch.Generator  # for planning alone, which may run ahead of the updates


def plan_group(source: Source, group: Group, rows_wanted: int, keep: Tensor | None) -> Planned:
    """With `keep` [E], the chance that a row with each label is drawn, the rows are scattered."""
    model, spans = source.model, group.spans.tolist()
    stride, silence = model.emission.stride, model.units.silence_column
    is_raw = source.augment.enabled and group.whole.all() and model.front_end.normalizes_cheaply
    store = source.data.raw if is_raw else source.data.normalized
    frames, lengths = store(model.front_end).stack(group.numbers, spans)
    whole = torch.from_numpy(group.whole)
    retimed = retime(
        source.augment, lengths, whole.expand(2, -1), silence is not None, source.draws
    )
    # A row's label is that of its middle frame.
    middles = torch.arange(model.emission.rows(retimed.times.shape[1]))[None] * stride + stride // 2
    times = take(retimed.times, middles, retimed.lengths)
    targets = take(source.targets.stack(group.numbers, spans)[0], times, lengths)
    columns, shares = targets.flatten(0, 1).chunk(2, 1)
    columns = torch.where(times.reshape(-1, 1) == PAUSE, silence or 0, columns.long())
    valid = inside(model.emission.rows(retimed.lengths), middles.shape[1])
    if keep is None:
        chosen = valid.flatten().nonzero()[:, 0]
    else:
        clear = (middles >= CUT_MARGIN) & (middles < retimed.lengths[:, None] - CUT_MARGIN)
        # Other sounds have silence's label, but they are neither easy nor plentiful.
        chances = keep[columns[:, 0]].view_as(valid).masked_fill(retimed.non_speech[:, None], 1.0)
        chances = (chances * (valid & (clear | whole[:, None]))).flatten()
        chosen = _draw(chances, DRAWS * rows_wanted, source.draws)
    trusts = (_trust(source.data, number, model.front_end) for number in group.numbers)
    trust = None if is_raw else torch.tensor(list(trusts))
    draws = 1 if keep is None else DRAWS
    return Planned(
        group, frames, retimed, trust, chosen, columns[chosen], shares[chosen], draws, None
    )


def examples_of(source: Source, planned: Planned) -> Iterator[Examples]:
    model, device = source.model, source.model.device
    assert isinstance(model.emission, Neural)
    frames = send(planned.frames, device)
    trust = None if planned.trust is None else send(planned.trust, device)
    retimed = Retimed(*(send(part, device) for part in planned.retimed))
    if source.augment.enabled and not model.front_end.is_mel:
        frames = augmented_rows(model.front_end, source.augment, frames, retimed, source.sounds)
    elif source.augment.enabled:
        frames = augmented(model.front_end, source.augment, frames, retimed, trust, source.sounds)
    else:
        frames = model.front_end.derive(frames, retimed.lengths)
    chosen, columns, shares = (
        send(part, device) for part in (planned.chosen, planned.columns, planned.shares)
    )
    parts = model.emission.network_inputs(frames, retimed.lengths, chosen), chosen, columns, shares
    for own in zip(*(part.chunk(planned.draws) for part in parts), strict=True):
        yield Examples(planned, *own)


@contextlib.contextmanager
def prepared_ahead(
    groups: Iterator[Group], plan: Callable[[Group], Planned], device: torch.device
) -> Iterator[Iterator[Planned]]:
    """On a CPU the network needs every core, so only a GPU gets a thread that works ahead of it."""
    if device.type == "cpu":
        yield map(plan, groups)
        return
    ready: queue.Queue[Planned | BaseException] = queue.Queue(AHEAD)
    stopping = threading.Event()

    def work() -> None:
        try:
            while not stopping.is_set():
                planned = plan(next(groups))
                frames = pinned(planned.frames) if device.type == "cuda" else planned.frames
                ready.put(planned._replace(frames=frames))
        except BaseException as error:
            ready.put(error)

    def results() -> Iterator[Planned]:
        while not isinstance(planned := ready.get(), BaseException):
            yield planned
        raise planned

    worker = threading.Thread(target=work, daemon=True)
    worker.start()
    try:
        yield results()
    finally:
        stopping.set()
        while worker.is_alive():
            with contextlib.suppress(queue.Empty):
                ready.get(timeout=0.01)


def _draw(chances: Tensor, count: int, draws: torch.Generator) -> Tensor:
    """[count] rows in random order; they repeat only where there are too few."""
    candidates = (torch.rand(len(chances), generator=draws) < chances).nonzero()[:, 0]
    if not len(candidates):
        candidates = chances.argmax()[None]
    shuffled = candidates[torch.randperm(len(candidates), generator=draws)]
    return shuffled[torch.arange(count) % len(shuffled)]


def _trust(data: Dataset, number: int, front_end: FrontEnd) -> float:
    first, stop = data.items[number].speech
    frames = min(stop - first, 2 * REACH_FRAMES)
    return frames / (frames + front_end.settings.prior_frames + 1e-6)


def as_table(batch: Examples, scores: Tensor, emission: Neural) -> tuple[Tensor, Tensor]:
    """Scores [N, E] of all a group's rows as a table [B, T, E]; and its lengths [B] on the host."""
    times, lengths, _ = batch.planned.retimed
    table = scores.new_zeros(len(times) * emission.rows(times.shape[1]), emission.count)
    table = table.index_copy(0, batch.chosen, scores)
    return table.view(len(times), -1, emission.count), emission.rows(lengths)


def halves(batch: Examples, emission: Neural) -> list[Examples]:
    """Two smaller batches that hold the same rows; or none, if it is a single piece."""
    planned = batch.planned
    if planned.draws > 1:
        parts = zip(*(part.chunk(2) for part in batch[1:]), strict=True)
        return [Examples(planned, *own) for own in parts] if len(batch.chosen) > 1 else []
    count, width = len(planned.retimed.times), emission.rows(planned.retimed.times.shape[1])
    found = []
    for pieces in (slice(0, count // 2), slice(count // 2, count)) if count > 1 else ():
        bounds = torch.tensor([pieces.start, pieces.stop]) * width
        rows = slice(*torch.searchsorted(planned.chosen, bounds).tolist())
        own = planned._replace(
            retimed=Retimed(*(part[pieces] for part in planned.retimed)),
            chosen=planned.chosen[rows] - pieces.start * width,
            extra=planned.extra and planned.extra[pieces],
        )
        inputs = batch.inputs[rows if emission.rows_stand_alone else pieces]
        chosen = batch.chosen[rows] - pieces.start * width
        found.append(Examples(own, inputs, chosen, batch.columns[rows], batch.shares[rows]))
    return found
