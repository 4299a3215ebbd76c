"""Hoang's Table 1: N ergodic states over the D largest spectral peaks, on the paper's own data."""

import sys
from pathlib import Path

import hybrid

sys.path.append(str(Path(__file__).parents[1]))
from harness import run

PUBLISHED = {
    "emission": "gmm",
    "features": {"kind": "peaks", "window_ms": 10, "hop_ms": 7.5, "preemphasis": 0},
    "units": {"topology": "ergodic", "open_end": True, "silence_states": 0},
    "gmm": {"mixtures": 1, "covariance": "full", "variance_floor": 0.001},
    "training": {"iterations": 10},
    "decoding": {"score": "forward"},
}
PEAKS = [2, 3, 4, 5, 6]
PAPER = {
    2: ["-", "-", 21.9, "-", 8.6],
    3: [21.0, 15.2, 9.5, 12.4, 1.9],
    4: [16.2, 11.4, 8.6, 5.7, 3.8],
    5: [13.3, 8.6, 9.5, 4.8, 2.9],
    6: [12.4, 10.5, 3.8, 5.7, 7.6],
}


def main(experiment):
    data = experiment.corpus("fruit", quick_size=21)
    counts, folds = ([3], 2) if experiment.quick else (list(PAPER), 5)

    def errors(settings):
        return 100 * hybrid.cross_validate(data, folds, settings=experiment.settings(settings)).wer

    for start in "random", "kmeans":
        ours = {
            states: [
                errors(
                    PUBLISHED
                    | {
                        "units.states": states,
                        "features.coefficients": peaks,
                        "training.start": start,
                    }
                )
                for peaks in PEAKS
            ]
            for states in counts
        }
        rows = [
            [
                states,
                *(
                    f"{own:.1f} ({paper})"
                    for own, paper in zip(ours[states], PAPER[states], strict=True)
                ),
            ]
            for states in counts
        ]
        experiment.table(
            f"% errors from a {start} start, with the paper's in brackets",
            ["N", *(f"D = {peaks}" for peaks in PEAKS)],
            rows,
        )
        lines = {f"N = {states}": row for states, row in ours.items()} | {"paper, N = 3": PAPER[3]}
        experiment.plot(f"hoang-{start}", PEAKS, lines, ("spectral peaks", "% errors"))
    experiment.table(
        "The same folds with cepstra",
        ["System", "% errors"],
        [["our default GMM", errors({"emission": "gmm"})]],
    )


if __name__ == "__main__":
    run(main)
