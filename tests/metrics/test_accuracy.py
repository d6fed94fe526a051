import numpy as np
import pandas as pd
import pytest

from jaxpsh import DataWarning, InputError, metrics
from tests.metrics import brute


@pytest.mark.parametrize("delayed", [False, True])
@pytest.mark.parametrize("by_center", [False, True])
@pytest.mark.parametrize("seed", range(3))
def test_brier_is_the_weighted_squared_error(seed, by_center, delayed):
    s, times = brute.sample(seed, delayed=delayed), [7, 0, 3.25, 18]
    cif = np.random.default_rng(seed).random((90, 4))
    center = s.center if by_center else None
    found = metrics.brier(cif, times, s.time, s.status, center, weights=s.weights, entry=s.entry)
    outcome = s.time, s.status, s.center if by_center else np.zeros(90), s.weights, s.entry
    expected = [brute.brier(cif[:, k], t, *outcome) for k, t in enumerate(times)]
    assert found == pytest.approx(expected, abs=1e-12)


@pytest.mark.parametrize("delayed", [False, True])
@pytest.mark.parametrize("first", [0, 1.5])
def test_prediction_error_integrates_the_step_function(first, delayed):
    s, times = brute.sample(4, delayed=delayed), first + 1.5 * np.arange(13)
    cif = np.sort(np.random.default_rng(0).random((90, 13)))
    outcome = s.time, s.status, s.center
    found = metrics.prediction_error(
        cif, times, *outcome, horizon=17.5, weights=s.weights, entry=s.entry
    )
    # Nothing changes between multiples of a half.
    padded = np.c_[np.zeros(90), cif]
    scores = [
        brute.brier(padded[:, np.sum(times <= t)], t, *outcome, s.weights, s.entry)
        for t in np.arange(0, 17.5, 0.5)
    ]
    assert found == pytest.approx(np.mean(scores), abs=1e-12)


def test_delayed_entry_recovers_the_score_of_the_whole_population():
    rng, n = np.random.default_rng(0), 100_000
    rate, cause = rng.choice([0.5, 2.0], n), rng.choice([1, 2], n, p=[0.7, 0.3])
    failure, cif = rng.exponential(1 / rate), 0.7 * (1 - np.exp(-rate))
    entry = rng.uniform(0, 1.5, n) * (rng.random(n) < 0.8)
    time = np.minimum(failure, rng.uniform(0, 3, n))
    seen, status = entry < time, cause * (time == failure)
    found = metrics.brier(cif[seen], 1, time[seen], status[seen], entry=entry[seen])
    assert found == pytest.approx([np.mean(cif * (1 - cif))], abs=0.003)


def test_weights_are_frequencies_on_any_scale():
    s, rng = brute.sample(1), np.random.default_rng(1)
    counts, cif = rng.integers(0, 4, 90), rng.random(90)
    rows = np.repeat(np.arange(90), counts)
    expected = metrics.brier(cif[rows], [9], s.time[rows], s.status[rows])
    for scale in (1e-200, 1, 1e200):
        found = metrics.brier(cif, [9], s.time, s.status, weights=scale * counts)
        assert found == pytest.approx(expected)


def test_durations_are_days():
    s, cif = brute.sample(2, delayed=True), np.full(90, 0.2)
    expected = metrics.brier(cif, [7], s.time, s.status, entry=s.entry)
    time, entry = pd.to_timedelta(s.time, "D"), pd.to_timedelta(s.entry, "D")
    for times in ([7], [pd.Timedelta(weeks=1)]):
        assert metrics.brier(cif, times, time, s.status, entry=entry) == pytest.approx(expected)
    with pytest.raises(InputError, match="duration"):
        metrics.brier(cif, [pd.Timedelta(weeks=1)], s.time, s.status)


def test_a_time_that_censoring_cannot_support_is_an_error():
    cif, time, status = np.full(4, 0.5), [1, 2, 3, 4], [1, 0, 2, 0]
    with pytest.raises(InputError, match="longest follow-up, 4"):
        metrics.brier(cif, [50], time, [0, 0, 2, 1])
    with pytest.raises(InputError, match=r"center 'a'.* censored at 2"):
        metrics.brier(cif, [3], time, status, ["a", "a", "b", "b"])
    with pytest.raises(InputError, match="next enters later"):
        metrics.brier(cif, [0.2], time, status, entry=[0.5] * 4)
    with pytest.raises(InputError, match="fails at time 1, before others enter"):
        metrics.brier(cif, [3], time, status, entry=[0, 1.5, 1.5, 1.5])


def test_the_average_may_end_at_the_last_censoring():
    # The row that fails at 1 is predicted 0 for three quarters of the time, and is half the rows.
    assert metrics.prediction_error(np.zeros((2, 2)), [1, 4], [1, 4], [1, 0]) == 0.375


def test_a_coarse_grid_is_warned_about():
    s = brute.sample(0)
    with pytest.warns(DataWarning, match="too few times"):
        metrics.prediction_error(np.full(90, 0.3), [15], s.time, s.status)


@pytest.mark.parametrize(
    ("cif", "times", "horizon", "message"),
    [
        (np.zeros((2, 3)), [1, 2], None, r"shape \(3, 2\)"),
        (np.full((3, 2), 30), [1, 2], None, "between 0 and 1"),
        (np.full((3, 2), np.nan), [1, 2], None, "missing"),
        (np.zeros((3, 2)), [2, 1], None, "must rise"),
        (np.zeros((3, 2)), [-1, 2], None, "negative"),
        (np.zeros((3, 0)), [], None, "times"),
        (np.zeros((3, 2)), [1, 2], 2.5, "at most the last of times"),
        (np.zeros((3, 2)), [1, 2], [1, 2], "one time"),
    ],
)
def test_bad_input_is_named(cif, times, horizon, message):
    with pytest.raises(InputError, match=message):
        metrics.prediction_error(cif, times, [1, 2, 3], [1, 2, 0], horizon=horizon)
