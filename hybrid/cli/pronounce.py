"""`hybrid pronounce`."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

import hybrid
from hybrid.cli import options
from hybrid.cli.printing import show
from hybrid.errors import HybridError
from hybrid.progress import log, some_of


def pronounce(
    text: Annotated[
        list[Path] | None,
        Argument(metavar="[TEXT...]", help="Text files, folders of them, or corpora."),
    ] = None,
    model: Annotated[
        str | None, Option("--model", metavar="MODEL", help="Use this model's pronunciations.")
    ] = None,
    lexicon: options.Lexicon = None,
    every: Annotated[bool, Option("--all", help="Print the known words too.")] = False,
    language: options.Language = None,
    trust_network: options.TrustNetwork = False,
    encoding: options.Encoding = None,
) -> None:
    """Print guessed pronunciations as a lexicon: for a text's words, or all that a model holds."""
    from hybrid.data.texts import read_texts
    from hybrid.decoding.configure import lexicon_from
    from hybrid.language.ngrams import MARKERS

    known = lexicon_from(lexicon, encoding)
    if model is not None:
        own = hybrid.Recognizer.load(model, "cpu", trust_network=trust_network)._model.lexicon
        known = own.merged(known) if known else own
    if known is None or not (text or model):
        raise HybridError("give a text and --lexicon, or --model with or without a text")
    words = list(known.entries)
    if text:
        read = read_texts(text, None, encoding, language or "", known)
        words = read.vocabulary[len(MARKERS) :]
        unknown = [word for word in words if not known.lookup(word)]
        known = known.with_guesses(unknown, None, read.acronyms)
    for word in sorted(words):
        for phones in known.lookup(word) if every or word in known.guessed else ():
            show(f"{known.spelling(word)} {' '.join(phones)}")
    if missing := [word for word in words if not known.lookup(word)]:
        log.warning(f"no guess can be made for {some_of(missing)}; write their pronunciations")
