import dataclasses
import datetime
import sqlite3
from contextlib import closing
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from jaxpsh import InputError, inputs
from jaxpsh.inputs import center_codes, design, read_times, reread


@pytest.fixture
def schema(data, read):
    return read(data, "disease + log(age) + C(fab)").schema


def test_columns_are_matched_by_name(data, read, library):
    cohort = read(data)
    rows = library(data.iloc[[100], ::-1].astype({"disease": str}))
    assert_array_equal(design(cohort.schema, rows), cohort.X[[100]])


def test_forms_of_one_row(schema):
    row, expected = {"age": 1, "disease": "AML high", "fab": "1"}, [[0, 1, 0, 1]]
    for X in (row, [row], pd.Series(row), pd.DataFrame([row]), expected, expected[0]):
        assert_array_equal(design(schema, X), expected)
    assert design(schema, row | {"age": [20, 30]}).shape == (2, 4)
    assert design(schema, pd.DataFrame([row])[:0]).shape == (0, 4)


def test_a_row_with_names_is_read_by_its_names(data, read):
    cohort, rows = read(data, "age + log(donor_age)"), data[["hospital", "donor_age", "age"]][:2]
    patient = dataclasses.make_dataclass("Patient", rows.columns)
    with closing(sqlite3.connect(":memory:")) as database:
        rows.to_sql("patients", database)
        database.row_factory = sqlite3.Row
        selected = database.execute("select * from patients").fetchall()
    for listed in (
        list(rows.itertuples()),
        tuple(rows.to_dict("records")),
        [patient(**row) for row in rows.to_dict("records")],
        [SimpleNamespace(**row) for row in rows.to_dict("records")],
        list(rows.to_records()),
        [row for _, row in rows.iterrows()],
        selected,
    ):
        assert_array_equal(design(cohort.schema, listed), cohort.X[:2])
        assert_array_equal(design(cohort.schema, listed[1]), cohort.X[1:2])
        assert_array_equal(center_codes(cohort.schema, listed[1]), cohort.center[1:2])
    assert_array_equal(read(list(data.itertuples()), "age + log(donor_age)").X, cohort.X)
    with pytest.raises(InputError, match=r"list\(X\)"):
        design(cohort.schema, rows.itertuples())
    with pytest.raises(InputError, match="Only some rows"):
        design(cohort.schema, [[1, 2], {"age": 1, "donor_age": 2}][::-1])


def test_a_series_named_like_the_only_column_is_encoded(data, read):
    cohort = read(data, "log(age)")
    assert_array_equal(design(cohort.schema, data.age), cohort.X)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"disease": "CML"}, "'disease' has levels.*'CML'"),
        ({"fab": 2}, "'fab' has levels.*2"),
        ({"age": None}, "'age' is missing"),
        ({"age": "old"}, "'age' should hold numbers"),
        ({"age": 0}, "undefined"),
        ({"age": datetime.timedelta(9000)}, "duration"),
        ({"age": [1, 2], "fab": [0, 1, 1]}, "rows"),
    ],
)
def test_bad_rows(schema, changes, message):
    with pytest.raises(InputError, match=message):
        design(schema, {"age": 30, "disease": "ALL", "fab": 0} | changes)


def test_wrong_columns(data, schema):
    with pytest.raises(InputError, match="Unknown column 'age'"):
        design(schema, data.drop(columns="age"))
    with pytest.raises(InputError, match="3 columns, but the model has 4"):
        design(schema, np.ones((2, 3)))


def test_a_model_of_an_array_takes_a_frame():
    schema = inputs.read(np.eye(2), [1, 2], [1, 0]).schema
    assert_array_equal(design(schema, pd.DataFrame({"x1": [5], "x0": [4], "z": [0]})), [[4, 5]])
    assert_array_equal(design(schema, pd.DataFrame({"a": [5], "b": [4]})), [[5, 4]])
    assert_array_equal(design(schema, pd.Series({"x1": 5, "x0": 4})), [[4, 5]])


def test_center_codes(data, read, schema):
    expected, bare = read(data).center, data.drop(columns="hospital")
    assert_array_equal(center_codes(schema, data), expected)
    assert_array_equal(center_codes(schema, bare, data.hospital), expected)
    assert_array_equal(center_codes(schema, bare.assign(site=data.hospital), "site"), expected)
    assert_array_equal(center_codes(schema, data.iloc[0]), expected[:1])
    assert_array_equal(center_codes(schema, np.ones((2, 4)), "Hahnemann"), [1, 1])
    assert_array_equal(center_codes(schema, bare[:2], ["Mayo", "Alfred"], unseen="new"), [-1, 0])
    for center, message in [
        (None, "'hospital'"),
        ("Alfrd", "Unknown center 'Alfrd'. Did you mean 'Alfred'"),
        (["Alfred"], "1 rows"),
        (data.hospital[::-1], "index"),
    ]:
        with pytest.raises(InputError, match=message):
            center_codes(schema, bare, center)
    with pytest.raises(InputError, match="differ only by case"):
        center_codes(schema, bare, "alfred", unseen="new")


def test_numeric_centers_match_across_types():
    schema = inputs.read([1, 2, 3], [1, 2, 3], [1, 0, 1], [7, 10, 7]).schema
    for center in (10, 10.0, "10", np.int8(10), ["10"]):
        assert_array_equal(center_codes(schema, [0.5], center), [1])


def test_times(schema):
    assert_array_equal(read_times(schema, 5), [5.0])
    days = dataclasses.replace(schema, time_unit="days")
    for times in (pd.Timedelta(hours=36), np.timedelta64(36, "h"), [datetime.timedelta(1.5)], 1.5):
        assert_array_equal(read_times(days, times), [1.5])
    for times in (-1, [1, np.nan], [[1, 2], [3, 4]], "soon", pd.Timedelta(days=1)):
        with pytest.raises(InputError, match="'times'"):
            read_times(schema, times)


def test_reread_gives_the_same_cohort(data, read):
    data = data.assign(age=data.age.mask(data.index == 4), n=data.index % 3, start=data.days / 2)
    weights = np.linspace(1, 2, len(data))
    cohort = read(
        data,
        "disease * bs(age, df=4)",
        missing="drop",
        weights=weights,
        counts="n",
        entry="start",
        censoring_by="male",
        censoring_covariates=["disease", "cmv"],
    )
    inputs.check_schema(cohort.schema)
    again = reread(cohort.schema, data, weights=weights)
    for field in dataclasses.fields(cohort)[1:]:
        assert_array_equal(getattr(again, field.name), getattr(cohort, field.name))
    with pytest.raises(InputError, match="Pass weights= as in the fit"):
        reread(cohort.schema, data)


def test_reread_keeps_codes_and_refuses_what_the_fit_did_not_have(data, read, schema):
    assert_array_equal(reread(schema, data[60:100]).center, read(data).center[60:100])
    with pytest.raises(InputError, match="fitted without 'entry'"):
        reread(schema, data, entry=data.age)
    with pytest.raises(InputError, match="missing"):
        reread(schema, data.assign(age=data.age.mask(data.index == 4)))
