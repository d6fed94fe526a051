"""What each line of the forest plot says."""

import numpy as np
import pandas as pd
import pytest

import jaxpsh
from jaxpsh import InputError
from tests.results import made


def lines(ax):
    """The text on the left and on the right of each line."""
    (right,) = ax.child_axes
    sides = ([tick.get_text() for tick in side.get_yticklabels()] for side in (ax, right))
    return list(zip(*sides, strict=True))


def names(ax):
    return [name for name, _ in lines(ax)]


def drawn(ax):
    """(m, 3) the row and the ends of each interval."""
    return np.array([[a[1], a[0], b[0]] for a, b in ax.collections[0].get_segments()])


def test_it_shows_selected_columns(ax):
    assert made.made().plot_forest(ax) is ax
    assert lines(ax) == [("x0", "1.65 (1.01 to 2.69)"), ("x2", "0.37 (0.23 to 0.60)")]
    assert drawn(ax)[0] == pytest.approx([0, *np.exp([0.5 - 0.49, 0.5 + 0.49])], rel=1e-4)
    label = "Subdistribution hazard ratio of status 1\n(95% interval, ignoring the selection)"
    assert ax.get_xlabel() == label


def test_a_ratio_is_for_the_unit_that_is_asked_for(ax):
    made.made().plot_forest(ax, per={"x0": "2 years", "x2": -1}, labels={"x0": "Age"})
    assert lines(ax) == [
        ("Age, per 2 years", "2.72 (1.02 to 7.24)"),
        ("x2, per -1", "2.72 (1.67 to 4.44)"),
    ]


def test_a_tiny_effect_gets_the_decimals_that_it_needs(ax):
    made.made([5e-4], covariance=np.array([[1e-8]])).plot_forest(ax)
    assert lines(ax)[0][1] == "1.001 (1.000 to 1.001)"


def test_it_says_what_it_cannot_show(ax):
    assert made.made((0, 0)).plot_forest().texts[0].get_text() == "No column was selected"
    made.made((1, 900), infinite=("x1",)).plot_forest(ax)
    assert lines(ax)[1] == ("x1", "no finite estimate")
    assert len(drawn(ax)) == 1


def test_levels_stand_under_their_factor_and_a_spline_has_no_ratios(marrow, ax):
    fit = made.from_formula(marrow, "C(disease, reference='AML low') + ns(age, 3) + fab")
    labels = {"disease": "Disease", "ALL": "Lymphoblastic", "age": "Age", "fab": "FAB $4$"}
    found = dict(lines(fit.plot_forest(ax, labels=labels)))
    indented = ["    AML low", "    Lymphoblastic", "    AML high"]
    assert list(found) == ["Disease", *indented, "Age", r"FAB \$4\$"]
    assert found["    AML low"] == "reference"
    assert found["Age"] == "a curve, with no single ratio"
    bounds = fit.summary().loc[["disease[ALL]", "disease[AML high]", "fab"], ["lower", "upper"]]
    np.testing.assert_allclose(drawn(ax), np.c_[[2, 3, 5], bounds])


def test_a_main_effect_says_where_it_holds(marrow, ax):
    found = lines(
        made.from_formula(marrow, "disease * age + male * ns(wait_days, 2)").plot_forest(ax)
    )
    assert [name for name, _ in found if "×" not in name] == [
        "disease at age = 0",
        *("    ALL", "    AML low", "    AML high"),
        "age at disease = ALL",
        *("male", "wait_days at male = 0"),
        *("    AML low", "    AML high"),
    ]
    assert dict(found)["male"] == "a curve, with no single ratio"
    assert "disease × age" in dict(found)


def test_an_unselected_interaction_changes_nothing(marrow, ax):
    fit = made.from_formula(marrow, "fab * age", coef=[1, 0.1, 0])
    assert names(fit.plot_forest(ax)) == ["fab", "age"]


def test_time_effects(ax):
    found = names(made.with_time_effects(made.made(), (0, -0.4)).plot_forest(ax))
    assert found == ["x0", "x2 at log(t) = 0", "x2 × log(t)"]


def test_a_table_takes_the_place_of_the_estimates(ax):
    fit = made.made()
    table = made.made((0.1, 0.2, 0)).summary(0.9)
    fit.plot_forest(ax, table=table)
    assert names(ax) == ["x0", "x1"]
    np.testing.assert_allclose(drawn(ax)[:, 1:], table[["lower", "upper"]][:2])
    assert "(90% interval" in ax.get_xlabel()


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"labels": {"x00": "A"}}, "Did you mean 'x0'"),
        ({"per": {"x9": 10}}, "Unknown name in per"),
        *(({"per": {"x0": v}}, "other than 0") for v in (0, "decade", "1,000 U", "1 000", np.nan)),
        ({"labels": ["A", "B"]}, "labels must be a dict"),
        ({"table": made.made().wald_tests()}, "table must be a frame with the columns"),
        ({"table": made.made(names="abc").summary()}, "index of table 'a'"),
        ({"table": pd.concat([made.made().summary()] * 2)}, "more than once"),
    ],
)
def test_bad_input(keywords, message):
    with pytest.raises(InputError, match=message):
        made.made().plot_forest(**keywords)


def test_a_debiased_column_that_few_events_inform_is_marked(marrow, ax):
    events = marrow.index[marrow["outcome"] == "relapse"]
    data = marrow.assign(rare=marrow.index.isin(events[20:22]) * 1)
    outcome = {"cause": "relapse", "censored": "censored"}
    fit = jaxpsh.fit(data, "days", "outcome", formula="fab + rare", lambdas=9, **outcome)
    with pytest.warns(jaxpsh.DataWarning, match="Few events inform 'rare'"):
        table = fit.debias(data)
    assert names(fit.plot_forest(ax, table=table)) == ["fab", "rare !"]


def test_a_polynomial_that_is_written_out_has_no_ratios(marrow, ax):
    fit = made.from_formula(marrow, "(age + I((age - 30)**2)) * male + I(wait_days**2)")
    found = lines(fit.plot_forest(ax))
    curves = [name for name, remark in found if remark.startswith("a curve")]
    assert curves == ["age at male = 0", "male", "age × male"]
    assert len(found) == 4
    straight = made.from_formula(marrow, "age + I(age**2)", coef=[0.1, 0])
    assert lines(straight.plot_forest())[0][1].startswith("1.11 ")
