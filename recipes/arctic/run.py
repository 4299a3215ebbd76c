"""Forced alignment from a flat start on 100 read sentences, against the corpus's own word times."""

import csv
import sys
from pathlib import Path

import numpy as np

import hybrid

sys.path.append(str(Path(__file__).parents[1]))
from harness import run

ON_MEL_BANDS = {"gmm": {"emission": "gmm"}, "mlp": {"emission": "mlp"}}
SYSTEMS = ON_MEL_BANDS | {"whisper-base": {"encoder.name": "openai/whisper-base"}}


def main(experiment):
    data, reference = experiment.corpus("arctic", "all.csv", quick_size=10), {}
    with (experiment.folder("arctic") / "words.csv").open() as file:
        for row in csv.DictReader(file):
            words = reference.setdefault(row["path"].rpartition("/")[2], [])
            if row["word"] == "'s":  # the corpus times this ending apart from its word
                words[-1] |= {"word": words[-1]["word"] + "'s", "end": row["end"]}
            else:
                words.append(row)
    rows = []
    for name, changes in (ON_MEL_BANDS if experiment.quick else SYSTEMS).items():
        model = hybrid.train(
            data,
            experiment.out / f"{name}.safetensors",
            lexicon=["cmudict", Path(__file__).with_name("extra.dict")],
            settings=experiment.settings(changes),
        )
        misses = []
        for one in data:
            theirs = reference[one.path.name]
            text = " ".join(row["word"] for row in theirs)
            assert len(hybrid.words_of(text)) == len(theirs)
            for word, row in zip(model.align(one, text).words, theirs, strict=True):
                misses += [
                    1000 * abs(word.start - float(row["start"])),
                    1000 * abs(word.end - float(row["end"])),
                ]
        rows.append(
            [
                name,
                len(misses),
                *(100 * np.mean(np.array(misses) <= limit) for limit in (25, 50)),
                np.median(misses),
            ]
        )
    experiment.table(
        "Word boundaries",
        ["System", "Boundaries", "% within 25 ms", "% within 50 ms", "Median miss, ms"],
        rows,
    )


if __name__ == "__main__":
    run(main)
