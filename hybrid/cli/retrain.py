"""`hybrid retrain`."""

from typing import Annotated, Any

from typer import Argument, Option

import hybrid
from hybrid.cli import options
from hybrid.progress import log


def retrain(
    model: Annotated[
        str, Argument(metavar="MODEL", help="The file whose record is to be followed.")
    ],
    data: options.Data,
    out: options.ModelOut,
    parent: Annotated[
        str | None, Option(metavar="MODEL", help="The model that it started from, if any.")
    ] = None,
    lexicon: options.Lexicon = None,
    grammar: options.Grammar = None,
    text: options.OwnText = None,
    noise: options.Noise = None,
    preset: options.Preset = None,
    encoder: options.Encoder = None,
    device: options.Device = "auto",
    resume: options.Resume = False,
    cache: options.Cache = None,
    tier: options.Tier = None,
    encoding: options.Encoding = None,
    allow_commands: options.AllowCommands = False,
) -> None:
    """Train a model again from its record, with the same data and files."""
    utterances = options.corpus(data, encoding, allow_commands, tier)
    sources = {
        "lexicon": lexicon,
        "grammar": grammar,
        "text": text,
        "noise": noise,
        "preset": preset,
    }
    given: dict[str, Any] = {name: one for name, one in sources.items() if one}
    given |= {"resume": resume, "cache": cache, "encoding": encoding}
    hybrid.retrain(model, utterances, out, parent=parent, encoder=encoder, device=device, **given)
    log.info(f"wrote {out}")
