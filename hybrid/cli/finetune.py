"""`hybrid finetune`."""

import hybrid
from hybrid.cli import options
from hybrid.progress import log


def finetune(
    model: options.ModelName,
    data: options.Data,
    out: options.ModelOut,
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
    trust_network: options.TrustNetwork = False,
    language: options.Language = None,
    tier: options.Tier = None,
    encoding: options.Encoding = None,
    allow_commands: options.AllowCommands = False,
) -> None:
    """Adapt a model to a speaker, a domain, more words or other units."""
    options.check_outputs([out, metrics], model, config)
    settings = options.changes_from(config, assignments, encoding)
    utterances = options.corpus(data, encoding, allow_commands, tier)
    original = hybrid.Recognizer.load(model, device, trust_network=trust_network)
    hybrid.finetune(
        original,
        utterances,
        out,
        settings=settings,
        seed=seed,
        lexicon=lexicon,
        grammar=grammar,
        noise=noise,
        cache=cache,
        resume=resume,
        metrics=metrics,
        encoding=encoding,
        language=language,
    )
    log.info(f"wrote {out}")
