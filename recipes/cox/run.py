"""Cox's systems side by side on digits, and a model like his Fig. 2 as a worked example."""

import itertools
import sys
from pathlib import Path

import numpy as np

import hybrid

sys.path.append(str(Path(__file__).parents[1]))
from harness import run

SYMBOLS = "ABCZ"


def worked_example():
    """Five states, left to right with skips; the last never ends, and says only Z."""
    model = hybrid.HMM(5, "discrete")
    model.startprob_ = [0.8, 0.2, 0, 0, 0]
    model.transmat_ = [
        [0.7, 0.2, 0.1, 0, 0],
        [0, 0.7, 0.2, 0.1, 0],
        [0, 0, 0.8, 0.2, 0],
        [0, 0, 0, 0.7, 0.3],
        [0, 0, 0, 0, 1],
    ]
    model.emissionprob_ = [
        [0.1, 0.2, 0.7, 0],
        [0.7, 0.2, 0.1, 0],
        [0.5, 0, 0.5, 0],
        [0.1, 0.8, 0.1, 0],
        [0, 0, 0, 1],
    ]
    symbols, states = model.sample(18, random_state=3)
    best, guessed = model.decode(symbols)
    print("sampled symbols ", "".join(SYMBOLS[symbol] for symbol in symbols[:, 0]))
    print("hidden states   ", "".join(map(str, states + 1)))
    print("Viterbi's states", "".join(map(str, guessed + 1)))
    print(
        f"probability over all paths {np.exp(model.score(symbols)):.3g}, on the best "
        f"{np.exp(best):.3g}"
    )


def main(experiment):
    worked_example()
    train, test = (
        experiment.corpus("fsdd", f"{part}.csv", quick_size=60) for part in ("train", "test")
    )

    def errors(settings, scores=("viterbi", "forward")):
        model = hybrid.train(
            train, settings=experiment.settings(settings), cache=experiment.out / "features"
        )
        return [
            100 * hybrid.evaluate(model.configure(settings={"decoding.score": score}), test).wer
            for score in scores
        ]

    emissions = {
        "discrete": {"emission": "discrete"},
        "4 diagonal Gaussians": {
            "emission": "gmm",
            "gmm": {"mixtures": 4, "growth": "cluster", "variance_floor": 0.05},
        },
        "1 full Gaussian": {"emission": "gmm", "gmm.mixtures": 1, "gmm.covariance": "full"},
    }
    rows = [
        [
            name,
            start,
            method,
            *errors(
                emissions[name]
                | {"training.start": start, "training.method": method, "training.iterations": 8}
            ),
        ]
        for name, start, method in itertools.product(
            emissions, ("uniform", "optimal"), ("baum-welch", "viterbi")
        )
    ]
    rows += [
        [
            f"DTW, {metric}",
            "",
            "",
            *errors({"emission": "dtw", "dtw.metric": metric}, ["viterbi"]),
            "",
        ]
        for metric in ("euclidean", "cityblock")
    ]
    header = ["Model", "Segmentation", "Training", "% errors, Viterbi", "Forward"]
    experiment.table("Digits", header, [*rows, ["the paper's one figure", "", "", 1.9, ""]])
    lines = {"ours": [row[3] for row in rows], "paper": [1.9] * len(rows)}
    experiment.plot("cox", [" ".join(row[:3]) for row in rows], lines, ("", "% errors"))


if __name__ == "__main__":
    run(main)
