"""Leave each fsdd speaker out; then adapt on two takes of each digit, and test on the others."""

import sys
import time
from pathlib import Path

import numpy as np

import hybrid

sys.path.append(str(Path(__file__).parents[1]))
from harness import run


def main(experiment):
    data = experiment.corpus("fsdd", "all.csv", 120)
    speakers = sorted({one.speaker for one in data})[: 1 if experiment.quick else None]
    settings = {"finetune.updates": 3} if experiment.quick else {}
    for emission in "mlp", "gmm":
        rows = []
        for speaker in speakers:
            own, others = (
                [one for one in data if (one.speaker == speaker) == same] for same in (True, False)
            )
            model = hybrid.train(
                others,
                experiment.out / f"{emission}-{speaker}.safetensors",
                emission=emission,
                settings=experiment.settings(),
            )
            taught, rest = (
                [one for one in own if one.path.stem.endswith(("_0", "_1")) == first]
                for first in (True, False)
            )
            started = time.perf_counter()
            adapted = hybrid.finetune(model, taught, settings=settings)
            seconds = time.perf_counter() - started
            alone = hybrid.finetune(model, own, settings=settings | {"finetune.unsupervised": True})
            errors = [
                100 * hybrid.evaluate(*pair).wer
                for pair in ((model, own), (alone, own), (model, rest), (adapted, rest))
            ]
            rows.append([speaker, *errors, seconds])
        rows.append(["mean", *np.mean([row[1:] for row in rows], 0)])
        header = [
            "Speaker",
            "All takes",
            "Unsupervised",
            "Other takes",
            "Other takes, adapted",
            "Seconds to adapt",
        ]
        experiment.table(f"{emission}: % errors on the speaker left out", header, rows)


if __name__ == "__main__":
    run(main)
