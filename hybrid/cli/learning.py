"""The commands that train."""

import tempfile
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

import hybrid
from hybrid.cli import options, printing
from hybrid.progress import log


def train(
    data: options.Data,
    out: options.ModelOut,
    emission: options.Emission = None,
    lexicon: options.Lexicon = None,
    grammar: options.Grammar = None,
    config: options.Config = None,
    assignments: options.Assignments = None,
    seed: options.Seed = None,
    device: options.Device = "auto",
    resume: options.Resume = False,
    cache: Annotated[
        Path | None, Option(metavar="DIR", help="Keep features here between runs.")
    ] = None,
    metrics: options.Metrics = None,
    tensorboard: Annotated[
        Path | None, Option(metavar="DIR", help="Write TensorBoard logs.")
    ] = None,
    encoding: options.Encoding = None,
    allow_commands: options.AllowCommands = False,
) -> None:
    """Train a model."""
    settings = options.changes_from(config, assignments, encoding)
    hybrid.train(
        options.corpus(data, encoding, allow_commands),
        out,
        emission=emission,
        settings=settings,
        seed=seed,
        lexicon=lexicon,
        grammar=grammar,
        device=device,
        resume=resume,
        cache=cache,
        metrics=metrics,
        tensorboard=tensorboard,
        encoding=encoding,
    )
    log.info(f"wrote {out}")


def finetune(
    model: options.ModelName,
    data: options.Data,
    out: options.ModelOut,
    lexicon: options.Lexicon = None,
    config: options.Config = None,
    assignments: options.Assignments = None,
    seed: options.Seed = None,
    device: options.Device = "auto",
    resume: options.Resume = False,
    metrics: options.Metrics = None,
    trust_network: options.TrustNetwork = False,
    encoding: options.Encoding = None,
    allow_commands: options.AllowCommands = False,
) -> None:
    """Adapt a model to a speaker or microphone, or add words."""
    settings, utterances = (
        options.changes_from(config, assignments, encoding),
        options.corpus(data, encoding, allow_commands),
    )
    original = hybrid.Recognizer.load(model, device, trust_network=trust_network)
    hybrid.finetune(
        original,
        utterances,
        out,
        settings=settings,
        seed=seed,
        lexicon=lexicon,
        resume=resume,
        metrics=metrics,
        encoding=encoding,
    )
    log.info(f"wrote {out}")


def compare(
    train: Annotated[Path, Argument(metavar="TRAIN", help=options.DATA_HELP)],
    test: Annotated[Path, Argument(metavar="TEST", help="The same, to test on.")],
    out: options.FolderOut,
    emission: options.Emissions = None,
    lexicon: options.Lexicon = None,
    grammar: options.Grammar = None,
    config: options.Config = None,
    assignments: options.Assignments = None,
    seed: options.Seed = None,
    device: options.Device = "auto",
    json: options.Json = False,
    encoding: options.Encoding = None,
    allow_commands: options.AllowCommands = False,
) -> None:
    """Train and test several emissions on the same data."""
    settings = options.changes_from(config, assignments, encoding)
    corpora = [options.corpus(data, encoding, allow_commands) for data in (train, test)]
    _compare(
        corpora,
        out,
        emission,
        json,
        settings=settings,
        seed=seed,
        lexicon=lexicon,
        grammar=grammar,
        device=device,
        encoding=encoding,
    )


def demo(
    out: options.FolderOut = Path("out/demo"),
    offline: Annotated[bool, Option("--offline", help="Do not download the digits.")] = False,
    emission: options.Emissions = None,
    assignments: options.Assignments = None,
    seed: options.Seed = None,
    device: options.Device = "auto",
    json: options.Json = False,
) -> None:
    """Compare a hybrid and a GMM-HMM on spoken digits."""
    from hybrid.data import public, synthetic

    settings = options.changes_from(None, assignments, None)
    with tempfile.TemporaryDirectory() as scratch:
        try:
            folder = public.find_corpus("fsdd", offline)
            note = "Data: the Free Spoken Digit Dataset, by its contributors (CC BY-SA 4.0)."
        except public.Unavailable as error:
            log.warning(f"{error}. Using synthetic speech instead.")
            folder, note = (
                Path(scratch),
                "Synthetic speech: these results say nothing about real voices.",
            )
            synthetic.write_corpus(folder / "train.csv", list(synthetic.DIGITS), range(16), takes=2)
            synthetic.write_corpus(
                folder / "test.csv", list(synthetic.DIGITS), range(16, 26), takes=2
            )
        corpora = [folder / "train.csv", folder / "test.csv"]
        _compare(
            corpora, out, emission, json, settings=settings, seed=seed, device=device, note=note
        )


def crossval(
    data: options.Data,
    folds: Annotated[
        int | None, Option(metavar="K", help="By default 5, or one for each speaker.")
    ] = None,
    by_speaker: Annotated[
        bool, Option("--by-speaker", help="Keep each speaker within one fold.")
    ] = False,
    emission: options.Emission = None,
    lexicon: options.Lexicon = None,
    config: options.Config = None,
    assignments: options.Assignments = None,
    seed: options.Seed = None,
    device: options.Device = "auto",
    json: options.Json = False,
    encoding: options.Encoding = None,
    allow_commands: options.AllowCommands = False,
) -> None:
    """Measure errors by k-fold cross-validation."""
    settings, utterances = (
        options.changes_from(config, assignments, encoding),
        options.corpus(data, encoding, allow_commands),
    )
    result = hybrid.cross_validate(
        utterances,
        folds,
        by_speaker=by_speaker,
        emission=emission,
        settings=settings,
        seed=seed,
        lexicon=lexicon,
        device=device,
        encoding=encoding,
    )
    (printing.show_json if json else printing.show_evaluation)(result.summary())


def _compare(
    corpora: list[Any], out: Path, emissions: list[str] | None, json: bool, **rest: Any
) -> None:
    result = hybrid.compare(
        corpora[0], corpora[1], out, systems=emissions or ("mlp", "gmm"), **rest
    )
    (printing.show_json if json else printing.show_comparison)(result.summary())
    log.info(f"wrote {out / 'report.html'}, results.json and the models")
