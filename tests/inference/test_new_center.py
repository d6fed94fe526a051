"""A center that was not in the data: its baseline, its interval, and recalibration to it."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxpsh
from jaxpsh import DataWarning, InputError
from jaxpsh.inference import counts
from jaxpsh.results.fit import record_of
from tests.dense import Dense
from tests.dense_frailty import DenseFrailty
from tests.results.cases import case, rows, unequal_centers
from tests.results.made import changed

TIMES = np.array([1.0, 0.3, 2.0])


def cloglog(risk):
    return np.log(-np.log1p(-risk))


def joined(dense):
    """A stratified model's risk sets, with each event's taken over all of the centers."""
    twin = object.__new__(Dense)
    vars(twin).update(vars(dense))
    t, twin.stratum = dense.t[:, None], 0 * dense.stratum
    twin._followed = (dense.entry < t) & (t <= dense.time)
    twin._i, twin._j = np.nonzero((dense.time < t) & (dense.status == 2))
    if dense._cox is None:
        twin._km = twin._product(dense._censored, dense.time, dense._left, dense._could_leave)
    twin.R = twin._risk(dense.weights)
    return twin


def log_hazard_and_variance(dense, fit, x, counts=False):
    """log Λ(TIMES | x), and its variance if the jumps are independent of each other and of β."""
    z, w, counted = np.r_[x, x[:1]][: len(fit.coef)], dense.weights, TIMES[:, None] >= dense.t

    def jumps(beta):
        return w[dense.events] / ((dense.R * np.exp((dense.F * beta) @ (dense.Z - z).T)) @ w)

    steps, hazard = 1e-30j * np.eye(len(z)), counted @ jumps(fit.coef)
    slopes = np.array([np.log(counted @ jumps(fit.coef + step)).imag / 1e-30 for step in steps])
    own = counted @ (jumps(fit.coef) ** 2 / (w[dense.events] if counts else 1)) / hazard**2
    return np.log(hazard), own + np.sum(fit.cov @ slopes * slopes, axis=0)


@pytest.mark.parametrize("name", ["stratified", "cox", "the_rest"])
def test_a_new_center_has_breslows_baseline_over_all_centers(name, tmp_path):
    c, x = case(name), rows().X[0]
    c.fit.save(tmp_path / "fit")
    found = jaxpsh.load(tmp_path / "fit").predict_cif(x, TIMES, new_center=True)
    assert_allclose(
        cloglog(found[0]), log_hazard_and_variance(joined(c.dense), c.fit, x)[0], 0, 1e-7
    )


@pytest.mark.filterwarnings("ignore::jaxpsh.DataWarning")
@pytest.mark.parametrize("effects", [None, {0: "log1p"}])
def test_its_interval_adds_the_spread_between_centers(effects, tmp_path):
    given, weights = unequal_centers()[1], rows().weights
    fit = jaxpsh.fit(*given, penalty=None, weights=weights, time_effects=effects)
    fit.with_intervals(*given, weights=weights).save(tmp_path / "fit")
    fit, x = jaxpsh.load(tmp_path / "fit"), given[0][0]
    twin = {
        "weights": weights / weights[weights > 0].mean(),
        "time_effects": effects and [(0, np.log1p)],
    }
    dense = joined(Dense(*given, "stratified", **twin))
    logs, variance = log_hazard_and_variance(dense, fit, x)
    record = record_of(fit)
    between = record.pooled_variance.between[
        record.pooled_baseline.time.searchsorted(TIMES, "right") - 1
    ]
    reach = stats.t.ppf(0.95, 6 - 2) * np.sqrt(variance + between)
    found = fit.predict_interval(x, TIMES, level=0.9, new_center=True)
    assert_allclose(
        np.array(found)[:, 0], -np.expm1(-np.exp(logs + np.outer([0, -1, 1], reach))), 0, 1e-7
    )

    # At the last event, the spread is that of the centers' observed over their expected events.
    shares = dense.R * dense._hazards(fit.coef) * dense.weights
    due = dense.weights[dense.events] @ (shares / shares.sum(axis=1)[:, None])
    observed, expected, squares = (
        np.bincount(dense.center, values)
        for values in (dense.weights * (dense.status == 1), due, due * dense.weights)
    )
    spread = counts.log_ratio_spread(*np.array([[observed], [expected]]) * expected / squares)
    assert spread > 0.1
    shares = expected / expected.sum()
    assert_allclose(record.pooled_variance.between[-1], spread * (1 + shares @ shares), 1e-6)


def test_the_spread_is_what_chance_does_not_explain():
    rng = np.random.default_rng(0)
    logs, expected = rng.normal(0, 0.5, 2000), rng.uniform(3, 30, 2000)
    observed = rng.poisson(expected * np.exp([logs, 0 * logs]))
    assert np.any(observed == 0)
    assert_allclose(
        counts.log_ratio_spread(observed, np.tile(expected, (2, 1))), [0.25, 0], 0, 0.03
    )
    # With counts so large that chance plays no part, it is the logs' variance and squared mean.
    # Avoiding zero costs the variance one degree of freedom.
    huge = counts.log_ratio_spread(1e9 * np.exp(logs[None, :5]), np.full((1, 5), 1e9))
    assert_allclose(huge, logs[:5].var(ddof=2) + logs[:5].mean() ** 2, 1e-5)
    # With no spread at all, the mode of (v + 1/5)^(-19/2) v^(1/2) is 1/90.
    assert_allclose(counts.log_ratio_spread(*np.full((2, 1, 20), 5.0)), 1 / 90, 1e-5)
    assert counts.log_ratio_spread(np.array([[3.0, 0]]), np.array([[3.0, 0]])) == 0


def test_in_the_frailty_model_the_spread_is_its_variance():
    fit, given = unequal_centers()
    dense, x = DenseFrailty(*given), given[0][0]
    at = dense.at(fit.frailty_variance)
    joint = SimpleNamespace(coef=at.tau, cov=at.cov)
    logs, variance = log_hazard_and_variance(dense.joint, joint, np.r_[x, np.zeros(6)])
    reach = stats.t.ppf(0.975, 6 - 2) * np.sqrt(variance + fit.frailty_variance)
    found = fit.with_intervals(*given).predict_interval(x, TIMES, new_center=True)
    assert_allclose(found.estimate, fit.predict_cif(x, TIMES, new_center=True))
    assert_allclose(
        np.array(found[1:])[:, 0], -np.expm1(-np.exp([logs - reach, logs + reach])), 1e-5
    )


@pytest.mark.filterwarnings("ignore:6 centers are too few")
@pytest.mark.parametrize("model", ["pooled", "marginal", "stratified"])
def test_the_plot_has_the_wider_band(model):
    from matplotlib.figure import Figure

    given = unequal_centers()[1]
    fit, x = jaxpsh.fit(*given, model=model, penalty=None).with_intervals(*given), given[0][:1]
    estimate, lower, upper = fit.predict_interval(x, 0.3, new_center=True)
    known = fit.predict_interval(x, 0.3, center=0)
    assert estimate / lower > 1.1 * known.estimate / known.lower
    ax = fit.plot_cif(x, new_center=True, level=0.95, ax=Figure().subplots())
    heights = ax.collections[0].get_paths()[0].vertices[:, 1]
    assert np.isclose(heights, lower[0, 0]).any()
    assert np.isclose(heights, upper[0, 0]).any()


def test_what_a_new_center_lacks_is_named():
    c, x = case("stratified"), rows().X[:1]
    old = changed(c.fit, pooled_baseline=None)
    with pytest.raises(InputError, match=r"before version 0.3 .* fit.at\(fit.lambda_, data\)"):
        old.predict_cif(x, TIMES, new_center=True)
    assert_allclose(
        old.at(old.lambda_, *c.arrays, **c.again).predict_cif(x, TIMES, new_center=True),
        c.fit.predict_cif(x, TIMES, new_center=True),
    )
    with pytest.raises(InputError, match="takes at least 3, and this fit has 2"):
        c.fit.with_intervals(*c.arrays, **c.again).predict_interval(x, TIMES, new_center=True)
    c = case("marginal")
    fit = c.fit.with_intervals(*c.arrays, **c.again)
    old = changed(fit, baseline_variance=replace(record_of(fit).baseline_variance, between=None))
    with pytest.raises(InputError, match="with_intervals"):
        old.predict_interval(x, TIMES, new_center=True)


def test_the_model_variance_gives_the_classical_interval():
    c, x = case("pooled"), rows().X[0]
    fit = jaxpsh.fit(*c.arrays, model="pooled", penalty=None, variance="model", **c.again)
    logs, variance = log_hazard_and_variance(c.dense, fit, x, counts=True)
    upper = fit.with_intervals(*c.arrays, **c.again).predict_interval(x, TIMES).upper
    assert_allclose(cloglog(upper[0]), logs + stats.norm.ppf(0.975) * np.sqrt(variance), 0, 1e-7)


@pytest.fixture(scope="module")
def hospitals():
    """A fit to two hospitals, and the rows of two others, in one of which x2 is constant."""
    X, time, status, center = rows(n=300, centers=4).arrays
    X = np.c_[X[:, :2], np.where(center == 3, 1, X[:, 2])]
    data = pd.DataFrame(X, columns=["x0", "x1", "x2"]).assign(time=time, status=status)
    data["site"] = np.array(list("abcd"))[center]
    return jaxpsh.fit(data[center < 2], "time", "status", "site", penalty=None), data[center >= 2]


def test_a_hospital_gets_a_baseline_of_its_own(hospitals, tmp_path):
    fit, new = hospitals
    own = new[new["site"] == "d"]
    X, dense = own.iloc[:, :3], Dense(own.iloc[:, :3], own["time"], own["status"])
    logs, variance = log_hazard_and_variance(dense, fit, X.to_numpy()[0])
    expected = -np.expm1(
        -np.exp(logs + np.outer([0, -1, 1], stats.norm.ppf(0.975) * variance**0.5))
    )
    for given, asked in (new, own), (own, own), (own, X), (own.drop(columns="site"), X):
        fit.recalibrate(given).save(tmp_path / "fit")
        found = jaxpsh.load(tmp_path / "fit")
        assert_allclose(np.array(found.predict_interval(asked.head(1), TIMES))[:, 0], expected)
        pd.testing.assert_frame_equal(found.summary(), fit.summary())
    assert f"Recalibrated to {len(own)} patients, with {sum(own['status'] == 1)} events" in str(
        found
    )


def test_the_slope_is_the_coefficient_of_the_linear_predictor(hospitals):
    fit, new = hospitals
    eta, outcome = (
        fit.linear_predictor(new),
        (new["time"], new["status"], new["site"], "stratified"),
    )
    dense, found = Dense(eta[:, None], *outcome), fit.recalibrate(new, slope=True)
    slope = dense.fit()
    assert_allclose(found.coef, slope * fit.coef, 1e-6)
    times, hazard = dense.baseline(slope)
    expected = np.log(hazard[dense.center, 9]) + slope * eta
    assert_allclose(cloglog(found.predict_cif(new, times[9])[:, 0]), expected, 0, 1e-6)

    def scaled(beta):
        return beta * Dense((new.iloc[:, :3].to_numpy() @ beta)[:, None], *outcome).fit()

    # The slope makes up for β's length, and brings an error of its own.
    variance = max(dense.covariance(slope).item(), 1 / dense.information(slope).item())
    turn = np.array([scaled(fit.coef + h) - scaled(fit.coef - h) for h in 1e-6 * np.eye(3)]) / 2e-6
    expected = turn.T @ fit.cov @ turn + variance * np.outer(fit.coef, fit.coef)
    assert_allclose(found.cov, expected, 1e-5)
    assert f"slope of {slope[0]:.3f} (se {variance**0.5:.3f})" in " ".join(str(found).split())


@pytest.mark.parametrize("name", ["stratified", "cox"])
def test_recalibrating_to_the_training_rows_changes_nothing(name):
    c = case(name)
    X, center = c.arrays[0], c.arrays[3]
    found = c.fit.recalibrate(*c.arrays, slope=True, **c.again)
    assert_allclose(found.predict_cif(X, TIMES, center), c.fit.predict_cif(X, TIMES, center), 1e-6)


@pytest.mark.parametrize("model", ["highly_stratified", "frailty"])
def test_any_model_can_be_recalibrated(model, tmp_path):
    fit = unequal_centers()[0] if model == "frailty" else case(model).fit
    new = rows(n=300).arrays[:3]
    fit.recalibrate(*new).save(tmp_path / "fit")
    logs = log_hazard_and_variance(Dense(*new), fit, new[0][0])[0]
    assert_allclose(cloglog(jaxpsh.load(tmp_path / "fit").predict_cif(new[0][0], TIMES)[0]), logs)


def test_what_recalibration_refuses(hospitals):
    fit, new = hospitals
    with pytest.raises(InputError, match=r"no rows equal to cause|no event"):
        fit.recalibrate(new[new["status"] != 1])
    with pytest.warns(DataWarning, match="Center 'c' has no event"):
        found = fit.recalibrate(new[(new["status"] != 1) | (new["site"] != "c")])
    with pytest.raises(InputError, match="slope no finite estimate"):
        fit.recalibrate(new.assign(x0=0, x1=0, x2=0), slope=True)
    with pytest.warns(DataWarning, match="opposite order"):
        fit.recalibrate(new.assign(x0=-new["x0"], x1=-new["x1"]), slope=True)
    with pytest.raises(InputError, match="original fit with new_center=True"):
        found.predict_cif(new, TIMES, new_center=True)
    with pytest.raises(InputError, match=r"diagnose\(\) .* Call it on the original fit"):
        found.diagnose(new)
    c = case("the_rest")
    with pytest.raises(InputError, match="does not take time_effects"):
        c.fit.recalibrate(*c.arrays, **c.again)
