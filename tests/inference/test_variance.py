"""The model's own variance, the warnings about few events, and the frailty variance's interval."""

import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxpsh
from jaxpsh import DataWarning, InputError
from tests.dense import Dense
from tests.dense_frailty import DenseFrailty
from tests.results.cases import case, rows, unequal_centers


@pytest.mark.parametrize("model", ["pooled", "stratified", "highly_stratified"])
def test_the_model_variance_is_the_inverse_information(model, tmp_path):
    given = rows(centers=4).arrays
    information = Dense(*given, model).information
    jaxpsh.fit(*given, model=model, penalty=None, variance="model").save(tmp_path / "fit")
    fit = jaxpsh.load(tmp_path / "fit")
    assert_allclose(fit.cov, np.linalg.inv(information(fit.coef)), 1e-8)
    assert_allclose(fit.at(0, *given).cov, fit.cov)
    assert "inverse information" in str(fit)
    lasso = jaxpsh.fit(*given, model=model, penalty="lasso", lambdas=0.1, variance="model")
    assert_allclose(lasso.debias(*given)["se"], fit.se, 1e-6)


def test_the_model_variance_warns_of_what_it_ignores():
    given, asked = rows().arrays, {"penalty": None, "variance": "model"}
    with pytest.warns(DataWarning, match="patients of a center as independent"):
        jaxpsh.fit(*given, model="marginal", **asked)
    with pytest.warns(DataWarning, match="sampling weights"):
        jaxpsh.fit(*given[:3], weights=rows().weights, **asked)


def test_adjusted_incidence_follows_the_model_variance():
    """In one center, and with nothing selected, it is Nelson and Aalen's estimate and error."""
    X, time, status, center = rows(centers=2).arrays
    status = 1 * (status == 1)
    fit = jaxpsh.fit(X, time, status, center, lambdas=10, variance="model")
    table = fit.adjusted_incidence(X, time, status, center, by="center", times=[1]).table
    own = center == 0
    jumps = 1 / np.sum(time[own] >= time[own & (status == 1) & (time <= 1), None], axis=1)
    assert_allclose(table["se"].iloc[0], np.exp(-jumps.sum()) * np.linalg.norm(jumps))


@pytest.mark.parametrize("seed", range(12))
def test_few_events_get_a_warning_just_where_the_sandwich_is_far_below_the_model(seed):
    rng = np.random.default_rng(seed)
    X, time, status = rng.normal(size=(100, 2)), rng.random(100), np.repeat([1, 2, 0], [6, 44, 50])
    dense = Dense(X, time, status)
    beta = dense.fit()
    ratio = np.diag(dense.covariance(beta)) / np.diag(np.linalg.inv(dense.information(beta)))
    with warnings.catch_warnings(record=True, action="always") as heard:
        text = " ".join(str(jaxpsh.fit(X, time, status, penalty=None)).split())
    said = " ".join(str(each.message) for each in heard)
    for name, low in zip(["'x0'", "'x1'"], ratio**0.5 < 0.75, strict=True):
        assert (name in said) == (name in text) == low
    assert ("variance='model'" in said) == bool(heard)
    for variance in ("model", "corrected"):  # neither warns
        jaxpsh.fit(X, time, status, penalty=None, variance=variance)


@pytest.mark.parametrize("gap", [1e-4, 3e-5, 1e-5])
@pytest.mark.parametrize("separating", [False, True])
def test_nearly_equal_columns_are_not_called_infinite(gap, separating):
    X, time, status = rows().arrays[:3]
    twin = X[:, 0] + gap * np.random.default_rng(0).normal(size=len(X))
    X = np.c_[X[:, 0], twin, X[:, 2] * ((status != 1) | (not separating))]
    with warnings.catch_warnings(action="ignore"):
        fit = jaxpsh.fit(X, time, status, penalty=None)
    assert jaxpsh.results.fit.record_of(fit).infinite == ("x2",) * separating


@pytest.mark.parametrize("lambda_", [None, 0.08])
def test_the_frailty_variance_has_a_profile_interval_and_a_test(lambda_):
    fit, given = unequal_centers()
    dense = DenseFrailty(*given)
    if lambda_:
        fit = jaxpsh.fit(*given, model="frailty", penalty="lasso", lambdas=lambda_)
    tangent = dense.joint.score(np.r_[fit.coef, fit.frailties["effect"]])[:3]
    found = fit.frailty_test(*given, level=0.9)

    def ratio(theta):
        top, other = (
            dense.at(t, np.flatnonzero(fit.coef), tangent) for t in (found.variance, theta)
        )
        return 2 * (top.profile - other.profile)

    assert 0 < found.lower < found.variance == fit.frailty_variance < found.upper
    assert_allclose([ratio(found.lower), ratio(found.upper)], stats.chi2.ppf(0.9, 1), 1e-4)
    assert_allclose(found.chi2, ratio(1e-8), 1e-4)
    assert_allclose(found.p, stats.chi2.sf(found.chi2, 1) / 2)


def test_centers_that_are_alike_have_only_an_upper_limit():
    X, time, status = (np.concatenate([part] * 3) for part in rows().arrays[:3])
    given = X, time, status, np.repeat([0, 1, 2], 120)
    found = jaxpsh.fit(*given, model="frailty", penalty=None).frailty_test(*given)
    assert (found.variance, found.lower, found.chi2, found.p) == (0, 0, 0, 1)
    assert 0 < found.upper < 1
    with pytest.raises(InputError, match="pooled model has no frailty variance"):
        case("pooled").fit.frailty_test(*given)
