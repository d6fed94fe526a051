"""The frailty model, against a dense implementation and frailtyHL.

Compilation is most of the time, so the data keep to one padded shape: 256 to 511 rows, at most
8 columns, and 33 to 64 centers.
"""

import functools

import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxpsh
from jaxpsh import InputError, Options
from jaxpsh.frailty import profile
from tests import reference
from tests.dense import violation
from tests.dense_frailty import DenseFrailty

D = reference.load("smooth")
ROWS = D.X, D.time, D.status, D.center
N = len(D.time)
DENSE = DenseFrailty(*ROWS)


def fit(*rows, **keywords):
    return jaxpsh.fit(*(rows or ROWS), model="frailty", **keywords)


@functools.cache
def unpenalized():
    return fit(penalty=None)


def assert_is_the_definition(found, dense, rtol, columns=None):
    """Check θ, v, both sets of errors and the likelihood, given the penalty's slope."""
    theta, effect = found.frailty_variance, found.frailties["effect"].to_numpy()
    selected = np.flatnonzero(found.coef)
    columns = selected if columns is None else columns
    pull = dense.given(effect).score(found.coef) if found.penalty else None
    assert found.converged
    assert_allclose(theta, dense.variance(theta, columns, pull), rtol=rtol)
    expected, k = dense.at(theta, selected, pull), len(selected)
    assert_allclose(np.r_[found.coef, effect], expected.tau, atol=1e-7)
    assert_allclose(found.cov[np.ix_(selected, selected)], expected.cov[:k, :k], atol=1e-8)
    assert_allclose(found.frailties["se"] ** 2, np.diag(expected.cov)[k:], rtol=1e-6)
    assert_allclose(found.log_likelihood, expected.for_v, atol=1e-6)


def test_it_matches_frailtyhl():
    found, expected = unpenalized(), D.answers["frailty"]
    assert_allclose(found.frailty_variance, expected["variance"], rtol=0.03)
    assert_allclose(found.coef, expected["coef"], atol=0.002)
    assert_allclose(found.se, expected["se"], atol=0.002)


def test_the_unpenalized_fit_is_the_definition():
    assert_is_the_definition(unpenalized(), DENSE, 1e-6)


@pytest.mark.parametrize("penalty", ["lasso", "alasso"])
def test_a_penalized_fit_is_the_definition(penalty):
    weights = np.array([1, 0, 1, 2, 1, 1.0])
    found = fit(penalty=penalty, penalty_weights=weights)
    if penalty == "alasso":
        weights = weights / np.abs(unpenalized().coef * D.X.std(axis=0))
    given, slope = DENSE.given(found.frailties["effect"]), penalty.removeprefix("a")
    assert violation(given, found.coef, found.lambda_, slope, factors=weights) < 2e-8
    assert_is_the_definition(found, DENSE, 1e-4)
    path = found.path
    assert path.converged.all()
    assert list(np.flatnonzero(path.coef[0])) == [1]
    assert path.df[1] > 1
    assert_allclose(path.criterion, -2 * path.log_likelihood + np.log(N) * path.df)


def test_groups_with_mcp_and_coordinate_descent():
    groups = [0, 1, 1, 0, 2, 2]
    found = fit(penalty="mcp", groups=groups, lambdas=[0.2, 0.13], options=Options(solver="cd"))
    given = DENSE.given(found.frailties["effect"])
    assert list(np.flatnonzero(found.coef)) == [0, 3]
    assert violation(given, found.coef, found.lambda_, "mcp", groups) < 2e-8
    assert_is_the_definition(found, DENSE, 1e-4)


def test_counts_entry_ties_and_censoring_groups():
    counts, by = 1 + np.arange(N) % 3, D.center % 2
    time = np.ceil(D.time * 20) / 20
    rows, entry = (D.X, time, D.status, D.center), D.frame["entry"].to_numpy()
    found = fit(*rows, penalty=None, counts=counts, entry=entry, censoring=jaxpsh.KaplanMeier(by))
    dense = DenseFrailty(*rows, weights=counts, entry=entry, censoring_by=by)
    assert_is_the_definition(found, dense, 1e-6)


@pytest.mark.parametrize(("copies", "kept"), [(1, False), (1000, True)])
def test_a_basis_of_time_is_kept_only_within_the_tolerance(copies, kept, monkeypatch):
    sizes, expand = [], profile._expand

    def watched(model, coef, selected, basis):
        sizes.append(None if basis is None else basis.shape[1])
        return expand(model, coef, selected, basis)

    monkeypatch.setattr(profile, "_expand", watched)
    monkeypatch.setattr(profile, "_ROOM_FOR_BASIS", 0)  # as for many rows
    counts = np.full(N, copies)
    found = fit(penalty="lasso", lambdas=0.03, counts=counts)
    assert sizes[0] == 8
    assert sizes[-1] > 8 if kept else sizes[-1] is None

    dense, theta = DenseFrailty(*ROWS, weights=counts), found.frailty_variance
    given, columns = dense.given(found.frailties["effect"]), np.flatnonzero(found.coef)
    pull = given.score(found.coef)
    assert found.converged
    assert violation(given, found.coef, 0.03, "lasso") < 2e-8
    assert_allclose(theta, dense.variance(theta, columns, pull), rtol=2e-5)
    expected = dense.at(theta, columns, pull)
    assert_allclose(found.log_likelihood, expected.for_v, rtol=0, atol=1e-8 * counts.sum())
    assert_allclose(found.frailties["se"] ** 2, np.diag(expected.cov)[len(columns) :], rtol=1e-5)


def test_a_variance_of_zero_gives_the_pooled_fit():
    # Dealing the rows out in order of outcome makes the centers more alike than chance would.
    center = np.empty(N, int)
    center[np.lexsort([D.time, D.status])] = np.arange(N) % 40
    found = fit(*ROWS[:3], center, penalty=None)
    pooled = DENSE.pooled.fit()
    assert found.converged
    assert found.frailty_variance == 0
    assert not found.frailties[["effect", "se"]].to_numpy().any()
    assert_allclose(found.coef, pooled, atol=1e-8)
    assert_allclose(found.cov, np.linalg.inv(DENSE.pooled.information(pooled)), atol=1e-9)
    assert_allclose(found.log_likelihood, DENSE.pooled.log_likelihood(pooled))


def test_a_higher_peak_is_found_beyond_one_at_zero():
    # Two large centers that are copies of each other, and small ones that differ a lot.
    rng = np.random.default_rng(1)
    center = np.r_[np.repeat([0, 1], 90), np.repeat(np.arange(2, 40), 3)]
    X, effect = rng.normal(size=(len(center), 1)), np.r_[0, 0, rng.normal(0, 1.5, 38)]
    time = rng.exponential(np.exp(-effect[center] - X[:, 0] / 2))
    X[90:180], time[90:180] = X[:90], time[:90]
    rows = X, np.minimum(time, 1), (time < 1) * 1, center
    counts = np.where(center < 2, 40, 1)
    found, dense = fit(*rows, penalty=None, counts=counts), DenseFrailty(*rows, weights=counts)
    low, next_to_it = dense.at(1e-6).profile, dense.at(1e-4).profile
    assert next_to_it < low < dense.at(found.frailty_variance).profile
    assert_is_the_definition(found, dense, 1e-6)


def test_prediction_uses_the_baseline_of_a_median_center(tmp_path):
    unpenalized().save(tmp_path / "fit.npz")
    found = jaxpsh.load(tmp_path / "fit.npz")
    assert found.frailties.equals(unpenalized().frailties)
    tau = DENSE.at(found.frailty_variance).tau
    times, hazard = DENSE.joint.baseline(tau)
    expected = 1 - np.exp(-np.exp(DENSE.joint.X @ tau)[:, None] * hazard[:, ::10])
    assert_allclose(found.predict_cif(D.X, times[::10], D.center), expected, atol=1e-8)

    nodes, weights = np.polynomial.hermite_e.hermegauss(60)
    risk = np.exp(D.X[:5] @ found.coef + np.sqrt(found.frailty_variance) * nodes[:, None])
    expected = np.average(1 - np.exp(-risk * hazard[0, 50]), 0, weights)
    assert_allclose(found.predict_cif(D.X[:5], times[50], new_center=True)[:, 0], expected, 1e-6)


def test_cross_validation_predicts_with_the_training_effects():
    # Center 0 lies in one fold, so that fold's training rows have none of it.
    fold = np.where(D.center == D.center.min(), 0, np.arange(N) % 8)
    found = fit(penalty="lasso", lambdas=0.03, criterion=jaxpsh.CV(folds=fold))
    deviance = 0
    for k in range(8):
        rows = [column[fold != k] for column in ROWS]
        part = fit(*rows, penalty="lasso", lambdas=0.03)
        effect = part.frailties["effect"]
        everywhere = effect.reindex(np.unique(D.center), fill_value=0)
        deviance -= 2 * DENSE.joint.log_likelihood(np.r_[part.coef, everywhere])
        deviance += 2 * DenseFrailty(*rows).joint.log_likelihood(np.r_[part.coef, effect])
    assert_allclose(found.path.criterion, deviance, rtol=1e-7)


def test_the_trace_has_the_effects_profiled_out():
    found = fit(penalty="lasso", lambdas=0.03, criterion=jaxpsh.BIC(df="trace"))
    on = found.coef != 0
    information, spread = np.linalg.inv(found.cov[np.ix_(on, on)]), D.X.std(axis=0)[on]
    shrinkage = N * 0.03 * spread**2 / (np.abs(found.coef[on]) * spread + 1e-6)
    expected = np.trace(np.linalg.solve(information + np.diag(shrinkage), information))
    assert_allclose(found.path.df, expected)


def test_at_gives_the_fit_at_another_lambda():
    path = fit(penalty="lasso", lambdas=[0.1, 0.03])
    other = path.path.lambdas[path.path.lambdas != path.lambda_][0]
    found, expected = path.at(other, *ROWS), fit(penalty="lasso", lambdas=other)
    assert found.frailty_variance != path.frailty_variance
    assert_allclose(found.frailty_variance, expected.frailty_variance, rtol=1e-4)
    assert_allclose(found.frailties, expected.frailties, rtol=0, atol=1e-4)
    assert_allclose(found.cov, expected.cov, rtol=1e-4)
    assert_allclose(found.baseline(), expected.baseline(), rtol=0, atol=1e-4)
    with pytest.raises(InputError, match="not the rows"):
        path.at(other, *ROWS[:3], np.roll(D.center, 1))


@pytest.mark.parametrize("prepared", [False, True])
def test_intervals_are_the_delta_method_on_the_joint_information(prepared, tmp_path):
    at, rows = DENSE.at(unpenalized().frailty_variance), [0, 100, 200]
    times, hazard = DENSE.joint.baseline(at.tau)
    picked = [5, 40, 80]
    unpenalized().with_intervals(*ROWS, times=times[picked] if prepared else None).save(
        tmp_path / "f"
    )
    found = jaxpsh.load(tmp_path / "f").predict_interval(D.X[rows], times[picked], D.center[rows])

    def log_hazard(tau):
        return (DENSE.joint.X[rows] @ tau)[:, None] + np.log(
            DENSE.joint.baseline(tau)[1][:, picked]
        )

    steps = 1e-5 * np.eye(len(at.tau))
    slopes = np.array([log_hazard(at.tau + h) - log_hazard(at.tau - h) for h in steps]) / 2e-5
    variance = np.einsum("aij,ab,bij->ij", slopes, at.cov, slopes)
    variance += (np.cumsum(np.diff(hazard[0], prepend=0) ** 2) / hazard[0] ** 2)[picked]  # no ties
    upper = log_hazard(at.tau) + 1.959963985 * np.sqrt(variance)
    assert_allclose(found.upper, 1 - np.exp(-np.exp(upper)), rtol=1e-6)


def test_residuals_and_influence_are_those_of_the_joint_model():
    at, d = DENSE.at(unpenalized().frailty_variance), D.X.shape[1]
    found = unpenalized().diagnose(*ROWS)
    assert_allclose(found.schoenfeld, DENSE.joint.schoenfeld(at.tau)[1][:, :d], atol=1e-6)
    assert_allclose(found.influence, DENSE.joint.influence(at.tau) @ at.cov[:, :d], atol=1e-7)
    assert found.proportionality["p"].between(0.001, 1).all()


def test_an_offset_moves_its_coefficient_and_nothing_else():
    found = fit(penalty=None, offset=0.4 * D.X[:, 1] + 900)  # exp(900) overflows
    assert_allclose(found.coef + 0.4 * np.eye(6)[1], unpenalized().coef, atol=1e-7)
    assert_allclose(found.frailties, unpenalized().frailties, rtol=0, atol=1e-6)


def test_an_infinite_coefficient_is_reported():
    X = np.c_[D.X, (D.status != 1) & (np.arange(N) % 5 == 0)]
    with pytest.warns(jaxpsh.DataWarning, match="infinite"):
        found = fit(X, *ROWS[1:], penalty=None)
    assert list(np.isnan(found.se)) == [False] * 6 + [True]


def test_stopping_short_is_reported():
    with pytest.warns(jaxpsh.ConvergenceWarning):
        assert not fit(penalty=None, options=Options(max_iterations=2)).converged


@pytest.mark.parametrize(
    ("keywords", "named"),
    [
        ({"weights": np.arange(N) + 1.0}, "sampling weights"),
        ({"time_effects": {0: "linear"}}, "time_effects"),
        ({"censoring": jaxpsh.Cox(D.X[:, :1])}, "Cox"),
        ({"options": Options(dtype="float32")}, "float32"),
        ({"options": Options(strategy="vmap")}, "vmap"),
        ({"options": Options(devices=1)}, "devices"),
    ],
)
def test_what_it_cannot_do_is_refused(keywords, named):
    with pytest.raises(InputError, match=f"model='frailty'.*{named}"):
        fit(**keywords)


@pytest.mark.parametrize(
    ("rows", "columns", "centers", "named"),
    [
        (2100, 1, 2100, "2,048 centers"),
        (50, 257, 5, "256 columns"),
        (20000, 1, 2000, "event times"),
    ],
)
def test_too_large_a_problem_is_refused(rows, columns, centers, named):
    X, index = np.random.default_rng(0).normal(size=(rows, columns)), np.arange(rows)
    with pytest.raises(InputError, match=named):
        fit(X, index + 1.0, np.sign(index), index % centers)
