import numpy as np
import pytest
from matplotlib.figure import Figure
from scipy.stats import binomtest

from jaxpsh import DataWarning, InputError, metrics
from tests.metrics import brute


@pytest.mark.parametrize("delayed", [False, True])
def test_observed_is_aalen_johansen_with_its_jackknife_error(delayed):
    s = brute.sample(3, delayed=delayed)
    cif = np.linspace(0.1, 0.5, 90)
    table = metrics.calibration(cif, 16, s.time, s.status, bins=1, weights=s.weights, entry=s.entry)

    def observed(weights):
        return brute.aalen_johansen(16, s.time, s.status, weights, s.entry)

    steps = 1e-6 * np.diag(s.weights)
    influence = [(observed(s.weights + h) - observed(s.weights - h)) / 2e-6 for h in steps]
    assert table.loc[1, "observed"] == pytest.approx(observed(s.weights))
    assert table.loc[1, "se"] == pytest.approx(np.linalg.norm(influence))
    assert table.loc[1, "predicted"] == pytest.approx(cif @ s.weights / s.weights.sum())


def test_without_censoring_the_groups_are_binomial():
    cif, events = np.linspace(0, 1, 30), [0, 4, 10]
    status = np.concatenate([np.arange(10) < k for k in events]).astype(int)
    table = metrics.calibration(cif, 2, np.where(status, 1, 3), status, bins=3, level=0.9)
    assert table["rows"].tolist() == [10, 10, 10]
    assert table["events"].tolist() == events
    assert table["predicted"].to_numpy() == pytest.approx(cif.reshape(3, 10).mean(axis=1))
    wilson = np.array([binomtest(k, 10).proportion_ci(0.9, "wilson") for k in events])
    assert table[["lower", "upper"]].to_numpy() == pytest.approx(wilson)


def test_equal_predictions_stay_together():
    s = brute.sample(0)
    table = metrics.calibration(np.repeat([0.4, 0.2], [60, 30]), 10, s.time, s.status)
    assert table["rows"].tolist() == [30, 60]


def test_a_group_whose_follow_up_ends_early_does_not_sink_the_others():
    outcome = [1, 2, 3, 4, 1, 2, 9, 9], [1, 2, 0, 0, 1, 1, 0, 0]
    cif = np.linspace(0.1, 0.8, 8)
    with pytest.warns(DataWarning, match=r"risk group 1.* censored at 4.* fewer bins"):
        table = metrics.calibration(cif, 5, *outcome, bins=2)
    assert table["observed"].tolist() == pytest.approx([1 / 4, 1 / 2])
    assert table.loc[1, "upper"] >= 3 / 4  # both of the censored may have had the event
    with pytest.warns(DataWarning, match="NaN in risk group 1"):
        late = metrics.calibration(cif, 0.5, *outcome, bins=2, entry=[0.7] * 4 + [0] * 4)
    assert late["observed"].isna().tolist() == [True, False]
    with pytest.raises(InputError, match="longest follow-up"):
        metrics.calibration(cif, 10, *outcome)
    with pytest.raises(InputError, match="bins"):
        metrics.calibration([0.1, 0.2], 1, [1, 2], [1, 0], bins=0)


def test_the_plot_shows_the_table():
    s, ax = brute.sample(0), Figure().subplots()
    table = metrics.calibration(np.linspace(0, 1, 90), 10, s.time, s.status, bins=3)
    assert metrics.plot_calibration(table, ax) is ax
    assert ax.lines[-1].get_xydata() == pytest.approx(table[["predicted", "observed"]].to_numpy())
    assert "cause 1 by time 10" in ax.get_xlabel()
    with pytest.raises(InputError, match="calibration"):
        metrics.plot_calibration(s.risk)
