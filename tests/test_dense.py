"""The dense judge is itself judged: by R's answers, by literal loops and by finite differences."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from tests import awkward, reference
from tests.dense import Dense, codes, violation

EXTENSIONS = ["censoring_groups", "first_column_times_log1p_time"]
CASES = [(name, key) for name in reference.NAMES for key in reference.MODELS + EXTENSIONS]
CASES += [("ties", "frequency_weights"), ("smooth", "delayed_entry")]
BETA = np.array([0.5, -0.2, -0.4, 0.1, 0.3])


def case(name, key):
    """A reference data set's dense model, and R's answer for it."""
    data = reference.load(name)
    settings = {
        "censoring_groups": {"censoring_by": codes(data.center) % 2},
        # R fitted `ties` one day later.
        EXTENSIONS[1]: {"time_effects": [(0, lambda t: np.log1p(t + (name == "ties")))]},
        "frequency_weights": {"weights": data.frame.get("weight")},
        "delayed_entry": {"entry": data.frame.get("entry")},
    }.get(key, {"model": key})
    return Dense(data.X, data.time, data.status, data.center, **settings), data.answers[key]


def everything(rows=60):
    """Arguments with ties among times and entries, and with weights and censoring groups."""
    data, rng = awkward.load("eventless_centers"), np.random.default_rng(0)
    time = np.ceil(8 * data.time[:rows])
    return {
        "X": data.X[:rows],
        "time": time,
        "status": data.status[:rows],
        "center": data.center[:rows] % 2,
        "weights": rng.uniform(0.5, 2, rows),
        "entry": np.floor(time * rng.random(rows)) * (rng.random(rows) < 0.5),
        "censoring_by": data.X[:rows, 4],
    }


@pytest.mark.parametrize(("name", "key"), CASES)
def test_estimates_match_r(name, key):
    dense, answer = case(name, key)
    beta = dense.fit()
    assert_allclose(beta, answer["coef"], atol=1e-7, rtol=0)
    if "log_likelihood" in answer:
        assert dense.log_likelihood(beta) == pytest.approx(answer["log_likelihood"], abs=1e-8)


# The two optional data sets are the largest, and would double the time that this file takes.
@pytest.mark.parametrize(
    ("name", "key"),
    [
        (name, key)
        for name, key in CASES
        if name in reference.NAMES[:3] and key not in ["censoring_groups", "delayed_entry"]
    ],
)
def test_standard_errors_match_r(name, key):
    dense, answer = case(name, key)
    se = np.sqrt(np.diag(dense.covariance(answer["coef"], counts=True)))
    assert_allclose(se, answer["se"], atol=1e-9, rtol=0)


@pytest.mark.parametrize("name", reference.NAMES[:3])
def test_crr_omits_the_effect_of_a_groups_censoring_on_other_groups_events(name):
    """A group's G is in every event's denominator, but crr follows it to that group's only."""
    dense, answer = case(name, "censoring_groups")
    hazards, phi = dense._hazards(answer["coef"]), []
    for group, step in zip(dense.set, np.eye(len(dense.time)), strict=True):
        w = dense.weights + 1e-30j * step
        R = np.where(dense.set[dense.events, None] == group, dense._risk(w), dense.R)
        phi.append(dense._score(hazards, R, w).imag / 1e-30)
    se = np.linalg.norm(
        np.linalg.solve(dense.information(answer["coef"]), np.transpose(phi)), axis=1
    )
    assert_allclose(se, answer["se"], atol=1e-9, rtol=0)
    assert_allclose(np.sqrt(np.diag(dense.covariance(answer["coef"]))), answer["se"], rtol=1e-3)


@pytest.mark.parametrize("name", reference.NAMES)
def test_incidence_and_residuals_match_r(name):
    answers, (dense, answer) = reference.load(name).answers, case(name, "pooled")
    times, hazard = dense.baseline(answer["coef"])
    hazard = hazard[0, np.searchsorted(times, answers["cif"]["times"], side="right") - 1]
    cif = -np.expm1(-np.outer(np.exp(dense.X[:3] @ answer["coef"]), hazard))
    assert_allclose(cif, answers["cif"]["first_three_rows"], atol=1e-8)
    times, residuals = dense.schoenfeld(answer["coef"])
    assert_allclose(times[:3], answers["schoenfeld"]["times"])
    assert_allclose(residuals[:3], answers["schoenfeld"]["first_three"], atol=1e-8)


@pytest.mark.parametrize("name", ["bmt", "smooth", "gvhd"])
def test_rs_lasso_is_stationary_at_its_own_lambda_only(name):
    dense, lasso = case(name, "pooled")[0], reference.load(name).answers["lasso"]
    for lam, coef in zip(lasso["lambdas"], lasso["coef"], strict=True):
        assert violation(dense, coef, lam, "lasso") < 1e-6
        if np.any(coef):
            assert violation(dense, coef, 2 * lam, "lasso") == pytest.approx(lam, abs=1e-6)


@pytest.mark.parametrize("cox", [False, True])
@pytest.mark.parametrize("model", reference.MODELS)
def test_risk_weights_match_literal_loops(model, cox):
    data = everything()
    X, time, status, center, w, entry, by = data.values()
    dense = Dense(**data, model=model, censoring_covariates=X[:, :2] if cox else None)
    rho = np.exp(X[:, :2] @ dense.censoring_coef) if cox else np.ones(len(time))

    def weight(j, t):
        if time[j] >= t or status[j] != 2:
            return float(entry[j] < t <= time[j])
        own, value = w * (by == by[j]) * ((center == center[j]) | (model != "stratified")), 1
        for u in np.arange(time[j], t):
            if left := own @ ((time == u) & (status == 0)):
                hazard = left / ((own * rho) @ ((entry < u) & (u <= time)))
                value *= np.exp(-hazard * rho[j]) if cox else 1 - hazard
            if came := own @ (entry == u):
                factor = 1 - came / (own @ ((entry <= u) & (u < time)))
                value = value / factor if factor > 1e-12 else 0
        return value

    for i, row in zip(dense.events, dense.R, strict=True):
        inside = (center == center[i]) | ("stratified" not in model)
        assert_allclose(row, inside * [weight(j, time[i]) for j in range(len(time))], atol=1e-12)


def test_competing_rows_do_not_cross_an_empty_risk_set():
    dense = Dense(np.eye(4), [1, 2, 4, 5], [2, 1, 1, 0], entry=[0, 0, 3, 3])
    assert_allclose(dense.R, [[1, 1, 0, 0], [0, 0, 1, 1]])


@pytest.mark.parametrize("model", ["pooled", "stratified"])
def test_influence_is_the_derivative_through_cox_censoring_and_entry(model):
    data = everything()
    data |= {"model": model, "censoring_covariates": data["X"][:, :2]}
    w = data.pop("weights")
    step = 1e-5 * np.random.default_rng(1).normal(size=len(w))
    change = Dense(**data, weights=w + step).score(BETA) - Dense(**data, weights=w - step).score(
        BETA
    )
    assert_allclose(2 * step @ Dense(**data, weights=w).influence(BETA), change, rtol=1e-6)


def test_weights_are_repeated_rows():
    data = everything() | {"weights": np.arange(60) % 3}
    weighted = Dense(**data, model="stratified")
    counts = data.pop("weights")
    repeated = Dense(
        **{k: np.repeat(v, counts, axis=0) for k, v in data.items()}, model="stratified"
    )
    assert_allclose(weighted.covariance(BETA, counts=True), repeated.covariance(BETA))
    assert_allclose(weighted.baseline(BETA)[1], repeated.baseline(BETA)[1])
    assert_allclose(violation(weighted, BETA, 0.1, "mcp"), violation(repeated, BETA, 0.1, "mcp"))


@pytest.mark.parametrize(
    ("penalty", "slopes"),
    [
        ("lasso", [1, 1, 1]),
        ("scad", [1, 1.7 / 2.7, 0]),
        ("mcp", [2.2 / 2.7, 0.7 / 2.7, 0]),
        ("ridge", [0.5, 2, 4]),
        ("elastic_net", [0.75, 1.5, 2.5]),
    ],
)
def test_violation_without_a_score_is_the_penalty_slope(penalty, slopes):
    # An event alone in its risk set has no score, and the column has a standard deviation of 2.
    dense = Dense([[0.0], [4.0]], [1, 2], [0, 1])
    found = [violation(dense, [size / 2], 0.5, penalty, factors=[2]) for size in [0.5, 2, 4]]
    assert_allclose(found, slopes)


def test_violation_ignores_how_a_group_is_coded():
    data, groups = everything(), ["a", "b", "a", "c", "c"]
    recode = np.diag([1.0, 7, 1, 1, 1])
    recode[np.ix_([0, 2], [0, 2])] = [[1, 2], [-3, 1]]
    first, second = Dense(**data), Dense(**data | {"X": data["X"] @ recode + 5})
    for beta in [BETA, 0 * BETA]:
        expected = violation(first, beta, 0.01, "scad", groups)
        assert expected > 0
        assert_allclose(
            violation(second, np.linalg.solve(recode, beta), 0.01, "scad", groups), expected
        )


@pytest.mark.parametrize("model", reference.MODELS)
@pytest.mark.parametrize("name", awkward.NAMES)
def test_awkward_data_have_finite_estimates(name, model):
    dense = Dense(**vars(awkward.load(name)), model=model)
    beta = dense.fit()
    assert np.abs(beta).max() < 3
    assert violation(dense, beta, 0, "lasso") < 1e-12
