import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from scipy.optimize import least_squares
from scipy.special import expit

import jaxpsh
from jaxpsh import DataWarning, InputError, metrics
from jaxpsh.inputs.outcomes import read_arrays
from jaxpsh.metrics.horizon import Horizon
from jaxpsh.nonparametric.aalen_johansen import pseudo_values
from jaxpsh.nonparametric.outcomes import outcomes_of
from tests import reference
from tests.metrics import brute

DISTANCES = ["ici", "e50", "e90", "emax"]
LABELS = {"cause": "relapse", "censored": "censored"}


def cloglog(risk):
    return np.log(-np.log(1 - risk))


def horizon_of(time, center=None, **rows):
    return Horizon(outcomes_of(read_arrays(time=rows.pop("exit"), **rows), center), time)


def dense_fit(y, p, weights, with_slope):
    """The intercept or the slope, and its sandwich error."""
    x = cloglog(p)
    design = np.c_[np.ones(len(x)), x][:, : 1 + with_slope]

    def fitted(coef):
        return 1 - np.exp(-np.exp(x + design @ coef))

    start, root = np.zeros(1 + with_slope), np.sqrt(weights)
    coef = least_squares(lambda c: root * (y - fitted(c)), start, ftol=1e-15, gtol=1e-15).x
    gradient = design * (-(1 - fitted(coef)) * np.log(1 - fitted(coef)))[:, None]
    scores = gradient * (weights * (y - fitted(coef)))[:, None]
    influence = np.linalg.solve(gradient.T @ (gradient * weights[:, None]), scores.T)[-1]
    return coef[-1] + with_slope, np.std(influence, ddof=1) * np.sqrt(len(x))


def test_the_published_validation():
    """van Geloven and others (BMJ 2022), whose data may not be distributed with the project."""
    files = [reference.FOLDERS[1] / f"breast_{part}.csv" for part in ("development", "validation")]
    if not files[0].exists():
        pytest.skip("the breast cancer data are not distributed with the project")
    training, test = map(pd.read_csv, files)
    fits = jaxpsh.cause_specific(training, "time", "status", penalty=None)
    report = fits.assess(test, horizon=5, cause=1)
    table = report.table
    measures = table["estimate"][:6].tolist()
    assert measures == pytest.approx([0.715, 0.087, 0.057, 0.806, -0.151, 1.218], abs=6e-4)
    assert [report.observed, report.expected] == pytest.approx([0.1032, 0.1280], abs=5e-5)
    assert table["se"][["intercept", "slope"]].tolist() == pytest.approx([0.105, 0.194], abs=6e-4)
    # The published interval takes E as known. Ours knows that O and E vary together, unless all
    # patients have one risk.
    with pytest.warns(jaxpsh.DataWarning, match="risks are all equal"):
        fixed = metrics.assess(np.full(len(test), report.expected), 5, test.time, test.status).table
    assert fixed.loc["oe", ["lower", "upper"]].tolist() == pytest.approx([0.67, 0.97], abs=0.005)
    assert fixed.lower["oe"] < table.lower["oe"] < table.upper["oe"] < fixed.upper["oe"]
    distances = table["estimate"][DISTANCES].tolist()
    assert distances[:3] == pytest.approx([0.0274, 0.0305, 0.0346], abs=6e-5)
    # Emax rests on the one highest risk. It is 0.1164 here, where other code gave 0.1167.
    risk = fits.predict_cif(test, 5)[:, 0]
    rows = test.assign(x=np.log(-np.log1p(-risk)))
    smooth = jaxpsh.fit(rows, "time", "status", formula="ns(x, 6)", penalty=None)
    assert distances[3] == pytest.approx(np.abs(smooth.predict_cif(rows, 5)[:, 0] - risk).max())
    assert distances[3] == pytest.approx(0.1167, abs=5e-4)
    curve = metrics.decision_curve({"m": fits.predict_cif(test, [5])}, 5, test.time, test.status)
    assert curve.table.loc["m", 0.2].item() == pytest.approx(0.01375, abs=5e-6)


@pytest.mark.parametrize("horizon", [0, 11, 23.5, 24])
@pytest.mark.parametrize("seed", range(3))
def test_pseudo_values_are_the_exact_jackknife(seed, horizon):
    s = brute.sample(seed)
    s.time[:3], s.status[:3] = 24, [0, 1, seed]
    center, counts = (s.center == "a") * 1, 1 + np.arange(90) % 3
    s.time[np.flatnonzero(center)[-1]] = s.time[np.flatnonzero(1 - center)[-1]] = 24
    at = horizon_of(horizon, center, exit=s.time, status=s.status, counts=counts)

    def total(weights):
        kept = weights > 0
        rows = s.time[kept], s.status[kept], weights[kept]
        return weights.sum() * brute.aalen_johansen(horizon, *rows, None)

    own = [counts * (center == center[j]) for j in range(90)]
    expected = [total(own[j]) - total(own[j] - np.eye(90)[j]) for j in range(90)]
    np.testing.assert_allclose(pseudo_values(at.rows, at.curve, horizon), expected, atol=1e-11)


@pytest.mark.parametrize("weighted", [False, True])
def test_calibration_under_heavy_censoring_matches_dense_code(weighted):
    s = brute.sample(5, n=120)
    s.status[::2] = 0
    p, w = expit(s.risk / 6 - 1.5), s.weights if weighted else np.ones(120)

    def total(weights):
        return weights.sum() * brute.aalen_johansen(19, s.time, s.status, weights, None)

    if weighted:
        y = np.array([(total(w + h) - total(w - h)) / 2e-5 for h in 1e-5 * np.eye(120)])
    else:
        y = np.array([total(w) - total(w - h) for h in np.eye(120)])
    table = metrics.assess(p, 19, s.time, s.status, weights=w).table[["estimate", "se"]]
    for name in ("intercept", "slope"):
        np.testing.assert_allclose(table.loc[name], dense_fit(y, p, w, name == "slope"), 1e-5)
    oe = total(w) / (w @ p)
    se = np.std(w * (y - oe * p) / (w @ p), ddof=1) * np.sqrt(120)
    np.testing.assert_allclose(table.loc["oe"], [oe, se], 1e-6)
    scores = metrics.compare({"m": p}, 19, s.time, s.status, weights=w).scores.iloc[0]
    np.testing.assert_allclose(table.to_numpy()[:3].ravel()[:5], scores)


def test_delayed_entry_is_weighted():
    s = brute.sample(2, delayed=True)
    p, case = expit(s.risk / 6 - 1), (s.time <= 14) & (s.status == 1)
    share = brute.shares(14, s.time, s.status, s.center, s.weights, s.entry)
    center = np.unique(s.center, return_inverse=True)[1]

    def measures(weights):
        at = horizon_of(14, center, exit=s.time, status=s.status, entry=s.entry, weights=weights)
        return at.oe(p), at.intercept(p), at.slope(p), at.ipa(p)

    found = measures(s.weights)
    expected = [share @ case / (share @ p), *(dense_fit(case, p, share, k)[0] for k in (0, 1))]
    np.testing.assert_allclose([m.estimate for m in found[:3]], expected, 1e-5)
    direction = np.random.default_rng(0).normal(size=90)
    up, down = (measures(s.weights * (1 + h * direction)) for h in (1e-6, -1e-6))
    for k in (0, 3):  # the sandwich of the other two leaves out a term whose mean is 0
        change = (up[k].estimate - down[k].estimate) / 2e-6
        assert found[k].influence() @ direction == pytest.approx(change, rel=1e-5)


def test_true_risks_are_calibrated_though_entry_misses_early_failures():
    rng, n = np.random.default_rng(0), 60_000
    rate = np.exp(rng.normal(size=n))
    failure, cause = rng.exponential(1 / rate), rng.choice([1, 2], n, p=[0.7, 0.3])
    entry = rng.uniform(0, 1.5, n) * (rng.random(n) < 0.8)
    time = np.minimum(failure, entry + rng.uniform(0, 2, n))
    seen, p = entry < time, 0.7 * (1 - np.exp(-rate))
    status = cause * (time == failure)
    at = horizon_of(1, exit=time[seen], status=status[seen], entry=entry[seen])
    for measure, truth in ((at.oe, 1), (at.intercept, 0), (at.slope, 1)):
        found = measure(p[seen])
        assert abs(found.estimate - truth) < 3 * found.se < 0.12


@pytest.mark.parametrize("delayed", [False, True])
def test_the_curve_is_a_fine_gray_fit_up_to_the_horizon(delayed):
    s = brute.sample(3, n=120, delayed=delayed)
    p = expit(s.risk / 6 - 1 + np.linspace(0, 0.1, 120))
    report = metrics.assess(p, 14, s.time, s.status, entry=s.entry, df=3)
    rows = {"x": cloglog(p), "time": np.minimum(s.time, 14), "status": s.status * (s.time <= 14)}
    data = pd.DataFrame(rows | {"entry": s.entry if delayed else 0.0})
    knots = np.quantile(data["x"], [0, 1 / 3, 2 / 3, 1]).tolist()
    formula = f"ns(x, knots={knots[1:3]}, Boundary.knots={knots[::3]})"
    how = {"formula": formula, "penalty": None, "entry": "entry" if delayed else None}
    training = data[data["entry"] < 14]
    fit = jaxpsh.fit(training, "time", "status", **how)
    gap = np.abs(fit.predict_cif(data, [14])[:, 0] - p)
    weights = brute.shares(14, s.time, s.status, np.zeros(120), np.ones(120), s.entry)
    found = report.table["estimate"][DISTANCES].to_numpy()
    expected = [np.average(gap, weights=weights if delayed else None), gap.max()]
    np.testing.assert_allclose(found[::3], expected, 1e-5)
    if not delayed:
        np.testing.assert_allclose(found[1:3], np.quantile(gap, [0.5, 0.9]), 1e-5)
        grid = {"x": cloglog(report.curve["predicted"])}
        band = fit.with_intervals(training).predict_interval(grid, [14])
        # The fit's errors take Nelson-Aalen's curve of censoring for Kaplan-Meier's.
        expected = np.c_[band.lower, band.upper]
        np.testing.assert_allclose(report.curve[["lower", "upper"]], expected, 0.01)


def test_risks_of_0_and_1_drop_out_of_the_slope():
    s = brute.sample(0)
    edge, near = expit(s.risk / 6 - 1), expit(s.risk / 6 - 1)
    edge[:5], near[:5] = 0, 1e-300
    at = horizon_of(14, exit=s.time, status=s.status)
    assert at.intercept(edge).estimate == pytest.approx(at.intercept(near).estimate)
    edge[5] = 1
    assert metrics.assess(edge, 14, s.time, s.status).table.notna().all(axis=None)


def test_what_cannot_be_estimated_is_nan_with_its_reason():
    s = brute.sample(0)
    with pytest.warns(DataWarning, match="slope, ici, e50, e90, emax: the risks are all equal"):
        report = metrics.assess(np.full(90, 0.3), 14, s.time, s.status)
    assert report.table["estimate"].isna().tolist() == [False] * 5 + [True] * 5
    observed = brute.aalen_johansen(14, s.time, s.status, np.ones(90), None)
    expected = [0.5, observed / 0.3, cloglog(observed) - cloglog(0.3)]
    assert report.table["estimate"][["auc", "oe", "intercept"]].tolist() == pytest.approx(expected)
    assert b"all equal" in repr(report).encode("cp1252")
    with pytest.raises(InputError, match="all equal"):
        report.plot()
    with pytest.warns(DataWarning, match="no row has had the event of interest by time 0.5"):
        early = metrics.assess(np.full(90, 0.1), 0.5, s.time + 1, s.status)
    assert early.table["estimate"].dropna().to_dict() == pytest.approx({"brier": 0.01, "oe": 0})
    with pytest.warns(DataWarning, match="no finite estimate"):
        perfect = metrics.assess(0.9 - s.time / 30, 14, s.time, np.where(s.time > 14, 0, 1))
    assert perfect.table["estimate"]["auc"] == pytest.approx(1)
    for each in (report, early, perfect):
        assert set(each.notes) == set(each.table.index[each.table.isna().any(axis=1)])


def test_one_patient_past_the_end_of_a_study_is_warned_about():
    s = brute.sample(0)
    time = np.r_[15, np.minimum(s.time[1:], 14)]
    with pytest.warns(DataWarning, match="Censor everyone at 14"):
        metrics.assess(expit(s.risk / 6), 14, time, s.status * (s.time < 14))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"cif": [20, 30, 40, 50]}, "between 0 and 1"),
        ({"cif": [0.2, np.nan, 0.4, 0.5]}, "missing"),
        ({"horizon": 9}, "past the longest follow-up, 4"),
        ({"horizon": [1, 2]}, "one time"),
        ({"df": 0}, "df"),
        ({"level": 95}, "level"),
        ({"weights": [0] * 4}, "weight 0"),
    ],
)
def test_bad_input_is_named(change, message):
    given = {
        "cif": [0.2, 0.3, 0.4, 0.5],
        "horizon": 3,
        "time": [1, 2, 3, 4],
        "status": [1, 0, 2, 0],
    }
    with pytest.raises(InputError, match=message):
        metrics.assess(**given | change)


def test_the_plot_shows_the_curve_and_the_risks():
    s, ax = brute.sample(0), Figure().subplots()
    p = expit(s.risk / 6 - 1)
    report = metrics.assess(p, 14, s.time, s.status, cause=2)
    assert report.plot(ax, label="_mine") is ax
    (line,) = (line for line in ax.lines if line.get_label() == "_mine")
    np.testing.assert_allclose(line.get_xydata(), report.curve[["predicted", "observed"]])
    heights, edges, _ = ax.patches[0].get_data()
    np.testing.assert_allclose(heights / heights.sum(), np.histogram(p, edges)[0] / 90, atol=1e-12)
    assert "cause 2 by time 14" in ax.get_xlabel()


@pytest.fixture(scope="module")
def data():
    data = jaxpsh.datasets.bone_marrow()
    return data.assign(w=1 + data.index % 3, age=data["age"].where(data.index > 2))


@pytest.fixture(scope="module")
def fit(data):
    how = {"formula": "age + fab", "penalty": None, "weights": "w", "missing": "drop"}
    return jaxpsh.fit(data, "days", "outcome", "hospital", **how, **LABELS)


def by_arrays(fit, rows, center=None, **more):
    cif, outcome = fit.predict_cif(rows, [365]), (rows["days"], rows["outcome"], center)
    return metrics.assess(cif, 365, *outcome, **{"weights": rows["w"]} | more, **LABELS)


def test_a_fit_knows_its_cause_and_columns(fit, data):
    report = fit.assess(data, horizon=365)
    pd.testing.assert_frame_equal(report.table, by_arrays(fit, data[3:]).table)
    assert "relapse" in repr(report)
    renamed = data[3:].rename(columns={"days": "t"})
    by = jaxpsh.KaplanMeier(by="fab")
    found = fit.assess(renamed, "t", horizon=365, censoring=by).table
    pd.testing.assert_frame_equal(found, by_arrays(fit, data[3:], data["fab"][3:]).table)


def test_counts_are_repeated_rows(fit, data):
    rows = data[3:].assign(n=data["w"][3:], w=1)
    repeated = rows.loc[rows.index.repeat(rows["n"])].reset_index()
    found, expected = fit.assess(rows, horizon=365, counts="n"), by_arrays(fit, repeated)
    np.testing.assert_allclose(found.table, expected.table, 1e-6)
    np.testing.assert_allclose(found.curve, expected.curve, 1e-6)


def test_what_the_rows_lack_is_named(fit, data):
    with pytest.raises(InputError, match=r"no column 'days'\. Pass time="):
        fit.assess(data.drop(columns="days"), horizon=365)
    with pytest.raises(InputError, match=r"'age' \(3\)"):
        fit.assess(data, horizon=365, missing="raise")
    with pytest.warns(DataWarning, match="2 of the 136 rows are left out"):
        fit.assess(data[1:], horizon=365)
    with pytest.warns(DataWarning, match="without weights="):
        fit.assess(data[3:].drop(columns="w"), horizon=365)
    with pytest.warns(DataWarning, match="no row has had the event"):
        assert fit.assess(data[3:].query("outcome != 'relapse'"), horizon=365).events == 0


def test_cause_specific_fits_assess_the_cause_that_is_named(data):
    how = {"formula": "age + fab", "penalty": None, "censored": "censored", "missing": "drop"}
    fits, rows = jaxpsh.cause_specific(data, "days", "outcome", **how), data[3:]
    for cause in fits:
        cif, outcome = fits.predict_cif(rows, [365], cause=cause), (rows["days"], rows["outcome"])
        expected = metrics.assess(cif, 365, *outcome, cause=cause, censored="censored")
        found = fits.assess(data, horizon=365, cause=cause)
        pd.testing.assert_frame_equal(found.table, expected.table)
