"""Weights, censoring models, delayed entry and time effects, against the dense definition."""

import copy

import numpy as np
import pytest

import jaxpsh
from jaxpsh import simulate
from jaxpsh.estimation import building
from jaxpsh.estimation.problem import Problem
from jaxpsh.inference import variance
from jaxpsh.runtime.padding import Shape
from tests import awkward
from tests.dense import MODELS, Dense
from tests.judge import fit, worst_violation

DATA = awkward.load("skewed")
DATA.X, DATA.time = np.log(DATA.X), np.ceil(20 * DATA.time)
_rng, _n = np.random.default_rng(1), len(DATA.time)
WEIGHTS = _rng.uniform(0.3, 3, _n)
WEIGHTS /= WEIGHTS.mean()
ENTRY = np.floor(DATA.time * _rng.uniform(-1, 0.7, _n)).clip(0)
BY = _rng.integers(0, 3, _n)


def step(t):
    return 1.0 * (t > 10)


# The arguments of `fit`, and the same question for `Dense`.
FEATURES = {
    "weights": ({"weights": WEIGHTS}, {"weights": WEIGHTS}),
    "entry": ({"entry": ENTRY}, {"entry": ENTRY}),
    "groups_with_entry": (
        {"censoring": jaxpsh.KaplanMeier(by=BY), "entry": ENTRY, "weights": WEIGHTS},
        {"censoring_by": BY, "entry": ENTRY, "weights": WEIGHTS},
    ),
    "cox_with_entry": (
        {"censoring": jaxpsh.Cox(DATA.X[:, :2]), "entry": ENTRY, "weights": WEIGHTS},
        {"censoring_covariates": DATA.X[:, :2], "entry": ENTRY, "weights": WEIGHTS},
    ),
    "time_effects": (
        {"time_effects": {0: "log", 2: "linear", 3: step}, "weights": WEIGHTS},
        {"time_effects": [(0, np.log), (2, np.abs), (3, step)], "weights": WEIGHTS},
    ),
}


@pytest.mark.filterwarnings("ignore:Nobody was:jaxpsh.DataWarning")
@pytest.mark.parametrize("feature", ["weights", "cox_with_entry"])
def test_large_data_get_the_same_sandwich_without_holding_phi(feature, monkeypatch):
    arguments = {"penalty": "lasso", "lambdas": 0.05, **FEATURES[feature][0]}
    expected = fit(DATA, **arguments)
    assert 1 < len(expected.selected) < 5
    monkeypatch.setattr(variance, "_MOST_HELD", 0)
    monkeypatch.delattr(variance, "_score_covariance")
    monkeypatch.setattr(Problem, "small", False)
    np.testing.assert_allclose(fit(DATA, **arguments).cov, expected.cov, atol=1e-12)


@pytest.mark.filterwarnings("ignore:Nobody was:jaxpsh.DataWarning")
@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize("feature", FEATURES)
def test_feature(feature, model):
    ours, theirs = FEATURES[feature]
    dense = Dense(DATA.X, DATA.time, DATA.status, DATA.center, model, **theirs)
    result, expected = fit(DATA, model=model, penalty=None, **ours), dense.fit()
    np.testing.assert_allclose(result.coef, expected, atol=1e-7)
    np.testing.assert_allclose(result.cov, dense.covariance(expected), atol=1e-7)
    assert result.log_likelihood == pytest.approx(dense.log_likelihood(expected), abs=1e-6)

    path = fit(DATA, model=model, penalty="alasso", lambdas=jaxpsh.Grid(10), **ours)
    assert path.path.converged.all()
    assert worst_violation(path, dense, "alasso") < 1e-6

    if model != "highly_stratified":
        times, baseline = dense.baseline(expected)
        own = DATA.center == 0 if model == "stratified" else slice(None)
        kept = times <= DATA.time[own].max()
        center = 0 if model == "stratified" else None
        predicted = result.predict_cif(np.zeros((1, 5)), times[kept], center)[0]
        np.testing.assert_allclose(predicted, -np.expm1(-baseline[0, kept]), atol=1e-7)


def test_an_entry_of_zero_is_the_start():
    data = awkward.load("heavy_ties")
    result, expected = fit(data, penalty=None, entry=0 * data.time), fit(data, penalty=None)
    np.testing.assert_allclose([result.coef, result.se], [expected.coef, expected.se], atol=1e-10)


def test_a_gap_in_follow_up_is_reported():
    time, entry = np.array([1, 2, 3, 6, 7, 8, 9.0]), np.array([0, 0, 0, 5, 5, 5, 5.0])
    x, status = np.array([0, 1, 0, 1, 0, 1, 0.0]), np.array([2, 1, 1, 1, 1, 0, 1])
    with pytest.warns(jaxpsh.DataWarning, match="Nobody was under observation just before.* 5"):
        result = jaxpsh.fit(x, time, status, penalty=None, entry=entry)
    assert result.coef == pytest.approx(Dense(x[:, None], time, status, entry=entry).fit())


def test_a_strong_time_effect_is_interpolated_more_finely():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(200, 1))
    # The hazard is exp(4xt), whose integral is inverted here.
    reached = 4 * x[:, 0] * rng.exponential(size=200)
    time = np.where(reached > -1, np.log1p(reached.clip(-1 + 1e-15)) / (4 * x[:, 0]), np.inf)
    time, status = time.clip(max=3), 1 * (time < 3)
    result = jaxpsh.fit(x, time, status, penalty=None, time_effects={0: "linear"})
    dense = Dense(x, time, status, time_effects=[(0, np.abs)])
    assert result.coef[1] > 3
    np.testing.assert_allclose(result.coef, dense.fit(), atol=1e-6)


@pytest.mark.parametrize("x", [15, 60])
def test_a_late_entrant_with_a_huge_predictor_costs_no_digits(x):
    data, entry = copy.deepcopy(DATA), ENTRY.copy()
    last = np.argmax(data.time * (data.status == 1))
    data.X[last, 0], entry[last] = x, data.time[last] - 0.5
    result = fit(data, model="pooled", penalty=None, entry=entry)
    dense = Dense(data.X, data.time, data.status, entry=entry)
    assert result.converged
    np.testing.assert_allclose(result.coef, dense.fit(), atol=1e-7)


def test_cox_censoring_in_folds_of_data_with_few_bins(monkeypatch):
    data = simulate.independent(230, 3, effects=[1])
    arguments = {"penalty": "lasso", "lambdas": [0.1, 0.01], "criterion": jaxpsh.CV(2)}
    monkeypatch.setattr(
        building, "bucket", lambda rows, _: Shape(256, *[1 + most_bins(rows)] * 2, 256)
    )
    result = fit(data, censoring=jaxpsh.Cox(data.X[:, 1]), **arguments)
    assert np.isfinite(result.path.criterion).all()


def most_bins(layout):
    return max(len(layout.events.joined), len(layout.censoring.exits.joined))
