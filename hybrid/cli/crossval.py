"""`hybrid crossval`."""

from typing import Annotated

from typer import Option

import hybrid
from hybrid.cli import options, printing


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
    language: options.Language = None,
    tier: options.Tier = None,
    encoding: options.Encoding = None,
    allow_commands: options.AllowCommands = False,
) -> None:
    """Measure errors by k-fold cross-validation."""
    settings = options.changes_from(config, assignments, encoding)
    utterances = options.corpus(data, encoding, allow_commands, tier)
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
        language=language,
    )
    (printing.show_json if json else printing.show_evaluation)(result.summary())
