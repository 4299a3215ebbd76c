"""Kanejiya's two tables: a small hybrid for each speaker, under fixed and decaying rates."""

import sys
from pathlib import Path

import numpy as np

import hybrid

sys.path.append(str(Path(__file__).parents[1]))
from harness import run

PUBLISHED = {
    "features": {
        "kind": "mfcc",
        "coefficients": 12,
        "c0": False,
        "deltas": 0,
        "window_ms": 16,
        "hop_ms": 8,
        "normalize": "none",
        "endpoints": True,
    },
    "units": {"states": 6, "silence_states": 0},
    "network": {"kind": "sigmoid", "hidden": [19], "context": [0], "per_word": True},
    "augment": {"enabled": False},
    "training": {"bootstrap": "flat", "optimizer": "online", "criterion": "squared", "held_out": 0},
}
# The learning rate, momentum, epochs, theta, and the paper's percentage correct.
ROWS = [
    (1.0, 0.07, 2, None, 50.0),
    (0.2, 0.07, 5, None, 83.0),
    (0.19, 0.07, 10, None, 85.0),
    (0.2, 0.07, 10, 0.01, 89.0),
    (0.25, 0.07, 10, 0.08, 90.33),
    (0.25, 0.07, 10, 0.15, 83.0),
    (0.25, 0.1, 10, 0.08, 86.0),
]
BEST_ROW = 4
# The paper aligns, trains for its epochs, and repeats; it does not say how often.
ALIGNMENTS = 5


def main(experiment):
    splits = {}
    for one in experiment.corpus("fsdd", "all.csv", quick_size=600):
        splits.setdefault(one.speaker, ([], []))[int(one.path.stem.split("_")[2]) >= 20].append(one)

    def correct(settings):
        chosen = list(splits.values())[: 1 if experiment.quick else None]
        models = (
            hybrid.train(train, settings=experiment.settings(settings)) for train, _ in chosen
        )
        return 100 - 100 * np.mean(
            [
                hybrid.evaluate(model, test).wer
                for model, (_, test) in zip(models, chosen, strict=True)
            ]
        )

    def row(rate, momentum, epochs, theta, paper, repeats=ALIGNMENTS):
        settings = PUBLISHED | {
            "training.learning_rate": rate,
            "training.momentum": momentum,
            "training.epochs": epochs * repeats,
            "training.rounds": ALIGNMENTS,
            "training.schedule": "kanejiya" if theta else "constant",
            "training.theta": theta or 0,
        }
        ours = [correct(settings | {"network.per_word": each}) for each in (True, False)]
        shown = epochs if repeats > 1 else f"{epochs} in all"
        return [f"{rate:g}", f"{momentum:g}", shown, f"{theta or '-'}", f"{paper:.2f}", *ours]

    rows = [row(*entry) for entry in ROWS]
    header = ["η", "β", "Epochs", "θ", "Paper", "A network a word", "One network"]
    experiment.table("Fixed learning rate: % correct", header, rows[:3])
    experiment.table(
        "Decaying learning rate: % correct",
        header,
        [
            *rows[3:],
            row(*ROWS[BEST_ROW], repeats=1),
            ["our default hybrid", *[""] * 5, correct({})],
        ],
    )
    lines = {
        name.lower(): [float(entry[column]) for entry in rows]
        for column, name in list(enumerate(header))[4:]
    }
    experiment.plot(
        "kanejiya",
        [f"η {entry[0]}, β {entry[1]}, θ {entry[3]}" for entry in rows],
        lines,
        ("", "% correct"),
    )


if __name__ == "__main__":
    run(main)
