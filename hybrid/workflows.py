"""Training, fine-tuning, evaluating and comparing, as the commands and scripts call them."""

import collections
import random
import time
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import torch

from hybrid.data.corpora.detection import Data, read_corpus
from hybrid.emissions.kinds import for_training
from hybrid.emissions.own_network import NetworkFactory
from hybrid.errors import HybridError
from hybrid.evaluation import comparison
from hybrid.evaluation.comparison import Comparison, System
from hybrid.evaluation.scoring import Evaluation, pooled, score
from hybrid.files import check_writable
from hybrid.language.text import words_of
from hybrid.progress import log
from hybrid.recognition.configure import Lexicons, lexicon_from
from hybrid.recognition.recognizer import Recognizer
from hybrid.settings import Settings, flatten
from hybrid.tensors import choose_device
from hybrid.training import distributed
from hybrid.training.finetuning_run import finetuning_run
from hybrid.training.loop import Files, execute
from hybrid.training.new_run import Extras, new_run

Changes = Mapping[str, Any] | None
Place = str | Path | None


def train(
    data: Data,
    out: Place = None,
    *,
    emission: str | None = None,
    settings: Changes = None,
    seed: int | None = None,
    lexicon: Lexicons = None,
    grammar: Place = None,
    network: NetworkFactory | None = None,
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
        settings: changes to the defaults, such as {"gmm.mixtures": 4}.
        network: called with the numbers of features and states; returns the module that replaces
            the MLP, from [B, T, features] to logits [B, T / stride, states].
        cache, metrics, tensorboard: a folder for features, a JSON Lines file and a log folder.
    """
    changes, code = for_training(_merged(settings, emission=emission, seed=seed), network)
    files = _files(out, resume, cache, metrics, tensorboard)
    where, given = distributed.join(choose_device(device)), lexicon_from(lexicon, encoding)
    run, steps = new_run(
        read_corpus(data, encoding),
        changes,
        where,
        Extras(given, grammar, code, cache=cache and Path(cache)),
    )
    return Recognizer(execute(run, steps, files))


def finetune(
    model: Recognizer | str | Path,
    data: Data,
    out: Place = None,
    *,
    settings: Changes = None,
    seed: int | None = None,
    lexicon: Lexicons = None,
    resume: bool = False,
    metrics: Place = None,
    encoding: str | None = None,
) -> Recognizer:
    """Adapt a copy of a model to a few recordings, on the model's device. New words are added."""
    files, original = _files(out, resume, None, metrics, None), _loaded(model)._model
    original.to(distributed.join(original.device))
    given = lexicon_from(lexicon, encoding)
    run, steps = finetuning_run(
        original, read_corpus(data, encoding), _merged(settings, seed=seed), Extras(given)
    )
    return Recognizer(execute(run, steps, files))


def evaluate(model: Recognizer | str | Path, data: Data) -> Evaluation:
    """Recognise a test set. The result has `wer`, `errors`, `words` and `summary()`."""
    return score(_loaded(model), read_corpus(data))


def compare(
    train_data: Data,
    test_data: Data,
    out: Place = None,
    *,
    systems: Sequence[str] | Mapping[str, Mapping[str, Any]] = ("mlp", "gmm"),
    settings: Changes = None,
    note: str = "",
    **options: Any,
) -> Comparison:
    """Train several systems on the same data, and test them on the same data.

    Args:
        out: a folder for report.html, results.json and the models.
        systems: emissions' names, or a name for each set of changes to `settings`.
        note: a line for the top of the report.
        options: as for `train`.
    """
    named = (
        systems if isinstance(systems, Mapping) else {name: {"emission": name} for name in systems}
    )
    each = {name: _merged(settings) | flatten(changes) for name, changes in named.items()}
    for changes in each.values():
        Settings().updated(changes)
    if out is not None:
        check_writable(Path(out, "report.html"))
    training, test = (
        read_corpus(data, options.get("encoding")) for data in (train_data, test_data)
    )
    result = Comparison([], comparison.overlap(training, test), note)
    for name, changes in each.items():
        log.info(f"training {name}")
        started = time.perf_counter()
        recognizer = train(training, settings=changes, **options)
        result.systems.append(
            System(name, recognizer, time.perf_counter() - started, score(recognizer, test))
        )
        if out is not None:  # after each system, so that an interruption keeps the finished ones
            result.write(Path(out))
    return result


def cross_validate(
    data: Data, folds: int | None = None, *, by_speaker: bool = False, **options: Any
) -> Evaluation:
    """Test every utterance with a model trained on the other folds; `options` are `train`'s.

    With `by_speaker` folds hold whole speakers, by default one each. Otherwise each transcript's
    takes are dealt evenly among them, by default five.
    """
    utterances = read_corpus(data, options.get("encoding"))
    groups = collections.defaultdict(list)
    for number, utterance in enumerate(utterances):
        groups[utterance.speaker if by_speaker else number].append(utterance)
    dealt = list(groups.values())
    if folds is None:
        folds = len(dealt) if by_speaker else 5
    if not 2 <= folds <= len(dealt):
        raise HybridError(
            f"cannot make {folds} fold(s) of {len(dealt)} "
            f"{'speaker' if by_speaker else 'recording'}(s); use from 2 to that many"
        )
    random.Random(0).shuffle(dealt)
    if not by_speaker:
        dealt.sort(key=lambda group: words_of(group[0].text))
    parts = []
    for fold in range(folds):
        log.info(f"fold {fold + 1} of {folds}")
        training = [
            one for place, group in enumerate(dealt) if place % folds != fold for one in group
        ]
        parts.append(
            score(
                train(training, **options), [one for group in dealt[fold::folds] for one in group]
            )
        )
    return pooled(parts)


def _merged(settings: Changes, **named: Any) -> dict[str, Any]:
    return flatten(settings or {}) | {
        key: value for key, value in named.items() if value is not None
    }


def _files(out: Place, resume: bool, *others: Place) -> Files:
    model, cache, metrics, tensorboard = (
        None if place is None else Path(place) for place in (out, *others)
    )
    files = Files(model, resume, metrics, tensorboard)
    files.check()
    return files


def _loaded(model: Recognizer | str | Path) -> Recognizer:
    return model if isinstance(model, Recognizer) else Recognizer.load(model)
