"""Setting up a run that adapts a trained model, and adds, replaces or removes words."""

import collections
import copy
import dataclasses
from collections.abc import Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch

from hybrid.data.utterance import Utterance
from hybrid.emissions import Gmm, Neural
from hybrid.emissions.base import Emission
from hybrid.errors import HybridError, refuse
from hybrid.graph.lexicon import Lexicon
from hybrid.graph.text import key_of, words_of
from hybrid.models.configure import with_lexicon
from hybrid.models.model import Model, new_emission
from hybrid.models.recognizer import Recognizer
from hybrid.settings import Finetune, Settings, flatten
from hybrid.training import backprop, em, inventory, rehearsal, steps
from hybrid.training.dataset import Dataset, survey
from hybrid.training.run import Run, Step

ROUNDS = 3
MAP_ITERATIONS = 4
_ADJUSTABLE = ("seed", "finetune.", "training.", "augment.", "decoding.")
_OWN_SETTING = {
    "training.learning_rate": "finetune.learning_rate",
    "training.epochs": "finetune.updates",
    "training.rounds": "finetune.updates",
}


def finetuning_run(
    model: Model,
    utterances: Sequence[Utterance],
    changes: Mapping[str, Any],
    given: Lexicon | None,
    cache: Path | None,
) -> tuple[Run, list[Step]]:
    """The run works on a copy; `model` stays as it is."""
    if not isinstance(model.emission, Neural | Gmm):
        raise HybridError(
            f"only mlp and gmm models can be fine-tuned; train the {model.settings.emission} model "
            "again"
        )
    fixed = [key for key in flatten(changes) if not key.startswith(_ADJUSTABLE)]
    settings = model.settings.model_copy(update={"finetune": Finetune()}).updated(changes)
    refuse(
        "some settings are fixed",
        [f"{key} is fixed by the model; train a new one to change it" for key in fixed],
    )
    for key in _OWN_SETTING.keys() & flatten(changes):
        raise HybridError(f"fine-tuning does not use {key}; set {_OWN_SETTING[key]}")
    model = model.changed(
        settings=settings,
        emission=copy.deepcopy(model.emission),
        tables=dict(model.tables),
        history=[],
    )
    if settings.finetune.unsupervised:
        utterances = _self_labelled(model, utterances)
    model, fresh = _with_words(with_lexicon(model, given) if given else model, utterances)
    if isinstance(model.emission, Neural):
        backprop.trainable(model.emission.network, settings.finetune.freeze)
    spoken = sorted({word for utterance in utterances for word in words_of(utterance.text)})
    unseen = model.compiler.problems([word for word in spoken if model.lexicon.lookup(word)])
    problems = inventory.transcript_problems(utterances, model.lexicon) + unseen
    data = Dataset(
        survey(utterances, settings.training.skip_unreadable, problems), model.front_end, cache
    )
    data.drop_short(lambda words: inventory.least_frames(words, model.lexicon, model.units))
    run = Run(settings, data, model, original=model.changed(emission=copy.deepcopy(model.emission)))
    todo: list[Step] = [partial(_start, fresh=fresh)]
    if isinstance(model.emission, Gmm):
        todo += [partial(_adapt_gmm, fresh=fresh)] * MAP_ITERATIONS
    else:
        with torch.random.fork_rng([]):
            torch.manual_seed(settings.seed)
            rehearsal.add_rehearsals(run, takes=max(4, 2 * len(data.items) // len(spoken)))
        todo += [
            partial(backprop.train_round, number=number, rounds=ROUNDS) for number in range(ROUNDS)
        ]
        network: Any = model.emission.network
        run.network = (lambda *_: network) if settings.network.kind == "custom" else None
    return run, [*todo, partial(_describe_new_states, fresh=fresh)]


def _self_labelled(model: Model, utterances: Sequence[Utterance]) -> list[Utterance]:
    """The surer half of the recordings of each recognised text, with that text as transcript.

    Choosing within each text keeps the words that the model finds hard.
    """
    by_text = collections.defaultdict(list)
    for utterance, result in zip(
        utterances, Recognizer(model).recognize_batch(utterances), strict=True
    ):
        by_text[result.text].append(
            (result.confidence, dataclasses.replace(utterance, text=result.text))
        )
    by_text.pop("", None)
    if not by_text:
        raise HybridError(
            "no words were recognised, so there is nothing to adapt to; give transcripts"
        )
    ranked = (sorted(takes, key=lambda take: -take[0]) for takes in by_text.values())
    return [utterance for takes in ranked for _, utterance in takes[: (len(takes) + 1) // 2]]


def _with_words(model: Model, utterances: Sequence[Utterance]) -> tuple[Model, torch.Tensor]:
    """The model with the data's words in its vocabulary, and which columns [E] start afresh."""
    chosen, whole = model.settings.finetune, model.settings.units.kind == "words"
    heard = inventory.corpus_lexicon(
        "words" if whole else "phones",
        utterances,
        Lexicon(model.lexicon.entries, model.lexicon.spellings, model.lexicon.fallback),
    )
    spoken = {word for utterance in utterances for word in words_of(utterance.text)}
    replaced, removed = (
        {key_of(word) for word in words} for words in (chosen.replace, chosen.remove)
    )
    problems = [
        f"finetune: {word!r} is not in the model's vocabulary"
        for word in (replaced | removed) - set(model.vocabulary)
    ]
    problems += [f"finetune.replace needs recordings of {word!r}" for word in replaced - spoken]
    if replaced and not whole:
        problems.append(
            "finetune.replace is for whole-word models; give the new pronunciation with --lexicon"
        )
    vocabulary = sorted({*model.vocabulary, *spoken} - removed)
    refuse(
        "cannot change the words",
        problems + ([] if vocabulary else ["finetune.remove leaves no words"]),
    )
    added = [word for word in sorted(spoken) if whole and word not in model.units.index]
    old = model.units
    units = dataclasses.replace(
        old,
        names=old.names + added,
        sizes=old.sizes + [model.settings.units.states or 0] * len(added),
    )
    owners = [units.names[unit] for unit in units.unit_of_column]
    fresh = torch.tensor(
        [whole and (name in added or name in replaced) for name in owners], device=model.device
    )
    transitions = np.concatenate(
        [model.log_transitions, units.even_transitions()[len(model.log_transitions) :]]
    )
    model = model.changed(
        units=units,
        lexicon=model.lexicon.merged(heard),
        vocabulary=vocabulary,
        log_transitions=transitions,
    )
    if fresh.any():
        model.emission = _widened(model, fresh)
        model.tables = {
            name: torch.cat([table, table[-1:].expand(len(fresh) - len(table), *table.shape[1:])])
            for name, table in model.tables.items()
        }
    return model, fresh


def _widened(model: Model, fresh: torch.Tensor) -> Emission:
    """A new emission that keeps all the old one's parameters but those of the fresh columns."""
    settings: Settings = model.settings
    if settings.emission == "mlp" and settings.network.kind != "mlp":
        raise HybridError(
            "words can be added only to the built-in MLP; train this network again with all the "
            "words"
        )
    with torch.random.fork_rng([]):
        torch.manual_seed(settings.seed)
        emission = new_emission(settings, model.front_end.size, model.units).to(model.device)
    kept = (~fresh).nonzero()[:, 0]
    for name, new in emission.state_dict().items():
        old = model.emission.state_dict()[name]
        if name.startswith(("network.output", "frames_seen", "weights", "means", "covariances")):
            if name.startswith("network"):  # a new state starts as likely as the average old one
                new[:] = old[kept].mean(0)
            new[kept] = old[kept]
        else:
            new.copy_(old)
    if isinstance(emission, Neural):
        emission.frames_seen[fresh] = 0
    return emission


def _start(run: Run, fresh: torch.Tensor) -> None:
    """Align the known words by search, and the new ones by cutting them evenly."""
    emission, made_up = run.model.emission, dict(run.paths)
    em.realign(run)
    run.paths |= made_up
    if not fresh.any():
        return
    steps.segment(
        run, [number for number in run.data.own() if fresh[run.graph(number).own_columns[0]].any()]
    )
    if isinstance(emission, Neural):
        emission.frames_seen[fresh] = emission.frames_seen[~fresh].median()
    elif isinstance(emission, Gmm):
        first = Gmm(
            run.settings.updated({"gmm.growth": "split"}), emission.size, run.model.units
        ).to(run.model.device)
        first.initialize(*run.sample())
        # A few takes give a usable mean but not a variance, so that is the other words' average.
        weights = emission.weights[~fresh] / int((~fresh).sum())
        emission.means[fresh] = first.means[fresh]
        emission.covariances[fresh] = torch.tensordot(weights, emission.covariances[~fresh], 2)


def _adapt_gmm(run: Run, fresh: torch.Tensor) -> dict[str, Any]:
    assert run.original is not None
    emission, original = run.model.emission, run.original.emission
    assert isinstance(emission, Gmm)
    assert isinstance(original, Gmm)
    statistics, _, total = em.expectations(run)
    original.means[fresh] = emission.means[fresh]
    emission.adapt(statistics, original, run.settings.finetune.map_frames)
    return {"log_likelihood": total / run.data.training_frames()}


def _describe_new_states(run: Run, fresh: torch.Tensor) -> None:
    """Learn the transitions, timing and prototypes of the new words, and keep the others'."""
    if not fresh.any():
        return
    model, new = run.model, fresh.cpu()
    before, (moves, _) = dict(model.tables), em.realign(run)
    owners = np.searchsorted(model.units.first_move, np.arange(len(moves)), "right") - 1
    em.update_transitions(model, moves * np.isin(owners, model.units.unit_of_column[new.numpy()]))
    steps.summarize_states(run)
    rehearsal.record_prototypes(run)
    model.tables = {
        name: table.index_put((new,), model.tables[name][new]) for name, table in before.items()
    }
