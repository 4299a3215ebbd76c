"""The order of the steps that train each kind of model."""

import math
from functools import partial

from hybrid.settings import Settings
from hybrid.training import backprop, em, held_out, rehearsal, steps
from hybrid.training.run import Run, Step

ALIGNER_MIXTURES = 4


def first_settings(settings: Settings) -> Settings:
    """Networks and predictors start from the alignments of a small GMM."""
    if settings.emission == "predictor":
        return settings.updated({"emission": "gmm", "gmm.mixtures": 1})
    if settings.emission != "mlp" or settings.training.bootstrap == "flat":
        return settings
    changes = {
        "emission": "gmm",
        "gmm.mixtures": min(settings.gmm.mixtures, ALIGNER_MIXTURES),
        "features.whiten": False,
    }
    if settings.features.kind == "fbank":
        coefficients = min(13, (settings.features.bands or 0) - 1)
        changes |= {
            "features.kind": "mfcc",
            "features.deltas": 2,
            "features.coefficients": coefficients,
            "features.normalize": "mean",
        }
    return settings.updated(changes)


def plan(settings: Settings) -> list[Step]:
    first, training = first_settings(settings), settings.training
    todo: list[Step] = [steps.start]
    if first.emission != "mlp":
        if first.features.whiten:
            todo += [*[em.reestimate] * (training.iterations // 2), steps.align, steps.whiten]
        if settings.units.context == "triphone":
            todo += [*_growing(first), steps.align, steps.tie_triphones]
        todo += _growing(first)
    if first != settings:
        todo += [steps.align, partial(steps.restart, settings=settings)]
    if settings.emission == "predictor":
        todo += [em.reestimate] * max(1, training.iterations // 4)
    # The held-out utterances rejoin for the last updates, once they have tuned the decoder.
    if settings.emission == "mlp":
        rounds = [
            partial(backprop.train_round, number=number, rounds=training.rounds)
            for number in range(training.rounds)
        ]
        if settings.features.whiten:
            todo += [steps.whiten]
        if len(rounds) > 2:
            todo += [*rounds[:-1], held_out.tune_decoding, rejoin, rounds[-1]]
        else:
            todo += [*rounds, held_out.tune_decoding, rejoin]
        return [*todo, steps.summarize_states, rehearsal.record_prototypes]
    last = [em.reestimate] * (2 if training.held_out else 0)
    return [*todo, held_out.tune_decoding, rejoin, *last, steps.align, steps.summarize_states]


def rejoin(run: Run) -> None:
    run.data.held_out = set()


def _growing(settings: Settings) -> list[Step]:
    """`training.iterations` of EM, with a GMM's splits spread evenly among them."""
    iterations, grows = (
        settings.training.iterations,
        settings.emission == "gmm" and settings.gmm.growth == "split",
    )
    splits = math.ceil(math.log2(settings.gmm.mixtures)) if grows else 0
    todo: list[Step] = []
    for stage in range(splits + 1):
        todo += [steps.split_gaussians] if stage else []
        todo += [em.reestimate] * (
            iterations * (stage + 1) // (splits + 1) - iterations * stage // (splits + 1)
        )
    return todo
