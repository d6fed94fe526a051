"""`impute`: what it keeps, what its draws follow, and what it refuses."""

import jax
import numpy as np
import pandas as pd
import polars as pl
import pytest

import jaxpsh
from jaxpsh import ConvergenceWarning, DataWarning, InputError
from jaxpsh.fitting import with_defaults
from jaxpsh.imputation.chains import impute_rows, settled
from jaxpsh.imputation.outcome import choose
from jaxpsh.imputation.regression import Predictors, Regression
from jaxpsh.request import read_incomplete

M = 5  # one number of chains, so that the tests share their compiled programs
ROWS = 480


def study(seed=0):
    """A complete table, in which z1 has a strong effect."""
    sample = jaxpsh.simulate.independent(ROWS, 4, [1.2, 0, 0.5, 0], seed=seed)
    frame = pd.DataFrame(sample.X, columns=sample.names)
    return frame.assign(time=sample.time, status=sample.status)


def holes(frame, *names, share=0.3):
    rng = np.random.default_rng(1)
    return frame.assign(**{name: frame[name].mask(rng.random(ROWS) < share) for name in names})


def impute(data, center=None, **arguments):
    return jaxpsh.impute(data, "time", "status", center, m=M, **arguments)


def mixed():
    full = study()
    frame = full.assign(
        lab=np.exp(full.z1).astype("float32"),
        count=(3 * full.z2).round().clip(0).astype("Int64"),
        flag=(full.z3 > 0).astype("boolean"),
        stage=pd.cut(full.z4, [-9, -0.5, 0.5, 9], labels=["I", "II", "III"]),
        text=pd.Series(np.where(full.z2 + full.z3 > 0, "yes", "no"), dtype=object),
    )
    frame = holes(frame, "lab", "count", "flag", "stage", "text", "z4", share=0.2)
    return frame.set_axis(np.arange(ROWS) // 2)


def test_observed_values_and_dtypes_never_change():
    data, used = mixed(), ["lab", "count", "flag", "stage", "text"]
    imputed = impute(data, formula="log(lab) + count + flag + stage + text")
    assert len(imputed) == M
    assert list(imputed.filled) == used
    for table in imputed:
        assert table.dtypes.equals(data.dtypes)
        assert not table[used].isna().any().any()
        pd.testing.assert_frame_equal(table.mask(data.isna().to_numpy()).isna(), data.isna())
        for name in used:
            seen = data[name].notna().to_numpy()
            pd.testing.assert_series_equal(table[name][seen], data[name][seen])
            assert set(table[name]) == set(data[name][seen])
        assert table.z4.equals(data.z4)  # which the model does not read
    assert data.lab.isna().any()
    assert imputed.plot().shape == (5, 2)
    assert "subdistribution hazard of cause 1" in repr(imputed).encode("cp1252").decode()


def test_a_seed_fixes_the_draws_in_any_kind_of_table():
    data = holes(study(), "z1", "z2")
    first = impute(data)[2]
    assert not first.equals(impute(data, seed=1)[2])
    assert not first.equals(impute(data)[1])
    columns = {name: data[name].to_numpy() for name in data}
    assert np.array_equal(impute(pl.DataFrame(columns))[2].to_numpy(), first.to_numpy())
    assert np.array_equal(impute(columns)[2]["z1"], first.z1)
    array = jaxpsh.impute(data.to_numpy()[:, :4], data.time, data.status, m=M)
    assert np.array_equal(array[2], first.to_numpy()[:, :4])


@pytest.mark.parametrize("hazard", ["subdistribution", "cause_specific"])
def test_imputed_values_follow_the_outcome(hazard):
    full = study()
    data = holes(full, "z1", share=0.5)
    lacking, event = data.z1.isna(), full.status == 1
    drawn = np.mean([table.z1 for table in impute(data, hazard=hazard)], axis=0)

    def gap(z):
        return z[lacking & event].mean() - z[lacking & ~event].mean()

    assert gap(full.z1) > 0.8
    assert gap(drawn) == pytest.approx(gap(full.z1), abs=0.25)


def test_an_auxiliary_column_informs_the_draws():
    full = study()
    data = holes(full, "z2").assign(proxy=full.z2 + np.random.default_rng(2).normal(0, 0.2, ROWS))

    def error(**arguments):
        return (impute(data, formula="z1 + z2", **arguments)[0].z2 - full.z2).std()

    assert error(auxiliary="proxy") < 0.4 * error()


def test_a_center_that_never_recorded_a_column_varies_as_centers_do():
    full, center = study(), np.arange(ROWS) % 12
    shift = np.linspace(-2, 2, 12)[center]
    data = holes(full.assign(z2=full.z2 + shift, site=center), "z2", share=0.2)
    data.loc[center == 5, "z2"] = np.nan
    tables = impute(data, "site", model="marginal", variance="corrected")
    means = np.array([table.z2[data.z2.isna()].groupby(data.site).mean() for table in tables])
    assert means[:, 0].mean() < -1.2
    assert means[:, 11].mean() > 1.2
    assert means[:, 5].std() > 0.45  # its 40 rows alone would give 0.15


def test_held_out_outcomes_are_never_read():
    data = holes(study(), "z1", "z3")
    other = data.assign(status=np.r_[data.status[:400], data.status[400:][::-1]])
    other.loc[400:, "time"] *= 3
    found = []
    with jax.enable_x64(True):
        for frame in data, other:
            incomplete, plan = read_incomplete(frame, "time", "status", None, with_defaults({}))
            training, new = map(incomplete.cohort.take, np.split(np.arange(ROWS), [400]))
            cohorts, designs = impute_rows(incomplete, training, new, plan, M, 0)
            found.append(np.vstack([cohorts[1].X, designs[1]]))
    assert np.array_equal(*found)
    given = data.to_numpy()[:, :4]
    assert np.array_equal(found[0][~np.isnan(given)], given[~np.isnan(given)])
    assert not np.array_equal(designs[0], designs[1])


def test_candidates_are_kept_in_proportion_to_prior_times_likelihood():
    change, prior = np.array([0.0, 1.0, -2.0]), np.log([0.2, 0.3, 0.5])
    uniform = (np.arange(2000)[None] + 0.5) / 2000
    by_row = np.ones((1, 2000))
    parts = change[None, :, None, None] * by_row, by_row, 0.7 * by_row[None]
    with jax.enable_x64(True):
        chosen = np.asarray(choose(*parts, prior[:, None, None] * by_row, uniform))
    weights = np.exp(prior + change - 0.7 * np.exp(change))
    assert np.bincount(chosen[0]) / 2000 == pytest.approx(weights / weights.sum(), abs=1e-3)


def test_the_regression_is_generalized_least_squares():
    rng, n, m = np.random.default_rng(0), 60, 4000
    center, weight, X = np.arange(n) % 5, rng.uniform(0.5, 1.5, n), rng.normal(size=(3, n))
    X[0], y = 1, rng.normal(size=n)
    own = np.tile(np.vstack([0 * y, y]), (m, 1, 1))
    predictors = Predictors(X[:2], own, center, weight)
    predictors.update(slice(0, 1), np.arange(n), np.tile(X[2], (m, 1, 1)))
    found = Regression(predictors, slice(1, 2), rng).draw(np.tile(y, (m, 1)), weight, True)
    inverse = np.linalg.inv(np.diag(1 / weight) + 0.25 * (center[:, None] == center))
    covariance = np.linalg.inv(X @ inverse @ X.T + np.diag([0, 1.15, 1.15]))
    assert found.mode[0][0] == pytest.approx([*(covariance @ X @ inverse @ y), 0], abs=1e-6)
    assert found.drawn[0][:, :3].var(axis=0) == pytest.approx(np.diag(covariance), rel=0.08)


def test_chains_that_drift_or_stick_have_not_settled():
    noise = np.random.default_rng(0).normal(size=(10, 1, 20))
    assert settled(noise)
    assert settled(0 * noise)
    assert not settled(noise + np.arange(10)[:, None, None])
    assert not settled(noise[:1] + 0.1 * noise)


def test_warnings_name_the_column():
    with (
        pytest.warns(DataWarning, match=r"'z2' is missing in 9\d%"),
        pytest.warns(ConvergenceWarning, match="'z2' have not settled after 3 sweeps"),
    ):
        impute(holes(study(), "z2", share=0.92), sweeps=3)


@pytest.mark.parametrize(
    ("column", "arguments", "message"),
    [
        ("time", {}, "never 'time'"),
        ("status", {}, "never 'status'"),
        ("site", {"center": "site"}, "never 'site'"),
        ("z2", {"offset": "z2"}, "never 'z2'"),
        ("z2", {"formula": "z1 + offset(z2)"}, "offset uses 'z2'"),
        ("z2", {"counts": np.full(ROWS, 2)}, "'z1' is missing in a row with a count"),
        ("z2", {"time_effects": {"z2": "log"}}, "'z2' has missing values and a time effect"),
        ("z2", {"auxiliary": "time"}, "time column"),
        ("z2", {"auxiliary": "z9"}, "Unknown column 'z9'"),
        ("z2", {"seed": None}, "seed must be"),
        ("z2", {"missing": "drop"}, "Drop missing="),
    ],
)
def test_what_cannot_be_imputed_is_refused(column, arguments, message):
    data = holes(study().assign(site=np.arange(ROWS) % 3), column, "z1")
    with pytest.raises(InputError, match=message):
        impute(data, **arguments)


def test_the_error_for_missing_values_points_here():
    with pytest.raises(InputError, match="missing='impute'"):
        jaxpsh.fit(holes(study(), "z1"), "time", "status")
    with pytest.raises(InputError, match="'z2' is empty"):
        impute(study().assign(z2=np.nan))
