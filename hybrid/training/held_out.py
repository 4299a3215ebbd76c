"""What the held-out utterances are for: a check on each round, and tuning the decoder."""

import itertools
from typing import Any

import numpy as np
import torch
from rapidfuzz.distance import Levenshtein
from torch import Tensor

from hybrid.emissions import Neural
from hybrid.models.decoder import Decoder, score_table, words_on
from hybrid.models.model import Model
from hybrid.settings import Timing
from hybrid.training import parallel
from hybrid.training.dataset import Batch
from hybrid.training.run import Run

# Both in units of 1 / the emission's evidence scale.
PENALTIES = (-4, 0, 4, 8, 12, 16, 20, 25, 30, 40)
LANGUAGE_WEIGHTS = (1, 2, 3, 4, 6, 8)
USUAL_PENALTY, USUAL_LANGUAGE_WEIGHT = 12.0, 3.0
STRAYING_COST = 0.06  # standard deviations of the error count, for each unit of penalty
# The graph of a large vocabulary costs more to search than a whole round of training.
CHECKED_WORDS = 2000


def check(run: Run) -> dict[str, float]:
    """The network's loss against the held-out alignments, and its word error rate there."""
    emission = run.model.emission
    assert isinstance(emission, Neural)
    if not run.data.held_out:
        return {}
    decoder = Decoder(untimed(run)) if len(run.model.vocabulary) <= CHECKED_WORDS else None
    sums = np.zeros(3)
    for batch in run.batches("held-out check", held_out=True):
        scores = score_table(run.model, batch.frames, batch.lengths)
        for number, table in zip(
            batch.numbers, (scores + emission.log_priors()).cpu(), strict=True
        ):
            labels = run.labels(number)
            sums[:2] += -float(table[torch.arange(len(labels)), labels].sum()), len(labels)
        sums[2] += _errors(run, decoder, batch, scores) if decoder else 0
    loss, frames, errors = parallel.summed(torch.from_numpy(sums)).tolist()
    return {"held_out_loss": loss / frames} | (
        {"held_out_wer": errors / _held_out_words(run)} if decoder else {}
    )


def tune_decoding(run: Run) -> dict[str, Any]:
    """Choose the word penalty and language weight that the user left automatic."""
    wanted, scale = run.settings.decoding, run.model.emission.evidence_scale
    tunable = bool(run.data.held_out) and run.model.grammar != "word"
    # In a plain loop the language weight only adds to the penalty.
    weights = (
        LANGUAGE_WEIGHTS if tunable and run.model.grammar != "loop" else [USUAL_LANGUAGE_WEIGHT]
    )
    penalties = PENALTIES if tunable else [USUAL_PENALTY]
    axes = [
        [value / scale for value in values] if given is None else [given]
        for given, values in ((wanted.language_weight, weights), (wanted.word_penalty, penalties))
    ]
    choices = [
        {"decoding.language_weight": weight, "decoding.word_penalty": penalty}
        for weight, penalty in itertools.product(*axes)
    ]
    best, logged = 0, {}
    if len(choices) > 1:
        errors, decoders = (
            np.zeros(len(choices)),
            [Decoder(untimed(run, choice)) for choice in choices],
        )
        for batch in run.batches("tuning", held_out=True):
            scores = score_table(run.model, batch.frames, batch.lengths)
            errors += [_errors(run, decoder, batch, scores) for decoder in decoders]
        errors = parallel.summed(torch.from_numpy(errors)).numpy()
        # A few hundred words say little, so straying from the usual penalty must earn its way.
        straying = np.abs(np.array(axes[1]) * scale - USUAL_PENALTY)
        doubt = STRAYING_COST * np.sqrt(errors.min() + 1) * straying
        best = _broadest_minimum(errors.reshape(len(axes[0]), -1) + doubt)
        logged = {key.partition(".")[2]: value for key, value in choices[best].items()}
        logged["held_out_wer"] = float(errors[best]) / _held_out_words(run)
    run.model.settings = run.model.settings.updated(choices[best])
    return logged


def _broadest_minimum(errors: np.ndarray) -> int:
    """A few hundred words give a noisy curve, so each penalty is judged with its neighbours."""
    padded = np.pad(errors, ((0, 0), (2, 2)), "edge")
    smooth = np.concatenate([np.convolve(row, [1, 2, 3, 2, 1], "valid") for row in padded])
    ties = np.flatnonzero(smooth == smooth.min())
    return int(ties[len(ties) // 2])


def untimed(run: Run, changes: dict[str, float] | None = None) -> Model:
    """The model without timing, which is learned last."""
    scale, decoding = run.model.emission.evidence_scale, run.model.settings.decoding
    usual = {
        "language_weight": USUAL_LANGUAGE_WEIGHT / scale,
        "word_penalty": USUAL_PENALTY / scale,
    }
    unset = {
        f"decoding.{name}": value
        for name, value in usual.items()
        if getattr(decoding, name) is None
    }
    settings = run.model.settings.model_copy(update={"timing": Timing()})
    return run.model.changed(settings=settings.updated(unset | (changes or {})))


def _errors(run: Run, decoder: Decoder, batch: Batch, scores: Tensor) -> int:
    paths = decoder.search(scores, batch.lengths).numpy(force=True)
    items = [run.data.items[number] for number in batch.numbers]
    return sum(
        Levenshtein.distance(item.words, words_on(run.model, decoder.compiled, path[: item.frames]))
        for item, path in zip(items, paths, strict=True)
    )


def _held_out_words(run: Run) -> int:
    return sum(len(run.data.items[number].words) for number in run.data.held_out)
