import numpy as np
import pytest
import torch
from hmmlearn import hmm as hmmlearn
from numpy.testing import assert_allclose

from hybrid import HMM, HybridError

START, MOVES = (
    np.array([0.6, 0.3, 0.1]),
    np.array([[0.8, 0.15, 0.05], [0.1, 0.7, 0.2], [0.2, 0.1, 0.7]]),
)
MEANS = np.array([[0.0, 0.0], [4.0, 1.0], [-2.0, 5.0]])
COVARIANCES = {
    "diag": np.array([[1.0, 0.5], [0.6, 1.2], [0.8, 0.8]]),
    "full": np.array([[[1.0, c], [c, 0.8]] for c in (0.5, -0.4, 0.0)]),
}
SYMBOLS = np.array([[0.7, 0.1, 0.1, 0.1], [0.1, 0.6, 0.2, 0.1], [0.05, 0.05, 0.3, 0.6]])
LENGTHS = [120, 30, 150]


def given(model, **parameters):
    for name, value in ({"startprob_": START, "transmat_": MOVES} | parameters).items():
        setattr(model, name, value.copy())
    return model


def gaussian(kind="diag", **options):
    return given(HMM(3, covariance_type=kind, **options), means_=MEANS, covars_=COVARIANCES[kind])


def assert_same_inference(ours, theirs, frames):
    assert ours.score(frames, LENGTHS) == pytest.approx(theirs.score(frames, LENGTHS))
    assert ours.decode(frames, LENGTHS)[0] == pytest.approx(theirs.decode(frames, LENGTHS)[0])
    assert_allclose(ours.predict(frames, LENGTHS), theirs.predict(frames, LENGTHS))
    assert_allclose(
        ours.predict_proba(frames, LENGTHS), theirs.predict_proba(frames, LENGTHS), atol=1e-7
    )
    assert_allclose(ours.transmat_, theirs.transmat_, atol=1e-8)
    assert_allclose(ours.startprob_, theirs.startprob_, atol=1e-8)


@pytest.mark.parametrize("kind", ["diag", "full"])
def test_gaussian_updates_match_hmmlearn(kind):
    frames = 1.3 * gaussian(kind).sample(300, 0)[0]
    ours = gaussian(kind, n_iter=4, tol=-np.inf).fit(frames, LENGTHS)
    theirs = hmmlearn.GaussianHMM(3, kind, covars_prior=0, n_iter=4, tol=-np.inf, init_params="")
    given(theirs, means_=MEANS, covars_=COVARIANCES[kind]).fit(frames, LENGTHS)
    assert_allclose(ours.means_, theirs.means_, atol=1e-8)
    assert_allclose(ours.covars_, theirs._covars_, atol=1e-8)
    assert_same_inference(ours, theirs, frames)


def test_mixture_update_matches_hmmlearn():
    frames = gaussian().sample(300, 1)[0]
    start = {
        "means_": MEANS[:, None] + [[-0.5], [0.5]],
        "covars_": np.ones((3, 2, 2)),
        "weights_": np.full((3, 2), 0.5),
    }
    ours = given(HMM(3, n_mix=2, n_iter=1), **start).fit(frames, LENGTHS)
    theirs = given(hmmlearn.GMMHMM(3, 2, n_iter=1, init_params=""), **start).fit(frames, LENGTHS)
    for name in "means_", "weights_", "transmat_":
        assert_allclose(getattr(ours, name), getattr(theirs, name), atol=1e-8)
    # hmmlearn measures the spread around the old means.
    assert_allclose(ours.covars_ + (ours.means_ - start["means_"]) ** 2, theirs.covars_, atol=1e-8)


def test_discrete_updates_match_hmmlearn():
    symbols = given(HMM(3, "discrete"), emissionprob_=SYMBOLS).sample(300, 2)[0]
    ours = given(HMM(3, "discrete", n_iter=3), emissionprob_=SYMBOLS).fit(symbols, LENGTHS)
    theirs = hmmlearn.CategoricalHMM(3, n_iter=3, tol=-np.inf, init_params="")
    given(theirs, emissionprob_=SYMBOLS).fit(symbols, LENGTHS)
    assert_allclose(ours.emissionprob_, theirs.emissionprob_, atol=1e-8)
    assert_same_inference(ours, theirs, symbols)


@pytest.mark.parametrize("kind", ["diag", "full"])
def test_known_parameters_are_recovered(kind):
    found = HMM(3, covariance_type=kind).fit(
        [gaussian(kind).sample(1500, seed)[0] + 1000 for seed in range(4)]
    )
    order = np.linalg.norm(found.means_ - 1000 - MEANS[:, None], axis=2).argmin(1)
    assert_allclose(found.means_[order] - 1000, MEANS, atol=0.1)
    assert_allclose(found.covars_[order], COVARIANCES[kind], atol=0.12)
    assert_allclose(found.transmat_[order][:, order], MOVES, atol=0.04)


def test_a_predictor_is_recovered_from_its_own_samples():
    truth = HMM(1, "predictor", settings={"predictor.form": "full"}).fit(
        np.random.default_rng(0).normal(size=(50, 2))
    )
    matrix = torch.tensor([[[0.7, -0.2], [0.3, 0.4]]]).double()
    truth._model.emission.predictors.copy_(matrix)
    found = HMM(1, "predictor", settings={"predictor.form": "full"}).fit(truth.sample(4000, 0)[0])
    assert_allclose(found._model.emission.predictors, matrix, atol=0.05)


@pytest.mark.parametrize("emission", ["gmm", "discrete", "predictor", "mlp"])
def test_every_emission_finds_the_states_and_reloads(emission, tmp_path):
    frames, states = zip(
        *(gaussian().sample(count, count) for count in (300, 200, 400)), strict=True
    )
    model = HMM(3, emission).fit([torch.from_numpy(part).float() for part in frames])
    agreement = np.histogram2d(np.concatenate(states), np.concatenate(model.predict(frames)), 3)[0]
    assert agreement.max(0).sum() > 0.9 * 900
    model.save(tmp_path / "hmm.safetensors")
    assert HMM.load(tmp_path / "hmm.safetensors").score(frames) == model.score(frames)


def test_left_to_right_stays_so():
    steps = np.repeat([0.0, 5.0, -5.0], 20) + np.random.default_rng(0).normal(size=(6, 60))
    model = HMM(3, topology="linear").fit(list(steps))
    assert model.predict(steps[0]).tolist() == np.repeat([0, 1, 2], 20).tolist()
    assert_allclose(model.transmat_, [[0.95, 0.05, 0], [0, 0.95, 0.05], [0, 0, 1]], atol=0.01)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: HMM(2).score(np.zeros((3, 1))), "call fit"),
        (lambda: gaussian().score(np.zeros((3, 5))), "5 features"),
        (lambda: gaussian().score(np.zeros((3, 2)), [1, 1]), "sum to its 3"),
        (lambda: HMM(2).fit(np.array([[1.0], [np.nan]])), "NaN"),
        (lambda: given(gaussian(), transmat_=2 * MOVES).sample(), "sum to 1"),
        (lambda: given(HMM(3, "discrete"), emissionprob_=SYMBOLS).score([0, 4]), "outside 0 to 3"),
    ],
)
def test_mistakes_are_named(call, message):
    with pytest.raises(HybridError, match=message):
        call()
