"""The hybrid and the GMM on fsdd's official split, with default settings and three seeds."""

import sys
from pathlib import Path

import numpy as np

import hybrid

sys.path.append(str(Path(__file__).parents[1]))
from harness import run


def main(experiment):
    train, test = (experiment.corpus("fsdd", f"{part}.csv", 50) for part in ("train", "test"))
    seeds = [0] if experiment.quick else [0, 1, 2]
    results = [
        hybrid.compare(
            train, test, experiment.out / f"seed{seed}", seed=seed, settings=experiment.settings()
        ).summary()["systems"]
        for seed in seeds
    ]
    rows = []
    for runs in zip(*results, strict=True):
        errors, seconds = (
            [100 * one["wer"] for one in runs],
            [one["training_seconds"] for one in runs],
        )
        rows.append(
            [
                runs[0]["name"],
                *(f"{value:.2f}" for value in [*errors, np.mean(errors)]),
                np.mean(seconds),
            ]
        )
    experiment.table(
        "% word errors",
        ["Emission", *(f"Seed {seed}" for seed in seeds), "Mean", "Seconds to train"],
        rows,
    )


if __name__ == "__main__":
    run(main)
