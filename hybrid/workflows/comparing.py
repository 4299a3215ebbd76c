"""Training several systems on the same data, over seeds and amounts of speech."""

import itertools
import json
import tempfile
import time
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from hybrid.data.corpora.detection import Data, Tiers, read_corpus
from hybrid.data.outputs import Inputs
from hybrid.data.paths import safe_names
from hybrid.data.subsets import subsets
from hybrid.data.utterance import Utterance
from hybrid.emissions.kinds import for_training, name_of
from hybrid.errors import HybridError
from hybrid.evaluation import comparison, matching, outputs
from hybrid.evaluation.comparison import Comparison, Trial
from hybrid.evaluation.scoring import score
from hybrid.files import read_text
from hybrid.progress import log
from hybrid.recognition.recognizer import Recognizer
from hybrid.settings import Settings, flatten
from hybrid.training import record
from hybrid.version import __version__
from hybrid.workflows.arguments import Changes, Kind, Place, merged, paths_of
from hybrid.workflows.training import sources_of, train
from hybrid.writing import write_text

MOST_SEEDS = 100
SHARED = "shared states"  # the name of the GMM that matched systems start from
PROGRESS_FILE = "unfinished.json"


def compare(
    train_data: Data,
    test_data: Data,
    out: Place = None,
    *,
    systems: Sequence[Kind] | Mapping[str, Mapping[str, Any]] = ("mlp", "gmm"),
    settings: Changes = None,
    matched: bool = False,
    seeds: int = 1,
    minutes: Sequence[float] | float | str | None = None,
    note: str = "",
    tier: Tiers = None,
    **options: Any,
) -> Comparison:
    """Train several systems on the same data, and test them on the same data.

    Args:
        out: a folder for the report, its tables and plots, and the models. A comparison that was
            interrupted goes on from what is there.
        systems: emissions, or a name for each set of changes to `settings`.
        matched: let only the emissions and their training differ.
        seeds: how many, counted from `seed`.
        minutes: the sizes of nested subsets to train on.
        note: a line for the top of the report.
        options: as for `train`.
    """
    common = merged(settings, options.pop("language", None), seed=options.pop("seed", None))
    each = _changes_of_each(systems, common, options)
    if matched:
        matching.check(each, common, options.get("preset"))
    if not (isinstance(seeds, int) and 1 <= seeds <= MOST_SEEDS):
        raise HybridError(f"--seeds must be from 1 to {MOST_SEEDS}; got {seeds!r}")
    encoding = options.get("encoding")
    training, test = (read_corpus(data, encoding, tier=tier) for data in (train_data, test_data))
    sizes: Sequence[float | None] = _sizes(minutes) or [None]
    if minutes is not None:
        subsets(training, _sizes(minutes))  # so that too many are refused now
    names = dict(zip([*each, SHARED], safe_names([*each, SHARED]), strict=True))
    runs = list(itertools.product(sizes, range(seeds), each))

    def file_for(name: str, size: float | None, seed: int | None) -> str:
        amount = "" if size is None else f"-{size:g}min"
        return (
            f"{names[name]}{amount}{f'-seed{seed}' * (seeds > 1 and seed is not None)}.safetensors"
        )

    first_seeds = {
        name: Settings().updated({"seed": own.get("seed", 0)}).seed for name, own in each.items()
    }
    if out is not None:
        inputs = Inputs(
            [*training, *test], options.get("grammar"), *paths_of(options.get("lexicon"))
        )
        files = [file_for(name, size, first_seeds[name] + step) for size, step, name in runs]
        outputs.check(inputs, Path(out), files)
    facts, digest = comparison.overlap(training, test)
    result = Comparison([], facts, note, matched)
    has_encoder = options.get("encoder") or any("encoder.name" in own for own in each.values())
    with tempfile.TemporaryDirectory() as scratch:
        # So that each recording is analysed once, for all the runs.
        needs_cache = has_encoder or len(runs) > len(each)
        options["cache"] = options.get("cache") or (scratch if needs_cache else None)
        trainer = _Trainer(training, digest, out and Path(out), options)
        bases: dict[float | None, Recognizer] = {}
        for size, step, name in runs:
            changes = each[name] | {"seed": first_seeds[name] + step}
            if matched and size not in bases:
                shared = matching.of_base(common)
                bases[size], _ = trainer.trained(file_for(SHARED, size, None), shared, size, None)
            file = file_for(name, size, changes["seed"])
            model, seconds = trainer.trained(file, changes, size, bases.get(size))
            tested = score(model.configure(cache=options["cache"] if has_encoder else None), test)
            result.add(Trial.of(name, size, model, seconds, tested), model)
            if out is not None:  # each time, so that an interruption keeps the finished runs
                outputs.write(result, Path(out), is_last=(size, step, name) == runs[-1])
        trainer.finish()
    return result


def _changes_of_each(
    systems: Sequence[Kind] | Mapping[str, Mapping[str, Any]],
    common: dict[str, Any],
    options: Mapping[str, Any],
) -> dict[str, dict[str, Any]]:
    if not isinstance(systems, Mapping):
        short = (name_of(kind).rpartition(":")[2].rpartition(".")[2] for kind in systems)
        systems = {name: {"emission": kind} for name, kind in zip(short, systems, strict=True)}
    each = {name: common | flatten(changes) for name, changes in systems.items()}
    if not each or SHARED in each:
        raise HybridError(f"give at least one system, and name none {SHARED!r}")
    for changes in each.values():
        for_training(changes, _own_network(changes, options))
    return each


def _own_network(changes: Mapping[str, Any], options: Mapping[str, Any]) -> Any:
    """A network of one's own is for the hybrids alone."""
    return options.get("network") if changes.get("emission", "mlp") == "mlp" else None


def _sizes(minutes: Sequence[float] | float | str | None) -> list[float]:
    if minutes is None:
        return []
    given = minutes.split(",") if isinstance(minutes, str) else minutes
    try:
        sizes = sorted({float(one) for one in (given if isinstance(given, Sequence) else [given])})
    except (TypeError, ValueError):
        raise HybridError(f"--minutes must be numbers, as in 5,20,60; got {minutes!r}") from None
    return [int(size) if size.is_integer() else size for size in sizes]


class _Trainer:
    """Notes what each file in the folder is being trained for, until the comparison is finished."""

    def __init__(
        self, utterances: list[Utterance], digest: str, folder: Place, options: dict[str, Any]
    ) -> None:
        self.utterances = utterances
        self.folder = Path(folder) if folder else None
        self.options = options
        self.inputs = [__version__, digest, sources_of(**options), str(options.get("encoder"))]
        self.notes: dict[str, dict[str, Any]] = {}
        if self.folder and (self.folder / PROGRESS_FILE).is_file():
            try:
                self.notes = dict(json.loads(read_text(self.folder / PROGRESS_FILE)))
            except (ValueError, TypeError):
                log.warning(f"{self.folder / PROGRESS_FILE} is damaged, so every run starts afresh")

    def trained(
        self, file: str, changes: dict[str, Any], minutes: float | None, base: Recognizer | None
    ) -> tuple[Recognizer, float]:
        """The model, and the seconds that its training took."""
        options = self.options | {"network": _own_network(changes, self.options)}
        path = self.folder and self.folder / file
        parent = base and record.identity_of(base._model)
        key = record.digest_of([repr([*self.inputs, sorted(changes.items()), minutes, parent])])
        _, code = for_training(changes, options["network"])
        # Nothing tells whether a caller's own code has changed.
        has_own_code = any(code) or options.get("optimizer") or options.get("loss")
        noted = self.notes.get(file, {})
        is_begun = noted.get("key") == key and (options.get("resume") or not has_own_code)
        if path and is_begun and "seconds" in noted and path.is_file():
            log.info(f"{path} is finished already")
            device = options.get("device", "auto")
            model = Recognizer.load(path, device, network=code.network, emission=code.emission)
            return model, noted["seconds"]
        log.info(f"training {Path(file).stem}")
        self._note(file, key=key)
        options["resume"] = bool(path and is_begun and Path(f"{path}.resume").is_file())
        started = time.perf_counter()
        model = train(
            self.utterances, path, settings=changes, minutes=minutes, start_from=base, **options
        )
        seconds = time.perf_counter() - started
        self._note(file, key=key, seconds=seconds)
        return model, seconds

    def finish(self) -> None:
        if self.folder:
            (self.folder / PROGRESS_FILE).unlink(missing_ok=True)

    def _note(self, file: str, **facts: Any) -> None:
        self.notes[file] = facts
        if self.folder:
            write_text(self.folder / PROGRESS_FILE, json.dumps(self.notes))
