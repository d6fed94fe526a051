import json

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

from jaxpsh import DataWarning, InputError, metrics
from tests import reference
from tests.metrics import brute

R = json.loads((reference.FOLDERS[0] / "scores.json").read_text())


@pytest.mark.parametrize("name", R)
def test_matches_score(name):
    d = reference.load(name).frame
    if name == "bmt":
        x, y = (d["age"] - 28) / 10, d["fab"] + d["aml_high"] - d["aml_low"]
    else:
        x, y = d["x1"], np.round(d["x2"] + d["x3"])
    risks = {"a": expit(x), "b": expit(y - 1), "c": np.round(expit(x + y), 1)}
    predictions = {model: np.outer(risk, [0.3, 0.5, 0.7, 0.9]) for model, risk in risks.items()}
    result = metrics.compare(predictions, R[name]["times"], d["time"], d["status"])
    for part in ("scores", "differences"):
        expected = pd.DataFrame(R[name][part])
        np.testing.assert_allclose(getattr(result, part)[expected.columns], expected, 1e-8, 1e-12)
    pairs = result.differences.index.droplevel("time").unique().tolist()
    assert pairs == [("b", "a"), ("c", "a"), ("c", "b")]


@pytest.mark.parametrize("delayed", [False, True])
@pytest.mark.parametrize("by_center", [False, True])
def test_weights_entry_and_centers(by_center, delayed):
    s = brute.sample(1, delayed=delayed)
    cif, center = expit(s.risk / 4), s.center if by_center else None
    outcome = s.time, s.status, s.center if by_center else np.zeros(90), s.weights, s.entry
    arguments = {"weights": s.weights, "entry": s.entry}
    found = metrics.compare({"m": cif}, 11, s.time, s.status, center, **arguments).scores.iloc[0]
    assert found["auc"] == pytest.approx(brute.auc(cif, 11, *outcome))
    assert found["brier"] == pytest.approx(brute.brier(cif, 11, *outcome))
    observed = brute.brier(np.zeros(90), 11, *outcome)
    assert found["ipa"] == pytest.approx(1 - found["brier"] / (observed * (1 - observed)))


@pytest.mark.parametrize("by_center", [False, True])
def test_errors_under_delayed_entry_are_the_jackknife(by_center):
    s = brute.sample(2, delayed=True)
    cif, outcome = expit(s.risk / 4), (s.time, s.status, s.center if by_center else None)

    def scores(weights):
        found = metrics.compare({"m": cif}, 11, *outcome, weights=weights, entry=s.entry)
        return found.scores[["auc", "brier"]].to_numpy()[0]

    steps = 1e-6 * np.diag(s.weights)
    influence = [(scores(s.weights + h) - scores(s.weights - h)) / 2e-6 for h in steps]
    found = metrics.compare({"m": cif}, 11, *outcome, weights=s.weights, entry=s.entry).scores
    expected = np.std(influence, axis=0, ddof=1) * np.sqrt(90)
    np.testing.assert_allclose(found[["auc_se", "brier_se"]].iloc[0], expected, 1e-6)


def test_the_two_errors_agree_in_a_large_sample():
    """An entry before every exit changes no risk set, but takes the other formula."""
    rng, n = np.random.default_rng(0), 5000
    risk, center, weights = rng.random(n), rng.integers(0, 3, n), rng.lognormal(0, 0.5, n)
    failure, end = rng.exponential(1 / (0.3 + risk)), rng.exponential(1 + center)
    outcome = 1 + np.minimum(failure, end), rng.choice([1, 1, 2], n) * (failure < end), center
    plain, delayed = (
        metrics.compare({"m": risk}, 2, *outcome, weights=weights, entry=entry).scores
        for entry in (None, np.full(n, 0.5))
    )
    np.testing.assert_allclose(plain, delayed, 1e-3)


def test_equal_models_and_a_time_before_the_first_event():
    s = brute.sample(0)
    cif = np.outer(expit(s.risk), [0, 1])
    result = metrics.compare({"a": cif, "b": cif}, [0.5, 9], s.time + 1, s.status)
    assert result.scores["auc"].isna().tolist() == [True, False] * 2
    assert result.differences.loc["b", "a", 9].tolist() == [0, 0, 1] * 2
    assert "Differences" in repr(result)
    with pytest.warns(DataWarning, match="unit of times"):
        metrics.compare({"a": cif[:, 1]}, 0.5, s.time + 1, s.status)


@pytest.mark.parametrize(
    ("predictions", "times", "message"),
    [
        (np.zeros(4), 2, "must be a dict"),
        ({}, 2, "must be a dict"),
        ({"a": np.zeros(4), "b": np.zeros(3)}, 2, r"predictions\['b'\] must have shape"),
        ({"a": np.full(4, 2)}, 2, r"predictions\['a'\] must lie between 0 and 1"),
        ({"a": np.zeros((4, 2))}, [2, 2], "must differ"),
        ({"a": np.zeros(4)}, 4.5, "longest follow-up, 4"),
        ({"a": pd.Series(np.zeros(4), [3, 2, 1, 0])}, 2, "index"),
    ],
)
def test_bad_input_is_named(predictions, times, message):
    with pytest.raises(InputError, match=message):
        metrics.compare(predictions, times, pd.Series([1, 2, 3, 4]), [1, 0, 2, 0])
