"""`debias` and `refit`, against unpenalized fits by the dense definition."""

import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxpsh
from jaxpsh import DataWarning, InputError, simulate
from jaxpsh.inference import debias as debiasing
from jaxpsh.inference.risk_sets import FittedRiskSets
from jaxpsh.results.fit import record_of
from jaxpsh.results.training import Rows, rebuilt
from jaxpsh.simulate import outcomes
from tests.dense import Dense
from tests.results.cases import CASES, case, rows


def expected_se(dense, beta, counts=False):
    """The sandwich's, or the model's where that is larger."""
    model = np.linalg.inv(dense.information(beta)) * (1 if counts else dense.weights.mean())
    return np.sqrt(np.maximum(np.diag(dense.covariance(beta, counts)), np.diag(model)))


@pytest.mark.parametrize("name", CASES)
def test_few_columns_are_all_freed(name):
    c = case(name)
    effects = {0: "log1p"} if "time_effects" in CASES[name] else None
    lasso = {"penalty": "lasso", "lambdas": 0.15, "time_effects": effects}
    with warnings.catch_warnings(action="ignore", category=DataWarning):
        fit = jaxpsh.fit(*c.arrays, model=c.fit.model, **lasso, **c.again)
    assert len(fit.selected) < len(fit.names)
    table, beta = fit.debias(*c.arrays, **c.again, level=0.9), c.dense.fit()
    se = expected_se(c.dense, beta, "counts" in c.again)
    assert list(table) == [*fit.summary(), "term", "term_p", "method"]
    np.testing.assert_allclose(table["coef"], beta, rtol=1e-5)
    np.testing.assert_allclose(table["se"], se, rtol=1e-5)
    np.testing.assert_allclose(np.log(table["upper"]), beta + stats.norm.ppf(0.95) * se, 1e-5)
    np.testing.assert_allclose(table["term_p"], table["p"])


@pytest.mark.parametrize("penalty", ["alasso", "scad", "mcp", "ridge"])
def test_with_few_columns_the_penalty_leaves_no_trace(penalty):
    given = rows().arrays[:3]
    table = jaxpsh.fit(*given, penalty=penalty).debias(*given)
    np.testing.assert_allclose(table["coef"], Dense(*given).fit(), rtol=1e-6)


def test_without_a_penalty_it_is_the_summary():
    c = case("marginal")
    table = c.fit.debias(*c.arrays, **c.again, terms=["x2", "x0"])
    pd.testing.assert_frame_equal(table.iloc[:, :7], c.fit.summary().iloc[[0, 2]])


def test_split_rows_and_an_offset():
    X, time, status = rows().arrays[:3]
    offset, lasso = 0.3 * X[:, 0], {"penalty": "lasso", "lambdas": 0.1}
    whole = jaxpsh.fit(X, time, status, **lasso).debias(X, time, status)
    split = np.r_[X, X], np.r_[time / 2, time], np.r_[0 * status, status]
    again = {"entry": np.r_[0 * time, time / 2], "id": np.tile(np.arange(120), 2)}
    again["offset"] = np.tile(offset, 2)
    fit = jaxpsh.fit(*split, **lasso, **again)
    table = fit.debias(*split, **again)
    np.testing.assert_allclose(table["coef"] + [0.3, 0, 0], whole["coef"], rtol=1e-6)
    np.testing.assert_allclose(table["se"], whole["se"], rtol=1e-6)
    refit, kept = fit.refit(*split, **again), fit.coef != 0
    expected = Dense(X[:, kept], time, status).fit()
    np.testing.assert_allclose(np.add(refit.coef, [0.3, 0, 0])[kept], expected, rtol=1e-6)


def test_the_correction_carries_through():
    given = rows(centers=10).arrays
    chosen = {"model": "marginal", "variance": "corrected"}
    table = jaxpsh.fit(*given, penalty="lasso", **chosen).debias(*given)
    plain = jaxpsh.fit(*given, penalty=None, **chosen)
    model = np.linalg.inv(Dense(*given, "marginal").information(plain.coef))
    se = np.maximum(plain.se, np.sqrt(np.diag(model)))
    assert np.any(se == plain.se)
    np.testing.assert_allclose(table["se"], se, rtol=1e-6)
    np.testing.assert_allclose(table["p"], 2 * stats.t.sf(np.abs(plain.coef / se), 9), 1e-5)


def test_the_frailty_model_is_near_its_unpenalized_fit():
    data = simulate.positive_stable(25, 8, seed=1)
    given = data.X, data.time, data.status, data.center
    fit = jaxpsh.fit(*given, model="frailty", penalty="lasso", lambdas=0.04)
    table, plain = fit.debias(*given), jaxpsh.fit(*given, model="frailty", penalty=None)
    assert fit.frailty_variance > 0.1
    assert np.max(np.abs(fit.coef - plain.coef) / plain.se) > 1.5
    assert np.max(np.abs(table["coef"] - plain.coef) / plain.se) < 0.4
    np.testing.assert_allclose(table["se"], plain.se, rtol=0.05)
    kept = fit.coef != 0
    expected = jaxpsh.fit(data.X[:, kept], *given[1:], model="frailty", penalty=None)
    refit = fit.refit(*given)
    np.testing.assert_allclose(refit.coef[kept], expected.coef, rtol=1e-5)
    assert refit.frailty_variance == pytest.approx(expected.frailty_variance, rel=1e-4)


def test_a_term_is_tested_as_one_whatever_its_reference(marrow):
    def debiased(formula):
        outcome = {"cause": "relapse", "censored": "censored", "formula": formula}
        return jaxpsh.fit(marrow, "days", "outcome", **outcome).debias(marrow, terms="disease")

    table = debiased("disease + age + fab")
    other = debiased("C(disease, ref='AML low') + age + fab")
    assert list(table["term"]) == ["disease"] * 2
    assert table["term_p"].iloc[0] == table["term_p"].iloc[1] < 0.1
    np.testing.assert_allclose(other["term_p"], table["term_p"], rtol=1e-6)
    assert other["se"].iloc[0] == pytest.approx(table.loc["disease[AML low]", "se"])


def test_columns_without_an_estimate_are_named():
    X, time, status = rows().arrays[:3]
    X = np.c_[X[:, :2], (status != 1) & (X[:, 2] == 1), X[:, 2], X[:, 2] + X[:, 0], 0 * time]
    with pytest.warns(DataWarning):
        fit = jaxpsh.fit(X, time, status, penalty="lasso", lambdas=10)
    with (
        pytest.warns(DataWarning, match="of 'x2': without the penalty it is infinite"),
        pytest.warns(DataWarning, match="of 'x0', 'x3', 'x4': the data cannot tell"),
    ):
        table = fit.debias(X, time, status)
    assert list(table.dropna().index) == ["x1"]


def test_a_term_too_large_for_the_events_spoils_no_other():
    X, time, status = rows().arrays[:3]
    X = np.c_[X[:, 0], np.arange(120)[:, None] % 32 == np.arange(31)]
    fit = jaxpsh.fit(X, time, status, penalty="lasso", lambdas=0.1, groups=["a"] + ["b"] * 31)
    with pytest.warns(DataWarning, match="no de-biased estimate of 'x1', 'x2'.*too many columns"):
        table = fit.debias(X, time, status)
    assert list(table.dropna().index) == ["x0"]


def test_refusals(formula_fit, marrow):
    with pytest.raises(InputError, match="Did you mean 'disease'"):
        formula_fit.debias(marrow, terms="diseas")
    with pytest.raises(InputError, match="terms is empty"):
        formula_fit.debias(marrow, terms=[])
    with pytest.raises(InputError, match="level must"):
        formula_fit.debias(marrow, level=95)
    with pytest.raises(InputError, match="not the rows"):
        formula_fit.debias(marrow.iloc[1:])
    with pytest.raises(InputError, match=r"debias\(\) on the penalized fit"):
        formula_fit.refit(marrow).debias(marrow)


@pytest.fixture(scope="module")
def wide():
    """More columns than rows. x1 stands in for x2, whose effect is too weak to be selected."""
    rng = np.random.default_rng(5)
    X = rng.normal(size=(250, 260))
    X[:, 1] = 0.8 * X[:, 2] + 0.6 * X[:, 1]
    X[:, 9] = np.arange(250) < 6  # rare, with a large effect
    outcome = outcomes.unit_exponential(rng, X[:, [0, 2, 5, 9]] @ [1, 0.2, -1, 1.5], None)
    time, status = outcomes.censor(rng, outcome, 9, np.zeros(250))
    return (X, time, status), jaxpsh.fit(X, time, status, penalty="lasso", lambdas=0.18)


def test_a_wide_term_is_adjusted_for_clear_effects_and_correlated_terms(wide):
    (X, time, status), fit = wide
    table = fit.debias(X, time, status, terms=["x0", "x1", "x9"])
    assert fit.selected == ("x0", "x5")
    for name, columns in {"x0": [0, 5], "x9": [9, 0, 5]}.items():
        dense = Dense(X[:, columns], time, status)
        beta = dense.fit()
        assert table.loc[name, "coef"] == pytest.approx(beta[0], rel=1e-5)
        assert table.loc[name, "se"] == pytest.approx(expected_se(dense, beta)[0], rel=1e-5)
    start = np.r_[0, 0, Dense(X[:, [0, 5]], time, status).fit()]
    dense = Dense(X[:, [1, 2, 0, 5]], time, status)
    step = np.linalg.solve(dense.information(start), dense.score(start))
    assert table.loc["x1", "coef"] == pytest.approx(step[0], rel=1e-5)
    assert table.loc["x1", "se"] == pytest.approx(expected_se(dense, start)[0], rel=1e-5)


def test_neither_other_terms_nor_selected_noise_change_a_wide_result(wide, monkeypatch):
    given, fit = wide
    table = fit.debias(*given)
    assert len(table.dropna()) == 260
    assert np.mean(table["p"].iloc[10:] < 0.05) < 0.09
    monkeypatch.setattr(debiasing, "_TERMS_AT_ONCE", 1)
    terms = ["x0", "x2", "x5", "x200"]
    pd.testing.assert_frame_equal(fit.debias(*given, terms=terms), table.loc[terms])
    loose = jaxpsh.fit(*given, penalty="lasso", lambdas=0.07)
    assert len(loose.selected) > 20
    table, found = table.loc[terms], loose.debias(*given, terms=terms)
    assert np.max(np.abs(found["coef"] - table["coef"]) / table["se"]) < 1


def test_the_choice_of_correlated_terms_sees_time_effects():
    """The information that they are chosen by, against the dense one."""
    c = case("the_rest")
    with rebuilt(record_of(c.fit), Rows(*c.arrays, c.again), "test", 0) as point:
        sets, scale = FittedRiskSets(point.problem, point.coef), point.problem.scaling.scale[:4]
        found, diagonal = sets.information_with(np.arange(4)), sets.information_diagonal()
        within = sets.information_within(pairs := np.array([[0, 3], [1, 2]]))
    expected = c.dense.information(c.fit.coef) * np.outer(scale, scale)
    np.testing.assert_allclose(found[:4], expected, atol=1e-6)
    np.testing.assert_allclose(diagonal[:4], np.diag(expected), atol=1e-6)
    np.testing.assert_allclose(within, [expected[np.ix_(j, j)] for j in pairs], atol=1e-6)


def test_a_refit_is_a_whole_fit_that_says_what_it_ignores(wide, tmp_path):
    (X, time, status), fit = wide
    refit, dense = fit.refit(X, time, status), Dense(X[:, [0, 5]], time, status)
    assert (refit.penalty, refit.selected, refit.names) == (None, fit.selected, fit.names)
    np.testing.assert_allclose(refit.coef[[0, 5]], beta := dense.fit(), rtol=1e-7)
    np.testing.assert_allclose(refit.se[[0, 5]], np.sqrt(np.diag(dense.covariance(beta))), 1e-6)
    refit.save(tmp_path / "fit")
    loaded = jaxpsh.load(tmp_path / "fit")
    text = " ".join(repr(loaded).split())
    assert "still ignore the selection. Use debias()" in text
    assert "Not selected: 'x1'" in text
    assert "collinear" not in text
    hazard = dense.baseline(beta)[1][0, -1] * np.exp(X[:3, [0, 5]] @ beta)
    np.testing.assert_allclose(
        loaded.predict_cif(X[:3], time.max())[:, 0], -np.expm1(-hazard), 1e-6
    )
    assert loaded.diagnose(X, time, status).global_test["df"] == 2


def test_a_refit_keeps_main_effects_and_may_be_empty(marrow):
    def fitted(formula, **arguments):
        outcome = {"cause": "relapse", "censored": "censored", "formula": formula}
        return jaxpsh.fit(marrow, "days", "outcome", **outcome, **arguments)

    kept = {"age:fab": 0}
    refit = fitted("age * fab + donor_age", lambdas=10, penalty_weights=kept).refit(marrow)
    expected = fitted("age * fab", penalty=None).summary()
    pd.testing.assert_frame_equal(refit.summary().loc[expected.index], expected, rtol=1e-6)
    empty = fitted("age + fab", lambdas=10).refit(marrow)
    assert empty.selected == ()
    with pytest.raises(InputError, match="This refit lacks 'fab'"):
        empty.adjusted_incidence(marrow, by="fab", times=[365])


def test_a_term_that_is_kept_in_is_always_adjusted_for():
    """An offset in a kept column only moves its coefficient, here from a clear effect to none."""
    data = simulate.independent(100, 24, effects=[1, -1], correlation=0)
    given, asked = (data.X, data.time, data.status), {"penalty_weights": {0: 0}, "lambdas": 0.2}
    plain = jaxpsh.fit(*given, penalty="lasso", **asked).debias(*given)
    offset = (moved := plain["coef"].iloc[0]) * data.X[:, 0]
    table = jaxpsh.fit(*given, penalty="lasso", offset=offset, **asked).debias(
        *given, offset=offset
    )
    assert plain["p"].iloc[0] < 1e-4
    np.testing.assert_allclose(table["coef"] + moved * (np.arange(24) == 0), plain["coef"], 0, 1e-6)
    np.testing.assert_allclose(table["se"], plain["se"], rtol=1e-6)


@pytest.mark.parametrize("method", ["debias", "diagnose"])
def test_an_altered_column_is_noticed_although_it_never_entered(method):
    data = jaxpsh.datasets.bone_marrow()
    asked = {"formula": "fab + age", "penalty": "lasso", "lambdas": 0.1}
    fit = jaxpsh.fit(data, "days", "outcome", cause="relapse", censored="censored", **asked)
    assert fit.selected == ("fab",)
    getattr(fit, method)(data[::-1])
    with pytest.raises(InputError, match="the values of 'age' differ"):
        getattr(fit, method)(data.assign(age=data["age"].to_numpy()[::-1]))


@pytest.mark.filterwarnings("ignore:With so few events")
def test_a_correlated_term_enters_whole_whatever_its_reference(marrow):
    """fab goes with disease."""

    def debiased(level):
        data = marrow.assign(disease=marrow["disease"].cat.reorder_categories(level))
        formula = (
            "disease * age + fab + male + donor_age + cmv + wait_days + donor_male + donor_cmv"
        )
        asked = {"cause": "relapse", "censored": "censored", "penalty": "lasso", "lambdas": 0.03}
        fit = jaxpsh.fit(data, "days", "outcome", formula=formula, **asked)
        return fit.debias(data, method="by_term")

    levels = ["ALL", "AML low", "AML high"]
    first, *others = (debiased(np.roll(levels, k)) for k in range(3))
    same = ["fab", "male", "donor_age", "cmv", "wait_days"]
    for other in others:
        pd.testing.assert_frame_equal(other.loc[same], first.loc[same], rtol=1e-6)
        assert other["term_p"].iloc[-1] == pytest.approx(first["term_p"].iloc[-1], rel=1e-6)


def test_the_method_is_named_and_can_be_chosen(wide):
    data = simulate.independent(150, 12, effects=[1, -1], correlation=0)
    given = data.X, data.time, data.status
    fit = jaxpsh.fit(*given, penalty="lasso", lambdas=0.1)
    assert 3 * 12 <= np.sum(data.status == 1) < 10 * 12
    full, by_term = (fit.debias(*given, method=method) for method in ("full", "by_term"))
    pd.testing.assert_frame_equal(fit.debias(*given), full)
    assert (set(full["method"]), set(by_term["method"])) == ({"full"}, {"by_term"})
    np.testing.assert_allclose(full["coef"], Dense(*given).fit(), rtol=1e-5)
    # No term is correlated with x4, so it takes one Newton step from the two clear effects.
    start = np.r_[Dense(data.X[:, :2], *given[1:]).fit(), 0]
    three = Dense(data.X[:, [0, 1, 4]], *given[1:])
    step = np.linalg.solve(three.information(start), three.score(start))
    np.testing.assert_allclose(by_term["coef"]["x4"], step[2], rtol=1e-5)
    with pytest.raises(InputError, match="method"):
        fit.debias(*given, method="ful")
    given, fit = wide
    assert set(fit.debias(*given, terms="x0")["method"]) == {"by_term"}
    with pytest.raises(InputError, match=r"two events for each column.*method='by_term'"):
        fit.debias(*given, method="full")
