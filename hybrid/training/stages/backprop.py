"""Training a network: a round is some slices of updates, then a held-out check and realignment."""

import contextlib
import functools
import math
from collections.abc import Callable, Iterator

import torch
from torch import Tensor, nn
from torch.nn import functional

from hybrid.data.store import Store
from hybrid.emissions.neural import Neural
from hybrid.errors import HybridError
from hybrid.progress import log, track
from hybrid.recognition.tree_decoder import needs_tree
from hybrid.search import forward_backward
from hybrid.tensors import bfloat16_pays, splitting_on_full_memory
from hybrid.training import distributed, schedules
from hybrid.training.corpus import examples
from hybrid.training.corpus.examples import Examples, Planned, Source
from hybrid.training.corpus.pieces import Group, Pieces
from hybrid.training.run import Diverged, Figures, Run, Step
from hybrid.training.stages import losses, online, realignment, summaries, tuning
from hybrid.training.stages.baum_welch import update_transitions
from hybrid.training.stages.lesson import Lesson, trainable
from hybrid.training.stages.optimizer import Optimizer, OwnOptimizer, waits_for_host
from hybrid.training.stages.sequence import GrammarMmi, LatticeFreeMmi

SLICE_UPDATES = 120  # between two chances to save
MEASURE_EVERY = 4  # updates
ONLINE_ROWS = 4096
# MMI against the grammar sharpens a network that already works, so it starts this far into the run.
MMI_FROM = 0.6
SILENCE_SHARE = 0.15  # of the frames of speech
SOFT_TARGETS = 4
_SUMS = "sums"  # in the optimiser's state: of the round's losses, accuracies and measurements


def round_steps(lesson: Lesson, number: int, is_online: bool) -> list[Step]:
    updates = range(number * lesson.updates, (number + 1) * lesson.updates)
    size = len(updates) if is_online else SLICE_UPDATES
    slices = [updates[first : first + size] for first in range(0, len(updates), size)]
    acts: list[Callable[[Run], Figures]] = [
        functools.partial(_begin_round, lesson=lesson),
        *(functools.partial(_train, lesson=lesson, updates=part) for part in slices),
        functools.partial(_end_round, lesson=lesson, number=number),
    ]
    return [Step("training the network", act) for act in acts]


def _neural(run: Run) -> Neural:
    assert isinstance(run.model.emission, Neural)
    return run.model.emission


def _begin_round(run: Run, lesson: Lesson) -> None:
    if not all(distributed.gathered([bool(run.aligned())])):
        raise HybridError("a process has no utterances to train on; use fewer processes")
    emission = _neural(run)
    counts = torch.zeros(emission.count, dtype=torch.int64)
    for number in run.aligned():
        counts += torch.bincount(run.labels(number), minlength=len(counts))
    counts = distributed.summed(counts)
    # Silence is easy, and may be half of a corpus, so scattered rows take only some of it.
    keep, quiet = torch.ones(emission.count), counts[emission.silence].sum()
    if emission.rows_stand_alone and run.settings.training.criterion != "lf-mmi":
        keep[emission.silence] = (
            SILENCE_SHARE * (counts.sum() - quiet) / quiet.clamp(min=1)
        ).clamp(max=1)
    run.optimizer["keep"], run.optimizer[_SUMS], run.targets = keep, torch.zeros(3), None
    if lesson.recounts:
        emission.frames_seen.copy_(counts * keep)
    if _sequence_criterion(run, 1.0) is LatticeFreeMmi and (
        lesson.recounts or "successors" not in run.model.tables
    ):
        update_transitions(run.model, realignment.move_counts(run) * lesson.recounts)
        successors = torch.from_numpy(summaries.successor_counts(run))
        run.model = run.model.changed(tables=run.model.tables | {"successors": successors})


def _end_round(run: Run, lesson: Lesson, number: int) -> Figures:
    loss, accuracy, count = distributed.summed(run.optimizer[_SUMS].to("cpu", copy=True)).tolist()
    figures = {"round": number + 1, "loss": loss / count, "frame_accuracy": accuracy / count}
    checked = tuning.check(run)
    every = run.settings.training.realign_every
    if every and (number + 1) % every == 0:
        figures["moved"] = realignment.realign(run).moved
        if lesson.recounts:
            update_transitions(run.model, realignment.move_counts(run))
    last = range((number + 1) * lesson.updates - 1, (number + 1) * lesson.updates)
    peak = float(run.optimizer["peak"])
    return figures | {"learning_rate": peak * float(_factors(run, lesson, last))} | checked


def _factors(run: Run, lesson: Lesson, updates: range) -> Tensor:
    steps = torch.arange(updates.start, updates.stop, dtype=torch.float64)
    held_out = [entry["held_out_loss"] for entry in run.model.history if "held_out_loss" in entry]
    progress = steps / (lesson.rounds * lesson.updates)
    return schedules.factors(run.settings.training, steps, progress, held_out)


def _sequence_criterion(run: Run, progress: float) -> type[GrammarMmi] | None:
    """For a round that ends at `progress`, from 0 to 1."""
    criterion = run.settings.training.criterion
    if criterion == "mmi" and progress > MMI_FROM:
        return LatticeFreeMmi if needs_tree(run.model) else GrammarMmi
    return LatticeFreeMmi if criterion == "lf-mmi" else None


def _train(run: Run, lesson: Lesson, updates: range) -> None:
    emission, training = _neural(run), run.settings.training
    torch.manual_seed(int(torch.randint(2**31, ())) + distributed.rank())
    number = updates.start // lesson.updates
    if run.targets is None:
        run.targets = _targets(run, soft=training.criterion == "soft" and number > 0)
    criterion = _sequence_criterion(run, (number + 1) / lesson.rounds)
    mmi, factors = criterion(run) if criterion else None, _factors(run, lesson, updates)
    if training.optimizer == "online":
        with _batches(
            run, lesson, ONLINE_ROWS, updates.start // ONLINE_ROWS, None, False
        ) as batches:
            sums = online.train(emission, training, batches, lesson.peak_rate * factors)
        run.optimizer |= {_SUMS: sums, "peak": torch.tensor(lesson.peak_rate, dtype=torch.float64)}
    else:
        rows = max(1, training.batch_frames // emission.stride // distributed.size())
        scattered = emission.rows_stand_alone and mmi is None
        with _batches(run, lesson, rows, updates.start, mmi, scattered) as batches:
            _train_in_batches(run, lesson, batches, updates, factors, mmi)
    is_finite = all(weights.isfinite().all() for weights in emission.parameters())
    if not all(distributed.gathered([is_finite and bool(run.optimizer[_SUMS].isfinite().all())])):
        raise Diverged(f"the loss became NaN in round {number + 1}; lower the learning rate")


@contextlib.contextmanager
def _batches(
    run: Run, lesson: Lesson, rows: int, first: int, mmi: GrammarMmi | None, scattered: bool
) -> Iterator[Iterator[Examples]]:
    model, augment = run.model, run.settings.augment
    assert run.targets is not None
    if not model.front_end.is_mel:  # only mel bands can be given a pause
        is_on = augment.enabled and model.front_end.can_augment
        augment = augment.model_copy(update={"enabled": is_on, "edges": 0.0})
    planning = torch.Generator().manual_seed(int(torch.randint(2**31, ())))
    source = Source(model, run.data, run.targets, augment, lesson.sounds.to(model.device), planning)
    frames = {number: run.data.items[number].frames for number in run.aligned()}
    length = math.inf if type(mmi) is GrammarMmi else _neural(run).piece_frames
    pieces = Pieces(frames, length, run.settings.seed * distributed.size() + distributed.rank())
    draws, spread = (examples.DRAWS, examples.SPREAD) if scattered else (1, 1)
    keep = run.optimizer["keep"].cpu() if scattered else None
    # Words of like length would make a batch of like words, so isolated ones are sorted less.
    together = 2 if run.settings.units.kind == "words" else 6
    groups = pieces.groups(rows * model.emission.stride * spread, together, first // draws)
    run.data.normalized(model.front_end)  # on this thread, since it uses the device

    def plan(group: Group) -> Planned:
        planned = examples.plan_group(source, group, rows, keep)
        return planned._replace(extra=mmi and mmi.transcripts(planned))

    with examples.prepared_ahead(groups, plan, model.device) as ready:
        yield (batch for planned in ready for batch in examples.examples_of(source, planned))


def _targets(run: Run, soft: bool) -> Store:
    """For each utterance [T, 2 K]: K columns, then their shares."""
    targets, stride = Store(), run.model.emission.stride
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


@contextlib.contextmanager
def _in_training(network: nn.Module, lesson: Lesson) -> Iterator[list[nn.Parameter]]:
    """Yields the parameters to train. The others want no gradients until it ends."""
    free = trainable(network, lesson.frozen)
    held = [
        one
        for one in network.parameters()
        if one.requires_grad and not any(one is other for other in free)
    ]
    network.train()
    for module in () if lesson.recounts else network.modules():
        if isinstance(module, nn.modules.batchnorm._BatchNorm):
            module.eval()
    try:
        for weights in held:
            weights.requires_grad_(False)
        with torch.enable_grad():
            yield free
    finally:
        for weights in held:
            weights.requires_grad_(True)
        network.eval().zero_grad()


def _train_in_batches(
    run: Run,
    lesson: Lesson,
    batches: Iterator[Examples],
    updates: range,
    factors: Tensor,
    mmi: GrammarMmi | None,
) -> None:
    emission, training, device = _neural(run), run.settings.training, run.model.device
    # bfloat16 has float32's range, so the loss needs no scaling.
    mixed = training.mixed_precision and bfloat16_pays(device, emission.parameter_count())
    log_priors = emission.log_priors()
    with _in_training(emission.network, lesson) as free:
        optimizer: Optimizer | OwnOptimizer
        if lesson.optimizer:
            optimizer = OwnOptimizer(free, run.optimizer, lesson.optimizer)
        else:
            # On a card the casts would cost more launches than the products save.
            products = torch.bfloat16 if mixed and device.type == "cpu" else None
            rotates = training.optimizer == "soap"
            optimizer = Optimizer(free, run.optimizer, training.weight_decay, rotates, products)
        peak = optimizer.peak if isinstance(optimizer, OwnOptimizer) else lesson.peak_rate
        network, sums = emission.network, run.optimizer[_SUMS].to(device)

        def backpropagate(batch: Examples, share: float, measures: bool) -> None:
            with torch.autocast(device.type, torch.bfloat16) if mixed else contextlib.nullcontext():
                logits = emission.logits(network, batch.inputs, batch.chosen)
            log_posteriors = emission.log_posteriors(logits)
            if lesson.loss:
                loss = lesson.loss(logits.float(), batch.columns[:, 0]).reshape(())
            else:
                loss = losses.frame_loss(emission, training, lesson, batch, log_posteriors)
            if mmi:
                scores, rows = examples.as_table(batch, log_posteriors - log_priors, emission)
                scores.detach().nan_to_num_(0, 0, 0)  # the frame loss reports a NaN
                loss = loss.lerp(mmi.loss(scores, rows, batch.planned.extra), training.mmi_weight)
            (loss if share == 1 else loss * share).backward()
            if measures:
                right = (logits.argmax(1) == batch.columns[:, 0]).float().mean()
                sums.add_(torch.stack([loss.detach(), right, torch.ones_like(right)]), alpha=share)

        for update, factor in zip(track(updates, "training"), factors.tolist(), strict=True):
            measures = update % MEASURE_EVERY == 0 or update == updates[-1]
            attempt = functools.partial(backpropagate, measures=measures)
            splitting_on_full_memory(
                attempt,
                next(batches),
                lambda batch: examples.halves(batch, emission),
                network.zero_grad,
            )
            distributed.average_gradients(free)
            optimizer.step(update + 1, peak * factor)
            if waits_for_host(update + 1):
                loss, _, count = distributed.summed(sums.to("cpu", copy=True)).tolist()
                log.debug(f"update {update + 1}: loss {loss / max(count, 1):.4f}")
                if not math.isfinite(loss):
                    break
        optimizer.keep()
    distributed.average_buffers(emission.network)
    run.optimizer |= {_SUMS: sums, "peak": torch.tensor(peak, dtype=torch.float64)}
