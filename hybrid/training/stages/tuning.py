"""What the held-out utterances are for: a check on each round, and tuning the decoder."""

import itertools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import torch
from rapidfuzz.distance import Levenshtein
from torch import Tensor

from hybrid.decoding import confidence
from hybrid.decoding.choice import can_spell, decoder_for
from hybrid.decoding.climbing import best_weighted
from hybrid.decoding.exact import ExactDecoder
from hybrid.decoding.paths import PathDecoder
from hybrid.decoding.reweighing import errors_after
from hybrid.decoding.tree import USUAL_NGRAM_WEIGHT, TreeDecoder, needs_tree, uses_tree
from hybrid.emissions.neural import Neural
from hybrid.jit import map_on_threads
from hybrid.language.ngrams import Ngrams
from hybrid.language.spelling import is_spelt
from hybrid.models.model import Model
from hybrid.recognition.scoring import score_table
from hybrid.settings import Timing
from hybrid.tensors import unstack
from hybrid.training import distributed
from hybrid.training.run import Figures, Run

# All in units of 1 / the emission's search scale.
PENALTIES = (-4, 0, 4, 8, 12, 16, 20, 25, 30, 40)
LANGUAGE_WEIGHTS = (1, 2, 3, 4, 6, 8)
USUAL_PENALTY = 12.0
USUAL_LANGUAGE_WEIGHT = 3.0
PENALTY_STEP = 2.0
WEIGHT_STEP = 1.12  # a factor
SPARSE = 0.05  # a share of unknown words
STRAYING_COST = 0.06  # standard deviations of the error count, for each unit of penalty
STEP_COST = 0.1  # likewise, for each step of either weight
# A search's alternatives tell little of weights that are further from its own.
MOST_STEPS, MOST_SEARCHES = 3, 3


class Weights(NamedTuple):
    language_weight: float
    word_penalty: float

    def as_settings(self) -> dict[str, float]:
        return {f"decoding.{name}": value for name, value in self._asdict().items()}


class _Heard(NamedTuple):
    numbers: list[int]
    scores: Tensor
    rows: Tensor


def check(run: Run) -> dict[str, float]:
    """The network's loss against the held-out alignments, and its word error rate there."""
    emission = run.model.emission
    assert isinstance(emission, Neural)
    if not run.data.held_out:
        return {}
    # The search of a large vocabulary costs more than the check is worth.
    decoder = None if needs_tree(untimed(run.model)) else ExactDecoder(untimed(run.model))
    sums = np.zeros(3)
    for heard in _held_out(run):
        for number, table in zip(
            heard.numbers, (heard.scores + emission.log_priors()).cpu(), strict=True
        ):
            if number in run.alignments:
                labels = run.labels(number)[emission.stride // 2 :: emission.stride]
                sums[:2] += -float(table[torch.arange(len(labels)), labels].sum()), len(labels)
        sums[2] += _errors(run, decoder, heard) if decoder else 0
    loss, frames, errors = distributed.summed(torch.from_numpy(sums)).tolist()
    rate = {"held_out_wer": errors / held_out_words(run)} if decoder else {}
    return {"held_out_loss": loss / max(frames, 1)} | rate


def tune_decoding(run: Run) -> Figures:
    """Choose the word penalty and language weight that the user left automatic."""
    model = untimed(run.model)
    errors = None
    best = usual_weights(model)
    if run.data.held_out and (
        is_spelt(model.grammar)
        or (can_spell(model) and model.settings.decoding.unknown_share >= SPARSE)
    ):
        return _tune_on_characters(run, model)
    if run.data.held_out and model.grammar != "word":
        best, errors = (_climb if uses_tree(model) else _try_all)(run, model)
    run.model.settings = run.model.settings.updated(best.as_settings())
    return (
        None if errors is None else best._asdict() | {"held_out_wer": errors / held_out_words(run)}
    )


def rejoin(run: Run) -> None:
    run.data.held_out = set()


def usual_weights(model: Model) -> Weights:
    """Those that the model has; and where it has none, those that usually work."""
    scale, decoding = model.emission.search_scale, model.settings.decoding
    weight = USUAL_LANGUAGE_WEIGHT
    penalty = USUAL_PENALTY
    if isinstance(model.grammar, Ngrams) and uses_tree(model):
        weight = USUAL_NGRAM_WEIGHT
        penalty = 0.0
    return Weights(
        weight / scale if decoding.language_weight is None else decoding.language_weight,
        penalty / scale if decoding.word_penalty is None else decoding.word_penalty,
    )


def untimed(model: Model, changes: dict[str, float] | None = None) -> Model:
    """The model without timing, which is learned last, and with weights for its grammar."""
    settings = model.settings.model_copy(update={"timing": Timing()})
    return model.changed(
        settings=settings.updated(usual_weights(model).as_settings() | (changes or {}))
    )


def _try_all(run: Run, model: Model) -> tuple[Weights, float | None]:
    wanted, scale = run.settings.decoding, model.emission.search_scale
    # In a plain loop the language weight only adds to the penalty.
    tried = [USUAL_LANGUAGE_WEIGHT] if model.grammar == "loop" else LANGUAGE_WEIGHTS
    weights, penalties = (
        [value / scale for value in values] if given is None else [given]
        for given, values in ((wanted.language_weight, tried), (wanted.word_penalty, PENALTIES))
    )
    choices = list(itertools.starmap(Weights, itertools.product(weights, penalties)))
    if len(choices) == 1:
        return choices[0], None
    decoders = [ExactDecoder(untimed(model, choice.as_settings())) for choice in choices]
    errors = errors_of_each(run, decoders)
    # A few hundred words say little, so straying from the usual penalty must earn its way.
    straying = np.abs(np.array(penalties) * scale - USUAL_PENALTY)
    doubt = STRAYING_COST * np.sqrt(errors.min() + 1) * straying
    best = _broadest_minimum(errors.reshape(len(weights), -1) + doubt)
    return choices[best], float(errors[best])


def _climb(run: Run, model: Model) -> tuple[Weights, float]:
    """A search is costly here, so its alternatives tell what other weights would have given."""
    wanted = run.settings.decoding
    decoder = TreeDecoder(model)
    steps = range(-MOST_STEPS, MOST_STEPS + 1)
    weight_steps = steps if wanted.language_weight is None and model.grammar != "loop" else [0]
    moves = np.array(
        [*itertools.product(weight_steps, steps if wanted.word_penalty is None else [0])]
    )
    distances = np.abs(moves).sum(1)
    best = usual_weights(model)
    for _ in range(MOST_SEARCHES):
        weights = best.language_weight * WEIGHT_STEP ** moves[:, 0]
        penalties = best.word_penalty + PENALTY_STEP / model.emission.search_scale * moves[:, 1]
        changes = np.column_stack([weights, penalties]) - best
        errors, calibration = _search_once(run, decoder.weighted(*best), changes)
        place = int((errors + STEP_COST * np.sqrt(errors.min() + 1) * distances).argmin())
        best = Weights(round(float(weights[place]), 6), round(float(penalties[place]), 6))
        if np.abs(moves[place]).max() < MOST_STEPS:
            break
    run.model.tables["calibration"] = torch.from_numpy(calibration)
    return best, float(errors[place])


def _tune_on_characters(run: Run, model: Model) -> Figures:
    """Where many words are unknown, most are wrong at any weight, and only some letters change."""
    tables = [
        (run.data.items[number].words, table)
        for heard in _held_out(run)
        for number, table in zip(
            heard.numbers, unstack(heard.scores.cpu(), heard.rows), strict=True
        )
    ]

    def rates(decoder: PathDecoder) -> tuple[float, float]:
        sums = np.zeros(4)
        results = map_on_threads(lambda pair: decoder.best_words(pair[1]), tables)
        for (said, _), heard in zip(tables, results, strict=True):
            texts = " ".join(said), " ".join(heard)
            sums += (
                Levenshtein.distance(*texts),
                len(texts[0]),
                Levenshtein.distance(said, heard),
                len(said),
            )
        totals = distributed.summed(torch.from_numpy(sums)).tolist()
        return totals[0] / totals[1], totals[2] / totals[3]

    wanted = run.settings.decoding
    frees = wanted.language_weight is None, wanted.word_penalty is None
    decoder, _ = best_weighted(decoder_for(model), lambda own: rates(own)[0], frees)
    best = Weights(decoder.language_weight, decoder.word_penalty)
    _, calibration = _search_once(run, decoder, None)
    run.model.tables["calibration"] = torch.from_numpy(calibration)
    run.model.settings = run.model.settings.updated(best.as_settings())
    characters, words = rates(decoder)
    return best._asdict() | {"held_out_cer": characters, "held_out_wer": words}


def _search_once(
    run: Run, decoder: PathDecoder, changes: np.ndarray | None
) -> tuple[np.ndarray, np.ndarray]:
    """The errors [n] to expect after changes [n, 2] to the weights; and the confidences' fit."""
    model = decoder.task
    errors = np.zeros(0 if changes is None else len(changes))
    judged = []
    for heard in _held_out(run):
        paths = decoder.search(heard.scores, heard.rows)
        evidence = confidence.evidence_along(model, paths, heard.scores)
        for number, path, row in zip(heard.numbers, paths, evidence, strict=True):
            said = run.data.items[number].words
            if changes is not None and isinstance(decoder, TreeDecoder):
                after = path and errors_after(changes, path.alternatives, decoder.ngrams, said)
                errors += len(said) if after is None else after
            if path and path.margins is not None and path.words:
                words = confidence.timed_words(model, path, row, confidence.Clock(0, 1, np.inf))
                right = confidence.which_are_right(path.words, said)
                judged.append((number, confidence.cues(words, path.margins), right))
    found = sorted(distributed.gathered(judged), key=lambda entry: entry[0])
    calibration = confidence.fit_calibration(
        [cues for _, cues, _ in found], [right for _, _, right in found]
    )
    return distributed.summed(torch.from_numpy(errors)).numpy(), calibration


def _broadest_minimum(errors: np.ndarray) -> int:
    """A few hundred words give a noisy curve, so each penalty is judged with its neighbours."""
    padded = np.pad(errors, ((0, 0), (2, 2)), "edge")
    smooth = np.concatenate([np.convolve(row, [1, 2, 3, 2, 1], "valid") for row in padded])
    ties = np.flatnonzero(smooth == smooth.min())
    return int(ties[len(ties) // 2])


def _held_out(run: Run) -> Iterator[_Heard]:
    for batch in run.batches(run.data.own(held_out=True), "held-out speakers"):
        scores = score_table(run.model, batch.frames, batch.lengths)
        yield _Heard(batch.numbers, scores, run.model.emission.rows(batch.lengths))


def errors_of_each(run: Run, decoders: Sequence[PathDecoder]) -> np.ndarray:
    errors = np.zeros(len(decoders))
    for heard in _held_out(run):
        errors += [_errors(run, decoder, heard) for decoder in decoders]
    return distributed.summed(torch.from_numpy(errors)).numpy()


def _errors(run: Run, decoder: PathDecoder, heard: _Heard) -> int:
    found = [path.words if path else [] for path in decoder.search(heard.scores, heard.rows)]
    said = (run.data.items[number].words for number in heard.numbers)
    return sum(map(Levenshtein.distance, said, found))


def held_out_words(run: Run) -> int:
    return sum(len(run.data.items[number].words) for number in run.data.held_out)
