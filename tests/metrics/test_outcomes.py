"""Every measure reads its outcomes alike."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

from jaxpsh import DataWarning, InputError, metrics
from tests.metrics import brute

TIMES = np.arange(0.0, 16)


def grid(risk):
    return np.outer(expit(risk), TIMES / 16)


MEASURES = {
    "c_index": lambda risk, times, **rows: metrics.c_index(risk, **rows),
    "d_index": lambda risk, times, **rows: metrics.d_index(risk, **rows),
    "brier": lambda risk, times, **rows: metrics.brier(grid(risk), times, **rows),
    "prediction_error": lambda risk, times, **rows: metrics.prediction_error(
        grid(risk), times, horizon=TIMES[-1], **rows
    ),
    "calibration": lambda risk, times, center=None, **rows: metrics.calibration(
        expit(risk), times[11], bins=2, **rows
    ),
    "compare": lambda risk, times, **rows: metrics.compare({"m": grid(risk)}, times, **rows).scores,
    "assess": lambda risk, times, **rows: metrics.assess(expit(risk / 4), times[11], **rows).table,
    "decision_curve": lambda risk, times, **rows: (
        metrics.decision_curve({"m": expit(risk / 4)}, times[11], **rows).table
    ),
}
INCIDENCE = list(MEASURES)[2:]
each_measure = pytest.mark.parametrize("measure", MEASURES.values(), ids=MEASURES)


@pytest.fixture
def rows():
    return vars(brute.sample(1, delayed=True))


def split(rows):
    """Each patient followed past time 6 gets a second row, which comes first."""
    table = pd.DataFrame(rows).assign(id=np.arange(90))
    long = (table["entry"] < 6) & (table["time"] > 6)
    parts = table[long].assign(entry=6), table[long].assign(time=6, status=0), table[~long]
    return {name: column.to_numpy(copy=True) for name, column in pd.concat(parts).items()}


@each_measure
def test_times_tied_but_for_rounding_are_tied(measure, rows):
    wobble = 1 + np.random.default_rng(0).integers(-2, 3, (2, 90)) * 2e-16
    shaken = rows | {"time": rows["time"] * wobble[0], "entry": rows["entry"] * wobble[1]}
    found = measure(times=TIMES * (1 - 4e-16), **shaken)
    np.testing.assert_allclose(found, measure(times=TIMES, **rows), 1e-7)


@each_measure
def test_lists_for_censored_and_center(measure, rows):
    status = np.where((rows["status"] == 0) & (rows["risk"] > 4), 9, rows["status"])
    center = pd.DataFrame({"a": rows["center"] == "a", "b": rows["center"] == "b"})
    found = measure(times=TIMES, **rows | {"status": status, "center": center}, censored=[0, 9])
    np.testing.assert_allclose(found, measure(times=TIMES, **rows), 1e-7)


@each_measure
def test_splitting_rows_changes_nothing(measure, rows):
    found = measure(times=TIMES, **split(rows))
    np.testing.assert_allclose(found, measure(times=TIMES, **rows), 1e-7)


@each_measure
def test_overlapping_rows_are_refused(measure, rows):
    rows = split(rows)
    rows["entry"][0] = 5
    with pytest.raises(InputError, match="overlap"):
        measure(times=TIMES, **rows)


@pytest.mark.parametrize("name", INCIDENCE)
def test_an_incidence_cannot_change_within_a_patient(name, rows):
    rows = split(rows)
    rows["risk"] = rows["risk"] / 4 + (rows["entry"] == 6)
    with pytest.raises(InputError, match=r"differs between the rows of .* c_index"):
        MEASURES[name](times=TIMES, **rows)


@pytest.mark.parametrize("name", INCIDENCE[:4])
def test_split_rows_without_id_are_warned_about(name, rows):
    rows = split(rows | {"risk": np.linspace(-2, 2, 90)})
    with pytest.warns(DataWarning, match="id="):
        MEASURES[name](times=TIMES, **rows | {"id": None, "center": None})


def test_c_index_takes_the_risk_that_holds_at_each_event():
    # The event at 2 beats patient b's first risk; that at 5 loses to b's second. Both beat the
    # last risk of c, who had a competing event at 1.
    rows = pd.DataFrame(
        [
            ("a", 0, 2, 1, 5),
            ("b", 0, 3, 0, 1),
            ("b", 3, 6, 0, 9),
            ("c", 0, 0.5, 0, 9),
            ("c", 0.5, 1, 2, 0),
            ("d", 0, 5, 1, 4),
        ],
        columns=["id", "entry", "time", "status", "risk"],
    )
    assert metrics.c_index(**rows) == 4 / 5


def test_a_center_under_two_spellings_is_warned_about(rows):
    center = np.where(np.arange(90) < 45, "Alfred", "Hahnemann")
    center[0] = "Alfrd"
    with pytest.warns(DataWarning, match="'Alfrd', 'Alfred'"):
        metrics.c_index(**rows | {"center": center})


@pytest.mark.parametrize("name", INCIDENCE)
@pytest.mark.parametrize("delayed", [False, True])
@pytest.mark.parametrize("unit", [1, np.float32(0.1)])
def test_the_end_of_a_study_is_a_horizon(name, delayed, unit):
    """Ending the study at the horizon gives what ending it a moment later gives."""
    rows = vars(brute.sample(1, delayed=delayed))
    end = TIMES[-1] if name in ("brier", "prediction_error", "compare") else TIMES[11]
    rows = pd.DataFrame(rows).dropna(axis=1).query("entry < @end" if delayed else "time >= 0")
    over = (rows["time"] > end) | ((rows["time"] == end) & (rows["status"] == 0))
    rows.loc[over, "status"] = 0
    later = rows.assign(time=rows["time"].mask(over, end + 0.5))
    rows.loc[over, "time"] = end
    expected = MEASURES[name](times=TIMES, **later)
    if unit != 1 and name != "prediction_error":  # Stata's float, against a horizon as typed
        scaled = {c: (rows[c] / 10).astype("float32") for c in ("time", "entry") if c in rows}
        found = MEASURES[name](times=TIMES / 10, **rows.assign(**scaled))
    else:
        found = MEASURES[name](times=TIMES, **rows)
    np.testing.assert_allclose(found, expected, 1e-6, 1e-12)


def test_on_paper_at_the_end_of_a_study():
    time, status = [3, 8, 12, 20, 24, 24, 24, 24], [1, 2, 1, 1, 0, 0, 0, 0]
    risk = np.array([0.8, 0.3, 0.6, 0.35, 0.4, 0.2, 0.1, 0.25])
    loss = (np.equal(status, 1) - risk) ** 2
    result = metrics.compare({"m": risk}, [24], time, status)
    found = result.scores.iloc[0][["auc", "brier", "brier_se"]]
    assert found.tolist() == pytest.approx([14 / 15, loss.mean(), loss.std(ddof=1) / np.sqrt(8)])
    assert metrics.calibration(risk, 24, time, status, bins=1).loc[1, "observed"] == 3 / 8
    assert b"cause 1" in repr(result).encode("cp1252")


def test_a_test_set_may_lack_the_cause_but_not_misspell_it():
    cif, time = np.full(4, 0.1), [1, 3, 4, 5]
    with pytest.warns(DataWarning, match="no rows equal to cause=1"):
        assert metrics.brier(cif, [2], time, [2, 0, 0, 2]) == pytest.approx([0.01])
    words, labels = ["death", "alive", "alive", "death"], {"cause": "relapse", "censored": "alive"}
    declared = pd.Categorical(words, ["alive", "relapse", "death"])
    assert metrics.brier(cif, [2], time, declared, **labels) == pytest.approx([0.01])
    assert metrics.calibration(cif, 2, time, declared, **labels)["observed"].tolist() == [0]
    curve = metrics.decision_curve({"m": cif}, 2, time, declared, thresholds=0.05, **labels)
    assert curve.table.loc["m", 0.05].item() == pytest.approx(-0.05 / 0.95)
    for cause in (1, "Death"):
        with pytest.raises(InputError, match="no rows equal to cause"):
            metrics.brier(cif, [2], time, words, cause=cause, censored="alive")
