"""`hybrid train`."""

import os
from pathlib import Path
from typing import Annotated

from typer import Option

import hybrid
from hybrid.cli import options
from hybrid.cli.align import Aligning, Form, Format
from hybrid.progress import log


def train(
    data: options.Data,
    out: options.ModelOut,
    emission: options.Emission = None,
    encoder: options.Encoder = None,
    preset: options.Preset = None,
    lexicon: options.Lexicon = None,
    grammar: options.Grammar = None,
    text: options.OwnText = None,
    align: Annotated[
        Path | None, Option(metavar="DIR", help="Then align the same data into this folder.")
    ] = None,
    form: Form = Format.textgrid,
    minutes: Annotated[
        float | None, Option(metavar="N", help="Train on a subset, balanced by speaker.")
    ] = None,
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
    language: options.Language = None,
    tier: options.Tier = None,
    encoding: options.Encoding = None,
    allow_commands: options.AllowCommands = False,
) -> None:
    """Train a model."""
    options.check_outputs([out, metrics], None, config)
    settings = options.changes_from(config, assignments, encoding)
    utterances = options.corpus(data, encoding, allow_commands, tier)
    aligning = align and Aligning(utterances, align, form, grammar, *lexicon or (), *text or ())
    model = hybrid.train(
        utterances,
        out,
        emission=emission,
        encoder=encoder,
        preset=preset,
        settings=settings,
        seed=seed,
        lexicon=lexicon,
        grammar=grammar,
        text=text,
        minutes=minutes,
        device=device,
        resume=resume,
        noise=noise,
        cache=cache,
        metrics=metrics,
        tensorboard=tensorboard,
        encoding=encoding,
        language=language,
    )
    log.info(f"wrote {out}")
    if aligning and os.environ.get("RANK", "0") == "0":
        aligning.run(model)
