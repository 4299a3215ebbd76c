"""Training a rescorer to predict each word of a text from the words before it."""

import math

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from hybrid.errors import HybridError
from hybrid.language.ngrams import END, START, word_counts
from hybrid.language.prose import Text
from hybrid.language.rescorer import Rescorer
from hybrid.models import rescorers
from hybrid.models.storage import Contents
from hybrid.settings import Settings
from hybrid.tensors import send
from hybrid.training.text_run import TextRun

WINDOW = 48  # words
WINDOWS_IN_UPDATE = 128
LEAST_UPDATES, MOST_EPOCHS = 1500, 4  # a small text is read again, but must not be learned by heart
SAMPLED_WORDS = 1300
FLATTENING = 0.75  # the power of its frequency with which a word is sampled
NORMALISER_COST = 0.2  # on the squared log of the chances' sum


class RescorerRun(TextRun[Rescorer]):
    """Speech has no full stops, so its words have no markers."""

    name = "rescorer"

    def __init__(
        self, text: Text, width: int, epochs: float | None, settings: Settings, device: torch.device
    ) -> None:
        words = text.tokens[text.tokens > END]
        starts = _window_starts(text.tokens, len(words), epochs, settings.seed)
        counts = word_counts(words, len(text.vocabulary))
        shares = torch.from_numpy(counts / counts.sum()).float().clamp(min=1e-12)
        with torch.random.fork_rng(devices=[]):
            torch.manual_seed(settings.seed)
            rescorer = Rescorer(text.vocabulary, width)
        rescorer.bias.data = shares.log()
        flattened = functional.normalize(shares**FLATTENING, p=1, dim=0)
        self.chances = (SAMPLED_WORDS * flattened).clamp(
            max=1
        )  # of being among an update's samples
        batches = starts.reshape(-1, WINDOWS_IN_UPDATE)
        super().__init__(rescorer, words, batches, WINDOW, settings, device)

    def contents(self) -> Contents:
        return rescorers.contents_of(self.network)

    def network_from(self, contents: Contents) -> Rescorer | None:
        return rescorers.rescorer_from(contents)

    def losses(self, windows: Tensor) -> tuple[Tensor, Tensor]:
        logs, log_sums = sampled_scores(self.network, windows, self.chances)
        return (log_sums - logs).mean(), NORMALISER_COST * log_sums.square().mean()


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
