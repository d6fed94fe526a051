from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from jaxpsh import DataWarning, InputError, cumulative_incidence, inputs
from jaxpsh.inputs.outcomes import read_arrays

ROWS = {"entry": "start", "id": "who"}


def split(data, cut):
    """Those followed beyond `cut` get two rows, and all rows are shuffled."""
    data = data.assign(who=data.index + 1000, start=data.get("start", 0), cut=cut)
    late = (data.days > data.cut) & (data.start < data.cut)
    first = data[late].assign(days=data.cut[late], outcome="censored")
    rows = pd.concat([data.assign(start=data.start.mask(late, data.cut)), first])
    return rows.drop(columns="cut").sample(frac=1, random_state=0).reset_index(drop=True)


@pytest.mark.parametrize(
    "formula", [None, "ns(age, 3) + rcs(donor_age, 4) + bs(age, 4) + poly(age, 2) + scale(fab)"]
)
def test_splitting_a_row_changes_nothing(data, read, formula):
    data["n"] = 1 + data.index % 3
    rows = split(data, 180)
    whole, cohort = read(data, formula, counts="n"), read(rows, formula, counts="n", **ROWS)
    assert_allclose(cohort.X, whole.X[rows.who - 1000], atol=1e-12)
    assert_array_equal(cohort.patient, rows.who - 1000)
    assert (cohort.schema.outcomes, cohort.schema.varying) == (whole.schema.outcomes, None)
    assert_array_equal(inputs.reread(cohort.schema, rows).patient, cohort.patient)


def test_heuristics_count_patients(data, read):
    with pytest.raises(InputError, match="'row' looks like an identifier"):
        read(split(data.assign(row=data.index), 180), **ROWS)
    with pytest.warns(DataWarning, match="centers of fewer than 10"):
        inputs.check_centers(
            read(split(data.assign(hospital=data.index // 8), 30), **ROWS), "stratified"
        )


def test_varying_columns(data, read):
    rows = split(data, 180)
    rows["late"] = rows.start > 0
    assert read(rows, "age * late", **ROWS).schema.varying == ("late", "age:late")


@pytest.mark.parametrize(
    ("column", "value", "changes", "message"),
    [
        ("days", 200, {}, "overlap"),
        ("days", 170, {}, "gap: one row ends at 170"),
        ("outcome", "death", {}, "after an event"),
        ("outcome", "relapse", {}, "after an event"),
        ("hospital", "Alfred", {}, "'hospital'"),
        ("w", 2, {"weights": "w"}, "'w'"),
        ("w", 0, {"weights": "w"}, "weights"),
        ("w", 2, {"counts": "w"}, "'w'"),
        ("w", 2, {"censoring_by": "w"}, "censoring group"),
        ("w", 2, {"censoring_covariates": ["age", "w"]}, "censoring covariate"),
        ("w", 1, {"entry": None}, "entry="),
    ],
)
def test_errors_name_the_patient(data, read, column, value, changes, message):
    rows = split(data, 180).assign(w=1).sort_values("who")
    rows.loc[(rows.who == 1000) & (rows.start == 0), column] = value
    with pytest.raises(InputError, match=f"Patient 1000 .*{message}"):
        read(rows, "age", **ROWS | changes)


def test_an_incomplete_row_drops_its_patient(data, read):
    rows = split(data, 180)
    hole = (rows.who == 1000) & (rows.start > 0)
    cohort = read(rows.assign(age=rows.age.mask(hole)), missing="drop", **ROWS)
    assert_array_equal(cohort.index, np.flatnonzero(rows.who != 1000))
    assert cohort.schema.dropped == 2
    with pytest.raises(InputError, match="id must be known"):
        read(rows.assign(who=rows.who.mask(hole)), missing="drop", **ROWS)


def test_plain_arrays():
    rows = {"time": [0.9, 0.1 + 0.2, 0.5], "entry": [0.3, 0, 0], "status": [1, 0, 2]}
    patients = read_arrays(id=["a", "a", "b"], **rows).patients
    assert_array_equal(patients.is_last, [True, False, True])
    with pytest.raises(InputError, match="Patient 'a' has more than one value of weights"):
        read_arrays(id=["a", "a", "b"], weights=[1, 2, 1], **rows)


@pytest.mark.parametrize("grid", [1, 90])
@pytest.mark.parametrize("cut", ["shared", "own"])
def test_split_rows_without_id_are_noticed(data, read, grid, cut):
    data["days"] = np.ceil(data.days / grid) * grid
    rows = split(data, 180 if cut == "shared" else data.days // (2 * grid) * grid)
    with pytest.warns(DataWarning, match="with id=\\."):
        read(rows.drop(columns="who"), "fab + age", entry="start")


def test_an_identifier_is_named_and_times_alone_can_tell(data, read):
    rows = split(data, np.where(data.index == 0, 180, 0)).rename(columns={"who": "patient"})
    with pytest.warns(DataWarning, match="id='patient'"):
        read(rows, "fab", entry="start")
    rows = split(data, 180)
    with pytest.warns(DataWarning, match="id="):
        inputs.warn_if_split(
            rows.days.to_numpy(), (rows.outcome != "censored").to_numpy(), rows.start.to_numpy()
        )


@pytest.mark.parametrize("grid", [1, 30, 365])
def test_delayed_entry_on_rounded_times_is_not_taken_for_split_rows(data, read, grid):
    days = np.ceil(data.days / grid) * grid
    start = np.minimum(
        np.where(data.index % 3 == 0, data.days // (2 * grid) * grid, 0), days - grid
    )
    for center in (None, "hospital"):
        read(
            data.assign(days=days, start=start, site_id=data.index % 7),
            "fab + age",
            entry="start",
            center=center,
        )


def test_continuous_delayed_entry_is_left_alone():
    rows = pd.read_csv(Path(__file__).parents[2] / "data/smooth.csv")
    assert_array_equal(inputs.read(rows, "time", "status", entry="entry").entry, rows.entry)


def test_split_rows_without_entry_either_are_noticed(data, read):
    rows = split(data, 180).rename(columns={"who": "patient"})
    with pytest.warns(DataWarning, match="id='patient', and each row's start as entry="):
        read(rows, "fab")
    with pytest.warns(DataWarning, match="id='patient', and each row's start as entry="):
        cumulative_incidence(rows.astype({"patient": str}), "days", "outcome", censored="censored")
    read(rows.assign(own=rows.index), "fab", id="own")


@pytest.mark.parametrize("size", [2, 5])
@pytest.mark.parametrize("rate", [0.02, 0.5])
def test_families_are_not_taken_for_split_rows(size, rate):
    random = np.random.default_rng(0)
    for _ in range(50):
        status = np.r_[1, random.random(199) < rate]
        rows = {"family_id": np.arange(200) // size, "x": random.random(200)}
        inputs.read(rows, random.random(200), status, formula="x")
