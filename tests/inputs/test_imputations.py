"""Completed tables from other tools."""

import numpy as np
import pandas as pd
import polars as pl
import pytest

import jaxpsh
from jaxpsh import Imputations, InputError
from jaxpsh.inputs.imputations import check_observed

ORIGINAL = pd.DataFrame(
    {
        "days": [5.0, 3.0, 9.0, 4.0],
        "status": [1, 0, 2, 1],
        "age": [50.0, np.nan, 61.0, np.nan],
        "stage": ["I", "II", None, "I"],
        "seen": pd.to_datetime(["2020-01-01"] * 4),
    }
)
TABLES = [
    ORIGINAL.assign(age=[50.0, 40 + k, 61.0, 55.0], stage=["I", "II", stage, "I"])
    for k, stage in enumerate(["I", "II", "II"])
]


def long_table(tables, start):
    parts = [t.assign(**{".imp": k, ".id": [7, 2, 9, 4]}) for k, t in enumerate(tables, start)]
    return pd.concat([parts[0], *(part[::-1] for part in parts[1:])])


def test_a_list_of_frames():
    imputed = Imputations(TABLES)
    assert len(imputed) == len(list(imputed)) == 3
    assert imputed[-1] is TABLES[2]
    assert imputed.original is None
    assert {k: np.flatnonzero(v).tolist() for k, v in imputed.filled.items()} == {
        "age": [1],
        "stage": [2],
    }
    assert "age             2    50%" in repr(Imputations(TABLES, ORIGINAL))


@pytest.mark.parametrize("polars", [False, True])
def test_the_long_format_is_paired_by_id(polars):
    long = long_table([ORIGINAL, *TABLES], 0).drop(columns="seen")
    if polars:
        long = pl.DataFrame({k: [None if x != x else x for x in v] for k, v in long.items()})
    imputed = Imputations(long)
    assert len(imputed) == 3
    assert list(imputed[0].columns) == ["days", "status", "age", "stage"]
    assert [list(table["age"]) for table in imputed] == [list(table["age"]) for table in TABLES]
    assert imputed.filled["age"].tolist() == [False, True, False, True]


@pytest.mark.parametrize(
    ("frames", "message"),
    [
        (TABLES[:1], "at least two"),
        (TABLES[0], "no column '.imp'"),
        ([TABLES[0], TABLES[1][:3]], "3 rows"),
        ([TABLES[0], TABLES[1].drop(columns="age")], "only one has 'age'"),
        ([TABLES[0], TABLES[1].iloc[[1, 2, 3, 0]]], "same order"),
        (long_table(TABLES, 1)[:-1], "same patients"),
        (long_table([ORIGINAL, TABLES[0], TABLES[1].assign(days=1.0)], 0), "values of 'days'"),
    ],
)
def test_other_patients_are_refused(frames, message):
    with pytest.raises(InputError, match=message):
        Imputations(frames)


def test_an_imputed_outcome_is_refused():
    imputed = Imputations([TABLES[0], TABLES[1].assign(status=[1, 1, 2, 1])])
    with pytest.raises(InputError, match="'status' is not the same"):
        check_observed(imputed, {"time": "days", "status": "status", "weights": None})


def test_they_do_not_pass_for_one_table():
    with pytest.raises(InputError, match="one table is needed"):
        jaxpsh.cumulative_incidence(Imputations(TABLES), "days", "status")
