"""Time HMM.fit beside hmmlearn's, from the same start: python benchmarks/hmm.py"""

import logging
from functools import partial

import numpy as np
import torch
from hmmlearn import hmm as hmmlearn
from timing import fastest

from hybrid import HMM

SIZES = [(1, 200), (1, 2000), (1, 100_000), (100, 200), (10_000, 20)]  # sequences, mean frames
STATES, FEATURES, ITERATIONS = 4, 3, 10
COVARS = {
    "diag": np.ones((STATES, FEATURES)),
    "full": np.tile(np.eye(FEATURES), (STATES, 1, 1)),
    "tied": np.eye(FEATURES),
    "spherical": np.ones(STATES),
}
OPTIONS = {"n_iter": ITERATIONS, "tol": -np.inf, "init_params": ""}


def fit(make, start, frames, lengths):
    model = make()
    model.startprob_ = np.full(STATES, 1 / STATES)
    model.transmat_ = np.full((STATES, STATES), 1 / STATES)
    for name, value in start.items():
        setattr(model, name, value.copy())
    return model.fit(frames, lengths)


def race(ours, peer, *problem):
    """Our time, and that of the faster of hmmlearn's two implementations over it."""
    # On many sequences one of hmmlearn's iterations takes seconds, so there are fewer.
    iterations = 2 if len(problem[-1]) > 1000 else ITERATIONS
    makers = ours, *(partial(peer, implementation=one) for one in ("log", "scaling"))
    jobs = [partial(fit, partial(make, n_iter=iterations), *problem) for make in makers]
    np.testing.assert_allclose(jobs[0]().transmat_, jobs[2]().transmat_, atol=1e-6)
    own, *theirs = fastest(*jobs, seconds=0.4, rounds=4)
    return f"{1e3 * own:.1f} ({min(theirs) / own:.1f})"


def main():
    rng = np.random.default_rng(0)
    print("Milliseconds, and in brackets hmmlearn's time over ours\n")
    print(f"| Sequences × frames | {' | '.join(COVARS)} | discrete |\n{'| --- ' * 6}|")
    for count, frames in SIZES:
        lengths = rng.integers(frames // 2, 3 * frames // 2, count) if count > 1 else [frames]
        states = rng.integers(STATES, size=sum(lengths)).repeat(10)[: sum(lengths)]
        means = 2 * rng.normal(size=(STATES, FEATURES))
        values, cells = means[states] + rng.normal(size=(len(states), FEATURES)), []
        for kind, covars in COVARS.items():
            ours = partial(HMM, STATES, covariance_type=kind, device="cpu", **OPTIONS)
            peer = partial(hmmlearn.GaussianHMM, STATES, kind, covars_prior=0, **OPTIONS)
            cells.append(race(ours, peer, {"means_": means, "covars_": covars}, values, lengths))
        symbols = (2 * states + rng.integers(4, size=len(states)))[:, None]
        start = {"emissionprob_": rng.dirichlet(np.ones(2 * STATES + 2), STATES)}
        ours = partial(HMM, STATES, "discrete", device="cpu", **OPTIONS)
        peer = partial(hmmlearn.CategoricalHMM, STATES, n_features=2 * STATES + 2, **OPTIONS)
        cells.append(race(ours, peer, start, symbols, lengths))
        print(f"| {count:,} × {frames:,} | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    logging.disable(logging.WARNING)
    torch.set_num_threads(1)
    main()
