"""`variance="corrected"`, against Mancl and DeRouen's definition on dense arrays."""

import warnings

import numpy as np
import pytest
from scipy import stats

import jaxpsh
from benchmarks.intervals import designs
from jaxpsh import DataWarning, InputError
from jaxpsh.inference import units
from tests.dense import Dense
from tests.results.cases import CASES, case, rows


def carried(dense, beta):
    """(rows, d, d) the information that each row carries as a member of risk sets."""
    eta = (dense.F * beta) @ dense.Z.T
    share = dense.R * np.exp(eta - eta.max(axis=1, keepdims=True)) * dense.weights
    share /= share.sum(axis=1, keepdims=True)
    centred = (dense.Z - (share @ dense.Z)[:, None]) * dense.F[:, None]
    return np.einsum("i,ij,ija,ijb->jab", dense.weights[dense.events], share, centred, centred)


def by_definition(dense, beta, counts=False):
    """Σ δδᵀ, with a solve for each unit."""
    omega, phi = carried(dense, beta), dense.influence(beta)[dense.kept] * dense.weights[:, None]
    information = dense.information(beta)
    np.testing.assert_allclose(omega.sum(axis=0), information, rtol=1e-9)
    if dense.model in ("marginal", "highly_stratified"):
        member = np.unique(dense.center)[:, None] == dense.center
        omega, phi = np.tensordot(member, omega, 1), member @ phi
    elif counts:
        omega, phi = omega / dense.weights[:, None, None], phi / np.sqrt(dense.weights)[:, None]
    moves = np.linalg.solve(information - omega, phi[..., None])[..., 0]
    return moves.T @ moves


def corrected(*arrays, **arguments):
    return jaxpsh.fit(*arrays, **{"penalty": None, "variance": "corrected"} | arguments)


@pytest.fixture(scope="module")
def ten():
    arrays = rows(centers=10).arrays
    return arrays, corrected(*arrays, model="marginal", groups=list("aba"))


@pytest.mark.parametrize("model", ["marginal", "highly_stratified"])
@pytest.mark.parametrize("timed", [False, True])
def test_centers_match_the_definition(model, timed, monkeypatch):
    monkeypatch.setattr(units, "_MOST_DELETED", 0)
    data = rows(centers=10)
    again = {"weights": data.weights}
    twin = again | {"time_effects": [(0, np.log1p)] * timed}
    if timed:  # the same shapes as the case "the_rest"
        again |= {"entry": data.entry, "censoring": jaxpsh.KaplanMeier(by=data.by)}
        twin |= {"entry": data.entry, "censoring_by": data.by}
    effects = {0: "log1p"} if timed else None
    fit = corrected(*data.arrays, model=model, time_effects=effects, **again)
    expected = by_definition(Dense(*data.arrays, model, **twin), fit.coef)
    np.testing.assert_allclose(fit.cov, expected, rtol=1e-5)


@pytest.mark.parametrize("timed", [False, True])
def test_a_few_centers_of_the_marginal_model_are_deleted(timed):
    data = rows(centers=10)
    again, twin = {"weights": data.weights}, {}
    if timed:
        again |= {"entry": data.entry, "censoring": jaxpsh.KaplanMeier(by=data.by)}
        twin = {"entry": data.entry, "censoring_by": data.by, "time_effects": [(0, np.log1p)]}
    effects = {0: "log1p"} if timed else None
    fit, moves = corrected(*data.arrays, model="marginal", time_effects=effects, **again), []
    for k in range(10):
        rest = Dense(*data.arrays, "marginal", data.weights * (data.arrays[3] != k), **twin)
        moves.append(np.linalg.solve(rest.information(fit.coef), rest.score(fit.coef)))
    np.testing.assert_allclose(fit.cov, np.transpose(moves) @ moves, rtol=1e-5)


def test_periods_stand_in_for_event_times(ten, monkeypatch):
    arrays, _ = ten
    monkeypatch.setattr(units, "_MOST_DELETED", 0)
    exact = corrected(*arrays, model="marginal")
    monkeypatch.setattr(units, "_MOST_CELLS", 0)
    coarse = corrected(*arrays, model="marginal")
    assert not np.array_equal(coarse.se, exact.se)
    np.testing.assert_allclose(coarse.se, exact.se, rtol=1e-3)


@pytest.mark.parametrize("name", ["pooled", "stratified", "cox", "the_rest"])
def test_patients_are_near_the_definition_or_the_model(name):
    c = case(name)
    effects = {0: "log1p"} if "time_effects" in CASES[name] else None
    with warnings.catch_warnings(action="ignore", category=DataWarning):
        fit = corrected(*c.arrays, model=c.fit.model, time_effects=effects, **c.again)
    np.testing.assert_array_equal(fit.coef, c.fit.coef)
    mean_weight = c.dense.weights.mean() if "weights" in c.again else 1
    model = np.linalg.inv(c.dense.information(fit.coef)) * mean_weight
    root = np.linalg.cholesky(model)
    whiten = np.linalg.inv(root)
    defined = by_definition(c.dense, fit.coef, "counts" in c.again)
    ratios, directions = np.linalg.eigh(whiten @ defined @ whiten.T)
    expected = np.sqrt((root @ directions) ** 2 @ np.maximum(ratios, 1))
    np.testing.assert_allclose(fit.se, expected, rtol=0.02)
    assert np.all(fit.se >= np.sqrt(np.diag(model)) * (1 - 1e-9))


def test_counts_and_split_rows_are_patients():
    data = rows()
    X, time, status = (values[:60] for values in data.arrays[:3])
    counts = data.counts[:60]
    expected = corrected(*(np.repeat(values, counts, axis=0) for values in (X, time, status)))
    np.testing.assert_allclose(corrected(X, time, status, counts=counts).cov, expected.cov, 1e-7)
    split = corrected(
        np.r_[X, X],
        np.r_[time / 2, time],
        np.r_[0 * status, status],
        entry=np.r_[0 * time, time / 2],
        id=np.tile(np.arange(60), 2),
        counts=np.tile(counts, 2),
    )
    np.testing.assert_allclose(split.cov, expected.cov, 1e-7)


def test_few_centers_use_student_and_hotelling(ten, tmp_path):
    _, fit = ten
    table = fit.summary(0.9)
    np.testing.assert_allclose(np.log(table["upper"]), fit.coef + stats.t.ppf(0.95, 9) * fit.se)
    np.testing.assert_allclose(table["p"], 2 * stats.t.sf(np.abs(fit.coef / fit.se), 9))
    pair = fit.coef[::2] @ np.linalg.solve(fit.cov[::2, ::2], fit.coef[::2])
    expected = [stats.f.sf(pair * 8 / (2 * 9), 2, 8), table["p"].iloc[1]]
    np.testing.assert_allclose(fit.wald_tests()["p"], expected)
    fit.save(tmp_path / "fit")
    assert jaxpsh.load(tmp_path / "fit").summary(0.9).equals(table)
    assert "t with 9 degrees of freedom" in " ".join(repr(fit).split())


def test_incidence_intervals_are_near_the_jackknife(ten):
    (X, time, status, center), fit = ten
    patient, at = X[:3], 0.5

    def log_hazard(incidence):
        return np.log(-np.log1p(-incidence[:, 0]))

    def without(k):
        dense = Dense(X, time, status, weights=center != k)
        times, baseline = dense.baseline(beta := dense.fit())
        return np.log(baseline[0, times <= at][-1]) + patient @ beta

    estimate, _, upper = fit.with_intervals(X, time, status, center).predict_interval(patient, at)
    se = (log_hazard(upper) - log_hazard(estimate)) / stats.t.ppf(0.975, 9)
    jackknife = np.linalg.norm([without(k) - without(-1) for k in range(10)], axis=0)
    np.testing.assert_allclose(se, jackknife, rtol=0.08)


def test_a_rare_column_is_warned_of_only_without_the_correction():
    data = designs.rare_column(0, 4)
    arrays = data.X, data.time, np.r_[1, 1, data.status[2:]]
    with pytest.warns(DataWarning, match="Few events inform 'x2'.*variance='corrected'"):
        plain = jaxpsh.fit(*arrays, penalty=None)
    fit = corrected(*arrays)
    assert "corrected" in repr(plain)
    assert "too small" not in " ".join(repr(fit).split())
    assert fit.se[2] > plain.se[2]


def test_one_carrier_cannot_show_an_effect():
    """With the k-th event, it has about 1 − 1 / k of its column's information."""
    data = designs.rare_column(0, 1)
    events = np.flatnonzero(data.status == 1)
    X = np.c_[data.X[:, :2], np.arange(200) == events[np.argsort(data.time[events])[5]]]
    with pytest.warns(DataWarning, match="Few events"):
        assert jaxpsh.fit(X, data.time, data.status, penalty=None).summary()["p"].iloc[2] < 1e-6
    assert corrected(X, data.time, data.status).se[2] == pytest.approx(np.sqrt(6), rel=0.1)


@pytest.mark.parametrize("variance", ["sandwich", "corrected"])
def test_a_carrier_with_the_first_event_costs_no_other_column_its_error(variance):
    data = designs.rare_column(23, 1)
    with pytest.warns(DataWarning, match="'x2' are infinite"):
        fit = corrected(data.X, data.time, data.status, variance=variance)
    rest = corrected(data.X[1:, :2], data.time[1:], data.status[1:], variance=variance)
    np.testing.assert_allclose(fit.se, [*rest.se, np.nan], rtol=1e-3)


def test_a_column_of_one_center_has_no_error(ten):
    (X, time, status, center), _ = ten
    with pytest.warns(DataWarning, match="'x2' vary in fewer than three centers"):
        fit = corrected(np.c_[X[:, :2], center == 3], time, status, center, model="marginal")
    assert list(np.isnan(fit.se)) == [False, False, True]


def test_few_centers_name_the_remedy(ten):
    arrays, _ = ten
    with pytest.warns(DataWarning, match="10 centers are too few.*variance='corrected'"):
        fit = jaxpsh.fit(*arrays, model="marginal", penalty=None)
    assert "variance='corrected'" in repr(fit)
    with pytest.warns(DataWarning, match="5 centers are too few.*even"):
        corrected(*arrays[:3], arrays[3] // 2, model="marginal")


def test_the_frailty_model_has_no_sandwich_to_correct(ten):
    with pytest.raises(InputError, match="does not take variance='corrected'"):
        corrected(*ten[0], model="frailty")
