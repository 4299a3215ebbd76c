"""The shipped `commands` model: its errors, and how well it rejects other words."""

import sys
import time
from pathlib import Path

import numpy as np

import hybrid

sys.path.append(str(Path(__file__).parents[1]))
from harness import noise_heard, run

SYSTEMS = {
    "commands": {"augment.non_speech": 0.06, "training.epochs": 45, "training.held_out": 0},
    "mlp": {},
    "gmm": {"emission": "gmm"},
}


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
    for name, settings in SYSTEMS.items():
        started = time.perf_counter()
        model = hybrid.train(
            train,
            experiment.out / f"{name}.safetensors",
            settings=experiment.settings(settings),
            noise=experiment.noise(),
        )
        seconds = time.perf_counter() - started
        confidences = [
            np.array([result.confidence for result in model.recognize_batch(part)])
            for part in (test, other)
        ]
        rate, threshold = equal_error_rate(*confidences)
        rows.append(
            [
                name,
                f"{100 * hybrid.evaluate(model, test).wer:.2f}",
                100 * rate,
                f"{threshold:.2f}",
                noise_heard(experiment, model),
                seconds,
            ]
        )
    experiment.table(
        "Ten commands",
        ["System", "% errors", "% equal error rate", "At --reject", "% noise", "Seconds to train"],
        rows,
    )


if __name__ == "__main__":
    run(main)
