"""Densities against SciPy, and updates against the likelihood that they must maximise."""

import itertools

import numpy as np
import pytest
import scipy.special
import scipy.stats
import torch
from torch.testing import assert_close

import hybrid
from hybrid import viterbi
from hybrid.emissions import OwnCode, new_emission
from hybrid.graph.compiler import Compiler
from hybrid.graph.units import Units
from hybrid.language.grammar import transcript
from hybrid.language.lexicon import Lexicon
from hybrid.settings import Settings

UNITS = Units(["a", "b"], [2, 1])
ALL = torch.arange(3)[None]


def fitted(changes, frames=None, labels=None):
    """An emission started on frames whose three classes differ in mean, spread and memory."""
    torch.manual_seed(0)
    if frames is None:
        labels = torch.arange(300) // 100
        frames = (torch.randn(300, 1, 3).double() @ torch.randn(3, 3, 3).double()[labels])[
            :, 0
        ] + labels[:, None]
        frames[1:] += 0.5 * frames[:-1].roll(1, 1) * (labels[1:, None] - 0.5)
    emission = new_emission(Settings().updated(changes), frames.shape[1], UNITS, OwnCode())
    inputs = emission.prepare(frames[None], torch.tensor([len(frames)]))
    emission.initialize(inputs[0], labels)
    return emission, inputs, torch.nn.functional.one_hot(labels, 3)[None].double()


def step(emission, inputs, occupancy):
    emission.update(emission.statistics(inputs, ALL, occupancy))
    return float((emission.score(inputs, None) * occupancy).sum())


@pytest.mark.parametrize("covariance", ["diagonal", "full"])
def test_gmm_equals_scipy(covariance):
    gmm, frames, occupancy = fitted(
        {"emission": "gmm", "gmm.covariance": covariance, "gmm.mixtures": 3}
    )
    gmm.grow()
    step(gmm, frames, occupancy)
    parts = [
        [
            scipy.stats.multivariate_normal(gmm.means[e, m], gmm.covariances[e, m].numpy()).logpdf(
                frames[0]
            )
            for m in range(3)
        ]
        for e in range(3)
    ]
    assert (gmm.weights > 0).sum(1).tolist() == [2, 2, 2]
    np.testing.assert_allclose(
        gmm.score(frames, None)[0].T,
        scipy.special.logsumexp(parts, 1, gmm.weights[..., None]),
        atol=1e-9,
    )
    assert_close(gmm.score(frames, torch.tensor([[2, 0]])), gmm.score(frames, None)[..., [2, 0]])


@pytest.mark.parametrize("covariance", ["diagonal", "full"])
def test_a_zero_predictor_equals_the_gaussian(covariance):
    gmm, frames, _ = fitted({"emission": "gmm", "gmm.covariance": covariance, "gmm.mixtures": 1})
    predictor, inputs, _ = fitted({"emission": "predictor", "predictor.offsets": [-1, 2]})
    predictor.predictors.zero_()
    predictor.biases.copy_(gmm.means[:, 0])
    predictor.covariances.copy_(
        gmm.covariances[:, 0] if covariance == "full" else gmm.covariances[:, 0].diag_embed()
    )
    assert_close(predictor.score(inputs, None), gmm.score(frames, None))


@pytest.mark.parametrize(
    ("form", "covariance", "sharing", "covariance_sharing"),
    list(
        itertools.product(
            ["diagonal", "full"],
            ["diagonal", "full"],
            ["state", "all", [["a/1", "b"]]],
            ["state", "unit"],
        )
    ),
    ids=str,
)
def test_predictor_updates_climb_to_where_the_gradient_vanishes(
    form, covariance, sharing, covariance_sharing
):
    settings = {
        "offsets": [-1, 3],
        "form": form,
        "covariance": covariance,
        "sharing": sharing,
        "covariance_sharing": covariance_sharing,
        "variance_floor": 1e-6,
    }
    predictor, inputs, occupancy = fitted({"emission": "predictor", "predictor": settings})
    likelihoods = [step(predictor, inputs, occupancy) for _ in range(60)]
    assert min(np.diff(likelihoods)) > -1e-8
    predictor.predictors.requires_grad_()
    predictor.biases.requires_grad_()
    (predictor.score(inputs, None) * occupancy).sum().backward()
    pooled = (
        torch.zeros(3, 3, 6)
        .double()
        .index_add(0, torch.tensor(predictor.predictor_groups), predictor.predictors.grad)
    )
    assert (pooled * predictor._free()).abs().max() < 1e-2
    assert predictor.biases.grad.abs().max() < 1e-6
    assert not (predictor.predictors * (1 - predictor._free())).any()
    assert torch.equal(predictor.predictors[1], predictor.predictors[2]) == (sharing != "state")
    assert torch.equal(predictor.covariances[0], predictor.covariances[1]) == (
        covariance_sharing == "unit"
    )


@pytest.mark.parametrize(
    "changes",
    [{"emission": "gmm"}, {"emission": "gmm", "gmm.covariance": "full"}, {"emission": "predictor"}],
    ids=str,
)
def test_the_floor_holds_with_a_constant_feature_few_frames_and_an_empty_state(changes):
    frames = torch.cat([torch.randn(4, 9), torch.full((4, 1), 7.0)], 1).double()
    emission, inputs, occupancy = fitted(changes, frames, torch.tensor([0, 0, 0, 1]))
    for _ in range(3):
        assert np.isfinite(step(emission, inputs, occupancy))
        spread = emission.covariances
        spread = spread.diag_embed() if changes == {"emission": "gmm"} else spread
        assert torch.linalg.eigvalsh(spread - emission.floor.diag()).min() > -1e-9
        assert emission.score(inputs + 3, None).isfinite().all()


@pytest.mark.parametrize("codebook", ["lbg", "kmeans"])
def test_discrete_finds_clusters_and_floors_unseen_codewords(codebook):
    torch.manual_seed(1)
    labels = torch.arange(90) // 30
    frames = 10.0 * labels[:, None] + 0.1 * torch.randn(90, 2)
    discrete, inputs, occupancy = fitted(
        {"emission": "discrete", "discrete": {"codewords": 3, "codebook": codebook, "floor": 0.01}},
        frames,
        labels,
    )
    step(discrete, inputs, occupancy)
    assert_close(discrete.score(inputs, None).exp(), 0.01 + 0.97 * occupancy.float())


def test_a_state_never_seen_gains_nothing_from_its_prior():
    neural = new_emission(Settings(), 4, UNITS, OwnCode())
    neural.frames_seen.copy_(torch.tensor([30.0, 10.0, 0.0]))
    frames, lengths = torch.randn(1, 6, 4), torch.tensor([6])
    with torch.no_grad():
        lift = neural(frames, lengths)[0] - neural.network(
            neural.network_inputs(frames, lengths, torch.arange(6))
        ).log_softmax(1)
    assert_close(lift, -torch.tensor([0.75, 0.25, 1.0]).log().expand(6, 3))


@pytest.mark.parametrize(("metric", "power"), [("euclidean", 2), ("cityblock", 1)])
@pytest.mark.parametrize("frames", [1, 3, 4, 12])
def test_templates_follow_cox_equation_22(metric, power, frames):
    units = Units(["w"], [7], "skip")
    templates = new_emission(
        Settings().updated({"emission": "dtw", "dtw.metric": metric}), 2, units, OwnCode()
    )
    rng = np.random.default_rng(frames)
    template, spoken = rng.normal(size=(7, 2)), rng.normal(size=(frames, 2))
    templates.frames.copy_(torch.from_numpy(template))
    cost = np.array([np.linalg.norm(spoken[0] - template[0], power)] + [np.inf] * 6)
    for frame in spoken[1:]:
        cost = np.linalg.norm(frame - template, power, 1) + [
            min(cost[max(j - 2, 0) : j + 1]) for j in range(7)
        ]
    graph = Compiler(units, Lexicon({"w": [("w",)]})).compile(transcript(["w"])).graph
    assert -viterbi(
        templates.score(torch.from_numpy(spoken)[None], None), graph
    ).score.item() == pytest.approx(cost[-1], rel=1e-5)
    assert np.isinf(cost[-1]) == (frames < 4)


def test_training_recovers_known_predictors_and_the_errors_that_they_allow():
    """Two words of two states that differ mostly in how a frame follows the one three before it."""
    rng, slopes = np.random.default_rng(0), {"up": [0.7, -0.2], "down": [0.2, 0.4]}
    biases = np.array([[2.0, 0.0], [-2.0, 1.0]])

    def take(word):
        frames, states = np.zeros((3 + 24, 2)), np.arange(24) >= rng.integers(8, 17)
        for t, state in enumerate(states.astype(int), 3):
            frames[t] = biases[state] + slopes[word] * frames[t - 3] + 3 * rng.normal(size=2)
        return (frames[3:], 0), word

    train, test = ([take(word) for word in slopes for _ in range(count)] for count in (400, 500))
    shape = {"units": {"states": 2, "silence_states": 0}, "training.iterations": 24}
    own = {"offsets": [-3], "sharing": "unit", "covariance": "diagonal", "edges": "zero"}
    model = hybrid.train(train, emission="predictor", settings=shape | {"predictor": own})
    words = [name.partition("/")[0] for name in model.columns]
    truth = torch.tensor([slopes[word] for word in words]).diag_embed().double()
    assert_close(model.emission.predictors, truth, atol=0.03, rtol=0)

    learned = hybrid.evaluate(model, test).wer
    model.emission.predictors.copy_(truth)
    model.emission.biases.copy_(torch.from_numpy(np.tile(biases, (2, 1))))
    model.emission.covariances.copy_(9 * torch.eye(2))
    allowed = hybrid.evaluate(model, test).wer
    plain = hybrid.train(train, emission="gmm", settings=shape | {"gmm.mixtures": 1})
    assert learned == pytest.approx(allowed, abs=0.015)
    assert hybrid.evaluate(plain, test).wer > 2 * allowed > 0
