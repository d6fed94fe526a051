"""The bootstrap and the validation by center, against `fit` and the public measures by hand."""

import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from scipy.special import expit, logit

import jaxpsh
from jaxpsh import metrics
from jaxpsh.meta_analysis import pool
from jaxpsh.selection import cross_validation

HORIZON, AT_HORIZON = 0.4, ["auc", "brier", "oe", "slope"]
MODEL = {"formula": "a + b + c + d", "penalty": "lasso", "lambdas": jaxpsh.Grid(12, 0.05)}
pytestmark = pytest.mark.filterwarnings("ignore:.* centers are too few")


def validate(data, center, scheme, **arguments):
    return jaxpsh.validate(data, "time", "status", center, scheme=scheme, **MODEL | arguments)


def fit(data, center, **arguments):
    return jaxpsh.fit(data, "time", "status", center, **MODEL | arguments)


def measures(fitted, rows, within=None, new_center=False, **arguments):
    outcome = rows["time"], rows["status"]
    given = {role: rows[column] for role, column in arguments.items()}
    risk = fitted.linear_predictor(rows)
    if fitted.model == "frailty" and not new_center:
        risk = risk + fitted.frailties["effect"][rows["region"]].to_numpy()
    found = [metrics.c_index(risk, *outcome, within and rows[within], **given)]
    if fitted.model != "highly_stratified":
        cif = fitted.predict_cif(rows, HORIZON, new_center=new_center)
        found += list(metrics.assess(cif, HORIZON, *outcome, **given).table["estimate"][AT_HORIZON])
    return np.array(found)


@pytest.mark.parametrize(
    ("model", "center", "per_row"),
    [
        ("pooled", None, {"entry": "entry"}),
        ("stratified", "region", {"weights": "weight"}),
        ("frailty", "region", {}),
        ("marginal", "center", {}),
        ("highly_stratified", "center", {}),
    ],
)
def test_optimism_is_a_refit_on_its_resample_less_on_the_data(data, model, center, per_row):
    arguments = {"model": model, **per_row}
    horizon = None if model == "highly_stratified" else HORIZON
    result = validate(data, center, "bootstrap", splits=2, horizon=horizon, **arguments)
    within = center if "stratified" in model else None
    for split in range(2):
        resample = data.iloc[result.training(split)]
        assert set(result.held_out(split)) == set(data.index) - set(resample.index)
        if center == "center":  # a center that is drawn twice is two centers
            resample = resample.assign(
                center=resample.center + 30 * resample.groupby(level=0).cumcount()
            )
            assert resample["center"].value_counts().tolist() == [7] * 30
        elif model == "stratified":
            assert resample["region"].value_counts().tolist() == [70] * 3
        refit = fit(resample, center, **arguments)
        np.testing.assert_allclose(result.coef[split], refit.coef, atol=1e-5)
        own, original = (measures(refit, rows, within, **per_row) for rows in (resample, data))
        np.testing.assert_allclose(result.measures.loc[split], original, atol=1e-4)
        np.testing.assert_allclose(result.optimism.loc[split], own - original, atol=1e-4)

    summary, apparent = (
        result.summary(),
        measures(fit(data, center, **arguments), data, within, **per_row),
    )
    assert list(summary) == ["apparent", "optimism", "corrected"]
    np.testing.assert_allclose(summary["apparent"], apparent, atol=1e-4)
    np.testing.assert_allclose(summary["corrected"], apparent - result.optimism.mean(), atol=1e-4)


def test_resamples_of_centers_may_outgrow_the_data(data):
    data = pd.concat([data, data, data[:80]], ignore_index=True)
    data["center"] = np.minimum(data["center"], 11)
    result = validate(data, "center", "bootstrap", model="marginal", splits=3, seed=1)
    split = np.argmax([len(result.training(split)) for split in range(3)])
    assert len(result.training(split)) > 512 > len(data)
    assert result.measures.notna().all(axis=None)


def test_a_patient_drawn_twice_stays_in_one_fold(data, monkeypatch):
    seen, deviance = [], cross_validation._deviance

    def watched(problem, batch, lambdas, held, weight):
        if problem.cohort.counts is not None:
            seen.append((held, problem.cohort.counts))
        return deviance(problem, batch, lambdas, held, weight)

    monkeypatch.setattr(cross_validation, "_deviance", watched)
    validate(data, None, "bootstrap", splits=1, criterion=jaxpsh.CV(3))
    assert len(seen) == 3
    for held, counts in seen:
        assert held.max() > 1
        assert np.all((held == 0) | (held == counts))


@pytest.mark.parametrize(
    ("scheme", "model"),
    [("bootstrap", "stratified"), ("bootstrap", "marginal"), ("centers", "stratified")],
)
def test_the_form_of_the_rows_changes_nothing(data, scheme, model):
    """Counts are repeated rows, a patient's rows are one row, and a sparse X is a dense one."""
    data = data[:110].assign(id=np.arange(110), start=0.0, known=lambda rows: rows["b"] / 4)
    center = "center" if model == "marginal" else "region"
    arguments = {"splits": 3, "horizon": HORIZON, "model": model, "offset": "known"}

    def same(a, b):
        np.testing.assert_allclose(a.coef, b.coef, atol=1e-5)
        np.testing.assert_allclose(a.summary(), b.summary(), rtol=1e-5, atol=1e-4)

    repeated = validate(data.loc[data.index.repeat(data["count"])], center, scheme, **arguments)
    counted = validate(data, center, scheme, counts="count", **arguments)
    same(counted, repeated)
    np.testing.assert_allclose(counted.predictions["cif"], repeated.predictions["cif"], atol=1e-5)

    plain, half = validate(data, center, scheme, **arguments), data["time"] / 2
    stretches = pd.concat([data.assign(time=half, status=0), data.assign(start=half)])
    same(validate(stretches, center, scheme, id="id", entry="start", **arguments), plain)

    arguments |= MODEL | {"formula": None, "offset": data["known"]}
    rows = (
        sparse.csr_array(data[list("abcd")].to_numpy()),
        data["time"],
        data["status"],
        data[center],
    )
    same(jaxpsh.validate(*rows, scheme=scheme, **arguments), plain)


@pytest.mark.parametrize(
    "arguments",
    [
        {"model": "stratified", "weights": "weight"},
        {"model": "pooled", "entry": "entry"},
        {"model": "frailty"},
    ],
)
def test_each_center_is_predicted_as_a_new_one(data, arguments):
    data["region"] = data["region"].map({0: "north", 1: "east", 2: "west"})
    data.loc[data["region"] == "west", ["time", "entry"]] /= 2
    result = validate(data, "region", "centers", horizon=HORIZON, **arguments)
    per_row = {role: column for role, column in arguments.items() if role != "model"}
    assert result.measures.index.tolist() == ["east", "north", "west"]
    for split, (label, rows) in enumerate(data.groupby("region")):
        np.testing.assert_array_equal(result.held_out(split), rows.index)
        others = fit(data.drop(rows.index), "region", **arguments)
        expected = measures(others, rows, new_center=True, **per_row)
        np.testing.assert_allclose(result.measures.loc[label], expected, atol=1e-4)
        cif = result.predictions.query("split == @split")["cif"]
        np.testing.assert_allclose(
            cif, others.predict_cif(rows, HORIZON, new_center=True).ravel(), atol=1e-5
        )

    (auc, oe, slope), (auc_se, oe_se, slope_se) = (
        table[["auc", "oe", "slope"]].to_numpy().T for table in (result.measures, result.se)
    )
    expected = [
        expit(pool(logit(auc), (auc_se / auc / (1 - auc)) ** 2)[:5]),
        np.exp(pool(np.log(oe), (oe_se / oe) ** 2)[:5]),
        pool(slope, slope_se**2)[:5],
    ]
    columns = ["estimate", "lower", "upper", "new_lower", "new_upper"]
    np.testing.assert_allclose(
        result.summary().loc[["auc", "oe", "slope"], columns], expected, 1e-5
    )


def test_a_center_with_few_events_is_noted_and_sinks_nothing(data):
    none, two = (
        np.flatnonzero(data["status"] != 1)[:12],
        data.query("status == 1 and time < 0.4").index[:2],
    )
    data.loc[none[:6], "region"], data.loc[[*none[6:], *two], "region"] = 8, 9
    with pytest.warns(jaxpsh.DataWarning, match="of 5 centers have no") as caught:
        result = validate(data, "region", "centers", horizon=HORIZON, model="pooled")
    assert len(caught) == 2
    summary = result.summary()
    assert summary["centers"].tolist() == [3, 3, 5, 4, 3]
    assert summary.notna().all(axis=None)
    gaps = result.se.isna().stack()
    assert set(gaps.index[gaps]) == set(
        zip(result.notes["center"], result.notes["about"], strict=True)
    )
    assert "Too few events by 0.4: it has 2" in " ".join(result.notes["message"])

    panels = result.plot().figure.axes
    assert [ax.get_xlabel() for ax in panels] == [
        "O/E at 0.4",
        "Calibration slope at 0.4",
        "AUC at 0.4",
    ]
    np.testing.assert_array_equal(panels[2].lines[0].get_xdata(), result.measures["auc"])
    np.testing.assert_allclose(
        panels[2].lines[1].get_xdata(), summary.loc["auc", ["new_lower", "new_upper"]]
    )
    with pytest.raises(jaxpsh.InputError, match="was not validated"):
        result.plot(time=1)


@pytest.mark.filterwarnings("ignore:.* centers have no")
def test_many_centers_are_left_out_in_groups(data):
    result = validate(data, "center", "centers", splits=4, horizon=HORIZON, model="marginal")
    groups = [set(data["center"][result.held_out(split)]) for split in range(4)]
    assert sorted(map(len, groups)) == [7, 7, 8, 8]
    assert sorted(result.predictions["row"]) == list(range(210))
    assert len(result.measures) == 30
    assert "30 centers, left out in 4 groups" in repr(result)


@pytest.mark.parametrize("scheme", ["splits", "bootstrap", "centers"])
def test_several_horizons_are_each_one_alone(data, scheme, capsys):
    arguments = {"splits": 3, "time_effects": {"a": "linear"}}
    shown = jaxpsh.Options(progress=True)
    both = validate(data, "region", scheme, horizon=[0.3, 0.6], options=shown, **arguments)
    assert "3/3" in capsys.readouterr().err
    both = pickle.loads(pickle.dumps(both))
    for time in both.horizon:
        one = validate(data, "region", scheme, horizon=time, **arguments)
        for table, expected in [(both.measures, one.measures), (both.summary(), one.summary())]:
            np.testing.assert_allclose(table.xs(time, level="time"), expected, atol=1e-9)
        predicted = both.predictions.query("time == @time").reset_index(drop=True)
        pd.testing.assert_frame_equal(predicted, one.predictions)
    assert list(predicted) == ["split", "row", "time", "cif"]
    np.testing.assert_array_equal(predicted.query("split == 1")["row"], one.held_out(1))
    assert "cause 1" in repr(both).encode("cp1252").decode("cp1252")


def test_equal_risks_have_no_slope_and_a_reason(data):
    with pytest.warns(jaxpsh.DataWarning, match="risks are all equal"):
        result = validate(data, None, "bootstrap", splits=2, horizon=HORIZON, lambdas=10)
    assert result.summary()["corrected"].isna().tolist() == [False] * 4 + [True]
    assert result.summary()["corrected"]["auc"] == pytest.approx(0.5)
    assert result.notes["about"].tolist() == ["slope"] * 2
