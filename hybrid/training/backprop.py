"""One round of training a network: backpropagation, then realignment and a held-out check."""

import fnmatch
import math
from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from hybrid.emissions import Neural
from hybrid.emissions.networks import SigmoidNetworks
from hybrid.errors import HybridError
from hybrid.models.decoder import Decoder
from hybrid.progress import track
from hybrid.training import em, held_out, parallel, schedules
from hybrid.training.examples import Examples, examples, targets_of
from hybrid.training.losses import frame_loss, mmi_loss
from hybrid.training.online import update_frame_by_frame
from hybrid.training.optimizer import Optimizer
from hybrid.training.run import Run

EFFORT, LEAST_EPOCHS, SMALL_CORPUS = 215, 4, 12_000
ONLINE_FRAMES = 4096
# MMI sharpens a network that already works, so it starts this far through the run.
MMI_FROM = 0.6
SILENCE_SHARE = 0.15  # of the frames of speech
UNWEIGHTED = {"decoding.language_weight": 1.0, "decoding.word_penalty": 0.0}


class Diverged(HybridError):
    """The loss stopped being finite."""


def frames_to_train_on(run: Run) -> float:
    """Over the whole run. A small corpus needs more epochs than a large one, but fewer updates."""
    frames, training = sum(item.frames for item in run.data.items.values()), run.settings.training
    if run.original is not None:
        return run.settings.finetune.updates * training.batch_frames
    if training.epochs:
        return frames * training.epochs
    return max(EFFORT * max(frames, SMALL_CORPUS) ** 0.8, LEAST_EPOCHS * frames)


def train_round(run: Run, number: int, rounds: int) -> dict[str, Any]:
    emission, training = run.model.emission, run.settings.training
    assert isinstance(emission, Neural)
    torch.manual_seed(int(torch.randint(2**31, ())) + parallel.rank())
    if not all(parallel.gathered([bool(run.data.own())])):
        raise HybridError("a process has no utterances to train on; use fewer processes")
    targets = targets_of(run, soft=training.criterion == "soft" and number > 0)
    counts = label_counts(run).to(run.model.device)
    keep = _shares_to_keep(counts, emission.silence)
    if run.original is None:
        emission.frames_seen.copy_(counts * keep)
    online = training.optimizer == "online"
    updates = math.ceil(frames_to_train_on(run) / rounds / (1 if online else training.batch_frames))
    steps = number * updates + torch.arange(updates, dtype=torch.float64)
    losses = [entry["held_out_loss"] for entry in run.model.history if "held_out_loss" in entry]
    peak = training.learning_rate if run.original is None else run.settings.finetune.learning_rate
    rates = peak * schedules.factors(training, steps, steps / (rounds * updates), losses)
    if online:
        loss, accuracy = _train_online(
            run, emission, examples(run, targets, ONLINE_FRAMES, None), rates
        )
    else:
        use_mmi = training.criterion == "mmi" and (number + 1) / rounds > MMI_FROM
        scattered = not use_mmi and run.settings.network.kind != "custom"
        size = max(1, training.batch_frames // parallel.size())
        loss, accuracy = _train_in_batches(
            run, emission, examples(run, targets, size, keep if scattered else None), rates, use_mmi
        )
    if not (
        math.isfinite(loss) and all(weights.isfinite().all() for weights in emission.parameters())
    ):
        raise Diverged(f"the loss became NaN in round {number + 1}; lower the learning rate")
    checked = held_out.check(run)
    moves, moved = em.realign(run)
    if run.original is None:
        em.update_transitions(run.model, moves)
    figures = {
        "loss": loss,
        "frame_accuracy": accuracy,
        "moved": moved,
        "learning_rate": float(rates[-1]),
    }
    return {"round": number + 1} | figures | checked


def label_counts(run: Run) -> Tensor:
    counts = torch.zeros(run.model.emission.count, dtype=torch.int64)
    for number in run.data.own():
        counts += torch.bincount(run.labels(number), minlength=len(counts))
    return parallel.summed(counts)


def _shares_to_keep(counts: Tensor, silence: slice) -> Tensor:
    """[E] the chance that a frame is trained on. Silence is easy, and may be half of a corpus."""
    keep, quiet = torch.ones(len(counts), device=counts.device), counts[silence].sum()
    keep[silence] = (SILENCE_SHARE * (counts.sum() - quiet) / quiet.clamp(min=1)).clamp(max=1)
    return keep


def trainable(network: nn.Module, frozen: tuple[str, ...]) -> list[nn.Parameter]:
    """Freeze the layers that the names or patterns match, and return the other parameters."""
    named = dict(network.named_parameters())
    for pattern in frozen:
        matched = [
            name
            for name in named
            if fnmatch.fnmatchcase(name, pattern) or name.startswith(f"{pattern}.")
        ]
        if not matched:
            layers = ", ".join(dict.fromkeys(name.split(".")[0] for name in named))
            raise HybridError(
                f"finetune.freeze names {pattern!r}, which is no layer; the layers are {layers}"
            )
        for name in matched:
            named[name].requires_grad_(False)
    if not (free := [weights for weights in named.values() if weights.requires_grad]):
        raise HybridError("every layer is frozen; take one out of finetune.freeze")
    return free


@torch.enable_grad()
def _train_in_batches(
    run: Run, emission: Neural, batches: Iterator[Examples], rates: Tensor, use_mmi: bool
) -> tuple[float, float]:
    training, device = run.settings.training, run.model.device
    free = trainable(emission.network, run.settings.finetune.freeze if run.original else ())
    optimizer = Optimizer(free, run.optimizer, training.weight_decay, training.optimizer == "soap")
    network = emission.network.train()
    if parallel.size() > 1:
        network = nn.parallel.DistributedDataParallel(network)
    # bfloat16 has float32's range, so the loss needs no scaling.
    mixed = (
        training.mixed_precision and device.type == "cuda" and torch.cuda.is_bf16_supported(False)
    )
    rivals = Decoder(held_out.untimed(run, UNWEIGHTED)).graph if use_mmi else None
    sums = torch.zeros(3, device=device)
    for step, rate in enumerate(track(rates.tolist(), "training")):
        batch = next(batches)
        with torch.autocast(device.type, torch.bfloat16, enabled=mixed):
            log_posteriors = emission.log_posteriors(
                batch.frames, batch.lengths, batch.chosen, network
            )
        loss = frame_loss(
            log_posteriors, _targets(run, emission, batch), training.criterion == "squared"
        )
        if rivals is not None and loss.isfinite():
            scores = log_posteriors.new_zeros(
                batch.frames.shape[0] * batch.frames.shape[1], emission.count
            )
            scores = scores.index_copy(0, batch.chosen, log_posteriors - emission.log_priors())
            transcripts = [
                run.graph(number).weighted(run.model.log_transitions) for number in batch.numbers
            ]
            sequence = mmi_loss(
                scores.unflatten(0, batch.frames.shape[:2]), batch.lengths, transcripts, rivals
            )
            loss = torch.lerp(loss, sequence, training.mmi_weight)
        network.zero_grad()
        loss.backward()
        optimizer.step(rate)
        right = (log_posteriors.detach().max(1).indices == batch.columns[:, 0]).float().mean()
        sums += torch.stack([loss.detach(), right, torch.ones_like(right)])
        if step % 50 == 0 and not parallel.summed(sums.clone()).isfinite().all():
            break
    emission.network.eval()
    sums = parallel.summed(sums)
    return float(sums[0] / sums[2]), float(sums[1] / sums[2])


@torch.no_grad()
def _targets(run: Run, emission: Neural, batch: Examples) -> Tensor:
    """[N, E] the labels, smoothed, and when fine-tuning mixed with the original's posteriors."""
    targets = batch.shares.new_zeros(len(batch.chosen), emission.count).scatter_add_(
        1, batch.columns, batch.shares
    )
    if emission.settings.per_word:
        return targets.masked_fill(
            emission.groups != emission.groups[batch.columns[:, :1]], torch.nan
        )
    smoothing = run.settings.training.label_smoothing
    targets = (1 - smoothing) * targets + smoothing / emission.count
    if run.original is not None and (hold := run.settings.finetune.hold):
        teacher = run.original.emission
        assert isinstance(teacher, Neural)
        known = teacher.frames_seen[batch.columns[:, :1]] > 0  # it knows nothing of new words
        targets = targets.lerp(
            teacher.log_posteriors(batch.frames, batch.lengths, batch.chosen).exp(), hold * known
        )
    return targets


def _train_online(
    run: Run, emission: Neural, batches: Iterator[Examples], rates: Tensor
) -> tuple[float, float]:
    network, training = emission.network, run.settings.training
    assert isinstance(network, SigmoidNetworks)
    if parallel.size() > 1:
        raise HybridError("training.optimizer=online updates frame by frame; run it in one process")
    weights = [part.numpy(force=True) for part in (network.hidden, network.output)]
    changes, groups = [np.zeros_like(part) for part in weights], emission.groups.numpy(force=True)
    done, sums = 0, np.zeros(2)
    while done < len(rates):
        batch = next(batches)
        order = torch.randperm(len(batch.chosen))[: len(rates) - done]
        inputs = nn.functional.pad(
            emission.network_inputs(batch.frames, batch.lengths, batch.chosen[order]),
            (0, 1),
            value=1.0,
        )
        frames = (
            inputs.numpy(force=True),
            batch.columns[order, 0].numpy(force=True),
            groups,
            rates[done : done + len(order)].numpy(),
        )
        sums += update_frame_by_frame(
            *frames, float(training.momentum), training.criterion == "squared", *weights, *changes
        )
        done += len(order)
    network.hidden.copy_(torch.from_numpy(weights[0]))
    network.output.copy_(torch.from_numpy(weights[1]))
    return float(sums[0] / done), float(sums[1] / done)
