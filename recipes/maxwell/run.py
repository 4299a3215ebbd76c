"""Maxwell and Woodland's Tables 1 to 3: vector linear predictors on the E-set, cut from an4."""

import functools
import sys
from pathlib import Path
from typing import NamedTuple

import numpy as np

import hybrid

sys.path.append(str(Path(__file__).parents[1]))
from harness import cut_words, paired_p, run, verdict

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
    "predictor": {"variance_floor": 0.001, "edges": "zero"},
    "training": {"iterations": 16},  # of which a quarter, the paper's four, train the predictors
    "augment.non_speech": 0,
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
PAUSE_SECONDS = 0.02
# Each departs from the set-up above in one point, for the baseline and the predictor alike.
DEPARTURES = {
    "None": {},
    "End frames repeated past a token's edge": {"predictor.edges": "repeat"},
    "Half the iterations": {"training.iterations": 8},
    "One predictor for all units": {"predictor.sharing": "all"},
    "No deltas": {"features.deltas": 0},
    "No whitening": {"features.whiten": False},
    "Mean removal": {"features.normalize": "mean"},
    "5 ms frames, offset -6": {"features.hop_ms": 5, "predictor.offsets": [-6]},
    "3 and 4 states": {"units.states": 3, "units.state_counts": {"vowel": 4}},
}
MEASURES = ["Log probability", "% training errors", "% test errors"]


class Measured(NamedTuple):
    figures: np.ndarray  # the MEASURES, as means over the folds
    errors: np.ndarray  # for each token, when it was tested

    def beside(self, paper):
        return [f"{own:.1f} ({theirs})" for own, theirs in zip(self.figures, paper, strict=True)]


def predictor(covariance="diagonal", sharing="unit", form="diagonal", offset=-3):
    return {
        "emission": "predictor",
        "predictor.covariance": covariance,
        "predictor.sharing": sharing,
        "predictor.form": form,
        "predictor.offsets": [offset],
    }


def cross_validated(experiment, tokens, settings):
    lexicon, figures, errors = experiment.out / "e-set.dict", [], np.zeros(len(tokens))
    lexicon.write_text("".join(f"{letter} {letter} vowel\n" for letter in LETTERS))
    for fold in range(1 if experiment.quick else FOLDS):
        train = [token for number, token in enumerate(tokens) if number % FOLDS != fold]
        model = hybrid.train(
            train,
            lexicon=lexicon,
            settings=experiment.settings(PUBLISHED | settings),
            cache=experiment.out / "features",
        )
        own, test = (hybrid.evaluate(model, part) for part in (train, tokens[fold::FOLDS]))
        figures.append([model.history[-1]["log_likelihood"], 100 * own.wer, 100 * test.wer])
        errors[fold::FOLDS] = test.errors_each
    return Measured(np.mean(figures, 0), errors)


def papers_tables(experiment, tokens):
    measure = functools.partial(cross_validated, experiment, tokens)
    plain = {kind: measure({"emission": "gmm", "gmm.covariance": kind}) for kind in BASELINES}
    rows = [[kind, *plain[kind].beside(paper)] for kind, paper in BASELINES.items()]
    title = f"Table 1, on {len(tokens)} tokens; the paper's figures are in brackets"
    experiment.table(title, ["Covariance", *MEASURES], rows)

    rows = []
    for kinds, paper in list(COMBINATIONS.items())[:: 5 if experiment.quick else 1]:
        found = measure(predictor(*kinds))
        p = paired_p(found.errors, plain[kinds[0]].errors)
        rows.append([*kinds, *found.beside(paper), f"{p:.2g}"])
    header = ["Covariance", "A predictor for each", "Predictor", *MEASURES, "p against Table 1"]
    experiment.table("Table 2: one predictor at offset -3", header, rows)

    offsets = [4] if experiment.quick else list(OFFSETS)
    found = {offset: measure(predictor(offset=offset)) for offset in offsets}
    rows = [[offset, *found[offset].beside(OFFSETS[offset])] for offset in offsets]
    title = "Table 3: diagonal covariances, and a diagonal predictor for each unit"
    experiment.table(title, ["Offset", *MEASURES], rows)
    lines = {
        "ours": [100 * found[offset].errors.mean() for offset in offsets],
        "paper": [OFFSETS[offset][-1] for offset in offsets],
    }
    experiment.plot("maxwell", offsets, lines, ("offset in frames", "% test errors"))


def point_by_point(experiment, tokens):
    rows = []
    for name, changes in list(DEPARTURES.items())[: 1 if experiment.quick else None]:
        predicted, plain = (
            cross_validated(experiment, tokens, system | changes)
            for system in (predictor(), {"emission": "gmm"})
        )
        rows.append([name, *verdict(predicted.errors, plain.errors)])
    header = ["Departure", "% errors, predictor", "Baseline", "p", "The predictor's gain"]
    experiment.table("The set-up, point by point", header, rows)


def main(experiment):
    sentences = experiment.corpus("an4", "train.csv", 80) + experiment.corpus("an4", "test.csv", 10)
    tokens = sorted(cut_words(sentences, set(LETTERS), PAUSE_SECONDS), key=lambda one: one.text)
    experiment.out.mkdir(parents=True, exist_ok=True)
    papers_tables(experiment, tokens)
    point_by_point(experiment, tokens)


if __name__ == "__main__":
    run(main)
