"""`hybrid evaluate`."""

from typing import Annotated

from typer import Exit, Option

import hybrid
from hybrid.cli import options
from hybrid.cli.printing import show_evaluation, show_json


def evaluate(
    model: options.ModelName,
    data: options.Data,
    json: options.Json = False,
    edges: Annotated[
        bool, Option("--edges", help="Also score word and phone edges against the data's tiers.")
    ] = False,
    plain: Annotated[
        bool, Option("--plain", help="Compare the words as written, but for their case.")
    ] = False,
    grammar: options.Grammar = None,
    lexicon: options.Lexicon = None,
    text: options.OwnText = None,
    rescorer: options.Rescorer = None,
    hotword: options.Hotword = None,
    hotwords: options.Hotwords = None,
    reject: options.Reject = None,
    assignments: options.Assignments = None,
    device: options.Device = "auto",
    cache: options.Cache = None,
    trust_network: options.TrustNetwork = False,
    language: options.Language = None,
    tier: options.Tier = None,
    encoding: options.Encoding = None,
    allow_commands: options.AllowCommands = False,
) -> None:
    """Count a model's errors, by kind and by speaker."""
    utterances = options.corpus(data, encoding, allow_commands, tier)
    settings = options.changes_from(None, assignments, encoding, reject)
    recognizer = hybrid.Recognizer.load(model, device, trust_network=trust_network).configure(
        grammar=grammar,
        lexicon=lexicon,
        text=text,
        rescorer=rescorer,
        hotwords=options.hotwords_from(hotword, hotwords, encoding),
        settings=settings,
        encoding=encoding,
        language=language,
        cache=cache,
    )
    result = hybrid.evaluate(recognizer, utterances, edges=edges, plain=plain)
    (show_json if json else show_evaluation)(result.summary())
    raise Exit(bool(result.unreadable))
