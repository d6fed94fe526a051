from types import SimpleNamespace

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxpsh
from jaxpsh import DataWarning, InputError
from jaxpsh.inference import counts
from tests.dense import Dense
from tests.results.cases import CASES, case, rows, unequal_centers

HORIZON = 0.8


def dense_events(arrays, coef, model="pooled", offset=0, horizon=HORIZON, **twin):
    """(centers,) O and E by their definitions, and the variance of O that E implies."""
    X, time, status, center = arrays
    if model == "stratified":  # one baseline, and the center's own censoring curve
        by = twin.get("censoring_by")
        twin["censoring_by"] = 2 * center + (0 if by is None else by)
    dense = Dense(X, time, status, **twin)
    w, member = dense.weights, np.unique(center)[:, None] == center[dense.kept]
    risk = dense.R * dense._hazards(coef) * w * np.exp(offset)
    events = w[dense.events] * (dense.t <= horizon)
    due = events / risk.sum(axis=1) @ risk
    return member[:, dense.events] @ events, member @ due, member @ (w * due)


def mid_p(observed, distribution):
    below = distribution.cdf(observed) - distribution.pmf(observed) / 2
    return 2 * np.minimum(below, 1 - below)


@pytest.fixture(scope="module")
def plain():
    X, time, status, center = rows(centers=6).arrays
    data = pd.DataFrame(X, columns=["a", "b", "c"])
    data = data.assign(time=time, status=status, site=np.array(list("UVWXYZ"))[center])
    fit = jaxpsh.fit(data, "time", "status", "site", penalty=None)
    return SimpleNamespace(data=data, fit=fit, profile=fit.profile_centers(data, horizon=HORIZON))


@pytest.mark.parametrize("name", CASES)
def test_against_the_dense_definition(name):
    c = case(name)
    table = c.fit.profile_centers(*c.arrays, horizon=HORIZON, **c.again).table
    twin = dict(c.twin)
    if "weights" in c.again:
        twin["weights"] = twin["weights"] / twin["weights"][twin["weights"] > 0].mean()
    observed, expected, variance = dense_events(c.arrays, c.fit.coef, c.fit.model, **twin)
    np.testing.assert_allclose(table[["observed", "expected"]].T, [observed, expected], atol=1e-7)
    assert table["rows"].sum() == c.again.get("counts", c.dense.kept).sum()
    if "weights" in c.again:  # the count whose coefficient of variation is the weighted one's
        shrunken = (observed * expected + 2 * variance) / (expected**2 + 2 * variance)
        np.testing.assert_allclose(table["shrunken"], shrunken)
    else:
        p = mid_p(observed, stats.poisson(expected))
        np.testing.assert_allclose(table["p"], p, atol=1e-7)


def test_a_center_s_own_frailty_is_not_expected():
    fit, arrays = unequal_centers()
    table = fit.profile_centers(*arrays, horizon=HORIZON).table
    np.testing.assert_allclose(table["expected"], dense_events(arrays, fit.coef)[1])


def test_offsets_and_split_rows():
    X, time, status, center = arrays = rows(centers=2).arrays
    offset, twice = np.sin(np.arange(len(X))), np.tile(np.arange(len(X)), 2)
    split = X[twice], np.r_[time / 3, time], np.r_[0 * status, status], center[twice]
    again = {"entry": np.r_[0 * time, time / 3], "id": twice, "offset": offset[twice]}
    fit = jaxpsh.fit(*split, penalty=None, **again)
    table = fit.profile_centers(*split, horizon=HORIZON, **again).table
    expected = dense_events(arrays, fit.coef, "stratified", offset)[1]
    np.testing.assert_allclose(table["expected"], expected)
    assert list(table["rows"]) == list(np.bincount(center))


def test_new_rows_that_are_split_need_an_id():
    X, time, status, center = arrays = rows(centers=2).arrays
    twice, entry = np.tile(np.arange(len(X)), 2), np.r_[0 * time, time / 3]
    split = X[twice], np.r_[time / 3, time], np.r_[0 * status, status], center[twice]
    fit = jaxpsh.fit(*arrays, penalty=None, entry=0 * time)
    with pytest.warns(DataWarning, match="split in pieces.*id="):
        fit.profile_centers(*split, horizon=HORIZON, entry=entry)
    table = fit.profile_centers(*split, horizon=HORIZON, entry=entry, id=twice).table
    np.testing.assert_allclose(table["expected"], dense_events(arrays, fit.coef, "stratified")[1])


def test_next_year_has_other_rows_centers_and_gaps(plain, tmp_path):
    X, time, status, center = rows(100, centers=4).arrays
    X = np.c_[X[:, :2], center % 2]  # which a stratified fit to these rows could not estimate
    data = pd.DataFrame(X, columns=["a", "b", "c"])
    data = data.assign(time=time, status=status, site=np.array(["A", "B", "V", "Z"])[center])
    data.loc[0, "a"], data.loc[1, "site"] = np.nan, None
    plain.fit.save(tmp_path / "fit")
    with pytest.warns(DataWarning, match="2 of the 100 rows are left out.*'site', 'a'"):
        table = jaxpsh.load(tmp_path / "fit").profile_centers(data, horizon=HORIZON).table
    arrays = X[2:], time[2:], status[2:], center[2:]
    assert list(table.index) == ["A", "B", "V", "Z"]
    np.testing.assert_allclose(
        table["expected"], dense_events(arrays, plain.fit.coef, "stratified")[1]
    )


def test_time_effects_are_interpolated_at_new_event_times():
    X, time, status, center = rows(centers=2).arrays
    fit = jaxpsh.fit(X, time, status, penalty=None, time_effects={0: "linear"})
    arrays = X, time + 0.013, status, center  # the fit had no center
    table = fit.profile_centers(*arrays, horizon=HORIZON).table
    expected = dense_events(arrays, fit.coef, time_effects=[(0, np.asarray)])[1]
    np.testing.assert_allclose(table["expected"], expected)


def test_intervals_and_flags_follow_from_the_mid_p(plain):
    table = plain.fit.profile_centers(plain.data, horizon=HORIZON, level=0.9, fdr=0.8).table
    for bound in ("lower", "upper"):
        p = mid_p(table["observed"], stats.poisson(table[bound] * table["expected"]))
        np.testing.assert_allclose(p, 0.1)
    assert all((table["lower"] < table["ratio"]) & (table["ratio"] < table["upper"]))
    np.testing.assert_allclose(table["shrunken"], (table.observed + 2) / (table.expected + 2))
    np.testing.assert_allclose(table["q"], stats.false_discovery_control(table["p"]))
    assert list(table["flagged"]) == list(table["q"] <= 0.8)


def test_centers_without_events_or_without_follow_up(plain):
    extra = plain.data.head(2).assign(site=["none", "unseen"], status=0, time=[0.5, 0.001])
    profile = plain.fit.profile_centers(pd.concat([plain.data, extra]), horizon=HORIZON)
    none, unseen = profile.table.loc["none"], profile.table.loc["unseen"]
    assert (none.ratio, none.lower, none.flagged) == (0, 0, False)
    assert none.upper == pytest.approx(np.log(20) / none.expected)
    assert list(unseen[["expected", "lower", "upper", "p", "shrunken"]]) == [0, 0, np.inf, 1, 1]
    assert "0 of 8 centers flagged" in repr(profile)
    plt.close(profile.plot().figure)


@pytest.mark.parametrize("variance", [0, 0.09])
def test_the_limits_are_where_p_crosses(variance):
    observed, expected = np.meshgrid(np.arange(90.0), [0.2, 4, 30])
    law = stats.poisson(expected)
    if variance:
        law = stats.nbinom(1 / variance, 1 / (1 + variance * expected))
    p = mid_p(observed, law)
    np.testing.assert_allclose(counts.p_value(observed, expected, variance), p, atol=1e-12)
    for level in (0.95, 0.998):
        lower, upper = counts.limits(expected[:, 0], level, variance)
        outside = (observed < lower[:, None]) | (observed > upper[:, None])
        np.testing.assert_array_equal(outside, p < 1 - level)


def test_the_variance_between_centers_resists_outliers():
    rng = np.random.default_rng(0)
    expected = rng.uniform(20, 400, 2000)
    observed = rng.poisson(expected * rng.gamma(25, 1 / 25, 2000))
    assert counts.ratio_variance(observed, expected) ** 0.5 == pytest.approx(0.2, abs=0.015)
    observed[:40] *= 10
    assert counts.ratio_variance(observed, expected) ** 0.5 == pytest.approx(0.2, abs=0.02)
    assert counts.ratio_variance(expected.round(), expected) == 0


def test_overdispersion_spares_large_centers_and_the_funnel_names_the_rest():
    rng = np.random.default_rng(1)
    center = np.repeat(np.arange(30), 4)
    risk = 0.1 * np.exp(np.r_[1.2, rng.uniform(-0.2, 0.2, 29)])[center]
    status, x = np.tile([1, 0, 1, 0], 30), np.tile([0, 0, 1, 1], 30)
    again = {"counts": np.round(5000 * np.where(status, risk, 1 - risk))}
    arrays = x, 2 - status, status, center
    fit = jaxpsh.fit(*arrays, model="pooled", penalty=None, **again)
    strict, lenient = (
        fit.profile_centers(*arrays, horizon=1, overdispersion=allow, **again)
        for allow in (False, True)
    )
    assert strict.between_sd == 0
    assert strict.table["flagged"].sum() > 15
    assert list(lenient.table.index[lenient.table["flagged"]]) == [0]
    ax = lenient.plot()
    assert [text.get_text() for text in ax.texts] == ["0"]
    key = [text.get_text() for text in ax.get_legend().get_texts()]
    assert key == ["95% limits", "99.8% limits", "within the 95% limits", "outside both", "flagged"]
    plt.close(ax.figure)


def test_doubtful_profiles_warn(plain):
    with pytest.warns(DataWarning, match="ordinary variation cannot be told"):
        plain.fit.profile_centers(plain.data, horizon=HORIZON, overdispersion=True)
    data = plain.data.assign(site=plain.data["site"] < "X")
    fit = jaxpsh.fit(data, "time", "status", formula="a + site", penalty=None)
    with pytest.raises(InputError, match="Pass center="):
        fit.profile_centers(data, horizon=HORIZON)
    with pytest.warns(DataWarning, match="'site' among its terms"):
        fit.profile_centers(data, center="site", horizon=HORIZON)
    with pytest.warns(DataWarning, match="'site' among its terms.*that part"):
        fit.profile_centers(
            data.assign(era=data.index % 2), center=["site", "era"], horizon=HORIZON
        )


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"horizon": [1, 2]}, "horizon must be one time"),
        ({"horizon": -1}, "horizon must be one time"),
        ({"horizon": 0.01}, "the first is at 0.05"),
        ({"fdr": 5}, "fdr must lie"),
        ({"level": 95}, "level must lie"),
        ({"overdispersion": "yes"}, "True or False"),
        ({"center": ["U"] * 120}, "all in one center"),
        ({"weights": np.ones(120)}, "fitted without 'weights'"),
    ],
)
def test_bad_arguments(plain, change, message):
    with pytest.raises(InputError, match=message):
        plain.fit.profile_centers(plain.data, **{"horizon": HORIZON} | change)


@pytest.mark.parametrize("kept", [[], ["b"]])
def test_new_rows_may_lack_the_columns_that_were_not_selected(plain, kept):
    weights = dict.fromkeys(kept, 0) or None
    fit = jaxpsh.fit(plain.data, "time", "status", "site", lambdas=9, penalty_weights=weights)
    assert list(fit.selected) == kept
    data = plain.data[[*kept, "time", "status", "site"]]
    expected = dense_events(rows(centers=6).arrays, fit.coef, "stratified")[1]
    table = fit.profile_centers(data, horizon=HORIZON).table
    np.testing.assert_allclose(table["expected"], expected)
    np.testing.assert_array_equal(fit.predict_cif(data, 0.3), fit.predict_cif(plain.data, 0.3))
    with pytest.raises(InputError, match="Unknown column 'a'"):
        plain.fit.profile_centers(data, horizon=HORIZON)


@pytest.mark.parametrize("name", ["pooled", "the_rest"])
def test_the_expected_risk_is_the_mean_prediction_under_one_baseline(name):
    c = case(name)
    table, twin = c.fit.profile_centers(*c.arrays, horizon=HORIZON, **c.again).table, dict(c.twin)
    if c.fit.model == "stratified":
        twin["censoring_by"] = 2 * c.arrays[3] + twin["censoring_by"]
    dense = Dense(*c.arrays[:3], **twin)
    eta, w = (dense.F * c.fit.coef) @ dense.Z.T, dense.weights
    hazards = np.exp(eta - eta.max())
    jumps = w[dense.events] * (dense.t <= HORIZON) / ((dense.R * hazards) @ w)
    risk, member = 1 - np.exp(-jumps @ hazards), table.index.to_numpy()[:, None] == c.arrays[3]
    np.testing.assert_allclose(table["expected_risk"], member * w @ risk / (member @ w), 1e-6)


def test_the_observed_risk_is_unknown_past_a_centers_follow_up(plain):
    # By hand: 1/4 fail at 0.1, one is censored, and half of the other 3/4 fail at 0.3.
    own = {"site": ["hand"] * 4 + ["short"], "time": [0.1, 0.2, 0.3, HORIZON, 0.5]}
    extra = plain.data.head(5).assign(status=[1, 0, 1, 0, 0], **own)
    table = plain.fit.profile_centers(pd.concat([plain.data, extra]), horizon=HORIZON).table
    np.testing.assert_allclose(table.loc[["hand", "short"], "observed_risk"], [5 / 8, np.nan])
    assert table["expected_risk"].between(0, 1).all()
