"""`hybrid rescorer`."""

from pathlib import Path
from typing import Annotated

from typer import Option

import hybrid
from hybrid.cli import options
from hybrid.progress import log


def rescorer(
    text: options.Texts,
    out: Annotated[Path, Option(metavar="FILE", help="The file to write, for --rescorer.")],
    words: Annotated[int, Option(metavar="N", help="Keep this many words at most.")] = 32_000,
    width: Annotated[int, Option(metavar="N", help="The LSTM's number of units.")] = 512,
    epochs: Annotated[
        float | None,
        Option(metavar="X", help="Passes over the text: 1, or up to 4 if it is small."),
    ] = None,
    seed: options.Seed = None,
    device: options.Device = "auto",
    resume: options.Resume = False,
    metrics: options.Metrics = None,
    language: options.Language = None,
    encoding: options.Encoding = None,
) -> None:
    """Train a recurrent language model, which corrects what an n-gram model finds."""
    hybrid.train_rescorer(
        text,
        out,
        words=words,
        width=width,
        epochs=epochs,
        seed=seed,
        device=device,
        resume=resume,
        metrics=metrics,
        encoding=encoding,
        language=language,
    )
    log.info(f"wrote {out}")
