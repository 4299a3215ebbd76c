"""Maxwell and Woodland's Tables 1 to 3: vector linear predictors on the E-set, cut from an4."""

import sys
from pathlib import Path

import numpy as np

import hybrid

sys.path.append(str(Path(__file__).parents[1]))
from harness import cut_words, run

LETTERS = "bcdegptv"
PUBLISHED = {
    "features": {
        "kind": "mfcc",
        "bands": 27,
        "coefficients": 12,
        "c0": False,
        "deltas": 1,
        "normalize": "none",
        "whiten": True,
    },
    "units": {"states": 4, "state_counts": {"vowel": 7}, "silence_states": 0, "context": "none"},
    "gmm": {"mixtures": 1, "variance_floor": 0.001},
    "predictor": {"variance_floor": 0.001},
    "training": {"iterations": 8},
}
# The paper's log probability a frame, and its training and test errors.
BASELINES = {"diagonal": (-30.9, 10.8, 12.9), "full": (-27.7, 2.9, 7.6)}
COMBINATIONS = {
    ("diagonal", "unit", "diagonal"): (-25.7, 7.6, 8.4),
    ("diagonal", "state", "diagonal"): (-25.1, 6.0, 7.8),
    ("diagonal", "unit", "full"): (-21.6, 6.7, 7.9),
    ("full", "unit", "diagonal"): (-22.6, 2.4, 5.3),
    ("full", "state", "diagonal"): (-22.1, 3.1, 5.4),
    ("full", "unit", "full"): (-16.1, 2.0, 5.7),
}
OFFSETS = {
    -8: (-29.8, 9.7, 10.7), -7: (-29.3, 9.7, 10.8), -6: (-28.8, 8.8, 10.0), -5: (-28.1, 8.1, 9.0),
    -4: (-27.1, 7.6, 8.5), -3: (-25.7, 7.6, 8.4), -2: (-22.9, 9.0, 9.5), -1: (-13.9, 16.0, 16.0),
    1: (-13.7, 12.8, 15.7), 2: (-22.9, 8.5, 9.5), 3: (-25.7, 7.3, 8.1), 4: (-27.2, 7.0, 7.8),
    5: (-28.1, 7.2, 8.4), 6: (-28.8, 7.4, 8.9), 7: (-29.3, 7.5, 8.0), 8: (-29.6, 7.7, 9.1),
}  # fmt: skip
FOLDS = 3


def main(experiment):
    sentences = experiment.corpus("an4", "train.csv", 80) + experiment.corpus("an4", "test.csv", 10)
    tokens = sorted(cut_words(sentences, set(LETTERS), pause=0.02), key=lambda token: token.text)
    lexicon = experiment.out / "e-set.dict"
    experiment.out.mkdir(parents=True, exist_ok=True)
    lexicon.write_text("".join(f"{letter} {letter} vowel\n" for letter in LETTERS))

    def row(settings, paper):
        figures = []
        for fold in range(1 if experiment.quick else FOLDS):
            train = [token for number, token in enumerate(tokens) if number % FOLDS != fold]
            model = hybrid.train(
                train,
                lexicon=lexicon,
                settings=experiment.settings(PUBLISHED | settings),
                cache=experiment.out / "features",
            )
            errors = [
                100 * hybrid.evaluate(model, part).wer for part in (train, tokens[fold::FOLDS])
            ]
            figures.append([model.history[-1]["log_likelihood"], *errors])
        return [
            f"{own:.1f} ({theirs})" for own, theirs in zip(np.mean(figures, 0), paper, strict=True)
        ]

    def predictor(covariance, sharing, form, offset=-3):
        return {
            "emission": "predictor",
            "predictor.covariance": covariance,
            "predictor.sharing": sharing,
            "predictor.form": form,
            "predictor.offsets": [offset],
        }

    measures = ["Log probability", "% training errors", "% test errors"]
    rows = [
        [kind, *row({"emission": "gmm", "gmm.covariance": kind}, paper)]
        for kind, paper in BASELINES.items()
    ]
    experiment.table(
        f"Table 1, on {len(tokens)} tokens; the paper's figures are in brackets",
        ["Covariance", *measures],
        rows,
    )
    rows = [[*kinds, *row(predictor(*kinds), paper)] for kinds, paper in COMBINATIONS.items()]
    experiment.table(
        "Table 2: one predictor at offset -3",
        ["Covariance", "A predictor for each", "Predictor", *measures],
        rows,
    )
    offsets = [-1, 4] if experiment.quick else list(OFFSETS)
    rows = [
        [offset, *row(predictor("diagonal", "unit", "diagonal", offset), OFFSETS[offset])]
        for offset in offsets
    ]
    experiment.table(
        "Table 3: diagonal covariances, and a diagonal predictor for each unit",
        ["Offset", *measures],
        rows,
    )
    lines = {
        "ours": [float(entry[3].split()[0]) for entry in rows],
        "paper": [OFFSETS[offset][2] for offset in offsets],
    }
    experiment.plot("maxwell", offsets, lines, ("offset in frames", "% test errors"))


if __name__ == "__main__":
    run(main)
