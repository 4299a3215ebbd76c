"""What a network trains on: augmented pieces of speech, and the targets of their rows.

All that depends on labels or lengths is worked out on the host, so the device is never asked.
"""

import collections
import contextlib
import itertools
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple, TypeVar

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional
from torch.utils import _pytree as pytree

from hybrid.data.store import Store
from hybrid.emissions.neural import Neural
from hybrid.features.augment import PAUSE, Retimed, augmented, augmented_rows, retime
from hybrid.features.frontend import REACH_FRAMES, FrontEnd
from hybrid.graph.graph import Graph
from hybrid.models.model import Model
from hybrid.search.chains import Chains
from hybrid.settings import Augment
from hybrid.tensors import inside, pinned, send, take
from hybrid.training.capture import Replayer, rounded_up
from hybrid.training.corpus.dataset import Dataset
from hybrid.training.corpus.pieces import Group

# Neighbouring rows teach nearly the same. So where rows stand alone, DRAWS updates share the cost
# of augmenting one group, and take half of its rows between them.
DRAWS = 8
SPREAD = 16
CUT_MARGIN = 8  # frames beside a cut, whose windows lack their true neighbours
WORKERS, AHEAD = 2, 8  # the threads that prepare groups for a GPU, and how many they keep ready
Numerators = Chains | list[Graph]
Tree = TypeVar("Tree")


class Speech(NamedTuple):
    """B pieces, before they are augmented."""

    frames: Tensor  # [B, T, R] raw if `trust` is None, and otherwise normalised
    retimed: Retimed
    trust: Tensor | None  # [B]


class Targets(NamedTuple):
    """For N rows. Unless they are scattered, the pieces' own come first, and then any repeats."""

    chosen: Tensor  # [N] rows of the flattened batch
    columns: Tensor  # [N, K] the likeliest first
    shares: Tensor  # [N, K] summing to 1
    rows: Tensor | None = None  # [B] each piece's; None if the rows are scattered
    width: int = 0  # the rows of a piece in the flattened batch
    numerators: Numerators | None = None  # for a sequence criterion


class Planned(NamedTuple):
    """One group on the host. Scattered rows feed DRAWS updates, one after the other."""

    speech: Speech
    targets: Targets


class Examples(NamedTuple):
    """For one update, on the device."""

    inputs: Tensor  # the network's
    targets: Targets


class Source(NamedTuple):
    model: Model
    data: Dataset
    targets: Store  # [T, 2 K] for each utterance: K columns, then their shares
    augment: Augment
    sounds: Tensor
    rows_wanted: int  # in an update
    keep: Tensor | None  # to scatter the rows: [E] the chance that one with each label is drawn
    numerators: Callable[[Group, Retimed], Numerators] | None
    has_fixed_shapes: bool  # so that a few CUDA graphs serve all batches


def plan_group(source: Source, group: Group, seed: int) -> Planned:
    """Each group has a seed of its own, so that any thread may plan it."""
    draws = torch.Generator().manual_seed(seed)
    if source.has_fixed_shapes:  # the pieces that come twice are augmented in two ways
        again = np.arange(rounded_up(len(group.numbers), 8)) % len(group.numbers)
        group = Group([group.numbers[n] for n in again], group.spans[again], group.whole[again])
    speech = _speech(source, group, draws)
    return Planned(speech, _targets(source, group, speech.retimed, draws))


def _speech(source: Source, group: Group, draws: torch.Generator) -> Speech:
    front_end = source.model.front_end
    is_raw = source.augment.enabled and group.whole.all() and front_end.normalizes_cheaply
    store = source.data.raw if is_raw else source.data.normalized
    fixed = rounded_up if source.has_fixed_shapes else int
    longest = int(np.diff(group.spans).max())
    frames, lengths = store(front_end).stack(group.numbers, group.spans.tolist(), fixed(longest))
    may_pad = torch.from_numpy(group.whole).expand(2, -1)
    has_silence = source.model.units.silence_columns > 0
    retimed = retime(source.augment, lengths, may_pad, has_silence, draws)
    spare = fixed(retimed.times.shape[1]) - retimed.times.shape[1]
    retimed = retimed._replace(times=functional.pad(retimed.times, (0, spare), value=PAUSE))
    trusts = (_trust(source.data, number, front_end) for number in group.numbers)
    return Speech(frames, retimed, None if is_raw else torch.tensor(list(trusts)))


def _targets(source: Source, group: Group, retimed: Retimed, draws: torch.Generator) -> Targets:
    emission = source.model.emission
    width = emission.rows(retimed.times.shape[1])
    rows = emission.rows(retimed.lengths)
    # A row's label is that of its middle frame.
    middles = torch.arange(width)[None] * emission.stride + emission.stride // 2
    times = take(retimed.times, middles, retimed.lengths)
    table, lengths = source.targets.stack(group.numbers, group.spans.tolist())
    columns, shares = take(table, times, lengths).flatten(0, 1).chunk(2, 1)
    columns = torch.where(times.reshape(-1, 1) == PAUSE, 0, columns.long())  # silence
    valid = inside(rows, width)
    if source.keep is not None:
        clear = (middles >= CUT_MARGIN) & (middles < retimed.lengths[:, None] - CUT_MARGIN)
        clear |= torch.from_numpy(group.whole)[:, None]
        # Other sounds have silence's label, but they are neither easy nor plentiful.
        chances = source.keep[columns[:, 0]].view_as(valid)
        chances = chances.masked_fill(retimed.non_speech[:, None], 1.0) * (valid & clear)
        chosen = _draw(chances.flatten(), DRAWS * source.rows_wanted, draws)
        return Targets(chosen, columns[chosen], shares[chosen])
    chosen = valid.flatten().nonzero()[:, 0]
    if source.has_fixed_shapes:
        repeats = torch.randint(len(chosen), [valid.numel() - len(chosen)], generator=draws)
        chosen = torch.cat([chosen, chosen[repeats]])
    numerators = source.numerators(group, retimed) if source.numerators else None
    return Targets(chosen, columns[chosen], shares[chosen], rows, width, numerators)


def examples_of(source: Source, ready: Iterator[Planned], replayed: Replayer) -> Iterator[Examples]:
    model = source.model
    device = source.model.device

    @replayed
    def inputs_of(speech: Speech, chosen: Tensor) -> Tensor:
        assert isinstance(model.emission, Neural)
        return model.emission.network_inputs(
            _features(source, speech), speech.retimed.lengths, chosen
        )

    for planned in ready:
        speech, targets = _each_tensor(lambda part: send(part, device), planned)
        batch = Examples(inputs_of(speech, targets.chosen), targets)
        yield from _scattered_parts(batch, DRAWS) if targets.rows is None else [batch]


def _features(source: Source, speech: Speech) -> Tensor:
    front_end = source.model.front_end
    augment = source.augment
    frames, retimed, trust = speech
    if not augment.enabled:
        return front_end.derive(frames, retimed.lengths)
    if front_end.is_mel:
        return augmented(front_end, augment, frames, retimed, trust, source.sounds)
    return augmented_rows(front_end, augment, frames, retimed, source.sounds)


@contextlib.contextmanager
def prepared_ahead(
    source: Source, groups: Iterator[Group], seed: int, device: torch.device
) -> Iterator[Iterator[Planned]]:
    """On a CPU the network needs every core, so only a GPU gets threads that work ahead of it."""
    seeded = zip(groups, itertools.count(seed))
    if device.type == "cpu":
        yield (plan_group(source, *one) for one in seeded)
        return

    def work(group: Group, own_seed: int) -> Planned:
        planned = plan_group(source, group, own_seed)
        return _each_tensor(pinned, planned) if device.type == "cuda" else planned

    def results() -> Iterator[Planned]:
        waiting = collections.deque(pool.submit(work, *next(seeded)) for _ in range(AHEAD))
        for one in seeded:
            waiting.append(pool.submit(work, *one))
            yield waiting.popleft().result()

    pool = ThreadPoolExecutor(WORKERS)
    try:
        yield results()
    finally:
        pool.shutdown(cancel_futures=True)


def halves(batch: Examples, emission: Neural) -> list[Examples]:
    """Two smaller batches that hold the same rows; or none, if it is a single piece."""
    chosen, columns, shares, rows, width, numerators = batch.targets
    if rows is None:
        return _scattered_parts(batch, 2) if len(chosen) > 1 else []

    def part(pieces: slice) -> Examples:
        own = (chosen >= pieces.start * width) & (chosen < pieces.stop * width)
        if isinstance(numerators, list):
            graphs: Numerators | None = numerators[pieces]
        else:
            graphs = _each_tensor(lambda values: values[pieces], numerators)
        moved = chosen[own] - pieces.start * width
        targets = Targets(moved, columns[own], shares[own], rows[pieces], width, graphs)
        return Examples(batch.inputs[own if emission.rows_stand_alone else pieces], targets)

    middle = len(rows) // 2
    return [part(slice(0, middle)), part(slice(middle, len(rows)))] if middle else []


def _scattered_parts(batch: Examples, count: int) -> list[Examples]:
    whole = batch.inputs, batch.targets.chosen, batch.targets.columns, batch.targets.shares
    parts = zip(*(one.chunk(count) for one in whole), strict=True)
    return [
        Examples(inputs, Targets(chosen, columns, shares))
        for inputs, chosen, columns, shares in parts
    ]


def _each_tensor(change: Callable[[Tensor], Tensor], tree: Tree) -> Tree:
    return pytree.tree_map_only(Tensor, change, tree)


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
