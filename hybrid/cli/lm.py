"""`hybrid lm`."""

from pathlib import Path
from typing import Annotated

from typer import Option

import hybrid
from hybrid.cli import options
from hybrid.cli.printing import show, show_json
from hybrid.progress import log


def lm(
    text: options.Texts,
    out: Annotated[Path, Option(metavar="FILE.arpa[.gz]", help="The ARPA file to write.")],
    order: Annotated[int, Option(metavar="N", help="The longest n-gram.")] = 3,
    words: Annotated[int, Option(metavar="N", help="Keep this many words at most.")] = 100_000,
    ngrams: Annotated[
        int, Option(metavar="N", help="Prune to this many n-grams of two words or more.")
    ] = 10_000_000,
    share: Annotated[
        list[float] | None, Option(metavar="X", help="A text's weight; give one for each.")
    ] = None,
    test: Annotated[
        list[Path] | None, Option(metavar="TEXT", help="Print the perplexity of this text.")
    ] = None,
    json: options.Json = False,
    language: options.Language = None,
    encoding: options.Encoding = None,
) -> None:
    """Estimate an n-gram language model from text."""
    facts = hybrid.language_model(
        text,
        out,
        order=order,
        words=words,
        ngrams=ngrams,
        shares=share,
        test=test,
        encoding=encoding,
        language=language,
    )
    log.info(f"wrote {out}")
    if json:
        show_json(facts)
        return
    counts = ", ".join(f"{count:,} {n}-grams" for n, count in enumerate(facts["ngrams"], 1))
    show(f"{counts}, from {facts['running_words']:,} words of text")
    if test:
        show(
            f"perplexity {facts['perplexity']:.2f} on {facts['test_words']:,} words, without "
            f"{facts['unknown_words']:,} that are not in the vocabulary"
        )
