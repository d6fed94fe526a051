import dataclasses

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from jaxpsh import InputError, inputs
from jaxpsh.inputs.outcomes import read_arrays


def follow_up(time, entry=None):
    return read_arrays(time=time, status=np.ones(len(time)), entry=entry, censored=None)[:2]


def ranks(*columns):
    return np.unique(np.concatenate(columns), return_inverse=True)[1]


@pytest.mark.parametrize("step", [1 / 4, 1 / 12, 1 / 365.25])
@pytest.mark.parametrize(
    ("origin", "kind", "unit"),
    [(0.1, float, 1), (1990.1, float, 1), (1990.1, float, 365.25), (0.1, np.float32, 1)],
)
def test_differences_are_tied_as_the_true_times_are(data, read, step, origin, kind, unit):
    steps = np.ceil(data.days.to_numpy() / 365.25 / step)
    before, born = steps // 3, data.age.to_numpy() * 1.01 + origin
    time, entry = (
        ((born + k * step).astype(kind) - born.astype(kind)) * unit for k in (steps, before)
    )
    cohort = read(data.assign(days=time), "age", entry=entry, id=data.index)
    assert_array_equal(ranks(cohort.time, cohort.entry), ranks(steps, before))
    assert_allclose(cohort.time, steps * step * unit, atol=1e-5)
    assert_array_equal(ranks(follow_up(time)[0]), ranks(steps))
    assert_array_equal(inputs.snap_times(steps * step * unit, np.unique(cohort.time)), cohort.time)


def test_a_residue_is_zero_and_entry_is_compared_after_merging():
    time, entry = follow_up([1e-15, -1e-15, 2, 3], [0, 0, -4e-16, 2e-15])
    assert_array_equal([time, entry], [[0, 0, 2, 3], [0, 0, 0, 0]])
    with pytest.raises(InputError, match="at or after the end"):
        follow_up([0.1 + 0.2, 1], [0.3, 0])
    with pytest.raises(InputError, match="negative"):
        follow_up([-1e-6, 1, 2])


def test_a_float32_column_meets_a_float64_one():
    exact = np.arange(1, 30) / 10
    time, entry = follow_up(exact[1:].astype(np.float32), exact[:-1])
    assert_array_equal(entry[1:], time[:-1])
    assert_array_equal(inputs.snap_times(exact[1:], time), time)
    assert_array_equal(inputs.snap_times(exact.astype(np.float32), exact), exact)


@pytest.mark.parametrize(
    "make",
    [
        lambda random: random.exponential(size=10**6),
        lambda random: random.exponential(size=10**4).astype(np.float32).astype(float),
        lambda random: random.weibull(0.15, size=2000),
        lambda random: 1e12 + random.random(10**4),
        lambda random: 1.7e9 + np.arange(1000) / 1000,
        lambda random: np.append(random.random(50), 1e15),
    ],
)
def test_distinct_times_stay_distinct(make):
    time = make(np.random.default_rng(0))
    assert_array_equal(inputs.merge_ties(time)[0], time)


def test_only_rounding_is_snapped():
    known, times = np.array([0.1 + 0.2, 1, 2]), np.array([0.3, 0.5, 1 - 1e-7, 9, np.inf])
    assert_array_equal(inputs.snap_times(times, known), [known[0], *times[1:]])


def test_an_older_model_reads_its_rows_as_it_did():
    rows = [1, 2, 3], [0.3, 0.1 + 0.2, 1], [1, 0, 1]
    schema = inputs.read(*rows).schema
    assert len(set(inputs.reread(schema, *rows).time)) == 2
    assert_array_equal(
        inputs.reread(dataclasses.replace(schema, ties_merged=None), *rows).time, rows[1]
    )


@pytest.mark.parametrize("digits", [8, 9])
@pytest.mark.parametrize("born", [0, 1])
def test_float32_times_that_went_through_a_text_file(data, digits, born):
    steps, origin = np.ceil(data.days.to_numpy() / 36.5), born * data.age.to_numpy() * 1.01
    single = (origin + steps / 10).astype(np.float32) - origin.astype(np.float32)
    time = inputs.merge_ties(np.array([float(f"{value:.{digits}g}") for value in single]))[0]
    assert_array_equal(ranks(time), ranks(steps))
    assert_array_equal(inputs.snap_times(steps / 10, np.unique(time)), time)


def test_a_time_just_before_a_short_decimal_stays_before_it():
    known = np.arange(1, 30) / 10
    assert_array_equal(inputs.snap_times(known - 1e-8, known), known - 1e-8)


@pytest.mark.parametrize(
    ("unit", "kind"),
    [(1, float), (1, np.float32), (4000, float), (1 / 365.25, float), (1 / 365.25, np.float32)],
)
def test_near_misses_hold_every_time_that_another_is_moved_to(unit, kind):
    rng, moved = np.random.default_rng(0), 0
    known = (rng.integers(1, 4000, (40, 6)) * unit).astype(kind).astype(float)
    for stratum in known:
        for error in 10.0 ** np.arange(-15, -3, 0.5):
            times = (stratum[:3] * (1 + error * rng.uniform(-1, 1, 3))).astype(kind).astype(float)
            snapped = inputs.snap_times(times, stratum)
            flagged = known.ravel()[inputs.near_misses(known.ravel(), times)]
            assert np.isin(snapped[snapped != times], flagged).all()
            moved += np.sum(snapped != times)
    assert moved > 10


def test_a_fraction_of_a_day_is_no_near_miss():
    assert not inputs.near_misses(np.array([3.0, 340, 3650]), np.array([339.99, 340])).any()
