"""Setting up a run that adapts a trained model: to a speaker, to more words, or to other units."""

import collections
import copy
import dataclasses
from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np
import torch

from hybrid.data.utterance import Utterance
from hybrid.decoding import configure
from hybrid.decoding.task import check_decoding
from hybrid.emissions.neural import Neural
from hybrid.errors import HybridError, refuse
from hybrid.language.conventions import acronyms_in
from hybrid.language.lexicon import Lexicon
from hybrid.language.ngrams import Ngrams
from hybrid.language.prose import Text, text_of
from hybrid.language.text import key_of, words_of
from hybrid.models.model import BY_STATE, Model
from hybrid.recognition.recognizer import Recognizer
from hybrid.settings import Finetune, Settings, chosen, flatten
from hybrid.training import homophones, long_recordings
from hybrid.training.corpus import cutting, inventory
from hybrid.training.corpus.dataset import Dataset
from hybrid.training.corpus.reading import Reading
from hybrid.training.finetuning_settings import is_on_few_voices, suited_settings, trust_in
from hybrid.training.new_run import Extras, new_run, sounds_for
from hybrid.training.plan import plan_adaptation
from hybrid.training.run import Run, Step
from hybrid.training.stages import rehearsal
from hybrid.training.stages.backprop_plan import BackpropPlan, check_own_parts, trainable

ROUNDS = 3
LEAST_TO_CHECK = 3  # utterances
CHECKED_UTTERANCES = 20  # are held out, as far as that takes no more than a quarter
FOREIGN_SHARE = 0.2  # of the data's phones: with more that the model lacks, it is another set
_ADJUSTABLE = ("seed", "finetune.", "training.", "augment.", "decoding.", "lexicon.", "alignment.")
_OWN_SETTING = {
    "training.learning_rate": "finetune.learning_rate",
    "training.epochs": "finetune.updates",
    "training.rounds": "finetune.updates",
}
# What a network on new units keeps of its parent's settings.
_INHERITED = ("emission", "features.", "encoder.", "network.", "tdnn.", "augment.")


def finetuning_run(
    model: Model, utterances: Sequence[Utterance], changes: Mapping[str, Any], extras: Extras
) -> tuple[Run, list[Step]]:
    """The run works on a copy; `model` stays as it is."""
    if not model.emission.can_adapt:
        raise HybridError(
            f"a {model.settings.emission} model cannot be fine-tuned; train it again, or use mlp, "
            "tdnn or gmm"
        )
    settings = model.settings.model_copy(update={"finetune": Finetune()}).updated(changes)
    if _needs_new_units(model, settings, utterances, extras.lexicon):
        _refuse_unused(changes.keys() - {"training.rounds"})
        return _run_on_new_units(model, utterances, changes, extras)
    _refuse_unused(changes.keys())
    fixed = [key for key in changes if not key.startswith(_ADJUSTABLE)]
    refuse(
        "some settings are fixed",
        [f"{key} is fixed by the model; train a new one to change it" for key in fixed],
    )
    emission = copy.deepcopy(model.emission)
    model = model.changed(
        settings=settings, emission=emission, tables=dict(model.tables), history=[]
    )
    check_own_parts(emission, settings.training, extras.optimizer, extras.loss)
    if isinstance(emission, Neural):
        trainable(emission.network, settings.finetune.freeze)
    if settings.finetune.unsupervised:
        utterances = _self_labelled(model, utterances)
    model = configure.with_lexicon(model, extras.lexicon) if extras.lexicon else model
    lexicon = None if settings.units.kind == "words" else model.lexicon
    utterances = inventory.as_said(utterances, lexicon, settings.lexicon.language)
    model, fresh = _with_words(model, utterances, extras)

    reading = Reading(utterances, _transcript_faults(model, utterances))
    hours = reading.outline().hours * (settings.units.kind != "words")
    pauses = emission.needs_pauses and is_on_few_voices(model, utterances)
    suited = suited_settings(model, hours, utterances, chosen(changes))
    model.settings = settings = settings.updated(suited | chosen(changes))
    data = reading.dataset([model.front_end], settings, extras.cache, pauses)
    if settings.features.kind != "given" and model.grammar != "word":
        data = long_recordings.cut_with(model, cutting.cut_at_marks(data))
    data.drop_short(
        lambda words: (
            emission.stride * (inventory.least_rows(words, model.lexicon, model.units) - 1) + 1
        )
    )
    _hold_out(data, settings)
    run = Run(settings, data, model)
    original = copy.deepcopy(model.emission)
    plan = _backprop_plan(run, original, extras) if isinstance(original, Neural) else None
    transcripts = _text_to_mix(model, utterances) if extras.grammar is None else None
    return run, plan_adaptation(original, fresh, plan, settings, trust_in(hours), transcripts)


def _hold_out(data: Dataset, settings: Settings) -> None:
    """A whole word must keep half of its takes, but phones are known already."""
    if settings.units.kind == "words":
        data.hold_out(settings.training.held_out, set)
    elif len(data.items) >= LEAST_TO_CHECK and settings.training.held_out:
        share = max(settings.training.held_out, min(CHECKED_UTTERANCES / len(data.items), 0.25))
        data.hold_out(share, lambda words: set(), least=1)


def _refuse_unused(keys: Collection[str]) -> None:
    for key in _OWN_SETTING.keys() & keys:
        raise HybridError(f"fine-tuning does not use {key}; set {_OWN_SETTING[key]}")


def _backprop_plan(run: Run, teacher: Neural, extras: Extras) -> BackpropPlan:
    settings = run.settings
    if "prototypes" in run.model.tables:
        spoken = {word for item in run.data.items.values() for word in item.words}
        with torch.random.fork_rng([]):
            torch.manual_seed(settings.seed)
            rehearsal.add_rehearsals(run, takes=max(4, 2 * len(run.data.items) // len(spoken)))
    per_update = settings.training.batch_frames if settings.training.optimizer == "online" else 1
    return BackpropPlan(
        ROUNDS,
        -(-settings.finetune.updates * per_update // ROUNDS),
        settings.finetune.learning_rate,
        sounds_for(run.model.front_end, settings, extras.noise),
        extras.optimizer,
        extras.loss,
        settings.finetune.freeze,
        teacher,
        settings.finetune.hold,
        recounts=False,
    )


def _needs_new_units(
    model: Model, settings: Settings, utterances: Sequence[Utterance], given: Lexicon | None
) -> bool:
    if settings.finetune.new_units is not None:
        return settings.finetune.new_units
    if given is None or not isinstance(model.emission, Neural) or not model.emission.output_layer:
        return False
    phones = inventory.units_in(inventory.word_counts(utterances), given)
    return len(phones.difference(model.units.names)) > FOREIGN_SHARE * len(phones)


def _run_on_new_units(
    parent: Model, utterances: Sequence[Utterance], changes: Mapping[str, Any], extras: Extras
) -> tuple[Run, list[Step]]:
    """The plan for a new model, whose network starts from the parent's lower layers."""
    if not isinstance(parent.emission, Neural) or not parent.emission.output_layer:
        raise HybridError("only a built-in network can move to other units; train a new model")
    fixed = [
        key for key in changes if key.startswith(_INHERITED) and not key.startswith("augment.")
    ]
    refuse(
        "some settings are fixed", [f"{key} is fixed by the model; leave it out" for key in fixed]
    )
    old = flatten(parent.settings.model_dump(mode="json"))
    inherited = {key: value for key, value in old.items() if key.startswith(_INHERITED)}
    if changes.get("augment.narrow_band"):  # it turns masking on, which changes no whole band
        del inherited["features.mask_missing"]
    return new_run(utterances, inherited | dict(changes), parent.device, extras, parent)


def _transcript_faults(model: Model, utterances: Sequence[Utterance]) -> dict[int, str]:
    faults = inventory.transcript_faults(utterances, model.lexicon)
    for place, utterance in enumerate(utterances):
        if place not in faults and (problems := model.compiler.problems(words_of(utterance.text))):
            faults[place] = (
                f"{utterance.origin or utterance.label}: {problems[0]}; or for a network, set "
                "finetune.new_units=true"
            )
    return faults


def _self_labelled(model: Model, utterances: Sequence[Utterance]) -> list[Utterance]:
    """The surer half of the recordings of each recognised text, with that text as transcript.

    Choosing within each text keeps the words that the model finds hard.
    """
    results = Recognizer(model).recognize_batch(utterances)
    by_text = collections.defaultdict(list)
    for place in sorted(range(len(results)), key=lambda place: -results[place].confidence):
        text = results[place].text
        by_text[text].append(dataclasses.replace(utterances[place], text=text, marks=()))
    by_text.pop("", None)
    if not by_text:
        raise HybridError(
            "no words were recognised, so there is nothing to adapt to; give transcripts"
        )
    return [utterance for takes in by_text.values() for utterance in takes[: (len(takes) + 1) // 2]]


def _with_words(
    model: Model, utterances: Sequence[Utterance], extras: Extras
) -> tuple[Model, torch.Tensor]:
    """The model with the data's words in its vocabulary, and which columns [E] start afresh."""
    settings, old = model.settings, model.units
    whole = settings.units.kind == "words"
    spoken = inventory.word_counts(utterances)
    acronyms = acronyms_in(" ".join(one.text for one in utterances))
    source = configure.with_guesses(model.lexicon, spoken, old.index, settings, acronyms=acronyms)
    heard = inventory.corpus_lexicon("words" if whole else "phones", utterances, source)
    replaced, removed = (
        {*map(key_of, words)} for words in (settings.finetune.replace, settings.finetune.remove)
    )
    problems = [
        f"finetune: {word!r} is not in the model's vocabulary"
        for word in (replaced | removed) - set(model.vocabulary)
    ]
    problems += [f"finetune.replace needs recordings of {word!r}" for word in replaced - {*spoken}]
    if replaced and not whole:
        problems.append(
            "finetune.replace is for whole-word models; give the new pronunciation with --lexicon"
        )
    # Beside an n-gram model, the vocabulary only serves --grammar loop: it is the latest task's.
    task = extras.lexicon.task_words() if extras.lexicon else []
    kept = {*task} & {*model.vocabulary} if isinstance(model.grammar, Ngrams) else model.vocabulary
    vocabulary = sorted({*kept, *spoken} - removed)
    refuse(
        "cannot change the words", problems + ["finetune.remove leaves no words"] * (not vocabulary)
    )
    added = [word for word in spoken if whole and word not in old.index]
    sizes = old.sizes + [settings.units.states or 0] * len(added)
    units = dataclasses.replace(old, names=old.names + added, sizes=sizes)
    owners = [units.names[unit] for unit in units.unit_of_column]
    fresh = torch.tensor([whole and (name in added or name in replaced) for name in owners])
    new_moves = units.even_transitions()[len(model.log_transitions) :]
    model = model.changed(
        units=units,
        lexicon=source.merged(heard),
        log_transitions=np.concatenate([model.log_transitions, new_moves]),
    )
    model.vocabulary = [word for word in vocabulary if model.compiler.pronunciations(word)]
    if fresh.any():
        sources = torch.where(fresh, -1, torch.arange(len(fresh)))
        model.emission = model.widened_emission(sources)
        model.aligner = None
        model.tables |= {
            name: torch.cat([table, table[-1:].expand(len(fresh) - len(table), *table.shape[1:])])
            for name, table in model.tables.items()
            if name in BY_STATE
        }
    model = _with_grammar(model, extras)
    if settings.emission == "tdnn" and not whole and model.grammar == "loop":
        model = homophones.with_own_endings(model, spoken)
        fresh = torch.zeros(model.emission.count, dtype=torch.bool)
    return model, fresh


def _with_grammar(model: Model, extras: Extras) -> Model:
    if extras.grammar is not None:
        return configure.reconfigured(model, extras.grammar, None, None, None, extras.encoding)
    check_decoding(model.settings, model.grammar, model.has_templates)
    return model


def _text_to_mix(model: Model, utterances: Sequence[Utterance]) -> Text | None:
    if not isinstance(model.grammar, Ngrams) or model.settings.finetune.unsupervised:
        return None
    text = text_of([words_of(one.text) for one in utterances])
    return text if len(text.tokens) else None
