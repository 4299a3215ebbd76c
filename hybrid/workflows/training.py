"""Training, fine-tuning and tuning, each with its record."""

import contextvars
import functools
import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import torch

from hybrid.data.corpora.detection import Data, Tiers, read_corpus
from hybrid.data.outputs import Inputs
from hybrid.data.subsets import subsets
from hybrid.data.texts import Texts, text_files
from hybrid.decoding.configure import Lexicons, lexicon_from
from hybrid.emissions.kinds import for_training
from hybrid.emissions.own_network import NetworkFactory
from hybrid.errors import HybridError, refuse
from hybrid.evaluation import matching
from hybrid.models import checkpoint
from hybrid.models.model import Model
from hybrid.recognition.recognizer import Recognizer
from hybrid.settings import DEFAULTS
from hybrid.tensors import choose_device
from hybrid.training import distributed, presets, record
from hybrid.training.finetuning_run import finetuning_run
from hybrid.training.loop import Files, execute
from hybrid.training.new_run import Extras, new_run
from hybrid.training.run import Loss, OptimizerFactory, Run, Step
from hybrid.training.tuning_run import tuning_run
from hybrid.workflows.arguments import (
    AnyModel,
    Changes,
    Kind,
    Place,
    Places,
    checked_files,
    file_of,
    loaded,
    merged,
    path_of,
    paths_of,
)

SOURCES = "lexicon", "grammar", "text", "noise", "preset"  # the files that a run may be given
_EXPECTED = contextvars.ContextVar[record.Record | None]("the record to repeat", default=None)


@torch.inference_mode(False)
def train(
    data: Data,
    out: Place = None,
    *,
    emission: Kind | None = None,
    encoder: Place = None,
    preset: Place = None,
    settings: Changes = None,
    seed: int | None = None,
    lexicon: Lexicons = None,
    grammar: Place = None,
    text: Texts | None = None,
    language: str | None = None,
    tier: Tiers = None,
    minutes: float | None = None,
    start_from: AnyModel | None = None,
    network: NetworkFactory | None = None,
    optimizer: OptimizerFactory | None = None,
    loss: Loss | None = None,
    noise: Places = None,
    device: str | torch.device = "auto",
    resume: bool = False,
    cache: Place = None,
    metrics: Place = None,
    tensorboard: Place = None,
    encoding: str | None = None,
) -> Recognizer:
    """Train a model, and save it if `out` is given.

    Args:
        data: a corpus's path, or rows of (path, text) or ((samples, rate), text), each perhaps
            with a speaker.
        emission: a name such as "gmm", or a subclass of `Emission`.
        encoder: the hub's id or the folder of a pretrained encoder, to take the mel bands' place.
        preset: a design's name or TOML file, in the place of the one that the data would get.
        settings: changes to the defaults, such as {"gmm.mixtures": 4}.
        text: more text, for the n-gram model that is made from the transcripts.
        minutes: train on a subset of that size, balanced by speaker.
        start_from: a model that was trained on the same data, whose front end, tied states and
            alignments the new one takes. A new `encoder` takes the front end's place.
        network: called with the numbers of features and states; returns the module that replaces
            the MLP, from [B, T, features] to logits [B, T / stride, states].
        optimizer: called with the network's parameters; returns a torch optimiser.
        loss: called with logits [N, states] and labels [N]; returns a scalar.
        noise: recordings with no speech, as a folder or a list, for a network's augmentation.
        cache, metrics, tensorboard: a folder for features, a JSON Lines file and a log folder.
    """
    named = {"emission": emission, "seed": seed, "encoder.name": encoder and str(encoder)}
    asked = merged(settings, language, **named)
    base = None if start_from is None else loaded(start_from, device)
    asked = matching.on_base(asked, base.settings) if base else asked
    changes, code = for_training(_given_by(preset, encoding) | asked, network)
    utterances = read_corpus(data, encoding, tier=tier)
    sources = grammar, preset, file_of(start_from), *paths_of(lexicon), *paths_of(noise)
    files = checked_files(
        Inputs(utterances, *sources, *text_files(text)), out, resume, metrics, tensorboard
    )
    utterances = utterances if minutes is None else subsets(utterances, [minutes])[0]
    given = lexicon_from(lexicon, encoding)
    extras = Extras(
        given, grammar, code, optimizer, loss, paths_of(noise), path_of(cache), encoding
    )
    extras = extras._replace(preset=preset, text=text, base=base._model if base else None)
    with distributed.joining(choose_device(device)) as where:
        run, steps = new_run(utterances, changes, where, extras)
        own = sources_of(lexicon=lexicon, grammar=grammar, text=text, noise=noise, preset=preset)
        facts = _request("train", asked, own, any(code) or optimizer or loss) | {"minutes": minutes}
        return _executed(run, steps, files, facts, extras.base)


@torch.inference_mode(False)
def finetune(
    model: AnyModel,
    data: Data,
    out: Place = None,
    *,
    settings: Changes = None,
    seed: int | None = None,
    lexicon: Lexicons = None,
    grammar: Place = None,
    language: str | None = None,
    tier: Tiers = None,
    optimizer: OptimizerFactory | None = None,
    loss: Loss | None = None,
    noise: Places = None,
    cache: Place = None,
    resume: bool = False,
    metrics: Place = None,
    encoding: str | None = None,
) -> Recognizer:
    """Adapt a copy of a model to other recordings, on the model's device. New words are added.

    With a lexicon of other phones, a network keeps its lower layers and learns a new output layer.
    """
    utterances = read_corpus(data, encoding, tier=tier)
    inputs = Inputs(utterances, file_of(model), grammar, *paths_of(lexicon), *paths_of(noise))
    files = checked_files(inputs, out, resume, metrics)
    original = loaded(model)._model
    given = lexicon_from(lexicon, encoding)
    code = original.code
    extras = Extras(
        given, grammar, code, optimizer, loss, paths_of(noise), path_of(cache), encoding
    )
    changes = merged(settings, language, seed=seed)
    with distributed.joining(original.device) as where:
        run, steps = finetuning_run(original.to(where), utterances, changes, extras)
        own = sources_of(lexicon=lexicon, grammar=grammar, noise=noise)
        facts = _request("finetune", changes, own, optimizer or loss)
        return _executed(run, steps, files, facts, original)


@torch.inference_mode(False)
def tune(
    model: AnyModel, data: Data, out: Place = None, *, settings: Changes = None, tier: Tiers = None
) -> Recognizer:
    """A copy whose language weight, word penalty and confidences are fitted to `data`.

    A quarter of an hour is enough. It should hold speakers that training did not, and no test's.
    A weight that `settings` gives is kept, and the confidences are fitted with it.
    """
    utterances = read_corpus(data, tier=tier)
    files = checked_files(Inputs(utterances, file_of(model)), out)
    original = loaded(model)._model
    changes = merged(settings)
    run, steps = tuning_run(original, utterances, changes)
    return _executed(run, steps, files, _request("tune", changes, {}, None), original)


def retrain(
    model: str | Path,
    data: Data,
    out: Place = None,
    *,
    parent: AnyModel | None = None,
    encoder: Place = None,
    device: str | torch.device = "auto",
    **options: Any,
) -> Recognizer:
    """Do again what the model's last record describes. On the same CPU the result is the same.

    A record has no paths, so give the data, the `parent` and any files that the run had, by the
    keywords of `train`. They are checked against its digests.
    """
    records = checkpoint.describe(model)["records"]
    if not records or records[-1]["command"] == "tune":
        raise HybridError(
            f"{model} has no record of a training as its last step; name the model that `hybrid "
            "train` or `hybrid finetune` wrote"
        )
    Inputs((), file_of(model)).check_named(path_of(out))
    last = records[-1]
    for name, sources in last["sources"].items():
        if not options.get(name) and not any(one.startswith("sha256:") for one in sources):
            options[name] = sources if name == "lexicon" else sources[0]
    changes = last["asked"] | ({"encoder.name": str(encoder)} if encoder else {})
    for key in "encoder.revision", "encoder.digest":
        changes |= {key: last["settings"][key]} if "encoder.name" in changes else {}
    original = None if parent is None else loaded(parent, device)
    refuse(f"{model} cannot be trained again", _unlike(last, changes, original, options))
    threads = torch.get_num_threads()
    torch.set_num_threads(last["threads"])
    token = _EXPECTED.set(last)
    try:
        if original and last["command"] == "finetune":
            return finetune(original, data, out, settings=changes, **options)
        own = {"minutes": last["minutes"], "start_from": original, "device": device}
        return train(data, out, settings=changes, **own, **options)
    finally:
        _EXPECTED.reset(token)
        torch.set_num_threads(threads)


def sources_of(**options: Any) -> dict[str, list[str]]:
    """For a record: by keyword, the names or the digests of the files that a run is given."""
    given = {name: paths_of(options.get(name)) for name in SOURCES}
    return {name: list(map(record.name_of, paths)) for name, paths in given.items() if paths}


def _unlike(
    last: record.Record, changes: dict[str, Any], parent: Recognizer | None, options: dict[str, Any]
) -> list[str]:
    """How what is given differs from the record."""
    given = sources_of(**options)
    problems = [
        f"it had {'another' if name in last['sources'] else 'no'} --{name}; give the same"
        for name in SOURCES
        if given.get(name) != last["sources"].get(name)
    ]
    if last["parent"] != (parent and record.identity_of(parent._model)):
        fix = "give the model that it started from" if last["parent"] else "it had none"
        problems.append(f"--parent is not its parent; {fix}")
    if changes.get("encoder.name") == record.OWN:
        problems.append("its encoder was a folder; give that with --encoder")
    elif last["own_code"]:
        problems.append("it was trained with its author's own code; call `hybrid.train` with that")
    return problems


def _request(
    command: str, changes: Mapping[str, Any], sources: dict[str, list[str]], own_code: object
) -> record.Record:
    # Through JSON, as the file will have it. A caller's numbers may be NumPy's.
    asked = json.loads(json.dumps(record.without_paths(changes), default=_plain))
    return {"command": command, "asked": asked, "sources": sources, "own_code": bool(own_code)}


def _plain(value: Any) -> Any:
    return value.tolist() if hasattr(value, "tolist") else list(value)


def _executed(
    run: Run, steps: list[Step], files: Files, facts: record.Record, parent: Model | None
) -> Recognizer:
    digest = record.data_digest(run.data)
    if (expected := _EXPECTED.get()) and expected["data"]["digest"] != digest:
        raise HybridError(
            f"the data is not what the record describes, which had "
            f"{expected['data']['utterances']:,} "
            "utterances; give the same recordings, transcripts and speakers"
        )
    finish = functools.partial(
        record.finish, asked=facts | {"data": {"digest": digest}}, parent=parent
    )
    return Recognizer(execute(run, [*steps, Step("finishing", finish)], files))


def _given_by(preset: Place, encoding: str | None) -> dict[str, Any]:
    """Its settings that are never automatic, such as the emission. They are needed first."""
    own = presets.load(preset, encoding=encoding).settings if preset else {}
    early = {key for key in own if DEFAULTS[key] is not None} - {"units.context"}
    return {key: own[key] for key in early if not isinstance(own[key], presets.ByHours)}
