"""The shipped `commands` model: its errors, and how well it rejects other words."""

import sys
import time
from pathlib import Path

import numpy as np

import hybrid

sys.path.append(str(Path(__file__).parents[1]))
from harness import noise_table, run


def equal_error_rate(wanted, unwanted):
    """The share of wanted clips rejected where as many unwanted are kept, and that threshold."""
    thresholds = np.sort(np.concatenate([wanted, unwanted]))[:, None]
    missed, kept = (wanted < thresholds).mean(1), (unwanted >= thresholds).mean(1)
    best = np.abs(missed - kept).argmin()
    return (missed[best] + kept[best]) / 2, thresholds[best, 0]


def main(experiment):
    train, test, other = (
        experiment.corpus("commands", f"{part}.csv", 50) for part in ("train", "test", "other")
    )
    rows = []
    for emission, name in ("mlp", "commands"), ("gmm", "gmm"):
        started = time.perf_counter()
        model = hybrid.train(
            train,
            experiment.out / f"{name}.safetensors",
            emission=emission,
            settings=experiment.settings({"augment.non_speech": 0.08}),
            noise=experiment.noise(),
        )
        seconds = time.perf_counter() - started
        noise_table(experiment, model)
        confidences = [
            np.array([result.confidence for result in model.recognize_batch(part)])
            for part in (test, other)
        ]
        rate, threshold = equal_error_rate(*confidences)
        rows.append(
            [
                emission,
                f"{100 * hybrid.evaluate(model, test).wer:.2f}",
                100 * rate,
                f"{threshold:.2f}",
                seconds,
            ]
        )
    experiment.table(
        "Ten commands",
        ["Emission", "% errors", "% equal error rate", "At --reject", "Seconds to train"],
        rows,
    )


if __name__ == "__main__":
    run(main)
