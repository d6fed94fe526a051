"""Files of Stata, SPSS and SAS, as pandas and Arrow deliver them."""

import io

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from numpy.testing import assert_array_equal

from jaxpsh import DataWarning, InputError
from jaxpsh.inputs.outcomes import read_arrays

SAS_ZERO = 5.397605346934028e-79


def through_stata(frame, labels=None, **options):
    file = io.BytesIO()
    frame.to_stata(file, write_index=False, value_labels=labels)
    return pd.read_stata(io.BytesIO(file.getvalue()), **options)


def test_a_measurement_with_a_value_label(data, read):
    rows = through_stata(data, {"age": {50: "fifty"}})
    as_text = pa.table(rows.assign(age=rows.age.astype(str).astype("category")))
    for frame in (rows, as_text):
        with pytest.raises(InputError, match="'age' holds numbers, but also the text 'fifty'"):
            read(frame)
    assert_array_equal(read(rows[data.age != 50], "age").X[:, 0], data.age[data.age != 50])
    with pytest.warns(DataWarning, match=f"'age' is a category of {data.age.nunique()} different"):
        read(through_stata(data, {"age": {99: "unknown"}}))


def test_a_short_scale_is_still_a_factor(data, read):
    data["nodes"] = pd.Categorical(np.resize(["0", "1", "2+"], len(data)))
    assert read(data, "nodes").schema.names == ("nodes[1]", "nodes[2+]")


def test_stata_missing_values(data, read):
    rows = through_stata(data.assign(age=data.age.mask(data.index < 2)), convert_missing=True)
    assert_array_equal(read(rows, "age", missing="drop").X[:, 0], data.age[2:])


@pytest.mark.parametrize("inside_pandas", [False, True])
def test_arrow_dictionaries_are_categories(data, read, inside_pandas):
    data["stage"] = pd.Categorical(np.resize([10, 20, 30, None], len(data)), [30, 10, 20, 40])
    table = pa.concat_tables([pa.table(data[:50]), pa.table(data[50:])])
    frame = table.to_pandas(types_mapper=pd.ArrowDtype) if inside_pandas else table
    cohort, expected = read(frame, missing="drop"), read(data, missing="drop")
    assert cohort.schema == expected.schema
    assert cohort.schema.names[-2:] == ("stage[10]", "stage[20]")
    assert_array_equal(cohort.X, expected.X)


def test_the_zero_of_a_sas_transport_file(data, read):
    data["outcome"] = data.outcome.map({"censored": 0, "relapse": 1, "death": 2}).astype(int)
    data = data.assign(n=data.index % 3, start=0, hospital=data.cmv)
    given = {"cause": 1, "censored": 0, "counts": "n", "entry": "start"}
    numbers = data.select_dtypes("number").astype(float)
    found, expected = (
        read(frame, "C(fab) + I(male == 0)", **given)
        for frame in (numbers.replace(0, SAS_ZERO), data)
    )
    assert found.schema == expected.schema
    for field in ("X", "status", "center", "entry", "counts"):
        assert_array_equal(getattr(found, field), getattr(expected, field))
    assert_array_equal(read_arrays(time=[1, 2], status=[1, SAS_ZERO]).status, [1, 0])
