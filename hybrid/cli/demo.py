"""`hybrid demo`."""

import tempfile
from pathlib import Path
from typing import Annotated

from typer import Option

from hybrid.cli import options
from hybrid.cli.compare import compare_and_show
from hybrid.progress import log


def demo(
    out: options.FolderOut = Path("out/demo"),
    offline: Annotated[bool, Option("--offline", help="Do not download the digits.")] = False,
    emission: options.Emissions = None,
    assignments: options.Assignments = None,
    seed: options.Seed = None,
    device: options.Device = "auto",
    json: options.Json = False,
) -> None:
    """Compare a hybrid and a GMM-HMM on spoken digits."""
    from hybrid.data import public, synthetic

    settings = options.changes_from(None, assignments, None)
    with tempfile.TemporaryDirectory() as scratch:
        try:
            folder = public.find_corpus("fsdd", offline)
            note = "Data: the Free Spoken Digit Dataset, by its contributors (CC BY-SA 4.0)."
        except public.Unavailable as error:
            log.warning(f"{error}. Using synthetic speech instead.")
            folder, note = (
                Path(scratch),
                "Synthetic speech: these results say nothing about real voices.",
            )
            synthetic.write_corpus(folder / "train.csv", list(synthetic.DIGITS), range(16), takes=2)
            synthetic.write_corpus(
                folder / "test.csv", list(synthetic.DIGITS), range(16, 26), takes=2
            )
        corpora = [folder / "train.csv", folder / "test.csv"]
        compare_and_show(
            corpora, out, emission, json, settings=settings, seed=seed, device=device, note=note
        )
