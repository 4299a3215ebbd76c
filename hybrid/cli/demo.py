"""`hybrid demo`."""

from pathlib import Path
from typing import Annotated

from typer import Option

from hybrid.cli import options
from hybrid.cli.compare import compare_and_show
from hybrid.progress import log


def demo(
    out: options.FolderOut = Path("out/demo"),
    offline: Annotated[bool, Option("--offline", help="Do not download the digits.")] = False,
    synthetic: Annotated[
        bool, Option("--synthetic", help="Use synthetic speech, and keep it in --out.")
    ] = False,
    emission: options.Emissions = None,
    assignments: options.Assignments = None,
    seed: options.Seed = None,
    device: options.Device = "auto",
    json: options.Json = False,
) -> None:
    """Compare a hybrid and a GMM-HMM on spoken digits."""
    from hybrid.data import public

    settings = options.changes_from(None, assignments, None)
    folder = None
    note = "Data: the Free Spoken Digit Dataset, by its contributors (CC BY-SA 4.0)."
    try:
        folder = None if synthetic else public.find_corpus("fsdd", offline)
    except public.Unavailable as error:
        log.warning(f"{error}. Using synthetic speech instead.")
    if folder is None:
        folder = _synthetic_corpus(out / "corpus")
        note = "Synthetic speech in noisy rooms: these results say nothing about real voices."
    corpora = [folder / "train.csv", folder / "test.csv"]
    compare_and_show(
        corpora, out, emission, json, settings=settings, seed=seed, device=device, note=note
    )


def _synthetic_corpus(folder: Path) -> Path:
    """Clean synthetic digits are so easy that no system errs, which would show nothing."""
    from hybrid.data.synthetic import DIGITS, write_corpus

    for part, voices in ("train", range(16)), ("test", range(16, 31)):
        write_corpus(folder / f"{part}.csv", list(DIGITS), voices, takes=2, harsh=True)
    return folder
