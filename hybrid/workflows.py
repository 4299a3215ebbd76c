"""Training, fine-tuning, evaluating and comparing, as the commands and scripts call them."""

import collections
import random
import tempfile
import time
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import torch

from hybrid import limits
from hybrid.data.corpora.detection import Data, read_corpus
from hybrid.data.outputs import Inputs
from hybrid.data.paths import safe_names
from hybrid.data.texts import Texts, read_texts, text_files
from hybrid.decoding.configure import Lexicons, lexicon_from
from hybrid.emissions import Emission
from hybrid.emissions.kinds import for_training, name_of
from hybrid.emissions.own_network import NetworkFactory
from hybrid.errors import HybridError
from hybrid.evaluation import comparison
from hybrid.evaluation.comparison import Comparison, System
from hybrid.evaluation.scoring import Evaluation, pooled, score
from hybrid.language import kneser_ney
from hybrid.language.arpa import write_arpa
from hybrid.language.ngrams import END
from hybrid.language.perplexity import perplexity
from hybrid.language.text import words_of
from hybrid.models import ctc, storage
from hybrid.progress import log
from hybrid.recognition.recognizer import Recognizer
from hybrid.settings import DEFAULTS, Settings, flatten
from hybrid.tensors import choose_device
from hybrid.training import distributed, presets
from hybrid.training.finetuning_run import finetuning_run
from hybrid.training.loop import Files, execute, work_through
from hybrid.training.new_run import Extras, new_run
from hybrid.training.rescorer_run import rescorer_run
from hybrid.training.run import Loss, OptimizerFactory
from hybrid.training.tuning_run import tuning_run

Changes = Mapping[str, Any] | None
Place = str | Path | None
Kind = str | type[Emission]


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
    network: NetworkFactory | None = None,
    optimizer: OptimizerFactory | None = None,
    loss: Loss | None = None,
    noise: Place | Sequence[str | Path] = None,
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
        network: called with the numbers of features and states; returns the module that replaces
            the MLP, from [B, T, features] to logits [B, T / stride, states].
        optimizer: called with the network's parameters; returns a torch optimiser.
        loss: called with logits [N, states] and labels [N]; returns a scalar.
        noise: recordings with no speech, as a folder or a list, for a network's augmentation.
        cache, metrics, tensorboard: a folder for features, a JSON Lines file and a log folder.
    """
    named = {"emission": emission, "seed": seed, "encoder.name": encoder and str(encoder)}
    changes, code = for_training(_given_by(preset, encoding) | _merged(settings, **named), network)
    utterances = read_corpus(data, encoding)
    inputs = Inputs(utterances, grammar, preset, *_paths(lexicon), *_paths(noise))
    files = _files(inputs, out, resume, metrics, tensorboard)
    given = lexicon_from(lexicon, encoding)
    extras = Extras(given, grammar, code, optimizer, loss, _paths(noise), _path(cache), encoding)
    with distributed.joining(choose_device(device)) as where:
        run, steps = new_run(utterances, changes, where, extras._replace(preset=preset))
        return Recognizer(execute(run, steps, files))


@torch.inference_mode(False)
def finetune(
    model: Recognizer | str | Path,
    data: Data,
    out: Place = None,
    *,
    settings: Changes = None,
    seed: int | None = None,
    lexicon: Lexicons = None,
    grammar: Place = None,
    optimizer: OptimizerFactory | None = None,
    loss: Loss | None = None,
    noise: Place | Sequence[str | Path] = None,
    cache: Place = None,
    resume: bool = False,
    metrics: Place = None,
    encoding: str | None = None,
) -> Recognizer:
    """Adapt a copy of a model to other recordings, on the model's device. New words are added.

    With a lexicon of other phones, a network keeps its lower layers and learns a new output layer.
    """
    utterances = read_corpus(data, encoding)
    inputs = Inputs(utterances, _file_of(model), grammar, *_paths(lexicon), *_paths(noise))
    files = _files(inputs, out, resume, metrics, None)
    original = _loaded(model)._model
    given = lexicon_from(lexicon, encoding)
    code = original.code
    extras = Extras(given, grammar, code, optimizer, loss, _paths(noise), _path(cache), encoding)
    changes = _merged(settings, seed=seed)
    with distributed.joining(original.device) as where:
        run, steps = finetuning_run(original.to(where), utterances, changes, extras)
        return Recognizer(execute(run, steps, files))


@torch.inference_mode(False)
def tune(model: Recognizer | str | Path, data: Data, out: Place = None) -> Recognizer:
    """A copy whose language weight, word penalty and confidences are fitted to `data`.

    A quarter of an hour is enough. It should hold speakers that training did not, and no test's.
    """
    utterances = read_corpus(data)
    files = _files(Inputs(utterances, _file_of(model)), out, False, None, None)
    run, steps = tuning_run(_loaded(model)._model, utterances)
    return Recognizer(execute(run, steps, files))


def evaluate(model: Recognizer | str | Path, data: Data) -> Evaluation:
    """Recognise a test set. The result has `wer`, `errors`, `words` and `summary()`."""
    return score(_loaded(model), read_corpus(data))


def compare(
    train_data: Data,
    test_data: Data,
    out: Place = None,
    *,
    systems: Sequence[Kind] | Mapping[str, Mapping[str, Any]] = ("mlp", "gmm"),
    settings: Changes = None,
    note: str = "",
    **options: Any,
) -> Comparison:
    """Train several systems on the same data, and test them on the same data.

    Args:
        out: a folder for report.html, results.json and the models.
        systems: emissions, or a name for each set of changes to `settings`.
        note: a line for the top of the report.
        options: as for `train`.
    """
    named = (
        systems
        if isinstance(systems, Mapping)
        else {
            name_of(kind).rpartition(":")[2].rpartition(".")[2]: {"emission": kind}
            for kind in systems
        }
    )
    each = {name: _merged(settings) | flatten(changes) for name, changes in named.items()}
    for changes in each.values():
        for_training(changes, _own_network(changes, options))
    training, test = (
        read_corpus(data, options.get("encoding")) for data in (train_data, test_data)
    )
    if out is not None:
        inputs = Inputs([*training, *test], options.get("grammar"), *_paths(options.get("lexicon")))
        comparison.check_outputs(inputs, Path(out), list(each))
    result = Comparison([], comparison.overlap(training, test), note)
    has_encoder = options.get("encoder") or any("encoder.name" in own for own in each.values())
    with tempfile.TemporaryDirectory() as scratch:
        # So that an encoder hears each recording once, for all the systems.
        cache = options.get("cache") or (scratch if has_encoder else None)
        for (name, changes), file in zip(each.items(), safe_names(list(each)), strict=True):
            log.info(f"training {name}")
            started = time.perf_counter()
            own: dict[str, Any] = options | {"cache": cache}
            own["network"] = _own_network(changes, options)
            # Only a run that can be resumed needs a file of its own while it trains.
            is_saved = out is not None and own.get("resume")
            path = Path(out or "", f"{file}.safetensors") if is_saved else None
            recognizer = train(training, path, settings=changes, **own)
            seconds = time.perf_counter() - started
            tested = score(recognizer.configure(cache=cache if has_encoder else None), test)
            result.systems.append(System(name, recognizer, seconds, tested))
            if out is not None:  # each time, so that an interruption keeps the finished systems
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


def language_model(
    text: Texts,
    out: str | Path,
    *,
    order: int = 3,
    words: int = 100_000,
    ngrams: int = 10_000_000,
    test: Texts | None = None,
    encoding: str | None = None,
) -> dict[str, Any]:
    """Estimate an n-gram model, write it as an ARPA file, and describe it.

    Args:
        text, test: plain text files, folders of them, or corpora.
        words, ngrams: the most words, and the most n-grams of two words or more, to keep.
    """
    _check_sizes(
        order=(order, 1, limits.NGRAM_ORDER),
        words=(words, 1, limits.VOCABULARY),
        ngrams=(ngrams, 1, limits.NGRAMS),
    )
    Inputs((), *text_files(text), *text_files(test)).check_named(Path(out))
    tested = read_texts(test, None, encoding) if test else None
    vocabulary, tokens = read_texts(text, words, encoding)
    running_words = len(tokens) - 2 * int((tokens == END).sum())
    log.info(f"counting the n-grams of {running_words:,} words")
    model = kneser_ney.estimate(vocabulary, tokens, order, ngrams)
    write_arpa(model, Path(out))
    facts = {"running_words": running_words, "ngrams": [len(level) for level in model.levels]}
    return facts | (perplexity(model, tested)._asdict() if tested else {})


@torch.inference_mode(False)
def train_rescorer(
    text: Texts,
    out: str | Path,
    *,
    words: int = 32_000,
    width: int = 512,
    epochs: float | None = None,
    seed: int | None = None,
    device: str | torch.device = "auto",
    resume: bool = False,
    metrics: Place = None,
    encoding: str | None = None,
) -> None:
    """Train a recurrent language model, and write it for `Recognizer.configure(rescorer=out)`.

    Args:
        text: plain text files, folders of them, or corpora.
        words, width: the most words to keep, and the LSTM's number of units.
        epochs: passes over the text; by default one, or up to four if it is small.
    """
    _check_sizes(words=(words, 1, limits.VOCABULARY), width=(width, 8, limits.RESCORER_WIDTH))
    if epochs is not None and not 0 < epochs <= limits.RESCORER_EPOCHS:
        raise HybridError(
            f"--epochs must be above 0, and at most {limits.RESCORER_EPOCHS}; got {epochs}"
        )
    files = _files(Inputs((), *text_files(text)), out, resume, metrics, None)
    settings = Settings().updated(_merged({}, seed=seed))
    with distributed.joining(choose_device(device)) as where:
        run, tasks = rescorer_run(read_texts(text, words, encoding), width, epochs, settings, where)
        work_through(run, tasks, files)


def _given_by(preset: Place, encoding: str | None) -> dict[str, Any]:
    """Its settings that are never automatic, such as the emission. They are needed first."""
    own = presets.load(preset, encoding=encoding).settings if preset else {}
    early = {key for key in own if DEFAULTS[key] is not None} - {"units.context"}
    return {key: own[key] for key in early if not isinstance(own[key], presets.ByHours)}


def _check_sizes(**bounded: tuple[int, int, int]) -> None:
    """Each option comes as its value, the least and the most."""
    for name, (value, least, most) in bounded.items():
        if not least <= value <= most:
            raise HybridError(f"--{name} must be from {least} to {most:,}; got {value:,}")


def _own_network(changes: Mapping[str, Any], options: Mapping[str, Any]) -> NetworkFactory | None:
    """In a comparison, a network of one's own is for the hybrids alone."""
    return options.get("network") if changes.get("emission", "mlp") == "mlp" else None


def _path(place: Place) -> Path | None:
    return None if place is None else Path(place)


def _paths(places: Place | Sequence[str | Path]) -> list[Path]:
    return [Path(places)] if isinstance(places, str | Path) else list(map(Path, places or ()))


def _merged(settings: Changes, **named: Any) -> dict[str, Any]:
    return flatten(settings or {}) | {
        key: value for key, value in named.items() if value is not None
    }


def _files(inputs: Inputs, out: Place, resume: bool, metrics: Place, tensorboard: Place) -> Files:
    files = Files(_path(out), resume, _path(metrics), _path(tensorboard))
    files.check(inputs)
    return files


def _file_of(model: Recognizer | str | Path) -> Path | None:
    return None if isinstance(model, Recognizer) else ctc.folder_of(model) or storage.locate(model)


def _loaded(model: Recognizer | str | Path) -> Recognizer:
    return model if isinstance(model, Recognizer) else Recognizer.load(model)
