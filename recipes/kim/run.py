"""Kim, Ahn and Youn's Fig. 4 and Tables 1 and 2: durations and the global path constraint."""

import sys
from pathlib import Path

import hybrid

sys.path.append(str(Path(__file__).parents[1]))
from harness import run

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
TRIMS = [0.0, 0.01, 0.02, 0.05]


def main(experiment):
    train, test = (
        experiment.corpus("commands", f"{part}.csv", quick_size=60) for part in ("train", "test")
    )

    def trained(changes):
        return hybrid.train(
            train,
            settings=experiment.settings(PUBLISHED | changes),
            cache=experiment.out / "features",
        )

    def measured(model, **timing):
        result = hybrid.evaluate(model.configure(settings={"timing": timing}), test)
        return 100 * result.wer, 100 * result.cells[0] / max(result.cells[1], 1)

    counts, lines = [9] if experiment.quick else list(range(3, 14, 2)), {}
    for topology, cells in PAPER_CELLS.items():
        rows = []
        for states in counts:
            model = trained({"units.states": states, "units.topology": topology})
            errors, left = measured(model, constraint=True)
            rows.append(
                [
                    states,
                    measured(model)[0],
                    errors,
                    PAPER_ERRORS.get((topology, states), ""),
                    left,
                    cells[states - 3],
                ]
            )
        header = ["States", "% errors, free", "Constrained", "Paper", "% cells left", "Paper"]
        experiment.table(f"Fig. 4 and Table 2, {topology} topology", header, rows)
        lines |= {
            f"{topology}, free": [row[1] for row in rows],
            f"{topology}, constrained": [row[2] for row in rows],
        }
    experiment.plot("kim", counts, lines, ("states", "% errors"))

    models = [trained({"units.states": 9, "timing.constraint_trim": trim}) for trim in TRIMS]
    rows = []
    for density, paper in PAPER_DURATIONS.items():
        ours = [
            measured(models[0], durations=density, bounded=bounded, constraint=constraint)[0]
            for constraint in (False, True)
            for bounded in (False, True)
        ]
        rows.append(
            [density, *(f"{own:.1f} ({theirs})" for own, theirs in zip(ours, paper, strict=True))]
        )
    header = ["Density", "Alone", "Bounded", "Constrained", "Both"]
    experiment.table("Table 1: % errors at 9 states, with the paper's in brackets", header, rows)
    rows = [
        [f"{trim:g}", *measured(model, constraint=True)]
        for trim, model in zip(TRIMS, models, strict=True)
    ]
    experiment.table(
        "Windows that ignore the outermost takes, at 9 states",
        ["timing.constraint_trim", "% errors", "% cells left"],
        rows,
    )


if __name__ == "__main__":
    run(main)
