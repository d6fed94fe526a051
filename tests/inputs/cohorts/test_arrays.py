import subprocess
import sys
import tracemalloc

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal
from scipy import sparse

from jaxpsh import DataWarning, InputError, inputs
from jaxpsh.inputs.outcomes import read_arrays

X = np.arange(12.0).reshape(6, 2)
TIME = np.array([5.0, 0, 3, 3, 8, 1])
STATUS = np.array([1, 0, 2, 3, 1, 0])


def read(**changes):
    return inputs.read(**({"X": X, "time": TIME, "status": STATUS} | changes))


def test_arrays_become_codes():
    cohort = read(center=[30, -1, 30, 7, 7, 7])
    assert cohort.X is X
    assert_array_equal(cohort.status, [1, 0, 2, 2, 1, 0])
    assert_array_equal(cohort.center, [2, 0, 2, 1, 1, 1])
    schema = cohort.schema
    assert schema.names == schema.terms == ("x0", "x1")
    assert schema.centers == (-1, 7, 30)
    assert schema.outcomes == ((0, 2), (1, 2), (2, 1), (3, 1))
    assert schema.roles == {"time": None, "status": None, "center": None}
    inputs.check_schema(schema)


@pytest.mark.parametrize("kind", [np.float32, np.int8, object, str, list])
def test_any_array_of_numbers(kind):
    cohort = read(X=X.tolist() if kind is list else X.astype(kind), time=TIME[:, None])
    assert cohort.X.dtype == np.float64
    assert_array_equal(cohort.X, X)


def test_jax_arrays_and_a_single_column():
    import jax.numpy as jnp

    cohort = read(X=jnp.asarray(X[:, 0], jnp.bfloat16), status=jnp.asarray(STATUS))
    assert_array_equal(cohort.X, X[:, :1])


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"time": TIME[:5]}, "time has 5 rows but X has 6"),
        ({"time": -TIME}, "'time' is negative in 5 rows"),
        ({"time": np.where(TIME > 5, np.inf, TIME)}, "'time' is infinite in 1 row"),
        ({"X": np.where(X == 3, np.inf, X), "missing": "drop"}, "'x1' is infinite"),
        ({"X": np.where(X == 3, np.nan, X)}, r"'x1' \(1\)"),
        ({"X": np.ma.masked_equal(X, 3)}, r"'x1' \(1\)"),
        ({"X": X + 1j}, "complex"),
        ({"X": X[None]}, "shape"),
        ({"X": [[1], [1, 2]]}, "different lengths"),
        ({"X": X[:, :0]}, "no covariates"),
        ({"X": X[:0], "time": [], "status": []}, "no rows"),
        ({"X": "data.csv"}, "Read the file"),
        ({"status": 2 * STATUS}, "no events; its values are 0, 2, 4, 6"),
        ({"status": TIME / 2}, "time, then status"),
        ({"cause": 0}, "must be different"),
        ({"cause": [1, 2]}, "one value"),
        ({"time": "days"}, "names a column"),
        ({"formula": "x0"}, "Pass a data frame"),
        ({"missing": "dorp"}, "Did you mean 'drop'"),
        ({"weights": [1, 1, 1, 1, 1, -1]}, "negative"),
        ({"weights": [1, 1, 1, 1, 1, None], "missing": "drop"}, "must be known"),
        ({"weights": np.zeros(6)}, "No row is left"),
        ({"weights": STATUS != 1}, "no events"),
        ({"counts": np.full(6, 1.5)}, "whole numbers"),
        ({"entry": [5, 0, 0, 0, 0, 0]}, "at or after the end of follow-up"),
        ({"entry": np.array([1, 0, 0, 0, 0, 0], "m8[D]")}, "units"),
        ({"time": TIME.astype("m8[M]")}, "no fixed length"),
        ({"center": np.arange(6) + 2.0**53}, "too long"),
    ],
)
def test_refusals(changes, message):
    with pytest.raises(InputError, match=message):
        read(**changes)


def test_large_finite_values_are_not_taken_for_infinite():
    read(X=np.full((6, 2), 1e308))


def test_weight_zero_removes_a_row_and_its_faults():
    holed = np.where(X == 0, np.nan, X)
    cohort = read(X=holed, center=list("abbbcc"), counts=[0, 1, 2, 1, 3, 1], weights=STATUS != 3)
    assert_array_equal(cohort.index, [1, 2, 4, 5])
    assert_array_equal(cohort.counts, [1, 2, 3, 1])
    assert cohort.schema.outcomes == ((0, 2), (1, 3), (2, 2))
    assert (cohort.schema.centers, cohort.schema.dropped) == (("b", "c"), 0)


def test_entry_zero_is_allowed_at_time_zero():
    assert_array_equal(read(entry=TIME / 2).entry, TIME / 2)


def test_numeric_status_without_censored_value_warns():
    with pytest.warns(DataWarning, match="no rows equal to censored=0; its values are 1, 2"):
        cohort = read(status=[1, 2, 2, 1, 1, 2])
    inputs.reread(cohort.schema, X, TIME, [1, 2, 2, 1, 1, 2])
    assert_array_equal(read(status=[1, 2, 2, 1, 1, 2], censored=None).status, cohort.status)


def test_boolean_status_and_codes_held_as_text():
    assert_array_equal(read(status=STATUS == 1).status, STATUS == 1)
    assert_array_equal(read(status=["1", " 0", "2", "3", "1.0", "0"]).status, read().status)
    with pytest.raises(InputError, match="'lost'"):
        read(status=["1", "0", "2", "lost", "1", "0"])


def test_censoring_arrays():
    cohort = read(censoring_by=list("ababab"), censoring_covariates=X)
    assert_array_equal(cohort.censoring_group, [0, 1, 0, 1, 0, 1])
    assert_array_equal(cohort.censoring_covariates, X)


def test_outcome_and_numbers_for_metrics():
    found = read_arrays(time=TIME.astype("m8[D]"), status=STATUS, center=list("bbaacc"), cause=2)
    time, status, center = found.time, found.status, found.center
    assert_array_equal([time, status, center], [TIME, [2, 0, 1, 2, 2, 0], [1, 1, 0, 0, 2, 2]])
    assert_array_equal(inputs.read_numbers(X.tolist(), "cif"), X)
    with pytest.raises(InputError, match="'risk' is missing in 1 row"):
        inputs.read_numbers(pd.Series([1, None], dtype="Int64"), "risk")
    with pytest.raises(InputError, match="index"):
        read_arrays(time=pd.Series(TIME), status=pd.Series(STATUS)[::-1])
    with pytest.raises(InputError, match="status has 5 rows"):
        read_arrays(time=TIME, status=STATUS[:5])


def test_no_temporary_the_size_of_x():
    rng = np.random.default_rng(0)
    big, time, status = rng.random((5000, 800)), rng.random(5000), rng.integers(0, 3, 5000)
    tracemalloc.start()
    inputs.read(big, time, status)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < big.size / 4


def test_arrays_do_not_import_frames_or_formulas():
    code = """
import sys
import jaxpsh.datasets
from jaxpsh import inputs
rows = [[1.0], [2.0]], [1, 2], [1, 0], ["a", "b"]
schema = inputs.read(*rows, censoring_covariates=[1, 2]).schema
inputs.design(schema, [[3.0]]), inputs.center_codes(schema, [[3.0]], "a")
inputs.check_schema(schema)
assert not {"pandas", "polars", "narwhals", "formulaic"} & set(sys.modules)
"""
    subprocess.run([sys.executable, "-c", code], check=True)


@pytest.mark.parametrize("kind", [np.asarray, sparse.csr_array])
@pytest.mark.parametrize("role", ["time", "status"])
def test_an_array_that_still_holds_the_outcome(kind, role):
    outcome = {"time": np.arange(1.0, 31), "status": np.arange(30) % 3}
    with pytest.warns(DataWarning, match=f"'x1' of X equals {role}"):
        inputs.read(kind(np.c_[np.arange(30) % 2, outcome[role]]), **outcome)
