import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxpsh
from jaxpsh import InputError, inputs


def test_offsets_add_up_and_are_not_covariates(data, read):
    formula = ". + offset(cmv) + offset(log(age) * (disease == 'ALL'))"
    cohort = read(data, formula, offset="fab")
    schema, expected = (
        cohort.schema,
        data.fab + data.cmv + np.log(data.age) * (data.disease == "ALL"),
    )
    assert not {"fab", "cmv"} & set(schema.names)
    inputs.check_schema(schema)
    for found in (
        cohort.offset,
        inputs.reread(schema, data).offset,
        inputs.read_offset(schema, data),
    ):
        assert_allclose(found, expected)
    assert_allclose(inputs.read_offset(schema, data, 2), expected - data.fab + 2)
    assert_allclose(inputs.read_offset(schema, data, "male"), expected - data.fab + data.male)
    assert_array_equal(inputs.read_offset(schema, cohort.X, expected), expected)
    assert_array_equal(inputs.design(schema, data.drop(columns=["fab", "cmv"])), cohort.X)


def test_a_missing_offset_drops_its_row(data, read):
    holed = data.assign(cmv=data.cmv.mask(data.index == 0))
    assert_array_equal(read(holed, "age + offset(cmv)", missing="drop").offset, data.cmv[1:])


def test_an_offset_is_never_guessed_or_ignored(data, read):
    plain, written = read(data, "age").schema, read(data, "age + offset(cmv)").schema
    by_value = read(data, "age", offset=data.cmv.to_numpy()).schema
    assert inputs.read_offset(plain, data) is None
    for arguments, message in [
        ((plain, data, 1), "without an offset"),
        ((by_value, data), "pass offset="),
        ((by_value, data, [1, 2]), "2 rows"),
        ((written, data[["age"]]), "'cmv', which X lacks"),
        ((written, data, 0), "Set that in X"),
        ((written, [[30.0]]), "pass offset="),
    ]:
        with pytest.raises(InputError, match=message):
            inputs.read_offset(*arguments)


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("age * offset(cmv)", "no interaction"),
        ("age + I(2 * offset(cmv))", "term of its own"),
        ("age + {offset(cmv) + log(age)}", "term of its own"),
        ("age + offset(disease)", "is a factor"),
        ("age + offset(log(days))", "time column"),
    ],
)
def test_misplaced_offsets(data, read, formula, message):
    with pytest.raises(InputError, match=message):
        read(data, formula)


def test_a_subtracted_offset_is_not_dropped(data, read):
    with pytest.raises(InputError, match=r"write \+ offset\(-x\)"):
        read(data, "age - offset(fab)")
    assert_array_equal(read(data, "age + offset(-fab)").offset, -data.fab)


@pytest.mark.parametrize("model", ["pooled", "stratified", "frailty"])
def test_an_offset_alone_gives_the_baseline_of_a_known_predictor(model, tmp_path):
    sample = jaxpsh.simulate.three_centers(200)
    data = pd.DataFrame(sample.X[:, :2], columns=["a", "b"])
    data = data.assign(time=sample.time, status=sample.status, site=sample.center)
    whole = jaxpsh.fit(data, "time", "status", "site", model=model, penalty=None)
    known = data.drop(columns=["a", "b"]).assign(eta=whole.linear_predictor(data))
    jaxpsh.fit(known, "time", "status", "site", model=model, offset="eta").save(tmp_path / "fit")
    alone = jaxpsh.load(tmp_path / "fit")
    assert alone.names == ()
    # The frailty variance is adjusted for the coefficients, so it is not quite the same.
    close = pytest.approx(whole.predict_cif(data, 1), abs=0.01 if model == "frailty" else 1e-9)
    assert alone.predict_cif(known, 1) == close
    estimate, lower, upper = alone.with_intervals(known).predict_interval(known[-3:], 1)
    assert np.all((lower < estimate) & (estimate < upper))
