import numpy as np
import pytest
from matplotlib.figure import Figure
from scipy.special import expit

from jaxpsh import DataWarning, InputError, metrics
from tests.metrics import brute

THRESHOLDS = np.array([0, 0.3, 0.45, 0.99])
ODDS = THRESHOLDS / (1 - THRESHOLDS)


def test_net_benefit_uses_the_incidence_among_the_treated():
    s = brute.sample(0)
    risks = {"b": expit(s.risk / 6 - 1), "a": np.linspace(0.1, 0.6, 90)}
    curve = metrics.decision_curve(
        risks, 11, s.time, s.status, weights=s.weights, thresholds=THRESHOLDS
    )
    assert curve.table.index.unique("model").tolist() == ["b", "a", "all", "none"]
    for name, risk in (risks | {"all": np.ones(90), "none": np.zeros(90)}).items():
        treated = [risk > q for q in THRESHOLDS]
        share = np.array([s.weights[k].sum() for k in treated]) / s.weights.sum()
        rows = [(s.time[k], s.status[k], s.weights[k], None) for k in treated]
        observed = np.array([brute.aalen_johansen(11, *each) for each in rows])
        expected = share * (observed - (1 - observed) * ODDS)
        np.testing.assert_allclose(curve.table.loc[name, "net_benefit"], expected, atol=1e-12)


@pytest.mark.parametrize("delayed", [False, True])
def test_centers_and_entry_use_the_censoring_weights(delayed):
    s = brute.sample(1, delayed=delayed)
    risk, case = expit(s.risk / 6 - 1), (s.time <= 11) & (s.status == 1)
    how = {"weights": s.weights, "entry": s.entry, "thresholds": THRESHOLDS}
    curve = metrics.decision_curve({"m": risk}, 11, s.time, s.status, s.center, **how)
    share = brute.shares(11, s.time, s.status, s.center, s.weights, s.entry)
    expected = share @ ((risk[:, None] > THRESHOLDS) * np.where(case[:, None], 1, -ODDS))
    np.testing.assert_allclose(curve.table.loc["m", "net_benefit"], expected, atol=1e-12)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_a_risk_at_the_threshold_is_not_treated(dtype):
    risk, outcome = np.array([0.15, 0.15, 0.3, 0.3], dtype), ([1, 5, 1, 5], [1, 0, 1, 0])
    curve = metrics.decision_curve({"m": risk}, 2, *outcome, thresholds=np.arange(0.05, 0.3, 0.05))
    assert curve.table.loc["m", 0.15].item() == pytest.approx((1 - 0.15 / 0.85) / 4)


def test_treated_patients_without_follow_up_are_warned_about():
    with pytest.warns(DataWarning, match=r"'m' puts above 0\.2"):
        metrics.decision_curve({"m": [0.2, 0.2, 0.3, 0.3]}, 4, [1, 5, 1, 2], [1, 0, 1, 0])


@pytest.mark.parametrize(
    ("predictions", "thresholds", "message"),
    [
        (np.zeros(3), None, "must be a dict"),
        ({"all": np.zeros(3)}, None, "Rename"),
        ({"m": np.full(3, 20)}, None, "between 0 and 1"),
        ({"m": np.zeros(3)}, [5, 10], "thresholds must be risks"),
        ({"m": np.zeros(3)}, [], "thresholds must be risks"),
    ],
)
def test_bad_input_is_named(predictions, thresholds, message):
    with pytest.raises(InputError, match=message):
        metrics.decision_curve(predictions, 2, [1, 2, 3], [1, 2, 0], thresholds=thresholds)


def test_the_plot_and_the_print_show_the_table():
    s, ax = brute.sample(0), Figure().subplots()
    curve = metrics.decision_curve({"_m": expit(s.risk / 6 - 1)}, 11, s.time, s.status, cause=2)
    assert curve.plot(ax) is ax
    for line, name in zip(ax.lines, ["_m", "all", "none"], strict=True):
        np.testing.assert_allclose(line.get_xydata(), curve.table.loc[name].reset_index())
    assert [text.get_text() for text in ax.get_legend().texts] == ["_m", "Treat all", "Treat none"]
    assert b"cause 2 by time 11" in repr(curve).encode("cp1252")
    assert f"{curve.table.loc['_m', 0.2].item():.4f}" in repr(curve)
