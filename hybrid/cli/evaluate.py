"""`hybrid evaluate`."""

from typer import Exit

import hybrid
from hybrid.cli import options
from hybrid.cli.printing import show_evaluation, show_json


def evaluate(
    model: options.ModelName,
    data: options.Data,
    json: options.Json = False,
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
    encoding: options.Encoding = None,
    allow_commands: options.AllowCommands = False,
) -> None:
    """Count a model's word errors, by kind and by speaker."""
    utterances = options.corpus(data, encoding, allow_commands)
    settings = options.changes_from(None, assignments, encoding, reject)
    recognizer = hybrid.Recognizer.load(model, device, trust_network=trust_network).configure(
        grammar=grammar,
        lexicon=lexicon,
        text=text,
        rescorer=rescorer,
        hotwords=options.hotwords_from(hotword, hotwords, encoding),
        settings=settings,
        encoding=encoding,
        cache=cache,
    )
    result = hybrid.evaluate(recognizer, utterances)
    (show_json if json else show_evaluation)(result.summary())
    raise Exit(bool(result.unreadable))
