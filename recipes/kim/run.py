"""Kim, Ahn and Youn's Fig. 4 and Tables 1 and 2: durations and the global path constraint."""

import functools
import sys
from pathlib import Path
from typing import NamedTuple

import numpy as np

import hybrid

sys.path.append(str(Path(__file__).parents[1]))
from harness import run, verdict

PUBLISHED = {
    "emission": "discrete",
    "features": {
        "kind": "lpcc",
        "coefficients": 14,
        "window_ms": 20,
        "preemphasis": 0.95,
        "endpoints": True,
    },
    "units": {"silence_states": 0},
    "discrete": {"codewords": 256, "floor": 1e-6, "standardize": False},
    "training": {"iterations": 8},
    "timing": {"constraint_trim": 0},
}
# Percentages: the cells left for 3 to 13 states, and the errors that the paper's text gives.
PAPER_CELLS = {
    "linear": [56.3, 50.8, 47.8, 45.6, 43.9, 43.6, 42.9, 42.8, 42.4, 41.5, 41.8],
    "skip": [55.7, 48.7, 44.2, 42.0, 39.2, 38.3, 37.5, 36.0, 35.0, 34.6, 33.3],
}
PAPER_ERRORS = {("linear", 5): "5.9 / 3.4", ("linear", 9): "2.7 / 1.6"}
PAPER_DURATIONS = {
    "gamma": [2.3, 2.0, 1.8, 1.6],
    "poisson": [2.1, 2.0, 1.6, 1.6],
    "gaussian": [2.5, 2.3, 2.0, 2.0],
    "uniform": [2.0, 1.8, 1.4, 1.4],
    "geometric": [2.7, 2.3, 1.6, 2.0],
}
TRAINING_TAKES = 17  # of six speakers: about the paper's hundred for each word
TRIMS = [0.0, 0.01, 0.02, 0.05]


class Measured(NamedTuple):
    errors: np.ndarray  # for each test word
    cells: float  # the percentage that was searched

    @property
    def rate(self):
        return 100 * self.errors.mean()


def measure(model, test, **timing):
    result = hybrid.evaluate(model.configure(settings={"timing": timing}), test)
    summary = result.summary()
    share = summary.get("cells_searched", 1) / summary.get("cells", 1)
    return Measured(result.errors_each, 100 * share)


def by_states(experiment, trained, test):
    """Fig. 4 and Table 2. Returns the free and the constrained result of each model."""
    counts, results, lines = [5, 9] if experiment.quick else [3, 5, 7, 9, 11, 13], {}, {}
    for topology, cells in PAPER_CELLS.items():
        rows = []
        for states in counts:
            model = trained(states, topology)
            free, bound = measure(model, test), measure(model, test, constraint=True)
            results[topology, states] = free.errors, bound.errors
            paper = PAPER_ERRORS.get((topology, states), "")
            rows.append([states, free.rate, bound.rate, paper, bound.cells, cells[states - 3]])
        header = ["States", "% errors, free", "Constrained", "Paper", "% cells left", "Paper"]
        experiment.table(f"Fig. 4 and Table 2, {topology} topology", header, rows)
        lines[f"{topology}, free"] = [row[1] for row in rows]
        lines[f"{topology}, constrained"] = [row[2] for row in rows]
    experiment.plot("kim", counts, lines, ("states", "% errors"))
    return results


def by_density(experiment, model, test):
    """Table 1. Returns each density's errors alone, bounded, constrained, and both."""
    results, rows = {}, []
    for density, paper in list(PAPER_DURATIONS.items())[: 1 if experiment.quick else None]:
        ours = [
            measure(model, test, durations=density, bounded=bounded, constraint=constraint)
            for constraint in (False, True)
            for bounded in (False, True)
        ]
        results[density] = [one.errors for one in ours]
        pairs = zip(ours, paper, strict=True)
        rows.append([density, *(f"{own.rate:.1f} ({theirs})" for own, theirs in pairs)])
    header = ["Density", "Alone", "Bounded", "Constrained", "Both"]
    experiment.table("Table 1: % errors at 9 states, with the paper's in brackets", header, rows)
    return results


def main(experiment):
    data = experiment.corpus("fsdd", "all.csv", quick_size=130)
    train = [one for one in data if int(one.path.stem.split("_")[2]) < TRAINING_TAKES]
    test = [one for one in data if one not in train]

    @functools.cache
    def trained(states, topology, trim=0.0):
        shape = {"units.states": states, "units.topology": topology, "timing.constraint_trim": trim}
        return hybrid.train(train, settings=experiment.settings(PUBLISHED | shape))

    plain = by_states(experiment, trained, test)
    timed = by_density(experiment, trained(9, "linear"), test)
    rows = []
    for trim in TRIMS[: 1 if experiment.quick else None]:
        found = measure(trained(9, "linear", trim), test, constraint=True)
        rows.append([f"{trim:g}", found.rate, found.cells])
    header = ["timing.constraint_trim", "% errors", "% cells left"]
    experiment.table("Windows that ignore the outermost takes, at 9 states", header, rows)

    free, bound = plain["linear", 9]
    claims = {
        "Nine states beat five": (free, plain["linear", 5][0]),
        "No skips beat skips": (free, plain["skip", 9][0]),
        "The constraint lowers errors at nine states": (bound, free),
        "The constraint lowers errors at five states": plain["linear", 5][::-1],
    }
    for density in timed.keys() - {"geometric"}:
        alone, bounded, constrained, _ = timed[density]
        claims[f"{density.title()} durations lower errors"] = alone, free
        claims[f"{density.title()} durations gain from bounds"] = bounded, alone
        claims[f"{density.title()} durations gain from the constraint"] = constrained, alone
        claims[f"{density.title()} durations lose to the constraint alone"] = bound, alone
    rows = [[claim, *verdict(*pair)] for claim, pair in sorted(claims.items())]
    header = ["Claim", "% errors, claimed better", "Claimed worse", "p", "Verdict"]
    experiment.table(f"Paired tests on {len(test)} words", header, rows)


if __name__ == "__main__":
    run(main)
