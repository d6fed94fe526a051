"""Hazard ratios through all of a variable's terms, against contrasts that are worked out here."""

import numpy as np
import pandas as pd
import pytest

import jaxpsh
from jaxpsh import DataWarning, InputError, inputs
from jaxpsh.records import TimeEffects
from jaxpsh.results.assembly import variable_ranges
from jaxpsh.results.fit import record_of
from tests.results import made

Z = 1.959963984540054
COLUMNS = ["hazard_ratio", "lower", "upper"]


def expected(fit, *contrasts):
    """The ratios and 95% intervals of contrasts given as {coefficient's name: multiple}."""
    c = np.array([[each.get(name, 0) for name in fit.names] for each in contrasts], float)
    se = np.sqrt(np.diag(c @ np.nan_to_num(fit.cov) @ c.T))
    return np.exp((c @ fit.coef)[:, None] + np.outer(se, [0, -Z, Z]))


@pytest.fixture(scope="module")
def crossed(marrow):
    return made.from_formula(marrow, "disease * age + log(wait_days) + fab * male")


def test_a_factor_at_values_of_its_partner(crossed):
    table = crossed.effect("disease", ["AML high"], "AML low", at={"age": [20, 40]})
    assert table.index.tolist() == [(20, "AML high"), (40, "AML high")]
    high, low = "disease[AML high]", "disease[AML low]"
    contrasts = [{high: 1, low: -1, f"{high}:age": age, f"{low}:age": -age} for age in (20, 40)]
    np.testing.assert_allclose(table[COLUMNS], expected(crossed, *contrasts))


def test_a_number_at_each_level_of_its_partner(crossed):
    table = crossed.effect("age", [40], reference=30)
    assert table.index.tolist() == [("ALL", 40), ("AML low", 40), ("AML high", 40)]
    slopes = [{"age": 10, f"disease[{level}]:age": 10} for level, _ in table.index]
    np.testing.assert_allclose(table, expected(crossed, *slopes))


def test_indicators_are_taken_as_two_levels(crossed):
    table = crossed.effect("fab")
    assert table.index.names == ["male", "fab"]
    contrasts = {}, {"fab": 1}, {}, {"fab": 1, "fab:male": 1}
    np.testing.assert_allclose(table, expected(crossed, *contrasts))


def test_a_share_is_no_indicator(marrow):
    fit = made.from_formula(marrow.assign(share=(marrow.age - 7) / 45), "share")
    np.testing.assert_allclose(fit.effect("share").index, np.linspace(0, 1, 101))


def test_a_transformed_variable_spans_its_data(crossed, marrow):
    table, days = crossed.effect("wait_days"), marrow.wait_days
    assert (table.index[0], table.index[-1]) == (days.min(), days.max())
    assert table.attrs["reference"] == round(days.mean(), -1)
    logs = np.log(table.index / table.attrs["reference"])
    np.testing.assert_allclose(table, expected(crossed, *({"log(wait_days)": x} for x in logs)))


def test_an_offset_moves_with_its_variable(marrow):
    """An offset in the span of the columns moves their coefficients, and leaves the model."""
    data = marrow.assign(decades=marrow.age / 10)

    def fit(formula, **more):
        outcome = {"cause": "relapse", "censored": "censored", "penalty": None}
        return jaxpsh.fit(data, "days", "outcome", formula=formula, **outcome, **more)

    formula = "decades * fab + log(decades)"
    plain = fit(formula).effect("decades", [2, 4], 3)
    for other in (
        fit(formula, offset="decades"),
        fit(f"{formula} + offset(log(decades)) + offset(decades * fab)"),
    ):
        np.testing.assert_allclose(other.effect("decades", [2, 4], 3), plain, rtol=1e-6)
    with pytest.raises(InputError, match="depends on 'male'"):
        fit("decades + offset(decades * male)").effect("decades")


def test_the_basis_of_a_curve_does_not_matter(marrow):
    """Each is the space of the cubics, so the fits agree although their coefficients do not."""
    outcome = {"cause": "relapse", "censored": "censored", "penalty": None}
    spline, powers = (
        jaxpsh.fit(marrow, "days", "outcome", formula=f"{curve} + fab", **outcome)
        for curve in ("bs(age, df=3)", "age + I(age**2) + I(age**3)")
    )
    contrasts = [
        dict(zip(powers.names, [a**k - 30**k for k in (1, 2, 3)], strict=False)) for a in (10, 45)
    ]
    for fit in (spline, powers):
        found = fit.effect("age", [10, 45], 30)
        np.testing.assert_allclose(found, expected(powers, *contrasts), rtol=1e-5)
    pd.testing.assert_frame_equal(spline.effect("age"), powers.effect("age"), rtol=1e-5)


@pytest.mark.parametrize("corrected", [None, True])
def test_the_intervals_are_those_of_the_summary(corrected):
    fit = made.changed(made.highly_stratified(), corrected=corrected)
    found = fit.effect("x0", [1], 0, level=0.8).iloc[0]
    np.testing.assert_allclose(found, fit.summary(0.8).loc["x0", COLUMNS])


def test_an_unselected_or_infinite_column_has_no_interval():
    fit = made.made(infinite=("x2",))
    np.testing.assert_equal(fit.effect("x1", [3], 0).to_numpy(), [[1, np.nan, np.nan]])
    assert fit.effect("x2", [1], 0)[["lower", "upper"]].isna().all(axis=None)


def test_a_column_that_was_left_out_is_in_doubt_unless_by_a_refit():
    fit = made.made(left_out=("x1",))
    with pytest.warns(DataWarning, match="left out as constant or collinear"):
        fit.effect("x1", [0, 1])
    refit = made.changed(fit, penalty=None, selected_by="Lasso()")
    assert refit.effect("x1", [0, 1]).hazard_ratio.tolist() == [1, 1]


def test_a_time_effect_is_followed_over_time():
    fit = made.with_time_effects(made.made())
    table = fit.effect("x2", [0.5, 3])
    assert table.index.name == "time"
    contrasts = [{"x2": 1, "x2:log(t)": np.log(t)} for t in (0.5, 3)]
    np.testing.assert_allclose(table, expected(fit, *contrasts))
    found = fit.effect("x0", reference=1, at={"x0": [4]})
    contrasts = [{"x0": 3, "x0:linear(t)": 3 * t} for t in made.TIMES]
    np.testing.assert_allclose(found, expected(fit, *contrasts))
    with pytest.warns(DataWarning, match="past the follow-up"):
        fit.effect("x0", [6])
    with pytest.raises(InputError, match="not finite at time 0"):
        fit.effect("x2", [0])


def test_a_step_in_time_is_not_silently_interpolated():
    step = TimeEffects(np.array([0]), made.TIMES, np.array([[0.0], [0], [1]]))
    fit = made.made((0.5, 0.2), ("x0", "x0:late(t)"), time_effects=step)
    fit = made.changed(fit, schema=record_of(made.made([0.5])).schema)
    found = fit.effect("x0", [1.5, 2, 4]).hazard_ratio
    np.testing.assert_allclose(found, np.exp([0.5, 0.5, 0.7]))
    with pytest.warns(DataWarning, match="changes much between those around 3"):
        fit.effect("x0", [3])
    with pytest.warns(DataWarning, match="known only from the first event to the last"):
        fit.effect("x0", [0.5])


def test_a_wide_fit_keeps_the_ranges_of_selected_columns():
    X = np.arange(4.0)[:, None] * np.arange(1, 601)
    cohort = inputs.read(X, [1, 2, 3, 4], [1, 0, 1, 2])
    assert variable_ranges(cohort, np.array([9, 600])) == {"x9": [0, 15, 30]}


@pytest.mark.parametrize(
    ("arguments", "keywords", "message"),
    [
        (["agee"], {}, "Did you mean 'age'"),
        (["log(wait_days)"], {}, "is made from 'wait_days'"),
        (["disease", ["CML"]], {}, "not fitted on: 'CML'"),
        (["disease", None, "CML"], {}, "In reference.*'CML'"),
        (["age", []], {}, "values must be a value or a list"),
        (["age", [np.nan]], {}, "'age'"),
        (["age", None, [1, 2]], {}, "reference must be one value"),
        (["wait_days", [-1]], {}, r"log\(wait_days\)"),
        (["age"], {"at": {"fab": 1}}, "the same at every value of 'fab'"),
        (["age"], {"at": {"age": 1}}, "give its values as values="),
        (["age"], {"at": ["ALL"]}, "at must be a dict"),
        (["age"], {"level": 95}, "level"),
    ],
)
def test_bad_input(crossed, arguments, keywords, message):
    with pytest.raises(InputError, match=message):
        crossed.effect(*arguments, **keywords)


def test_a_curve_is_plotted_for_each_level(crossed, ax):
    assert crossed.plot_effect("age", reference=30, ax=ax) is ax
    table = crossed.effect("age", reference=30).loc["AML low"]
    (line,) = [line for line in ax.lines if line.get_label() == "disease = AML low"]
    np.testing.assert_allclose(line.get_xydata(), np.c_[table.index, table.hazard_ratio])
    band = ax.collections[1].get_paths()[0].vertices[:, 1]
    assert (band.min(), band.max()) == pytest.approx((table.lower.min(), table.upper.max()))
    assert ax.get_title("left") == "Compared with age = 30"


def test_a_factor_is_plotted_as_points(crossed, ax):
    crossed.plot_effect("disease", at={"age": 40}, ax=ax)
    assert [tick.get_text() for tick in ax.get_xticklabels()] == ["ALL", "AML low", "AML high"]
    table = crossed.effect("disease", at={"age": 40})
    np.testing.assert_allclose(ax.lines[-1].get_ydata(), table.hazard_ratio)
    with pytest.raises(InputError, match="11 curves"):
        crossed.plot_effect("disease", at={"age": range(11)}, ax=ax)


def test_a_plot_says_that_a_variable_was_not_selected(ax):
    made.made().plot_effect("x1", [0, 1], ax=ax)
    assert ax.get_title("left") == "x1 is not in the selected model"


def test_a_time_past_the_events_warns_without_a_baseline_too():
    with pytest.warns(DataWarning, match="past the last event"):
        made.with_time_effects(made.highly_stratified()).effect("x0", [60])


def test_a_list_of_durations_is_plotted_in_days(marrow, ax):
    fit = made.from_formula(marrow.assign(wait=pd.to_timedelta(marrow["wait_days"], "D")), "wait")
    fit.plot_effect("wait", [pd.Timedelta(weeks=2), pd.Timedelta(weeks=1)], 7, ax=ax)
    np.testing.assert_allclose(ax.lines[-1].get_xydata(), [[7, 1], [14, np.exp(7 * fit.coef[0])]])
