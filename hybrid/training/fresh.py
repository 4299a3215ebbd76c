"""Setting up a run that trains a new model."""

from collections.abc import Sequence
from pathlib import Path

import torch

from hybrid.data.utterance import Utterance
from hybrid.emissions.networks import NetworkFactory, import_factory
from hybrid.errors import HybridError
from hybrid.features.frontend import FrontEnd, resolve_features
from hybrid.graph.compiler import Compiler
from hybrid.graph.lexicon import Lexicon
from hybrid.graph.text import words_of
from hybrid.models.configure import grammar_from
from hybrid.models.decoder import check_decoding
from hybrid.models.model import Model, new_emission
from hybrid.progress import log
from hybrid.settings import Settings
from hybrid.training import held_out, inventory, templates
from hybrid.training.dataset import Dataset, Survey, survey
from hybrid.training.plan import first_settings, plan
from hybrid.training.run import Run, Step


def new_run(
    utterances: Sequence[Utterance],
    settings: Settings,
    device: torch.device,
    given: Lexicon | None = None,
    grammar: str | Path | None = None,
    network: NetworkFactory | None = None,
    cache: Path | None = None,
    encoding: str | None = None,
) -> tuple[Run, list[Step]]:
    """Check the data, settle the automatic settings, and return the run with its steps."""
    settings, network = _with_network(settings, network)
    kind = inventory.unit_kind(settings, utterances, given)
    lexicon = inventory.corpus_lexicon(kind, utterances, given)
    isolated = all(len(words_of(utterance.text)) <= 1 for utterance in utterances)
    settings = _for_task(settings, kind, isolated, grammar)
    surveyed = survey(
        utterances,
        settings.training.skip_unreadable,
        inventory.transcript_problems(utterances, lexicon),
    )
    settings, raw_size = _with_features(settings, surveyed)
    front_end = FrontEnd(settings.features, raw_size).to(device)
    data = Dataset(surveyed, front_end, cache)
    front_end.typical.copy_(data.mean_speech(front_end))
    settings = settings.updated({"units.states": inventory.states_per_unit(settings, kind, data)})

    def units_in(words: Sequence[str]) -> set[str]:
        return {unit for word in words for spoken in lexicon.lookup(word) for unit in spoken}

    def present() -> set[str]:
        return units_in(list({word for item in data.items.values() for word in item.words}))

    units = inventory.build_units(settings, present())
    if settings.emission != "dtw":
        data.drop_short(lambda words: inventory.least_frames(words, lexicon, units))
        units = inventory.build_units(settings, present())
    data.hold_out(settings.training.held_out, units_in)
    if (
        settings.emission == "discrete"
        and settings.discrete.codebook != "symbols"
        and settings.discrete.codewords > data.training_frames()
    ):
        raise HybridError(
            f"discrete.codewords = {settings.discrete.codewords} is more than the "
            f"{data.training_frames()} training frames; lower it"
        )
    compiler = Compiler(units, lexicon)
    for problem in compiler.problems(list(lexicon.entries)):
        log.warning(f"leaving out some words: {problem}")
    vocabulary = sorted(word for word in lexicon.entries if compiler.pronunciations(word))
    sentences = grammar_from(grammar or ("word" if isolated else "loop"), compiler, encoding)
    first = first_settings(settings)
    with torch.random.fork_rng([]):
        # Built once now, so that a wrong network or sharing is refused before any work.
        new_emission(settings, front_end.size, units, network)
        torch.manual_seed(settings.seed)
        front_end = front_end.with_settings(first.features)
        emission = new_emission(first, front_end.size, units, network)
    model = Model(
        first, front_end, units, lexicon, vocabulary, sentences, units.even_transitions(), emission
    )
    steps: list[Step] = (
        [templates.choose_templates, held_out.tune_decoding]
        if settings.emission == "dtw"
        else plan(settings)
    )
    return Run(settings, data, model.to(device), network), steps


def _with_network(
    settings: Settings, network: NetworkFactory | None
) -> tuple[Settings, NetworkFactory | None]:
    if settings.emission != "mlp":
        return settings, None
    if network is None and settings.network.module:
        network = import_factory(settings.network.module)
    if network is None and settings.network.kind == "custom":
        raise HybridError(
            "network.kind=custom needs a network; set network.module to package.module:Class"
        )
    return (settings.updated({"network.kind": "custom"}) if network else settings), network


def _for_task(
    settings: Settings, kind: str, isolated: bool, grammar: str | Path | None
) -> Settings:
    flat = settings.emission == "mlp" and settings.training.bootstrap == "flat"
    context = settings.units.context
    if context == "auto":
        context = "none" if kind == "words" or flat else "triphone"
    if context == "triphone" and (flat or kind == "words"):
        raise HybridError(
            "units.context=triphone needs phones or letters, and training.bootstrap=gmm; set it to "
            "none"
        )
    changes: dict[str, object] = {"units.kind": kind, "units.context": context}
    single = str(grammar) == "word" if grammar else isolated
    if settings.emission == "dtw":
        if not isolated:
            raise HybridError("dtw needs recordings of one word each; choose another emission")
        changes |= {"features.endpoints": True, "units.silence_states": 0, "training.held_out": 0}
    elif single and settings.emission != "mlp":  # nothing to check or tune
        changes["training.held_out"] = 0
    settings = settings.updated(changes)
    check_decoding(settings, "word" if single else "loop")
    return settings


def _with_features(settings: Settings, surveyed: Survey) -> tuple[Settings, int]:
    """The settings with their features resolved, and the width of a raw frame."""
    features = resolve_features(
        settings.features, settings.emission, surveyed.rates, settings.units.kind == "words"
    )
    bands, window = features.bands or 0, features.window_ms * (features.sample_rate or 0) / 1000
    most = {"mfcc": bands - (not features.c0), "lpcc": window - 1, "peaks": window / 4}
    if features.coefficients > most.get(features.kind, features.coefficients):
        raise HybridError(
            f"features.coefficients = {features.coefficients} is too many; these features have at "
            f"most {int(most[features.kind])}"
        )
    raw_size = {"mfcc": bands, "fbank": bands, "given": surveyed.feature_size}.get(
        features.kind, features.coefficients
    )
    return settings.model_copy(update={"features": features}), raw_size
