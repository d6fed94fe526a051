"""A bad argument gets an error that names it and the way out."""

import numpy as np
import pandas as pd
import pytest

import jaxpsh
from jaxpsh import InputError, penalties
from tests import awkward

DATA = awkward.load("heavy_ties")
ROWS = {"X": DATA.X, "time": DATA.time, "status": DATA.status}


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"time": DATA.time[1:]}, "119"),
        ({"X": np.where(DATA.X > 2, np.inf, DATA.X)}, "x0"),
        ({"X": DATA.X * 1e200}, "too large"),
        ({"time": DATA.time - 1}, "negative"),
        ({"status": 2 * (DATA.status > 0)}, "cause=1"),
        ({"model": "marginal"}, "center"),
        ({"model": "stratifed"}, "Did you mean 'stratified'"),
        ({"penalty": "laso"}, "Did you mean 'lasso'"),
        ({"penalty": penalties.MCP}, "an instance"),
        ({"penalty": penalties.MCP(gamma=1)}, "gamma must be"),
        ({"penalty": None, "lambdas": 0.1}, "lambdas has no meaning"),
        ({"lambdas": [0.1, -1]}, "not negative"),
        ({"lambdas": []}, "flat list"),
        ({"groups": [1, 2]}, "each of the 5 design columns"),
        ({"groups": [None, None, "g", "g", "g"]}, "not missing"),
        ({"groups": {"x0": "g"}}, "not missing"),
        ({"penalty": penalties.MCP(gamma=None)}, "must be numbers"),
        ({"criterion": jaxpsh.CV([pd.NA, *[0, 1] * 59, 0])}, "none missing"),
        (
            {"time": pd.Series(DATA.time), "criterion": jaxpsh.CV(pd.Series(DATA.center)[::-1])},
            "index of folds",
        ),
        ({"penalty_weights": [1, 2]}, "2 values for 5"),
        ({"penalty_weights": {"x11": 0}}, "Did you mean 'x1'"),
        ({"penalty_weights": {"x1": np.nan}}, "finite"),
        ({"penalty_weights": [0, 1, 1, 1, 1], "groups": list("aabcd")}, "within the group 'a'"),
        ({"penalty_scale": "centers"}, "needs a center"),
        ({"criterion": "bci"}, "Did you mean 'bic'"),
        ({"censoring": "cox"}, "jaxpsh.Cox"),
        ({"censoring": jaxpsh.Cox(1.0 * (DATA.status == 2))}, "Cox model of censoring"),
        ({"time_effects": {0: "log"}}, "use 'log1p'"),
        ({"time_effects": {0: np.ones_like}}, "same at every event time"),
        ({"time_effects": {"x9": "linear"}}, "Unknown column in time_effects"),
        ({"options": {"solver": "cd"}}, "jaxpsh.Options"),
    ],
)
def test_refused(arguments, message):
    with pytest.raises(InputError, match=message):
        jaxpsh.fit(**ROWS | arguments)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: jaxpsh.Options(solver="lq"), "Did you mean 'lqa'"),
        (lambda: jaxpsh.Options(max_iterations=0), "at least 1"),
        (lambda: jaxpsh.Grid(ratio=2), "between 0 and 1"),
        (lambda: jaxpsh.Cox(None), "needs covariates"),
        (lambda: jaxpsh.CV(folds=1), "at least 2"),
    ],
)
def test_settings_are_checked_where_they_are_made(make, message):
    with pytest.raises(InputError, match=message):
        make()


def test_a_series_goes_by_name_unless_it_has_no_index_of_its_own():
    expected = jaxpsh.fit(**ROWS, groups=[1, 1, 2, 3, 4], penalty_weights=[1, 1, 1, 1, 0])
    groups = pd.Series({"x4": 4, "x3": 3, "x2": 2, "x1": 1, "x0": 1})
    result = jaxpsh.fit(**ROWS, groups=groups, penalty_weights=pd.Series([1, 1, 1, 1, 0]))
    np.testing.assert_array_equal(result.path.coef, expected.path.coef)


def test_a_term_can_be_kept_in_under_other_groups():
    result = jaxpsh.fit(
        jaxpsh.datasets.bone_marrow(),
        *("days", "outcome"),
        formula="disease + age",
        cause="relapse",
        censored="censored",
        groups=["a", "b", "c"],
        penalty_weights={"disease": 0},
    )
    assert (result.path.coef[0] != 0).tolist() == [True, True, False]
