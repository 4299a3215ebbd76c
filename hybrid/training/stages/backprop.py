"""Training a network: a round is some slices of updates, then a held-out check and realignment."""

import contextlib
import functools
import math
from collections.abc import Callable, Iterator

import torch
from torch import Tensor
from torch.nn import functional

from hybrid.data.store import Store
from hybrid.decoding.tree import needs_tree
from hybrid.emissions.neural import Neural
from hybrid.errors import HybridError
from hybrid.search import forward_backward
from hybrid.search.occupancy import stays_on
from hybrid.training import distributed, schedules
from hybrid.training.capture import Replayer, capturing, eager
from hybrid.training.corpus import examples
from hybrid.training.corpus.examples import Examples, Source
from hybrid.training.corpus.pieces import Pieces
from hybrid.training.run import Diverged, Figures, Run, Step
from hybrid.training.stages import online, realignment, summaries, tuning
from hybrid.training.stages import updates as in_batches
from hybrid.training.stages.backprop_plan import BackpropPlan
from hybrid.training.stages.baum_welch import update_transitions
from hybrid.training.stages.sequence import GrammarMmi, LatticeFreeMmi
from hybrid.training.stages.updates import SUMS

SLICE_UPDATES = 120  # between two chances to save
CAPTURED_SLICES = 20  # are run as one, which then repays the capture of its CUDA graphs
ONLINE_ROWS = 4096
# MMI against the grammar sharpens a network that already works, so it starts this far into the run.
MMI_FROM = 0.6
SILENCE_SHARE = 0.15  # of the frames of speech
SOFT_TARGETS = 4
_DONE = "done"  # in the optimiser's state: the number of updates so far


def round_steps(plan: BackpropPlan, number: int, is_online: bool) -> list[Step]:
    updates = range(number * plan.updates, (number + 1) * plan.updates)
    size = len(updates) if is_online else SLICE_UPDATES
    slices = [updates[first : first + size] for first in range(0, len(updates), size)]
    acts: list[Callable[[Run], Figures]] = [
        functools.partial(_begin_round, plan=plan),
        *(functools.partial(_train, plan=plan, updates=part) for part in slices),
        functools.partial(_end_round, plan=plan, number=number),
    ]
    return [Step("training the network", act) for act in acts]


def _neural(run: Run) -> Neural:
    assert isinstance(run.model.emission, Neural)
    return run.model.emission


def _begin_round(run: Run, plan: BackpropPlan) -> None:
    if not all(distributed.gathered([bool(run.aligned())])):
        raise HybridError("a process has no utterances to train on; use fewer processes")
    emission = _neural(run)
    counts = torch.zeros(emission.count, dtype=torch.int64)
    for number in run.aligned():
        counts += torch.bincount(run.labels(number), minlength=len(counts))
    counts = distributed.summed(counts)
    # Silence is easy, and may be half of a corpus, so scattered rows take only some of it.
    keep = torch.ones(emission.count)
    quiet = counts[emission.silence].sum()
    if emission.rows_stand_alone and run.settings.training.criterion != "lf-mmi":
        keep[emission.silence] = (
            SILENCE_SHARE * (counts.sum() - quiet) / quiet.clamp(min=1)
        ).clamp(max=1)
    run.optimizer |= {"keep": keep, SUMS: torch.zeros(3)}
    run.targets = run.mmi = None
    if plan.recounts:
        emission.frames_seen.copy_(counts * keep)
    if _sequence_criterion(run, 1.0) is LatticeFreeMmi and (
        plan.recounts or "successors" not in run.model.tables
    ):
        update_transitions(run.model, realignment.move_counts(run) * plan.recounts)
        successors = torch.from_numpy(summaries.successor_counts(run))
        run.model = run.model.changed(tables=run.model.tables | {"successors": successors})


def _end_round(run: Run, plan: BackpropPlan, number: int) -> Figures:
    loss, accuracy, count = distributed.summed(run.optimizer[SUMS].to("cpu", copy=True)).tolist()
    figures = {"round": number + 1, "loss": loss / count, "frame_accuracy": accuracy / count}
    checked = tuning.check(run)
    every = run.settings.training.realign_every
    if every and (number + 1) % every == 0:
        figures["moved"] = realignment.realign(run).moved
        if plan.recounts:
            update_transitions(run.model, realignment.move_counts(run))
    last = range((number + 1) * plan.updates - 1, (number + 1) * plan.updates)
    peak = float(run.optimizer["peak"])
    return figures | {"learning_rate": peak * float(_factors(run, plan, last))} | checked


def _factors(run: Run, plan: BackpropPlan, updates: range) -> Tensor:
    steps = torch.arange(updates.start, updates.stop, dtype=torch.float64)
    held_out = [entry["held_out_loss"] for entry in run.model.history if "held_out_loss" in entry]
    progress = steps / (plan.rounds * plan.updates)
    return schedules.factors(run.settings.training, steps, progress, held_out)


def _sequence_criterion(run: Run, progress: float) -> type[GrammarMmi | LatticeFreeMmi] | None:
    """For a round that ends at `progress`, from 0 to 1."""
    criterion = run.settings.training.criterion
    if criterion == "mmi" and progress > MMI_FROM:
        return LatticeFreeMmi if needs_tree(run.model) else GrammarMmi
    return LatticeFreeMmi if criterion == "lf-mmi" else None


def _train(run: Run, plan: BackpropPlan, updates: range) -> None:
    if updates.start < int(run.optimizer.get(_DONE, 0)):
        return
    emission = _neural(run)
    training = run.settings.training
    torch.manual_seed(int(torch.randint(2**31, ())) + distributed.rank())
    number = updates.start // plan.updates
    if run.targets is None:
        run.targets = _targets(run, soft=training.criterion == "soft" and number > 0)
        criterion = _sequence_criterion(run, (number + 1) / plan.rounds)
        run.mmi = criterion(run) if criterion else None
    if training.optimizer == "online":
        _train_online(run, plan, updates)
    else:
        updates = _train_in_batches(run, plan, updates)
    run.optimizer[_DONE] = torch.tensor(updates.stop)
    is_finite = all(one.isfinite().all() for one in (run.optimizer[SUMS], *emission.parameters()))
    if not all(distributed.gathered([is_finite])):
        raise Diverged(f"the loss became NaN in round {number + 1}; lower the learning rate")


def _train_online(run: Run, plan: BackpropPlan, updates: range) -> None:
    rates = plan.peak_rate * _factors(run, plan, updates)
    with _batches(run, plan, ONLINE_ROWS, updates.start // ONLINE_ROWS, False, eager) as batches:
        sums = online.train(_neural(run), run.settings.training, batches, rates)
    run.optimizer |= {SUMS: sums, "peak": torch.tensor(plan.peak_rate, dtype=torch.float64)}


def _train_in_batches(run: Run, plan: BackpropPlan, updates: range) -> range:
    """Returns the updates that it made, which may go on into the round's next slices."""
    emission = _neural(run)
    training = run.settings.training
    device = run.model.device
    is_captured = all(distributed.gathered([_can_be_captured(run, plan)]))
    if is_captured:
        round_end = (updates.start // plan.updates + 1) * plan.updates
        stop = min(updates.start + CAPTURED_SLICES * SLICE_UPDATES, round_end)
        updates = range(updates.start, stop)
    factors = dict(zip(updates, _factors(run, plan, updates).tolist(), strict=True))
    rows = max(1, training.batch_frames // emission.stride // distributed.size())
    scattered = emission.rows_stand_alone and run.mmi is None
    with (
        capturing(device, is_captured) as replayed,
        _batches(run, plan, rows, updates.start, scattered, replayed) as batches,
    ):
        in_batches.train(
            emission, training, plan, run.optimizer, batches, factors, run.mmi, replayed
        )
    return updates


def _can_be_captured(run: Run, plan: BackpropPlan) -> bool:
    """Not a user's own code, which may do anything, or graphs that the host must lay out."""
    is_built_in = _neural(run).can_be_captured and not (plan.loss or plan.optimizer)
    return is_built_in and not isinstance(run.mmi, GrammarMmi) and stays_on(run.model.device)


@contextlib.contextmanager
def _batches(
    run: Run, plan: BackpropPlan, rows: int, first: int, scattered: bool, replayed: Replayer
) -> Iterator[Iterator[Examples]]:
    model = run.model
    augment = run.settings.augment
    assert run.targets is not None
    if not model.front_end.is_mel:  # only mel bands can be given a pause
        is_on = augment.enabled and model.front_end.can_augment
        augment = augment.model_copy(update={"enabled": is_on, "edges": 0.0})
    source = Source(
        model,
        run.data,
        run.targets,
        augment,
        plan.sounds.to(model.device),
        rows,
        run.optimizer["keep"].cpu() if scattered else None,
        run.mmi and run.mmi.numerators,
        has_fixed_shapes=replayed is not eager,
    )
    frames = {number: run.data.items[number].frames for number in run.aligned()}
    length = math.inf if isinstance(run.mmi, GrammarMmi) else _neural(run).piece_frames
    pieces = Pieces(frames, length, run.settings.seed * distributed.size() + distributed.rank())
    draws, spread = (examples.DRAWS, examples.SPREAD) if scattered else (1, 1)
    # Words of like length would make a batch of like words, so isolated ones are sorted less.
    together = 2 if run.settings.units.kind == "words" else 6
    groups = pieces.groups(rows * model.emission.stride * spread, together, first // draws)
    run.data.normalized(model.front_end)  # on this thread, since it uses the device
    seed = int(torch.randint(2**31, ()))
    with examples.prepared_ahead(source, groups, seed, model.device) as ready:
        yield examples.examples_of(source, ready, replayed)


def _targets(run: Run, soft: bool) -> Store:
    """For each utterance [T, 2 K]: K columns, then their shares."""
    targets = Store()
    stride = run.model.emission.stride
    for scored in (
        realignment.scored_batches(run, run.aligned(), "soft targets", False) if soft else ()
    ):
        occupancy = forward_backward(scored.scores, scored.graphs, scored.rows).occupancy
        shares, places = functional.pad(occupancy, (0, SOFT_TARGETS)).topk(SOFT_TARGETS)
        places = places.clamp(max=occupancy.shape[2] - 1)
        columns = scored.columns.gather(1, places.flatten(1)).view_as(places)
        rows = torch.cat([columns, functional.normalize(shares, p=1, dim=2)], 2).float()
        for number, own in zip(
            scored.batch.numbers, rows.repeat_interleave(stride, 1), strict=True
        ):
            targets[number] = own[: run.data.items[number].frames]
    for number in () if soft else run.aligned():
        labels = run.labels(number).float()
        targets[number] = torch.stack([labels, torch.ones_like(labels)], 1)
    return targets
