"""The order of the steps: one plan to train a model afresh, and one to adapt a trained model."""

from collections.abc import Callable, Collection, Sequence
from functools import partial
from pathlib import Path
from typing import NamedTuple

import torch

from hybrid.emissions import Emission, Learning, OwnCode, emission_class
from hybrid.features.frontend import FrontEnd
from hybrid.language.prose import Text
from hybrid.settings import Settings
from hybrid.training.run import Figures, Run, Step
from hybrid.training.stages import (
    adaptation,
    aligner,
    backprop,
    baum_welch,
    detector,
    flat_start,
    handover,
    projection,
    realignment,
    rehearsal,
    safeguard,
    summaries,
    templates,
    tuning,
    tying,
)
from hybrid.training.stages.backprop_plan import BackpropPlan

# On a large corpus, the stages before the last only have to give it good alignments.
ROUGH_ITERATIONS, ROUGH_GROWTH = 9, 2
FIRST_ITERATIONS, ALIGNER_ITERATIONS = 16, 6
MAP_ITERATIONS = 4
LEAST_TEXT_SHARE = 0.002  # leaves a new word of a few sentences about as likely as a rare old one


class TrainingSetup(NamedTuple):
    """What the plan for a new model depends on."""

    settings: Settings
    first: Settings  # of the model that the transcripts alone train
    code: OwnCode
    front_end: FrontEnd  # the last model's, before anything is learned for it
    stride: int
    plan: BackpropPlan | None  # for a network
    starters: Collection[int] | None  # on a large corpus, the short utterances to begin with
    parent: Emission | None = None  # whose lower layers the network begins with
    noise: Sequence[Path] = ()
    has_base: bool = False  # the run begins with a trained model, whose states stay

    @property
    def keeps_aligner(self) -> bool:
        """Whether the model's own rows are too coarse to place edges."""
        return self.stride > 1 or self.front_end.repeats > 1


def plan_training(setup: TrainingSetup) -> list[Step]:
    settings, first = setup.settings, setup.first
    kind, first_kind = emission_class(settings, setup.code), emission_class(first, setup.code)
    if kind.learning is Learning.TEMPLATES:
        return _stage("templates", templates.choose_templates, tuning.tune_decoding)
    is_large = setup.starters is not None
    is_tandem = kind.learning is Learning.EM and settings.features.kind == "encoder"
    hands_over = first_kind is not kind or is_tandem or setup.has_base
    if setup.has_base:
        steps = _stage("handing over", realignment.align, partial(_restart, setup=setup))
    else:
        steps = _stage("flat start", partial(flat_start.start, among=setup.starters))
        if first_kind.learning is Learning.EM:
            steps += (_large_em if is_large else _small_em)(setup, first_kind)
        if hands_over:
            align = partial(realignment.align, pruned=is_large)
            maps = [] if is_tandem and settings.features.projected else _feature_maps(settings)
            steps += _stage("handing over", align, partial(_hand_over, setup=setup), *maps)
    if setup.plan:
        return steps + _network(setup.plan, settings)
    if hands_over:
        ties = is_tandem and settings.units.context != "none" and not setup.has_base
        steps += _stage("tying", *[tying.tie] * ties)
        growths = kind.growth_steps(settings)
        steps += _em("re-estimating", settings, kind.iterations(settings), growths, pruned=is_large)
    # The held-out utterances rejoin for the last updates, once they have tuned the decoder.
    last = _em("finishing", settings, 2 if settings.training.held_out else 0, 0, pruned=is_large)
    align = partial(realignment.align, pruned=is_large)
    detect = partial(detector.learn_detector, noise=setup.noise)
    return [
        *steps,
        *_stage("tuning", tuning.tune_decoding, tuning.rejoin),
        *last,
        *_stage("finishing", align, summaries.summarize_states, detect),
    ]


def plan_adaptation(
    original: Emission,
    fresh: torch.Tensor,
    plan: BackpropPlan | None,
    settings: Settings,
    trust: float,
    transcripts: Text | None,
) -> list[Step]:
    """`fresh` [E] marks the columns of new words; `trust` is 1 with enough speech.

    The held-out utterances rejoin for the last updates, and no transcript is mixed in before that.
    """
    steps = _stage("aligning", partial(adaptation.start, fresh=fresh, trust=trust))
    check = _stage("checking", partial(safeguard.check, original=original, fresh=fresh))
    if plan is None:
        adapt = _stage("adapting", partial(adaptation.adapt, original=original, fresh=fresh))
        steps += adapt * (MAP_ITERATIONS - 1) + check + adapt
    else:
        steps += _rounds(plan, settings, range(plan.rounds - 1)) + check
        steps += _rounds(plan, settings, range(plan.rounds - 1, plan.rounds))
        steps += _stage("finishing", partial(safeguard.blend, original=original, fresh=fresh))
    if transcripts is not None:
        share = max(settings.decoding.text_share * trust**2, LEAST_TEXT_SHARE)
        steps += _stage("finishing", partial(adaptation.mix_in, own=transcripts, share=share))
    describe = partial(adaptation.describe_new_states, fresh=fresh)
    return steps + _stage("finishing", describe, summaries.weigh_variants)


def _stage(name: str, *acts: Callable[[Run], Figures]) -> list[Step]:
    return [Step(name, act) for act in acts]


def _em(
    name: str,
    settings: Settings,
    iterations: int,
    growths: int,
    among: Collection[int] | None = None,
    pruned: bool = False,
) -> list[Step]:
    """Iterations of EM, with the steps of growth spread evenly among them."""
    every = settings.training.realign_every
    acts = list[Callable[[Run], Figures]]()
    for part in range(growths + 1):
        acts += [baum_welch.grow] * (part > 0)
        for number in range(
            iterations * part // (growths + 1), iterations * (part + 1) // (growths + 1)
        ):
            # Until there is a fair alignment to stay near, every pass must find a new one.
            realigns = not pruned or (every > 0 and (number + 1) % every == 0)
            acts.append(
                partial(baum_welch.reestimate, among=among, realigns=realigns, pruned=pruned)
            )
    return _stage(name, *acts)


def _small_em(setup: TrainingSetup, kind: type[Emission]) -> list[Step]:
    first = setup.first
    steps = []
    iterations = first.training.iterations
    growths = kind.growth_steps(first)
    if maps := _feature_maps(first):
        steps += _em("first states", first, iterations // 2, 0)
        steps += _stage("first states", realignment.align, *maps)
    if first.units.context != "none":
        steps += _em("monophones", first, iterations, growths)
        keep = [aligner.keep_aligner] * setup.keeps_aligner
        steps += _stage("tying", realignment.align, *keep, tying.tie)
    return steps + _em("re-estimating", first, iterations, growths)


def _large_em(setup: TrainingSetup, kind: type[Emission]) -> list[Step]:
    first = setup.first
    growths = kind.growth_steps(setup.first)
    rough = min(growths, ROUGH_GROWTH)
    align = partial(realignment.align, pruned=True)
    iterations = min(first.training.iterations, FIRST_ITERATIONS)
    tie = [tying.tie] * (first.units.context != "none")
    steps = _em("monophones", first, iterations, rough, setup.starters)
    steps += _stage("monophones", realignment.align)
    if setup.keeps_aligner and tie:
        steps += _em("monophones", first, ALIGNER_ITERATIONS, min(growths - rough, 1), pruned=True)
        steps += _stage("monophones", aligner.keep_aligner)
    for acts in tie, _feature_maps(first):
        if acts:
            steps += _stage("first triphones", *acts)
            steps += _em(
                "first triphones", first, min(iterations, ROUGH_ITERATIONS), rough, pruned=True
            )
            steps += _stage("first triphones", align)
    steps += _stage("tying", *tie)
    return steps + _em("re-estimating", first, first.training.iterations, growths, pruned=True)


def _feature_maps(settings: Settings) -> list[Callable[[Run], Figures]]:
    if settings.features.projected:
        return [partial(projection.project, settings=settings)]
    return [projection.whiten] * settings.features.whiten


def _hand_over(run: Run, setup: TrainingSetup) -> None:
    """From the model that aligned to the one that is wanted."""
    if setup.keeps_aligner:
        aligner.keep_aligner(run)
    old = run.model
    settings = setup.settings
    units = run.model.units
    if settings.features.kind == "encoder" and settings.features.projected and not setup.plan:
        run.model = old.changed(front_end=setup.front_end)  # too wide to give Gaussians first
        projection.project(run, settings)
        return
    if settings.units.topology != setup.first.units.topology:
        units = tying.units_for_rows(run, setup.stride)
        run.model = old.changed(log_transitions=units.even_transitions())
    handover.restart(run, before_projection(settings), setup.front_end, units)
    if setup.parent:
        run.model.emission.inherit(setup.parent, torch.full([run.model.emission.count], -1))
    if setup.stride > 1:
        baum_welch.update_transitions(run.model, realignment.move_counts(run))


def _restart(run: Run, setup: TrainingSetup) -> None:
    if setup.settings.encoder.name and not setup.first.encoder.name:
        _hand_over(run, setup)
    else:
        handover.restart(run, setup.settings)


def before_projection(settings: Settings) -> Settings:
    return settings.updated({"features.projected": 0})


def _network(plan: BackpropPlan, settings: Settings) -> list[Step]:
    after_tuning = plan.rounds - (plan.rounds > 2)
    return [
        *_rounds(plan, settings, range(after_tuning)),
        *_stage("tuning", tuning.tune_decoding, tuning.rejoin),
        *_rounds(plan, settings, range(after_tuning, plan.rounds)),
        *_stage("finishing", summaries.summarize_states, rehearsal.record_prototypes),
    ]


def _rounds(plan: BackpropPlan, settings: Settings, numbers: range) -> list[Step]:
    is_online = settings.training.optimizer == "online"
    return [step for number in numbers for step in backprop.round_steps(plan, number, is_online)]
