"""What each part of the default hybrid is worth, on held-out training speakers of commands."""

import sys
from pathlib import Path

import hybrid

sys.path.append(str(Path(__file__).parents[1]))
from harness import run

VARIANTS = {
    "the defaults": {},
    "no augmentation": {"augment.enabled": False},
    "no vocal-tract warping": {"augment.warp": 0},
    "no noise or reverberation": {"augment.noise": 0, "augment.reverb": 0},
    "plain mean removal": {"features.prior_frames": 0},
    "AdamW": {"training.optimizer": "adamw", "training.learning_rate": 0.003},
    "a window of ±200 ms": {
        "network.context": [-20, -15, -11, -8, -5, -3, -1, 0, 1, 3, 5, 8, 11, 15, 20]
    },
}


def main(experiment):
    data = experiment.corpus("commands", "train.csv", 40)
    held_out = set(sorted({one.speaker for one in data})[1::4])
    train, test = (
        [one for one in data if (one.speaker in held_out) == held] for held in (False, True)
    )
    rows = []
    for name, changes in VARIANTS.items():
        model = hybrid.train(train, settings=experiment.settings({"training.epochs": 6} | changes))
        rows.append([name, 100 * hybrid.evaluate(model, test).wer])
    experiment.table(
        f"{len(test)} clips of {len(held_out)} speakers", ["Variant", "% errors"], rows
    )


if __name__ == "__main__":
    run(main)
