"""Checking the data and settling the automatic settings, for a run that trains a new model."""

import dataclasses
import functools
import math
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import Tensor

from hybrid.data.texts import Texts, read_texts
from hybrid.data.utterance import Utterance
from hybrid.decoding.configure import lexicon_for, read_grammar, with_guesses
from hybrid.decoding.task import Sentences, check_decoding
from hybrid.emissions import Learning, OwnCode, emission_class, new_emission
from hybrid.emissions.gmm import as_aligner
from hybrid.emissions.kinds import check_shapes
from hybrid.encoders.families import RATE
from hybrid.encoders.loading import resolved, width_of
from hybrid.errors import HybridError
from hybrid.features.encoder import new_front_end
from hybrid.features.frontend import FrontEnd, raw_size_of
from hybrid.features.sounds import made_up_sounds, sound_bank
from hybrid.graph.compiler import Compiler
from hybrid.language.conventions import acronyms_in
from hybrid.language.lexicon import TASK_WORDS, Lexicon
from hybrid.language.ngrams import Ngrams
from hybrid.language.text import words_of
from hybrid.models.model import Model
from hybrid.progress import log, some_of
from hybrid.search.occupancy import stays_on
from hybrid.settings import Features, Settings, chosen
from hybrid.training import long_recordings
from hybrid.training.corpus import cutting, inventory
from hybrid.training.corpus.dataset import Dataset
from hybrid.training.corpus.noise import noise_clips, noise_files
from hybrid.training.corpus.reading import Reading
from hybrid.training.corpus.vtln import learn_voice
from hybrid.training.finetuning_settings import steps_for
from hybrid.training.plan import TrainingSetup, before_projection, plan_training
from hybrid.training.presets.choice import design_for
from hybrid.training.run import Loss, OptimizerFactory, Run, Step
from hybrid.training.stages.backprop_plan import (
    BackpropPlan,
    check_own_parts,
    sized_to_device,
    updates_in_round,
)
from hybrid.training.stages.language import learn_all, own_ngrams, unknown_share

STARTER_FRAMES = 150_000
MADE_UP_SOUNDS = 180
ENCODED_SOUNDS = 30  # each costs an encoder as much as two seconds of speech
ON_AN_ENCODER = {
    "features.kind": "encoder",
    "features.sample_rate": RATE,
    "features.hop_ms": 10,
    "features.normalize": "none",
}
# A new output layer takes more and larger steps than adapting does.
NEW_UNITS_RATE, NEW_UNITS_UPDATES = 2, 2
RARE_TAKES, COMMON_TAKES = 2, 8
ROUGH_MODEL = {
    "training.method": "baum-welch",
    "training.start": "uniform",
    "units.context": "none",
    "units.silence_states": 1,
    "gmm.covariance": "diagonal",
}


class Extras(NamedTuple):
    """What a caller may give besides the data and the settings."""

    lexicon: Lexicon | None = None
    grammar: str | Path | None = None
    code: OwnCode = OwnCode()
    optimizer: OptimizerFactory | None = None
    loss: Loss | None = None
    noise: Sequence[Path] = ()
    cache: Path | None = None
    encoding: str | None = None
    preset: str | Path | None = None
    text: Texts | None = None
    base: Model | None = None  # whose front end, tied states and alignments the model starts from


def new_run(
    utterances: Sequence[Utterance],
    changes: Mapping[str, Any],
    device: torch.device,
    extras: Extras,
    parent: Model | None = None,
) -> tuple[Run, list[Step]]:
    """A network with a `parent` keeps that one's front end and lower layers."""
    stays_on(device)  # a card that cannot search says so now
    changes = _with_encoder(changes)
    settings = Settings().updated(changes)
    code = extras.code
    utterances = inventory.as_said(utterances, extras.lexicon, settings.lexicon.language)
    kind = emission_class(settings, code)
    has_templates = kind.learning is Learning.TEMPLATES
    unit_kind = inventory.unit_kind(settings, utterances, extras.lexicon, has_templates)
    sentences = [words_of(utterance.text) for utterance in utterances]
    isolated = all(len(words) <= 1 for words in sentences)
    if has_templates and not isolated:
        raise HybridError("templates need recordings of one word each; choose another emission")
    grammar = read_grammar(extras.grammar or ("word" if isolated else "loop"), extras.encoding)
    if extras.text and (extras.grammar or unit_kind == "words"):
        raise HybridError(
            "--text joins the transcripts in an n-gram model, so it needs "
            "phones or letters, and no --grammar"
        )
    settings = settings.updated({"units.kind": unit_kind})
    check_decoding(settings, grammar, has_templates)
    source = _source_lexicon(extras.lexicon, utterances, settings)
    lexicon = inventory.corpus_lexicon(unit_kind, utterances, source)

    language = settings.lexicon.language
    text = read_texts(extras.text, None, extras.encoding, language, source) if extras.text else None
    spells = lexicon.fallback == "letters"
    has_sentences = spells and not isolated and len(lexicon.entries) > inventory.MANY_WORDS
    learns_language = text is not None or (has_sentences and not extras.grammar)

    reading = Reading(utterances, inventory.transcript_faults(utterances, lexicon))
    outline = reading.outline(inventory.unheard_phones(utterances, lexicon))
    wanted = chosen(changes)
    if extras.noise:  # real sounds deserve their usual share, whatever made-up ones get
        wanted.setdefault("augment.sounds", settings.augment.sounds)
    if parent:
        wanted = steps_for(settings, outline.hours) | wanted
    said = {word for words in sentences for word in words}
    word_types = 0 if parent or extras.base else len(said)  # such a model keeps its own design
    single_words = grammar == "word"
    design = design_for(settings, wanted, code, outline, single_words, word_types, extras.preset)
    settings, first, in_stages = design
    if extras.base:
        first = extras.base.settings
        _check_same_frames(first.features, settings.features)
    given_size = width_of(settings.encoder) if settings.encoder.name else outline.feature_size
    front_ends = [
        new_front_end(before_projection(one), raw_size_of(one.features, given_size)).to(device)
        for one in (first, settings)
    ]
    # Built now, so that a wrong network, loss or sharing is refused before any work.
    with torch.random.fork_rng([]):
        units = inventory.build_units(settings, inventory.units_in(lexicon.entries, lexicon))
        trial = new_emission(before_projection(settings), front_ends[1].size, units, code)
        check_own_parts(trial, settings.training, extras.optimizer, extras.loss)
        if code.emission:
            check_shapes(trial)
    data = reading.dataset(front_ends, settings, extras.cache)
    for front_end in (one for one in front_ends if one.settings.kind != "encoder"):
        is_inherited = parent is not None and parent.front_end.is_mel and front_end.is_mel
        front_end.typical.copy_(
            parent.front_end.typical if parent and is_inherited else data.mean_speech(front_end)
        )
    _share_usual_voice(front_ends, data, parent or extras.base, settings.seed)
    if not isolated and front_ends[0].settings.kind != "given":
        data = _in_pieces(cutting.cut_at_marks(data), first, front_ends[0], lexicon)
    settings, first = (
        one.updated({"units.states": inventory.states_per_unit(one, data, trial.stride)})
        for one in (settings, first)
    )
    if not has_templates:
        _drop_short(data, lexicon, first, 1)
        _drop_short(data, lexicon, settings, trial.stride)
    data.hold_out(settings.training.held_out, lambda words: inventory.units_in(words, lexicon))
    if learns_language:
        grammar = own_ngrams(data, text, lexicon)
        settings = _unless_chosen(settings, {"decoding.search": "tree"}, wanted)
    if spells and isinstance(grammar, Ngrams):
        listed = text.vocabulary if text else () if learns_language else grammar.vocabulary
        share = unknown_share(data, listed, learns_language)
        settings = _unless_chosen(settings, {"decoding.unknown_share": share}, wanted)
    first = first.model_copy(update={"decoding": settings.decoding})
    model = _first_model(data, first, front_ends[0], lexicon, source, grammar, extras).to(device)
    if base := extras.base:
        model = _from_base(model, base.to(device))

    plan = None
    if kind.learning is Learning.BACKPROP:
        frames = data.frames_in(data.items)
        sized = sized_to_device(settings, frames, device)
        if not (sized.keys() & wanted.keys() or extras.optimizer or parent):
            settings = settings.updated(sized)
        training = settings.training
        updates = updates_in_round(settings, frames, trial.stride)
        sounds = sounds_for(front_ends[1], settings, extras.noise)
        rate = training.learning_rate
        frozen = tuple[str, ...]()
        if parent:
            rate = NEW_UNITS_RATE * settings.finetune.learning_rate
            frozen = settings.finetune.freeze
            updates = math.ceil(NEW_UNITS_UPDATES * settings.finetune.updates / training.rounds)
        plan = BackpropPlan(
            training.rounds, updates, rate, sounds, extras.optimizer, extras.loss, frozen
        )
    starters = data.shortest(STARTER_FRAMES) if in_stages else None
    setup = TrainingSetup(
        settings,
        first,
        code,
        front_ends[1],
        trial.stride,
        plan,
        starters,
        parent.emission if parent else None,
        noise_files(extras.noise),
        extras.base is not None,
    )
    last = [Step("finishing", functools.partial(learn_all, other=text))] * learns_language
    return Run(settings, data, model), plan_training(setup) + last


def _unless_chosen(
    settings: Settings, values: dict[str, Any], wanted: Mapping[str, Any]
) -> Settings:
    return settings.updated({key: value for key, value in values.items() if key not in wanted})


def _check_same_frames(base: Features, own: Features) -> None:
    """Only a new encoder can make them differ."""
    timing = {"sample_rate", "hop_ms", "window_ms"}
    if base.model_dump(include=timing) != own.model_dump(include=timing):
        raise HybridError(
            f"the model to start from has other frames than an encoder's; train it with "
            f"features.sample_rate={own.sample_rate}, and the usual hop and window"
        )


def _from_base(model: Model, base: Model) -> Model:
    """The new model's words, with the acoustics of a trained one."""
    if base.units.names != model.units.names:
        raise HybridError(
            "the model to start from has other units; train it on the same data and lexicon"
        )
    own = model.settings.decoding
    return model.changed(
        settings=base.settings.model_copy(update={"decoding": own}),
        front_end=base.front_end,
        emission=base.emission,
        units=base.units,
        log_transitions=base.log_transitions.copy(),
        aligner=base.aligner,
    )


def sounds_for(front_end: FrontEnd, settings: Settings, noise: Sequence[Path]) -> Tensor:
    """The bank that augmentation draws on: made-up sounds, and the user's recordings of noise."""
    if not (front_end.can_augment and settings.augment.enabled):
        return torch.zeros(0)
    files = noise_files(noise)
    if front_end.is_mel:
        clips = map(torch.from_numpy, made_up_sounds(MADE_UP_SOUNDS, front_end.rate))
        return sound_bank(front_end, [*clips, *noise_clips(front_end, files)])
    if not settings.augment.non_speech:
        return torch.zeros(0)
    clips = map(torch.from_numpy, made_up_sounds(ENCODED_SOUNDS, front_end.rate))
    recorded = noise_clips(front_end, files[:: len(files) // ENCODED_SOUNDS + 1])
    return torch.cat(front_end.analyze_each([*clips, *recorded]))


def _with_encoder(changes: Mapping[str, Any]) -> dict[str, Any]:
    """With the encoder found and pinned, so that a wrong one is refused before any work."""
    settings = Settings().updated(changes)
    if not settings.encoder.name:
        if settings.features.kind == "encoder" or settings.encoder.unfreeze:
            raise HybridError("these settings need an encoder; add --encoder openai/whisper-base")
        return dict(changes)
    if clashes := [
        key for key, own in ON_AN_ENCODER.items() if chosen(changes).get(key, own) != own
    ]:
        raise HybridError(f"an encoder decides {', '.join(clashes)}; leave that out")
    found = resolved(settings.encoder)
    pinned = {
        f"encoder.{key}": getattr(found, key) for key in ("name", "revision", "digest", "layer")
    }
    return {**changes, **ON_AN_ENCODER, **pinned}


def _source_lexicon(
    given: Lexicon | None, utterances: Sequence[Utterance], settings: Settings
) -> Lexicon | None:
    """With guesses for the corpus's unknown words."""
    if given is None:
        return None
    if settings.lexicon.guess and len(given.entries) > TASK_WORDS:
        given.learned_guesser()  # now, since the model will keep only some of the entries
    counts = inventory.word_counts(utterances)
    acronyms = acronyms_in(" ".join(one.text for one in utterances))
    words = [word for word, _ in counts.most_common()]
    return with_guesses(given, words, None, settings, acronyms=acronyms)


def _share_usual_voice(
    front_ends: list[FrontEnd], data: Dataset, parent: Model | None, seed: int
) -> None:
    voices = parent.front_end.voices if parent else None
    for front_end in filter(lambda one: one.voices, front_ends):
        with torch.random.fork_rng([]):
            torch.manual_seed(seed)
            voices = voices or learn_voice(data, front_end)
        front_end.voices = voices.to(front_end.centre.device)


def _in_pieces(data: Dataset, first: Settings, front_end: FrontEnd, lexicon: Lexicon) -> Dataset:
    """With its long recordings cut, by a rough model that is made for that."""
    if not cutting.long_items(data):
        return data
    settings = before_projection(as_aligner(first, mixtures=1)).updated(ROUGH_MODEL)
    settings = settings.updated({"units.states": inventory.states_per_unit(settings, data, 1)})
    own = front_end.with_settings(settings.features)
    blank = _first_model(data, settings, own, lexicon, None, "loop", Extras()).to(own.centre.device)
    return long_recordings.cut_with(long_recordings.rough_model(data, blank), data)


def _drop_short(data: Dataset, lexicon: Lexicon, settings: Settings, stride: int) -> None:
    units = inventory.build_units(settings, _units_heard(data, lexicon))
    data.drop_short(lambda words: stride * (inventory.least_rows(words, lexicon, units) - 1) + 1)


def _units_heard(data: Dataset, lexicon: Lexicon) -> set[str]:
    return inventory.units_in(
        {word for item in data.items.values() for word in item.words}, lexicon
    )


def _first_model(
    data: Dataset,
    settings: Settings,
    front_end: FrontEnd,
    lexicon: Lexicon,
    source: Lexicon | None,
    grammar: Sentences,
    extras: Extras,
) -> Model:
    units = inventory.build_units(settings, _units_heard(data, lexicon))
    compiler = Compiler(units, lexicon)
    for problem in compiler.problems(list(lexicon.entries)):
        log.warning(f"leaving out some words: {problem}")
    vocabulary = sorted(word for word in lexicon.entries if compiler.pronunciations(word))
    if settings.units.kind == "words":
        _warn_of_rare_words(data)
    name = str(extras.grammar or "the text")
    lexicon = lexicon_for(grammar, name, lexicon, source or lexicon, units, settings)
    if source:  # a user's own entry is better than any later guess
        unused = {
            word: ways for word, ways in source.entries.items() if word not in lexicon.entries
        }
        lexicon = dataclasses.replace(lexicon, entries=lexicon.entries | unused)
    settings = before_projection(settings)
    with torch.random.fork_rng([]):
        torch.manual_seed(settings.seed)
        emission = new_emission(settings, front_end.size, units, extras.code)
    return Model(
        settings=settings,
        front_end=front_end,
        units=units,
        lexicon=lexicon,
        vocabulary=vocabulary,
        grammar=grammar,
        log_transitions=units.even_transitions(),
        emission=emission,
        code=extras.code,
    )


def _warn_of_rare_words(data: Dataset) -> None:
    counts = inventory.word_counts(item.utterance for item in data.items.values())
    rare = [word for word, count in counts.items() if count <= RARE_TAKES]
    if rare and max(counts.values()) >= COMMON_TAKES:
        log.warning(
            f"these words are said only once or twice, so they will be recognised less well: "
            f"{some_of(rare)}; record more of them, or build words from phones with --lexicon"
        )
