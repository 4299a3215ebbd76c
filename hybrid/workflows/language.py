"""Learning from text alone: n-gram models, rescorers and writers."""

import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import torch

from hybrid import limits
from hybrid.data.outputs import Inputs
from hybrid.data.texts import Texts, paths_in, read_texts, text_files
from hybrid.errors import HybridError
from hybrid.files import read_text
from hybrid.language import kneser_ney
from hybrid.language.arpa import write_arpa
from hybrid.language.blending import blended
from hybrid.language.conventions import code_of
from hybrid.language.ngrams import END
from hybrid.language.perplexity import perplexity
from hybrid.language.punctuated import labelled
from hybrid.progress import log
from hybrid.settings import Settings
from hybrid.tensors import choose_device
from hybrid.training import distributed
from hybrid.training.loop import work_through
from hybrid.training.rescorer_run import RescorerRun
from hybrid.training.writer_run import WriterRun
from hybrid.workflows.arguments import Place, checked_files, merged


def language_model(
    text: Texts,
    out: str | Path,
    *,
    order: int = 3,
    words: int = 100_000,
    ngrams: int = 10_000_000,
    shares: Sequence[float] | None = None,
    test: Texts | None = None,
    encoding: str | None = None,
    language: str | None = None,
) -> dict[str, Any]:
    """Estimate an n-gram model, write it as an ARPA file, and describe it.

    Args:
        text, test: plain text files, folders of them, or corpora.
        words, ngrams: the most words, and the most n-grams of two words or more, to keep.
        shares: a weight for each of `text`. Without them, a text weighs as much as it is long.
    """
    _check_sizes(
        order=(order, 1, limits.NGRAM_ORDER),
        words=(words, 1, limits.VOCABULARY),
        ngrams=(ngrams, 1, limits.NGRAMS),
    )
    Inputs((), *text_files(text), *text_files(test)).check_named(Path(out))
    code = code_of(language or "")
    tested = read_texts(test, None, encoding, code) if test else None
    if shares:
        shares = _checked_shares(shares, len(paths_in(text)))
        texts = [read_texts(path, None, encoding, code) for path in paths_in(text)]
    else:
        texts = [read_texts(text, words, encoding, code)]
    running_words = sum(int((one.tokens > END).sum()) for one in texts)
    log.info(f"counting the n-grams of {running_words:,} words")
    if shares:
        model = blended(texts, shares, order, words, ngrams)
    else:
        model = kneser_ney.estimate(texts[0].vocabulary, texts[0].tokens, order, ngrams)
    write_arpa(model, Path(out))
    facts = {"running_words": running_words, "ngrams": [len(level) for level in model.levels]}
    return facts | (perplexity(model, tested)._asdict() if tested else {})


@torch.inference_mode(False)
def train_rescorer(
    text: Texts,
    out: str | Path,
    *,
    words: int = 32_000,
    width: int = 512,
    epochs: float | None = None,
    seed: int | None = None,
    device: str | torch.device = "auto",
    resume: bool = False,
    metrics: Place = None,
    encoding: str | None = None,
    language: str | None = None,
) -> None:
    """Train a recurrent language model, and write it for `Recognizer.configure(rescorer=out)`.

    Args:
        text: plain text files, folders of them, or corpora.
        words, width: the most words to keep, and the LSTM's number of units.
        epochs: passes over the text; by default one, or up to four if it is small.
    """
    _check_sizes(words=(words, 1, limits.VOCABULARY), width=(width, 8, limits.RESCORER_WIDTH))
    _check_epochs(epochs)
    files = checked_files(Inputs((), *text_files(text)), out, resume, metrics)
    settings = Settings().updated(merged({}, seed=seed))
    with distributed.joining(choose_device(device)) as where:
        read = read_texts(text, words, encoding, code_of(language or ""))
        run = RescorerRun(read, width, epochs, settings, where)
        work_through(run, run.tasks(), files)


@torch.inference_mode(False)
def train_writer(
    text: Texts,
    out: str | Path,
    *,
    words: int = 24_000,
    width: int = 176,
    epochs: float = 1.0,
    seed: int | None = None,
    device: str | torch.device = "auto",
    resume: bool = False,
    encoding: str | None = None,
) -> None:
    """Learn the capitals and punctuation of English text, for `recognize(written=out)`.

    Args:
        text: plain text files, or folders of them.
        words, width: the most words to keep, and the LSTM's number of units each way.
    """
    _check_sizes(words=(words, 1, limits.VOCABULARY), width=(width, 8, limits.RESCORER_WIDTH))
    _check_epochs(epochs)
    paths = text_files(text)
    files = checked_files(Inputs((), *paths), out, resume)
    settings = Settings().updated(merged({}, seed=seed))
    with distributed.joining(choose_device(device)) as where:
        read = labelled((read_text(path, encoding) for path in paths if not path.is_dir()), words)
        run = WriterRun(read, width, epochs, settings, where)
        work_through(run, run.tasks(), files)


def _check_epochs(epochs: float | None) -> None:
    if epochs is not None and not 0 < epochs <= limits.RESCORER_EPOCHS:
        raise HybridError(
            f"--epochs must be above 0, and at most {limits.RESCORER_EPOCHS}; got {epochs}"
        )


def _check_sizes(**bounded: tuple[int, int, int]) -> None:
    """Each option comes as its value, the least and the most."""
    for name, (value, least, most) in bounded.items():
        if not least <= value <= most:
            raise HybridError(f"--{name} must be from {least} to {most:,}; got {value:,}")


def _checked_shares(shares: Sequence[float], count: int) -> list[float]:
    """Scaled to a sum of 1."""
    if len(shares) != count or not all(0 < share < math.inf for share in shares):
        raise HybridError(
            f"give --share a number above 0 for each of the {count} text(s), in their order; got "
            f"{', '.join(map(str, shares))}"
        )
    return [share / sum(shares) for share in shares]
