"""What users of hmmlearn and scikit-learn expect of a model."""

import copy
import pickle
import tracemalloc

import numpy as np
import pandas as pd
import pytest
import torch
from hmmlearn import hmm as hmmlearn
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone

from hybrid import HMM, HybridError
from hybrid.hmm import small_jobs

RNG = np.random.default_rng(0)
STATES = np.repeat(RNG.integers(3, size=60), 10)
LEVELS = (np.array([0, 8, 2000])[STATES] + RNG.normal(size=600))[:, None]
FRAMES = np.array([[0, 0], [3, 1], [-2, 4]])[STATES] + RNG.normal(size=(600, 2)) @ [
    [1, 0.5],
    [0, 1],
]
SYMBOLS = (STATES + (RNG.random(600) < 0.1)).astype(np.int64)[:, None]
COVARS = {
    "diag": np.ones((3, 2)),
    "full": np.tile(np.eye(2), (3, 1, 1)),
    "tied": np.eye(2),
    "spherical": np.ones(3),
}


def started(model, kind="diag"):
    model.startprob_, model.transmat_ = np.full(3, 1 / 3), np.full((3, 3), 0.2) + 0.4 * np.eye(3)
    model.means_, model.covars_ = np.array([[1.0, 0], [2, 2], [-1, 3]]), COVARS[kind].copy()
    return model


def agreement(found, truth=STATES):
    return pd.crosstab(found, truth).to_numpy().max(1).sum() / len(truth)


@pytest.mark.parametrize("params", ["stmc", "mc", "tm"])
@pytest.mark.parametrize("kind", COVARS)
def test_fit_equals_hmmlearn_from_the_same_start(kind, params):
    options, lengths = (
        {"n_iter": 50, "tol": 1e-3, "params": params, "init_params": ""},
        [400, 1, 199],
    )
    ours = started(HMM(3, covariance_type=kind, **options), kind).fit(FRAMES, lengths)
    theirs = started(hmmlearn.GaussianHMM(3, kind, covars_prior=0, **options), kind)
    theirs.fit(FRAMES, lengths)
    for name in "startprob_", "transmat_", "means_":
        assert_allclose(getattr(ours, name), getattr(theirs, name), atol=1e-8)
    covars = theirs.covars_[0, 0, 0] if kind == "spherical" else theirs._covars_
    assert_allclose(ours.covars_[0] if kind == "spherical" else ours.covars_, covars, atol=1e-8)
    assert (ours.converged_, ours.n_iter_) == (True, theirs.monitor_.iter)
    assert ours.aic(FRAMES) == pytest.approx(theirs.aic(FRAMES))
    assert ours.bic(FRAMES) == pytest.approx(theirs.bic(FRAMES))


@pytest.mark.parametrize("kind", COVARS)
def test_mixtures_of_every_type_climb_sample_and_reload(kind, tmp_path):
    model = HMM(3, n_mix=2, covariance_type=kind, n_iter=8).fit(FRAMES)
    assert min(np.diff([entry["log_likelihood"] for entry in model.history])) > -1e-9
    model.save(tmp_path / "hmm")
    loaded = HMM.load(tmp_path / "hmm")
    assert loaded.get_params() == model.get_params()
    assert loaded.score(FRAMES) == pytest.approx(model.score(FRAMES))
    frames, states = model.sample(300, 0)
    assert np.mean(model.predict(frames) == states) > 0.9


@pytest.mark.parametrize("seed", range(5))
def test_close_levels_beside_a_distant_one_in_any_units(seed):
    found = HMM(3, random_state=seed).fit(LEVELS)
    assert_allclose(np.sort(found.means_[:, 0]), [0, 8, 2000], atol=0.3)
    for frames, units in (LEVELS, 1e-7), (FRAMES, [1e-7, 300]):
        paths = [
            HMM(3, random_state=seed).fit(one).predict(one) for one in (frames, frames * units)
        ]
        assert_array_equal(*paths)


def test_set_parameters_are_the_start_even_after_scoring_and_zeros_stay():
    model = started(HMM(3, n_iter=1))
    model.startprob_, model.transmat_[0] = [0, 0.5, 0.5], [0.5, 0.5, 0]
    before = model.score(FRAMES)
    assert model.fit(FRAMES).history[0]["log_likelihood"] == pytest.approx(before / 600)
    assert model.startprob_[0] == model.transmat_[0, 2] == 0
    assert model.fit(FRAMES).transmat_[0, 2] > 0  # a second fit starts afresh


def test_random_states():
    def start(seed):
        return tuple(HMM(6, n_iter=0, random_state=seed).fit(FRAMES).means_.ravel())

    assert start(None) != start(None)
    for make in int, np.random.default_rng, np.random.RandomState:
        assert start(make(1)) == start(make(1)) != start(make(2))


def test_attributes_take_effect_or_raise(caplog):
    model = started(HMM(3, tol=1e-12))
    model.n_iter = 5
    assert (len(model.fit(FRAMES).history), model.converged_) == (5, False)
    assert "not converged" in caplog.text
    before, model.means_[0] = model.score(FRAMES), 9
    assert model.score(FRAMES) < before
    model.means_ = model.means_.T
    with pytest.raises(HybridError, match=r"shape \[3, 2\]; got \[2, 3\]"):
        model.score(FRAMES)
    with pytest.raises(HybridError, match="no argument n_iters"):
        model.set_params(n_iters=3)


@pytest.mark.parametrize(
    "form",
    [
        *(lambda one, kind=kind: one.astype(kind) for kind in (float, np.uint8, np.uint16)),
        np.ndarray.tolist,
        torch.from_numpy,
        lambda one: pd.DataFrame(one).astype("Int64"),
        lambda one: pd.Series(one[:, 0], dtype="Float64"),
    ],
)
def test_symbols_in_any_form(form):
    expected = HMM(3, "discrete").fit(SYMBOLS)
    assert_array_equal(HMM(3, "discrete").fit(form(SYMBOLS)).emissionprob_, expected.emissionprob_)
    assert agreement(expected.predict(form(SYMBOLS))) > 0.9


def test_symbols_near_a_million_and_an_unseen_one():
    model = HMM(3, "discrete").fit(SYMBOLS + 999_990)
    assert agreement(model.predict(SYMBOLS + 999_990)) > 0.9
    assert np.isfinite(model.score([7]))


def test_a_missing_value_and_an_impossible_sequence_are_named():
    with pytest.raises(HybridError, match="sequence 1 holds NaN"):
        HMM(2).fit(pd.DataFrame({"a": [1, 2, None], "b": [1, 2, 3]}, dtype="Int64"), [2, 1])
    model = HMM(1, "discrete")
    model.startprob_, model.transmat_, model.emissionprob_ = [1], [[1]], [[1, 0]]
    with pytest.raises(HybridError, match="sequence 1 has probability zero"):
        model.predict([[0], [0, 1]])


def test_memory_follows_the_frames_and_each_result_is_its_own():
    parts, model = [np.tile(FRAMES, (50, 1)), *np.split(FRAMES, 200)], started(HMM(3, n_iter=1))
    model.fit(parts)
    tracemalloc.start()
    together = model.predict_proba(parts)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 2e7  # padded to one length, the occupancy alone would take 1.4e8
    for place in 0, 1, 200:
        assert_allclose(together[place], model.predict_proba(parts[place]), atol=1e-9)


@pytest.mark.parametrize("emission", ["gmm", "predictor"])
def test_copies_clones_and_inference_mode(emission):
    model = HMM(3, emission, settings={"predictor.offsets": [-2]})
    assert not hasattr(model, "means_")
    with torch.inference_mode():
        score = model.fit(FRAMES).score(FRAMES)
    for other in pickle.loads(pickle.dumps(model)), copy.deepcopy(model), clone(model).fit(FRAMES):
        assert other.score(FRAMES) == score


@pytest.mark.parametrize("emission", ["gmm", "discrete", "predictor", "mlp"])
def test_known_states_keep_their_numbers(emission):
    model = HMM(3, emission).fit(np.split(FRAMES, 2), states=np.split(STATES, 2))
    assert np.mean(model.predict(FRAMES) == STATES) > 0.9
    inner = np.arange(599) != 299
    counts = pd.crosstab(STATES[:-1][inner], STATES[1:][inner], normalize="index")
    assert_allclose(model.transmat_, counts)
    if emission == "gmm":
        assert_allclose(model.means_, pd.DataFrame(FRAMES).groupby(STATES).mean())


def test_derived_features():
    model = HMM(3, n_iter=3, settings={"features.deltas": 1}).fit(FRAMES)
    assert model.means_.shape == (3, 4)
    assert agreement(model.predict(FRAMES)) > 0.8


@pytest.mark.parametrize("kind", ["diag", "full", "tied", "spherical", "discrete"])
@pytest.mark.parametrize("params", ["stmce", "tc", "sme"])
def test_the_kernel_for_small_jobs_equals_the_general_loop(kind, params, monkeypatch):
    rng = np.random.default_rng(0)
    states, lengths = rng.integers(3, size=30).repeat(8), [100, 1, 139]
    frames = 2 * rng.normal(size=(3, 2))[states] + rng.normal(size=(240, 2))
    options = {"covariance_type": kind}
    if kind == "discrete":
        frames, options = (states + rng.integers(3, size=240))[:, None], {"emission": kind}
    taken, iterate = [], small_jobs.iterate
    monkeypatch.setattr(small_jobs, "iterate", lambda *job: taken.extend(iterate(*job)) or [*taken])
    fast = HMM(3, params=params, n_iter=30, **options).fit(frames, lengths)
    assert len(taken) == fast.n_iter_
    monkeypatch.setattr(small_jobs, "iterate", lambda *job: [])
    general = HMM(3, params=params, n_iter=30, **options).fit(frames, lengths)
    assert general.n_iter_ == fast.n_iter_
    for name, values in general._arrays().items():
        np.testing.assert_allclose(getattr(fast, name), values, atol=1e-8, err_msg=name)


@pytest.mark.parametrize("emission", ["gmm", "predictor", "mlp"])
@pytest.mark.parametrize("unit", [1, 1e-4])
def test_an_offset_changes_no_state(emission, unit):
    truth = np.tile(np.arange(3).repeat(30), 3)
    frames = unit * (10 * truth + np.random.default_rng(0).normal(size=len(truth)))[:, None] + 1e9
    settings = {"training.epochs": 60, "training.batch_frames": 128} if emission == "mlp" else {}
    model = HMM(3, emission, settings=settings).fit(frames)
    assert len(set(zip(model.predict(frames), truth, strict=True))) == 3
    assert len(set(model.predict(frames))) == 3
    if emission != "mlp":
        assert model.sample(50, 0)[0].mean() == pytest.approx(1e9, abs=100 * unit)


def test_hidden_values_and_empty_samples_are_refused():
    frames = np.random.default_rng(0).normal(size=(40, 1))
    for hidden in np.ma.masked_greater(frames, 1), [np.ma.masked_greater(frames, 1), frames]:
        with pytest.raises(HybridError, match="masked"):
            HMM(2).fit(hidden)
    with pytest.raises(HybridError, match="n_samples must be at least 1"):
        HMM(2).fit(np.ma.array(frames)).sample(0)
