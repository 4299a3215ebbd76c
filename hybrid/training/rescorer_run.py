"""Training a rescorer to predict each word of a text from the words before it."""

import functools
import math
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from hybrid.errors import HybridError
from hybrid.language.ngrams import END, START, word_counts
from hybrid.language.prose import Text
from hybrid.language.rescorer import Rescorer
from hybrid.models import rescorers, storage
from hybrid.models.storage import Contents
from hybrid.settings import Settings
from hybrid.tensors import send
from hybrid.training import distributed, resuming, schedules
from hybrid.training.loop import Task
from hybrid.training.run import Diverged, Figures
from hybrid.training.stages.optimizer import Optimizer

WINDOW = 48  # words
WINDOWS_IN_UPDATE = 128
SLICE_UPDATES = 100  # between two chances to save
LEAST_UPDATES, MOST_EPOCHS = 1500, 4  # a small text is read again, but must not be learned by heart
PEAK_RATE = 6e-3
WEIGHT_DECAY = 0.02
SAMPLED_WORDS = 1300
FLATTENING = 0.75  # the power of its frequency with which a word is sampled
NORMALISER_COST = 0.2  # on the squared log of the chances' sum


@dataclass
class RescorerRun:
    """The loop's `Job`. Speech has no full stops, so `words` [n] has no markers."""

    settings: Settings
    rescorer: Rescorer
    words: np.ndarray
    starts: np.ndarray  # of the windows in `words`, in the order in which they are learned
    chances: Tensor  # [vocabulary] with which a word is among an update's samples
    device: torch.device
    optimizer: dict[str, Tensor] = field(default_factory=dict)
    history: list[dict[str, Any]] = field(default_factory=list)
    name = "rescorer"

    def identity(self) -> dict[str, Any]:
        arrays = {"words": torch.from_numpy(self.words), "starts": torch.from_numpy(self.starts)}
        facts = f"{self.rescorer.width} {self.settings.seed} {distributed.size()}"
        return {"digest": storage.digest(" ".join([facts, *self.rescorer.vocabulary]), arrays)}

    def snapshot(self) -> Contents:
        description, tensors = rescorers.contents_of(self.rescorer)
        return Contents(
            description | {"history": list(self.history)},
            tensors | resuming.optimizer_tensors(self.optimizer),
        )

    def restore(self, contents: Contents, path: Path, identity: dict[str, Any]) -> None:
        saved = rescorers.rescorer_from(contents)
        if saved is None or contents.description["resume"].get("digest") != identity["digest"]:
            raise HybridError(
                f"cannot resume {path}: the text, an option or the number of processes is "
                "different; undo the change, or start afresh without --resume"
            )
        self.rescorer = saved.to(self.device)
        self.history = contents.description["history"]
        self.optimizer = contents.section("optimizer")

    def save(self, path: Path) -> None:
        storage.write(rescorers.contents_of(self.rescorer), path)


def rescorer_run(
    text: Text, width: int, epochs: float | None, settings: Settings, device: torch.device
) -> tuple[RescorerRun, list[Task]]:
    words = text.tokens[text.tokens > END]
    starts = _window_starts(text.tokens, len(words), epochs, settings.seed)
    counts = word_counts(words, len(text.vocabulary))
    shares = torch.from_numpy(counts / counts.sum()).float().clamp(min=1e-12)
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(settings.seed)
        rescorer = Rescorer(text.vocabulary, width)
    rescorer.bias.data = shares.log()
    chances = (SAMPLED_WORDS * functional.normalize(shares**FLATTENING, p=1, dim=0)).clamp(max=1)
    run = RescorerRun(settings, rescorer.to(device), words, starts, chances, device)
    updates = range(len(starts) // WINDOWS_IN_UPDATE)
    slices = [updates[first : first + SLICE_UPDATES] for first in updates[::SLICE_UPDATES]]
    acts = [functools.partial(_train, run, part, len(updates)) for part in slices]
    return run, [Task("training the rescorer", act) for act in acts]


def _window_starts(tokens: np.ndarray, words: int, epochs: float | None, seed: int) -> np.ndarray:
    """A window begins with a sentence where one is near, as an utterance mostly does."""
    if words < WINDOW:
        raise HybridError(f"the text has only {words} word(s); a rescorer wants millions")
    marked = np.flatnonzero(tokens == START)
    sentences = marked - 2 * np.arange(len(marked))  # in the words without their markers
    each_epoch, spare = divmod(words, WINDOW)
    least = min(LEAST_UPDATES * WINDOWS_IN_UPDATE, MOST_EPOCHS * each_epoch)
    wanted = max(each_epoch, least) if epochs is None else math.ceil(epochs * each_epoch)
    wanted += -wanted % WINDOWS_IN_UPDATE
    draw = np.random.default_rng(seed)
    orders = []
    for _ in range(math.ceil(wanted / each_epoch)):
        places = draw.integers(spare + 1) + WINDOW * draw.permutation(each_epoch)
        nearest = sentences[sentences.searchsorted(places, "right") - 1]
        orders.append(np.where(places - nearest < WINDOW // 2, nearest, places))
    return np.concatenate(orders)[:wanted]


def _train(run: RescorerRun, updates: range, total: int) -> Figures:
    torch.manual_seed(int(torch.randint(2**31, ())) + distributed.rank())
    parameters = list(run.rescorer.parameters())
    surprise = torch.zeros((), device=run.device)
    optimizer = Optimizer(
        parameters, run.optimizer, WEIGHT_DECAY, rotate=True, sparse=[run.rescorer.embedding]
    )
    steps = torch.tensor(updates, dtype=torch.float64)
    factors = schedules.factors(run.settings.training, steps, steps / total, [])
    for update, factor in zip(updates, factors.tolist(), strict=True):
        starts = run.starts[update * WINDOWS_IN_UPDATE : (update + 1) * WINDOWS_IN_UPDATE]
        own = starts[distributed.rank() :: distributed.size(), None] + np.arange(WINDOW)
        windows = torch.from_numpy(run.words[own]).long()
        with torch.enable_grad():
            logs, log_sums = sampled_scores(run.rescorer, windows, run.chances)
            loss = (log_sums - logs).mean()
            (loss + NORMALISER_COST * log_sums.square().mean()).backward()
        distributed.average_gradients(parameters)
        optimizer.step(update + 1, PEAK_RATE * factor)
        run.rescorer.zero_grad()
        surprise += loss.detach()
    mean = float(distributed.summed(surprise)) / distributed.size() / len(updates)
    if not math.isfinite(mean):
        raise Diverged(f"the loss became NaN before update {updates.stop}; try another --seed")
    return {"updates": updates.stop, "perplexity": math.exp(mean)}


def sampled_scores(rescorer: Rescorer, windows: Tensor, chances: Tensor) -> tuple[Tensor, Tensor]:
    """For words [B, T]: their log scores [B T], and the log of all words' summed scores there.

    The sum takes the true word exactly. Each other word is sampled with its chance [vocabulary],
    and counts one over that many times. Both arguments are on the host.
    """
    true = windows.flatten()
    device = rescorer.bias.device
    before = functional.pad(windows, (1, -1), value=START).flatten()
    samples = (torch.rand_like(chances) < chances).nonzero()[:, 0]
    # The true word takes its own column if it was sampled, and else a spare one.
    column_of = torch.full([len(chances)], len(samples))
    column_of[samples] = torch.arange(len(samples))
    columns = send(column_of[true], device)
    sizes = [len(true), len(true), len(samples)]
    # In one lookup, since each would make its own gradient of the whole table.
    ids = send(torch.cat([before, true, samples]), device)
    inputs, of_true, of_samples = functional.embedding(ids, rescorer.embedding).split(sizes)
    _, true_bias, sampled_bias = rescorer.bias.index_select(0, ids).split(sizes)
    expected = rescorer(inputs.unflatten(0, windows.shape)).flatten(0, 1)
    logs = (expected * of_true).sum(1) + true_bias
    offsets = sampled_bias - send(chances[samples].log(), device)
    offsets = functional.pad(offsets, (0, 1), value=-math.inf)
    table = torch.addmm(offsets, expected, functional.pad(of_samples, (0, 0, 0, 1)).T)
    table.scatter_(1, columns[:, None], logs[:, None])
    return logs, logs + functional.cross_entropy(table, columns, reduction="none")
