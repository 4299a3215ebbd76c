"""`hybrid train`."""

from pathlib import Path
from typing import Annotated

from typer import Option

import hybrid
from hybrid.cli import options
from hybrid.progress import log


def train(
    data: options.Data,
    out: options.ModelOut,
    emission: options.Emission = None,
    encoder: options.Encoder = None,
    preset: options.Preset = None,
    lexicon: options.Lexicon = None,
    grammar: options.Grammar = None,
    config: options.Config = None,
    assignments: options.Assignments = None,
    seed: options.Seed = None,
    device: options.Device = "auto",
    resume: options.Resume = False,
    noise: options.Noise = None,
    cache: options.Cache = None,
    metrics: options.Metrics = None,
    tensorboard: Annotated[
        Path | None, Option(metavar="DIR", help="Write TensorBoard logs.")
    ] = None,
    encoding: options.Encoding = None,
    allow_commands: options.AllowCommands = False,
) -> None:
    """Train a model."""
    options.check_outputs([out, metrics], None, config)
    settings = options.changes_from(config, assignments, encoding)
    hybrid.train(
        options.corpus(data, encoding, allow_commands),
        out,
        emission=emission,
        encoder=encoder,
        preset=preset,
        settings=settings,
        seed=seed,
        lexicon=lexicon,
        grammar=grammar,
        device=device,
        resume=resume,
        noise=noise,
        cache=cache,
        metrics=metrics,
        tensorboard=tensorboard,
        encoding=encoding,
    )
    log.info(f"wrote {out}")
