import json
import warnings
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxpsh
from jaxpsh import DataWarning, InputError
from jaxpsh.results.comparisons import centers
from tests.dense import Dense
from tests.dense_frailty import DenseFrailty
from tests.results.cases import CASES, case, rows, unequal_centers

DATA = Path(__file__).parents[1] / "data"
R = json.loads((DATA / "adjusted.json").read_text())
TIMES = np.array([1.0, 0.3])
Z = 1.959963984540054


@pytest.fixture(scope="module")
def data():
    frame = pd.read_csv(DATA / "smooth.csv").head(250)
    return frame.assign(arm=np.where(frame["x2"] > 0, "b", "a"), site=frame["center"] % 3)


@pytest.fixture(scope="module")
def plain(data):
    return jaxpsh.fit(data, "time", "status", "site", formula="arm + x1 + x4", penalty=None)


def errors_of(result):
    """The errors of the estimates, the differences and the ratios."""
    contrasts = result.contrasts
    ratio = np.log(contrasts["ratio_upper"] / contrasts["ratio"]) / Z * contrasts["ratio"]
    return np.r_[result.table["se"], contrasts["se"], ratio]


def with_contrasts(means):
    """(levels, times) means, then their differences from the first and their ratios to it."""
    return np.concatenate([means, means[1:] - means[0], means[1:] / means[0]]).ravel()


@pytest.mark.parametrize(
    ("name", "formula", "center", "by"),
    [
        ("mets", "arm + x1 + x4", None, "arm"),
        ("mets_interaction", "arm * x1 + x4", None, "arm"),
        ("ate", "arm * x1 + x4", None, "arm"),
        ("ate_stratified", "arm + x1 + x4", "site", "arm"),
        ("ate_centers", "arm + x1 + x4", "site", "site"),
    ],
)
def test_against_r(data, name, formula, center, by):
    if name.startswith("ate"):  # which takes Cox's model
        data = data.assign(status=data["status"] % 2)
    fit = jaxpsh.fit(data, "time", "status", center, formula=formula, penalty=None)
    result, answers = fit.adjusted_incidence(data, by=by, times=R["times"]), R[name]
    np.testing.assert_allclose(result.table["estimate"], answers["estimate"], rtol=1e-6)
    expected = np.r_[answers["se"], answers["difference_se"], answers["ratio_se"]]
    np.testing.assert_allclose(errors_of(result), expected, rtol=1e-6)


def dense_means(dense, w, beta, scenarios):
    """(levels, times) from pairs of (n, columns) covariates and (n,) strata."""
    centre = dense.Z.mean(axis=0)
    jumps = w[dense.events] / ((dense._risk(w) * np.exp(dense.F * beta @ (dense.Z - centre).T)) @ w)
    means = []
    for columns, strata in scenarios:
        hazards = jumps[:, None] * np.exp(dense.F * beta @ (columns - centre).T)
        hazards = hazards * (dense.stratum[dense.events, None] == strata)
        means.append((1 - np.exp(-((dense.t <= TIMES[:, None]) @ hazards))) @ w / w.sum())
    return np.array(means)


@pytest.mark.parametrize(
    ("name", "by"),
    [(name, "x0") for name in CASES if name != "highly_stratified"]
    + [(name, "center") for name in CASES if CASES[name][0] == "stratified"],
)
def test_against_the_dense_definition(name, by):
    """Every figure is differentiated by each case weight, through β and G, by complex steps."""
    c = case(name)
    dense, beta, values = c.dense, c.fit.coef, [1, 0]
    scenarios = [(dense.Z, value) for value in values]
    if by == "x0":
        changed = np.isin(np.arange(len(beta)), [0, 3])  # with its time effect
        scenarios = [(np.where(changed, value, dense.Z), dense.stratum) for value in values]
    moves = 1e-30j * dense.influence(beta)[dense.kept] @ np.linalg.inv(dense.information(beta))
    slopes = [
        with_contrasts(dense_means(dense, dense.weights + step, beta + move, scenarios)).imag
        for step, move in zip(1e-30j * np.eye(len(moves)), moves, strict=True)
    ]
    result = c.fit.adjusted_incidence(*c.arrays, by=by, values=values, times=TIMES, **c.again)
    assert list(result.table.index) == [(1, 1.0), (1, 0.3), (0, 1.0), (0, 0.3)]
    np.testing.assert_allclose(
        np.r_[result.table["estimate"], result.contrasts["difference"], result.contrasts["ratio"]],
        with_contrasts(dense_means(dense, dense.weights, beta, scenarios)),
    )
    expected = np.linalg.norm(c.by_unit(np.array(slopes) / 1e-30), axis=0)
    np.testing.assert_allclose(errors_of(result), expected, rtol=1e-6)


@pytest.mark.parametrize("by", ["x2", "center"])
def test_the_frailty_model_against_its_definition(by):
    fit, arrays = unequal_centers()
    X, model = arrays[0], DenseFrailty(*arrays)
    at, dense = model.at(fit.frailty_variance), model.joint
    designs = [np.c_[X, np.tile(row, (len(X), 1))] for row in np.eye(6)]
    if by == "x2":
        designs = [np.where(np.arange(9) == 2, value, dense.Z) for value in (0, 1)]
    counted, centre = dense.t <= TIMES[:, None], dense.Z.mean(axis=0)

    def figures(x):
        """As a function of (β, v), of each event's count, and of each row's part in the mean."""
        tau, events, w = np.split(x, [9, 9 + len(dense.t)])
        baseline = counted @ (events / (dense.R @ np.exp((dense.Z - centre) @ tau)))
        each = [1 - np.exp(-np.outer(baseline, np.exp((Z - centre) @ tau))) for Z in designs]
        return with_contrasts(np.array(each) @ w / w.sum())

    x = np.r_[at.tau, np.ones(len(dense.t) + len(X))]
    slopes = np.array([figures(x + 1e-30j * step).imag / 1e-30 for step in np.eye(len(x))])
    variance = np.sum(slopes[:9] * (at.cov @ slopes[:9]), axis=0) + np.sum(slopes[9:] ** 2, axis=0)
    result = fit.adjusted_incidence(*arrays, by=by, times=TIMES)
    np.testing.assert_allclose(result.table["estimate"], figures(x)[: 2 * len(designs)], rtol=1e-5)
    np.testing.assert_allclose(errors_of(result), np.sqrt(variance), rtol=1e-5)


def test_corrected_errors_by_center_are_near_the_jackknife():
    X, time, status, center = arrays = rows(centers=10).arrays
    scenarios = [(np.c_[X[:, :2], np.full(len(X), value)], 0) for value in (0, 1)]

    def without(k):
        dense, kept = Dense(X, time, status, weights=center != k), center != k
        given = [(columns[kept], stratum) for columns, stratum in scenarios]
        return with_contrasts(dense_means(dense, dense.weights, dense.fit(), given))[:6]

    jackknife = np.linalg.norm([without(k) - without(-1) for k in range(10)], axis=0)
    fit = jaxpsh.fit(*arrays, model="marginal", penalty=None, variance="corrected")
    result = fit.adjusted_incidence(*arrays, by="x2", times=TIMES)
    difference, se, _, upper, p = result.contrasts.to_numpy().T[:5]
    np.testing.assert_allclose(np.r_[result.table["se"], se], jackknife, rtol=0.05)
    np.testing.assert_allclose(upper, difference + stats.t.ppf(0.975, 9) * se)
    np.testing.assert_allclose(p, 2 * stats.t.sf(np.abs(difference / se), 9))


def test_a_rare_treatment_keeps_its_corrected_error(data, monkeypatch):
    """While the incidence is small, its ratio is the hazard ratio."""
    early = data[data["status"] == 1].nsmallest(30, "time")
    data = data.assign(rare=data.index.isin(early.index[-3:]))
    arguments = {"formula": "rare + x1 + x4", "penalty": None, "variance": "corrected"}
    fit = jaxpsh.fit(data, "time", "status", "site", **arguments)
    ratio = fit.adjusted_incidence(data, by="rare", times=early["time"].min()).contrasts.iloc[0]
    assert np.log(ratio["ratio_upper"] / ratio["ratio"]) / Z == pytest.approx(fit.se[0], rel=0.1)

    at_once = fit.adjusted_incidence(data, by="site", times=200)
    monkeypatch.setattr(centers, "applies", lambda *_: False)
    in_turn = fit.adjusted_incidence(data, by="site", times=200)
    np.testing.assert_allclose(errors_of(at_once), errors_of(in_turn))


def test_splines_interactions_and_offsets_follow_the_column(data):
    data = data.assign(x4=data["x4"].mask(data.index == 3))
    formula = "arm * ns(x1, df=2) + x4 + offset(0.1 * x1 * x3)"
    fit = jaxpsh.fit(data, "time", "status", formula=formula, penalty=None, missing="drop")
    for by, values in {"x1": [0.5, -1], "x3": [0, 2], "arm": ["b", "a"]}.items():
        table = fit.adjusted_incidence(data, by=by, values=values, times=200).table
        means = [fit.predict_cif(data.dropna().assign(**{by: v}), 200).mean() for v in values]
        np.testing.assert_allclose(table["estimate"], means)
        assert list(table.index.get_level_values(by)) == values


@pytest.mark.parametrize("by", ["arm", "site"])
def test_splitting_rows_changes_nothing(data, by):
    data, arguments = data.head(120), {"formula": "arm + x1 + x4", "penalty": None}
    whole = data.assign(id=range(len(data)), start=0.0)
    cut = whole["time"] / 3
    split = pd.concat([whole.assign(time=cut, status=0), whole.assign(start=cut).iloc[::-1]])
    plain = jaxpsh.fit(data, "time", "status", "site", **arguments)
    fit = jaxpsh.fit(split, "time", "status", "site", id="id", entry="start", **arguments)
    found = fit.adjusted_incidence(split, by=by, times=[100, 300])
    expected = plain.adjusted_incidence(data, by=by, times=[100, 300])
    pd.testing.assert_frame_equal(found.table, expected.table)
    pd.testing.assert_frame_equal(found.contrasts, expected.contrasts)


def test_intervals(data, plain):
    result = plain.adjusted_incidence(data, by="site", times=[0, 200], level=0.9)
    before, (estimate, se, lower, upper) = result.table.loc[0].to_numpy()
    np.testing.assert_array_equal(before, [0, np.nan, 0, np.nan])
    logs = np.log(-np.log1p(-np.array([lower, estimate, upper])))
    np.testing.assert_allclose(np.diff(logs), 1.6448536 * se / (1 - estimate) / np.exp(logs[1]))
    p = result.contrasts.loc[(1, 200), "p"]
    touching = plain.adjusted_incidence(data, by="site", times=200, level=1 - p).contrasts
    assert touching[["lower", "upper"]].iloc[0].abs().min() == pytest.approx(0, abs=1e-9)
    assert "Against site = 0" in repr(result)


@pytest.mark.parametrize(("lambda_", "verb"), [(0.001, "shrank"), (0.1, "dropped")])
def test_a_penalty_on_the_column_warns_and_the_advice_works(data, lambda_, verb):
    arguments = {"formula": "arm + x1 + x4", "penalty": "lasso", "lambdas": lambda_}
    fit = jaxpsh.fit(data, "time", "status", **arguments)
    with pytest.warns(DataWarning, match=f"{verb} 'arm'.*penalty_weights={{'arm': 0}}"):
        contrasts = fit.adjusted_incidence(data, by="arm", times=200).contrasts
    assert contrasts["se"].isna().all() == (verb == "dropped")
    kept = jaxpsh.fit(data, "time", "status", penalty_weights={"arm": 0}, **arguments)
    assert kept.adjusted_incidence(data, by="arm", times=200).contrasts["se"].iloc[0] > 0


def test_plots(data, plain):
    for times in ([200], [300, 100], np.linspace(0, 300, 12)):
        result = plain.adjusted_incidence(data, by="site", times=times)
        ax = result.plot()
        drawn = np.concatenate([line.get_ydata() for line in ax.lines])
        np.testing.assert_array_equal(drawn, result.table["estimate"].sort_index())
        plt.close(ax.figure)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"by": "arms"}, "Did you mean 'arm'"),
        ({"by": "x5"}, "fit a model that has it"),
        ({"by": ["arm"]}, "one column"),
        ({"by": "x1"}, "values="),
        ({"values": ["a", "c"]}, "'c'"),
        ({"values": ["a", "a"]}, "more than once"),
        ({"values": []}, "values is empty"),
        ({"by": "x1", "values": [0, np.nan]}, "missing"),
        ({"by": "site", "values": [0, 7]}, "Unknown center 7"),
        ({"times": []}, "times is empty"),
        ({"level": 95}, "level must lie"),
    ],
)
def test_bad_arguments(data, plain, change, message):
    with pytest.raises(InputError, match=message):
        plain.adjusted_incidence(data, **{"by": "arm", "times": 200} | change)


def test_a_huge_table_is_refused(data, plain, monkeypatch):
    monkeypatch.setenv("JAXPSH_MAX_DESIGN_GB", "0.1")
    values, times = np.linspace(data.x1.min(), data.x1.max(), 20_000), np.arange(1000)
    with pytest.raises(InputError, match="20,000 values at 1,000 times"):
        plain.adjusted_incidence(data, by="x1", values=values, times=times)


def test_what_a_model_cannot_compare(data, plain):
    with pytest.raises(InputError, match="not the rows"):
        plain.adjusted_incidence(data.head(200), by="arm", times=200)
    with pytest.warns(DataWarning, match="past the follow-up in center"):
        plain.adjusted_incidence(data, by="site", times=10_000)
    for name, message in {"marginal": "'stratified' or", "highly_stratified": "baseline"}.items():
        c = case(name)
        with pytest.raises(InputError, match=message):
            c.fit.adjusted_incidence(*c.arrays, by="center", times=1, **c.again)
    with pytest.warns(DataWarning, match="incidence at 30.* rests on the model's form"):
        plain.adjusted_incidence(data, by="x1", values=[0, 30], times=200)
    with warnings.catch_warnings(action="ignore", category=DataWarning):
        fit = jaxpsh.fit(
            data, "time", "status", "site", formula="C(site)", model="marginal", penalty=None
        )
    with pytest.raises(InputError, match="each 'site' as one observation"):
        fit.adjusted_incidence(data, by="site", times=200)
    equal = rows(centers=6).arrays
    fit = jaxpsh.fit(*equal, model="frailty", penalty=None)
    with pytest.warns(DataWarning, match="variance is estimated as 0"):
        assert fit.adjusted_incidence(*equal, by="center", times=1).contrasts["p"].isna().all()
    data = data.assign(large=data["site"] == 0)
    with pytest.warns(DataWarning, match="Left out"):
        fit = jaxpsh.fit(data, "time", "status", "site", formula="large + x1", penalty=None)
    with pytest.raises(InputError, match="cannot tell what 'large' changes"):
        fit.adjusted_incidence(data, by="large", times=200)


def test_centers_of_several_columns_are_given_as_tuples(data):
    data = data.assign(large=data["site"] == 0, half=np.array(["a", "b"])[np.arange(len(data)) % 2])
    fit = jaxpsh.fit(data, "time", "status", ["half", "large"], formula="x1", penalty=None)

    def estimates(values):
        return fit.adjusted_incidence(data, by="center", values=values, times=200).table["estimate"]

    pairs = [("b", True), ("a", False)]
    expected = [fit.predict_cif(data, 200, center=pair).mean() for pair in pairs]
    for values in (pairs, [["b", 1.0], "a, 0"], pd.MultiIndex.from_tuples(pairs)):
        np.testing.assert_allclose(estimates(values), expected)
    np.testing.assert_allclose(estimates(pairs[0]), expected[:1])
    for wrong in (("c", 1), ("a", 1, 2)):
        with pytest.raises(InputError, match="Unknown center"):
            estimates([wrong])


def test_a_factor_that_only_the_offset_uses(data):
    data = data.assign(half=np.array(["a", "b"])[np.arange(len(data)) % 2])
    fit = jaxpsh.fit(data, "time", "status", formula="x1 + offset(half == 'b')", penalty=None)
    expected = [fit.predict_cif(data.assign(half=half), 200).mean() for half in "ab"]
    table = fit.adjusted_incidence(data, by="half", times=200).table
    np.testing.assert_allclose(table["estimate"], expected)


def test_a_tiny_center_limits_no_other(marrow):
    outcome = {"cause": "relapse", "censored": "censored", "formula": "fab", "penalty": None}
    tiny = marrow.iloc[[0, 1, 60]].assign(hospital="tiny", days=[5, 9, 12], outcome="censored")
    data = pd.concat([marrow, tiny], ignore_index=True)
    fit = jaxpsh.fit(data, "days", "outcome", "hospital", **outcome)
    found = fit.adjusted_incidence(data, by="fab", times=365)
    assert "center 'tiny', with 2.14% of the patients" in " ".join(repr(found).split())
    without = jaxpsh.fit(marrow, "days", "outcome", "hospital", **outcome)
    right = without.adjusted_incidence(marrow, by="fab", times=365).table
    np.testing.assert_allclose(found.table["estimate"], right["estimate"] * 137 / 140)
    with pytest.warns(DataWarning, match="likely too low. Ask for earlier times"):
        fit.adjusted_incidence(data, by="fab", times=2700)
    large = pd.concat([data, *[tiny] * 15], ignore_index=True)
    with pytest.warns(DataWarning, match="25.9% of the patients.*too low"):
        jaxpsh.fit(large, "days", "outcome", "hospital", **outcome).adjusted_incidence(
            large, by="fab", times=365
        )
    with pytest.warns(DataWarning, match="center 'tiny', where .* No other center"):
        fit.adjusted_incidence(data, by="hospital", times=365)
