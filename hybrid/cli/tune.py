"""`hybrid tune`."""

import hybrid
from hybrid.cli import options
from hybrid.progress import log


def tune(
    model: options.ModelName,
    data: options.Data,
    out: options.ModelOut,
    grammar: options.Grammar = None,
    lexicon: options.Lexicon = None,
    text: options.OwnText = None,
    rescorer: options.Rescorer = None,
    device: options.Device = "auto",
    trust_network: options.TrustNetwork = False,
    language: options.Language = None,
    tier: options.Tier = None,
    encoding: options.Encoding = None,
    allow_commands: options.AllowCommands = False,
) -> None:
    """Fit a model's language weight, word penalty and confidences to recordings."""
    options.check_outputs([out], model, grammar, rescorer, *lexicon or (), *text or ())
    utterances = options.corpus(data, encoding, allow_commands, tier)
    original = hybrid.Recognizer.load(model, device, trust_network=trust_network)
    changed = original.configure(
        grammar=grammar,
        lexicon=lexicon,
        text=text,
        rescorer=rescorer,
        encoding=encoding,
        language=language,
    )
    hybrid.tune(changed, utterances, out)
    log.info(f"wrote {out}")
