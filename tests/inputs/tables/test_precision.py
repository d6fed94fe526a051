"""A table in single precision means what the same table means in double precision."""

import dataclasses

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from jaxpsh import DataWarning, inputs
from jaxpsh.inputs.outcomes import as_written
from jaxpsh.inputs.tables import as_typed, text

ROW = np.arange(36)
EXACT = pd.DataFrame(
    {"creat": (8 + ROW % 7) / 10, "dose": (1 + ROW % 3) / 10, "site": 1.1 + ROW % 2}
)
OUTCOME = ROW + 1.0, ROW % 5 % 3
FORMULA = "I(creat > 1.2) + I(creat %in% c(0.9, 1.1)) + floor(creat * 10) + C(dose, reference=0.2)"
STORES = {
    "float32": lambda frame: frame.astype("float32"),
    "float16": lambda frame: frame.astype("float16"),
    "nullable": lambda frame: frame.astype("Float32"),
    "arrow": lambda frame: frame.astype("float32[pyarrow]"),
    "widened": lambda frame: frame.astype("float32").astype(float),
    "objects": lambda frame: frame.astype("float32").astype(object),
    "half widened": lambda frame: (
        frame.astype("float32").astype(float).mask(frame.index.to_series() > 20, frame)
    ),
    "category": lambda frame: frame.astype("float32").astype(
        {"dose": "category", "site": "category"}
    ),
    "polars": lambda frame: pl.DataFrame(frame.to_dict("list")).cast(pl.Float32),
    "polars float16": lambda frame: pl.DataFrame(frame.to_dict("list")).cast(pl.Float16),
    "records": lambda frame: frame.astype("float32").to_records(index=False),
    "scalars": lambda frame: [
        {k: np.float16(v) for k, v in row.items()} for row in frame.to_dict("records")
    ],
}


def read(table, formula=FORMULA, center="site"):
    return inputs.read(table, *OUTCOME, center, formula=formula)


@pytest.mark.parametrize("store", STORES.values(), ids=STORES)
def test_cutoffs_levels_and_centers(store):
    exact, stored = read(EXACT), read(store(EXACT))
    assert_array_equal(exact.X[:, 0], ROW % 7 > 4)
    assert stored.schema.names[-2:] == ("dose[0.1]", "dose[0.3]")
    assert stored.schema.centers == (1.1, 2.1)
    assert_array_equal(stored.X, exact.X)
    for schema, rows in ((exact.schema, store(EXACT)), (stored.schema, EXACT)):
        assert_array_equal(inputs.design(schema, rows), exact.X)
        assert_array_equal(inputs.center_codes(schema, rows), ROW % 2)


@pytest.mark.parametrize("kind", [np.float32, np.float16])
def test_one_row(kind):
    exact, stored = read(EXACT), EXACT.astype(kind)
    for row in (stored.iloc[4], {name: stored[name].to_numpy()[4] for name in stored}):
        assert_array_equal(inputs.design(exact.schema, row), exact.X[[4]])
    assert_array_equal(inputs.center_codes(exact.schema, EXACT[:1], kind(2.1)), [1])


def test_a_number_with_no_short_decimal_is_found_by_its_cutoff_or_level():
    thirds = EXACT.assign(dose=(1 + ROW % 3) / 3)
    cohort = read(thirds, "I(dose > 1/3) + C(dose)")
    assert_array_equal(inputs.design(cohort.schema, thirds.astype("float32")), cohort.X)


def test_a_center_of_several_columns():
    assert read(EXACT.astype("float32"), "creat", ["site", "dose"]).schema.centers[0] == "1.1, 0.1"


def test_short_decimals_come_back_and_doubles_stay():
    rng = np.random.default_rng(0)
    typed = rng.integers(-999_999, 999_999, 20_000) / 10.0 ** rng.integers(0, 12, 20_000)
    assert_array_equal(as_typed(typed.astype(np.float32)), typed)
    doubles = np.r_[rng.normal(size=1000), typed, np.arange(512) / 256, 2.0**40, 1e300, np.nan]
    assert_array_equal(as_typed(doubles, [0.25 + 1e-9]), doubles)


def test_a_saved_fit_keeps_the_reading_that_it_was_fitted_with():
    single = EXACT.astype("float32")
    schema = read(single, "I(creat > 1.2)").schema
    older = {key: value for key, value in schema.encoding.items() if key != "decimals"}
    design = inputs.design(dataclasses.replace(schema, encoding=older), single)
    assert_array_equal(design[:, 0], ROW % 7 >= 4)
    schema = read(EXACT, "C(dose)").schema
    del schema.encoding["decimals"]
    schema.encoding["blocks"][0][0]["values"] = np.float32([0.1, 0.2, 0.3]).tolist()
    assert_array_equal(inputs.design(schema, {"dose": [0.1, 0.3]}), [[0, 0], [0, 1]])
    widened = float(np.float32(1.1))
    assert text.positions([1.1, "A, 1.1"], [widened, f"A, {widened}"]) == [0, 1]


@pytest.mark.parametrize("origin", [0, 31.7])
def test_a_step_in_time_falls_where_it_was_typed(origin):
    exact = np.arange(1, 60) / 10
    times = ((origin + exact).astype(np.float32) - np.float32(origin)).astype(float)
    assert_array_equal(as_written(times), exact)
    continuous = np.sort(np.random.default_rng(0).exponential(size=5000))
    assert_allclose(as_written(continuous), continuous, rtol=1e-9)


def test_labels_too_long_for_single_precision():
    with pytest.warns(DataWarning, match="neighboring numbers"):
        read(EXACT, "creat", (20_000_000 + ROW % 4).astype(np.float32))
