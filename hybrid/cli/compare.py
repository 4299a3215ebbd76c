"""`hybrid compare`."""

from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

import hybrid
from hybrid.cli import options, printing
from hybrid.progress import log


def compare(
    train: Annotated[Path, Argument(metavar="TRAIN", help=options.DATA_HELP)],
    test: Annotated[Path, Argument(metavar="TEST", help="The same, to test on.")],
    out: options.FolderOut,
    emission: options.Emissions = None,
    matched: Annotated[
        bool, Option("--matched", help="Let only the emissions and their training differ.")
    ] = False,
    seeds: Annotated[int, Option(metavar="N", help="Train each system so many times.")] = 1,
    minutes: Annotated[
        str | None, Option(metavar="5,20,60", help="Train on nested subsets of these sizes.")
    ] = None,
    encoder: options.Encoder = None,
    lexicon: options.Lexicon = None,
    grammar: options.Grammar = None,
    config: options.Config = None,
    assignments: options.Assignments = None,
    seed: options.Seed = None,
    device: options.Device = "auto",
    cache: options.Cache = None,
    json: options.Json = False,
    language: options.Language = None,
    tier: options.Tier = None,
    encoding: options.Encoding = None,
    allow_commands: options.AllowCommands = False,
) -> None:
    """Train and test several emissions on the same data."""
    settings = options.changes_from(config, assignments, encoding)
    corpora = [options.corpus(data, encoding, allow_commands, tier) for data in (train, test)]
    compare_and_show(
        corpora,
        out,
        emission,
        json,
        matched=matched,
        seeds=seeds,
        minutes=minutes,
        encoder=encoder,
        cache=cache,
        settings=settings,
        seed=seed,
        lexicon=lexicon,
        grammar=grammar,
        device=device,
        encoding=encoding,
        language=language,
    )


def compare_and_show(
    corpora: list[Any], out: Path, emissions: list[str] | None, json: bool, **rest: Any
) -> None:
    result = hybrid.compare(
        corpora[0], corpora[1], out, systems=emissions or ("mlp", "gmm"), **rest
    )
    (printing.show_json if json else printing.show_comparison)(result.summary())
    log.info(f"wrote {out / 'report.html'}, its tables and plots, and the models")
