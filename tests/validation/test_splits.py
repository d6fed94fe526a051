"""`validate` against the same work done by hand, with `fit` and the public measures."""

import pickle
import warnings

import jax
import numpy as np
import pandas as pd
import pytest
from scipy.stats import norm, rankdata

import jaxpsh
from jaxpsh import metrics, simulate
from jaxpsh.estimation import programs
from tests.dense import Dense

HORIZON = 0.4
TIMES = np.linspace(0, HORIZON, 101)
LASSO = {"penalty": "lasso", "lambdas": jaxpsh.Grid(12, 0.05)}
COLUMNS = "time", "status"


def validate(data, center=None, splits=2, **arguments):
    arguments = {"formula": "a + b + c + d"} | LASSO | arguments
    return jaxpsh.validate(data, *COLUMNS, center, splits=splits, **arguments)


def auc(cif, *outcome, **arguments):
    return metrics.compare({"": cif[:, -1]}, HORIZON, *outcome, **arguments).scores["auc"].item()


def refit(data, result, split, center=None, **arguments):
    """A split's own fit, and its held-out rows."""
    held, arguments = result.held_out(split), {"formula": "a + b + c + d"} | LASSO | arguments
    fit = jaxpsh.fit(data.drop(data.index[held]), *COLUMNS, center, **arguments)
    np.testing.assert_allclose(result.coef[split], fit.coef, atol=1e-6)
    assert result.lambdas[split] == pytest.approx(fit.lambda_)
    assert fit.selected
    return fit, data.iloc[held]


@pytest.mark.filterwarnings("ignore:6 centers are too few")
@pytest.mark.parametrize(
    ("model", "center", "arguments"),
    [
        ("pooled", None, {"penalty": "alasso"}),
        ("stratified", "region", {"weights": "weight"}),
        ("highly_stratified", "center", {}),
        ("marginal", "center", {"criterion": jaxpsh.CV(3)}),
    ],
)
def test_each_split_is_a_fit_and_its_measures(data, model, center, arguments):
    horizon = None if model == "highly_stratified" else HORIZON
    result = validate(data, center, model=model, horizon=horizon, **arguments)
    for split in range(2):
        fit, test = refit(data, result, split, center, model=model, **arguments)
        risk, outcome = fit.linear_predictor(test), (test["time"], test["status"])
        weights = test["weight"] if "weights" in arguments else None
        within = test[center] if "stratified" in model else None
        strata = None if within is None else model
        expected = [
            metrics.c_index(risk, *outcome, within, weights=weights),
            metrics.d_index(risk, *outcome, within, weights=weights, model=strata),
        ]
        if horizon:
            cif = fit.predict_cif(test, TIMES)
            expected.append(metrics.prediction_error(cif, TIMES, *outcome, weights=weights))
            expected.append(auc(cif, *outcome, weights=weights))
        np.testing.assert_allclose(result.measures.loc[split], expected, atol=1e-6)


def test_delayed_entry_and_censoring_groups_reach_the_measures(data):
    arguments = {"entry": "entry", "censoring": jaxpsh.KaplanMeier(by="region")}
    result = validate(data, splits=1, horizon=HORIZON, **arguments)
    fit, test = refit(data, result, 0, **arguments)
    risk, outcome, entry = fit.linear_predictor(test), (test["time"], test["status"]), test["entry"]
    cif, groups = fit.predict_cif(test, TIMES), test["region"]
    expected = [
        metrics.c_index(risk, *outcome, entry=entry),
        metrics.d_index(risk, *outcome, entry=entry, censoring=jaxpsh.KaplanMeier(groups)),
        metrics.prediction_error(cif, TIMES, *outcome, groups, entry=entry),
        auc(cif, *outcome, groups, entry=entry),
    ]
    np.testing.assert_allclose(result.measures.loc[0], expected, atol=1e-6)


def test_cox_censoring_reaches_the_refit_and_is_flagged_in_the_prediction_error(data):
    with pytest.warns(jaxpsh.DataWarning, match="not by the Cox model"):
        result = validate(data, splits=1, horizon=HORIZON, censoring=jaxpsh.Cox("region"))
    test = data.iloc[result.held_out(0)]
    outcome = test[list("abcd")] @ result.coef[0], test["time"], test["status"]
    # The dense refit spares the compilation of a variance under Cox censoring.
    scores = norm.ppf((rankdata(outcome[0]) - 3 / 8) / (len(test) + 1 / 4)) / np.sqrt(8 / np.pi)
    dense = Dense(scores[:, None], *outcome[1:], censoring_covariates=test["region"])
    assert result.measures["d_index"][0] == pytest.approx(dense.fit()[0], abs=1e-6)


def test_time_effects_rank_by_their_mean_and_see_only_training_times(data):
    seen = []

    def late(times):
        seen.append(times)
        return 1.0 * (times > np.median(times))

    arguments = {"time_effects": {"a": late}, "penalty": None, "lambdas": None}
    result = validate(data, splits=1, horizon=HORIZON, **arguments)
    test, training = data.iloc[result.held_out(0)], data.drop(result.held_out(0))
    events = np.sort(training["time"][training["status"] == 1])
    np.testing.assert_array_equal(seen[-1], events)
    coef = result.coef[0]
    risk = test[list("abcd")] @ coef[:4] + test["a"] * coef[4] * late(events).mean()
    assert result.measures["c_index"][0] == metrics.c_index(risk, test["time"], test["status"])
    assert result.measures.notna().all(axis=None)


def test_the_frailty_model_predicts_with_each_centers_effect(data):
    data["time"] *= np.exp(data["center"] % 3 - 1)
    data.loc[:9, "center"] = np.arange(100, 110)
    arguments = {"model": "frailty", "penalty": None, "lambdas": None}
    result = validate(data, "center", splits=1, horizon=HORIZON, **arguments)
    fit, test = refit(data, result, 0, "center", **arguments)
    new = (test["center"] >= 100).to_numpy()
    assert new.any()
    assert fit.frailty_variance > 0.01
    effect = fit.frailties["effect"].reindex(test["center"], fill_value=0).to_numpy()
    risk, outcome = fit.linear_predictor(test) + effect, (test["time"], test["status"])
    cif = fit.predict_cif(test, TIMES, new_center=True)
    cif[~new] = fit.predict_cif(test[~new], TIMES)
    expected = [metrics.c_index(risk, *outcome), metrics.d_index(risk, *outcome)]
    expected += [metrics.prediction_error(cif, TIMES, *outcome), auc(cif, *outcome)]
    np.testing.assert_allclose(result.measures.loc[0], expected, atol=1e-5)


def test_counts_give_what_repeated_rows_give(data):
    data = data[:110]
    repeated = data.loc[data.index.repeat(data["count"])]
    arguments = {"horizon": HORIZON, "weights": "weight"}
    short = validate(data, "region", counts="count", **arguments)
    long = validate(repeated, "region", **arguments)
    np.testing.assert_array_equal(short.held_out(1), repeated.index[long.held_out(1)])
    np.testing.assert_allclose(short.coef, long.coef, atol=1e-6)
    np.testing.assert_allclose(short.measures, long.measures, atol=1e-6)


@pytest.mark.parametrize(("model", "center"), [("stratified", "region"), ("marginal", "center")])
def test_held_out_outcomes_cannot_change_the_fit(data, model, center):
    arguments = {"model": model, "splits": 2, "penalty": "alasso", "criterion": jaxpsh.CV(3)}
    before = validate(data, center, **arguments)
    held = before.held_out(0)
    data.loc[held, "time"] = data["time"][held].to_numpy()[::-1] * 3
    data.loc[held, "status"] = (data["status"][held] + 1) % 3
    data.loc[held, "a"] *= 5
    after = validate(data, center, **arguments)
    np.testing.assert_array_equal(after.held_out(0), held)
    np.testing.assert_array_equal(after.coef[0], before.coef[0])
    assert after.lambdas[0] == before.lambdas[0]
    assert (after.measures.loc[0] != before.measures.loc[0]).all()
    assert (after.coef[1] != before.coef[1]).any()


def test_splits_respect_centers(data):
    result = validate(data, "center", model="marginal", splits=3)
    for split in range(3):
        assert data["center"][result.held_out(split)].value_counts().tolist() == [7] * 6

    data.loc[:7, "region"] = np.arange(10, 18)
    result = validate(data, "region", splits=6, horizon=HORIZON)
    sizes = data["region"].value_counts()[[0, 1, 2]]
    for split in range(6):
        held = data["region"][result.held_out(split)].value_counts()
        assert sorted(held.index) == [0, 1, 2]  # and never a center's only row
        assert (abs(held - sizes / 5) < 1).all()


def test_the_seed_fixes_the_splits(data):
    first, longer, other = validate(data), validate(data, splits=3), validate(data, seed=1)
    pd.testing.assert_frame_equal(first.measures, longer.measures[:2])
    drawn = {tuple(result.held_out(split)) for result in (first, other) for split in range(2)}
    assert len(drawn) == 4


def test_positions_are_those_of_the_users_rows(data):
    data.loc[:9, "a"] = np.nan
    result = validate(data, missing="drop")
    refit(data, result, 0, missing="drop")
    assert len(result.held_out(0)) == 40
    with pytest.raises(jaxpsh.InputError, match="from 0 to 1"):
        result.held_out(2)


@pytest.mark.parametrize("model", ["stratified", "marginal"])
def test_nothing_compiles_after_the_first_split(model, monkeypatch):
    # Padded on their own, these splits would fall on both sides of 256 rows.
    sample = simulate.independent(320, 4, [0.8, 0, -0.6, 0], seed=2)
    center = np.repeat(np.arange(20), [3] * 10 + [12] * 7 + [60, 70, 76])
    arguments = {"model": model, "horizon": 0.2, **LASSO}
    # Another test may have compiled the smaller size, so the sizes are watched as well.
    traced, padded, weigh = [], set(), programs.weigh
    monkeypatch.setattr(programs, "weigh", lambda rows, w: padded.add(len(w)) or weigh(rows, w))

    def listen(event, duration, **_):
        if event.endswith("jaxpr_trace_duration"):
            traced.append(event)

    def run(splits):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", jaxpsh.DataWarning)
            rows = sample.X, sample.time, sample.status, center
            return jaxpsh.validate(*rows, splits=splits, **arguments)

    run(1)
    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        result = run(12)
        assert not traced
        jax.jit(lambda x: x)(1.0)
        assert traced  # so the listener does hear a trace
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)
    assert len(padded) == 1
    assert result.measures.notna().all(axis=None)
    if model == "marginal":
        sizes = [320 - len(result.held_out(split)) for split in range(12)]
        assert min(sizes) < 256 < max(sizes)


def test_summaries(data):
    result = validate(data, splits=8, horizon=HORIZON, groups=["a", "bd", "c", "bd"])
    values, summary = result.measures.to_numpy(), result.summary()
    np.testing.assert_allclose(summary["mean"], values.mean(axis=0))
    np.testing.assert_allclose(summary["sd"], values.std(axis=0, ddof=1))
    share = np.mean(result.coef[:, 1] != 0)
    assert share < 1
    assert result.selection.to_dict() == {"a": 1, "bd": share, "c": 1}
    assert result.notes.empty
    text = repr(result)
    assert text.isascii()
    assert "8 splits" in text
    assert "AUC at 0.4" in text
    assert list(summary.index) == ["c_index", "d_index", "prediction_error", "auc"]
    assert f"{values[:, 0].mean():.3f}" in text
    assert "100%  a, c" in text

    copy = pickle.loads(pickle.dumps(result))
    np.testing.assert_array_equal(copy.held_out(3), result.held_out(3))
    with pytest.raises(ValueError, match="read-only"):
        copy.coef[0, 0] = 1
    with pytest.raises(AttributeError):
        result.horizon = 2


def test_a_missing_measure_is_reported_once_and_explained(data):
    events = np.flatnonzero(data["status"] == 1)
    data.loc[events[6:], "status"] = 2
    with pytest.warns(jaxpsh.DataWarning) as caught:
        result = validate(data, splits=15, lambdas=0.01)
    empty = [k for k in range(15) if not np.isin(events[:6], result.held_out(k)).any()]
    assert 1 < len(empty) < 15
    assert np.flatnonzero(result.measures["c_index"].isna()).tolist() == empty
    assert result.summary()["splits"]["c_index"] == 15 - len(empty)
    assert sum(f"{len(empty)} of 15 splits have no c_index" in str(w.message) for w in caught) == 1
    assert len(caught) <= 3
    gaps = result.measures.isna().stack()
    assert set(gaps.index[gaps]) == set(
        zip(*result.notes[["split", "about"]].T.values, strict=True)
    )
    assert "see .notes" in repr(result)


def test_a_split_that_cannot_be_fitted_counts_in_no_summary(data):
    # Cross-validation needs events in two centers, which only some splits leave it.
    data.loc[(data["center"] > 1) & (data["status"] == 1), "status"] = 2
    data.loc[data["center"] <= 1, "status"] = 1
    arguments = {"model": "marginal", "lambdas": [0.02, 0.01], "criterion": jaxpsh.CV(2)}
    with pytest.raises(jaxpsh.InputError, match="No split could be measured"):
        validate(data, "center", splits=10, **arguments)

    data.loc[data["center"] == 2, "status"] = 1
    with pytest.warns(jaxpsh.DataWarning) as caught:
        result = validate(data, "center", splits=20, **arguments)
    lost = [k for k in range(20) if (data["center"][result.held_out(k)] <= 2).sum() > 7]
    assert any(f"{len(lost)} of 20 splits have no fit" in str(w.message) for w in caught)
    assert np.isnan(result.coef[lost]).all()
    fitted = np.delete(result.coef, lost, axis=0)
    np.testing.assert_array_equal(result.selection, np.mean(fitted != 0, axis=0))


def test_a_fit_that_did_not_converge_is_not_measured(data):
    with pytest.raises(jaxpsh.InputError, match="did not converge"):
        validate(data, lambdas=0.001, options=jaxpsh.Options(max_iterations=1))


def test_warnings_are_not_repeated(data):
    data["b"], data["d"] = 1.0, 1.0 * (data.index == np.argmax(data["status"] == 1))
    with pytest.warns(jaxpsh.DataWarning) as caught:
        result = validate(data, splits=12)
    lost = [k for k in range(12) if data["d"][result.held_out(k)].any()]
    assert len(lost) > 1
    assert result.notes["split"].tolist() == lost
    first, second = (str(warning.message) for warning in caught)
    assert first.endswith("'b'.")
    assert second.startswith(f"{len(lost)} of 12 splits gave warnings")
    assert {warning.filename for warning in caught} == {__file__}


def test_an_infinite_estimate_is_reported_without_the_sandwich(data, monkeypatch):
    monkeypatch.delattr("jaxpsh.inference.variance.sandwich")
    data["d"] = 1.0 * ((data["status"] == 2) & (data.index < 60))
    with pytest.warns(jaxpsh.DataWarning, match="2 of 2 splits.*'d' are infinite"):
        validate(data, penalty=None, lambdas=None)


def test_one_progress_bar(data, capsys):
    validate(data, criterion=jaxpsh.CV(3), options=jaxpsh.Options(progress=True))
    shown = capsys.readouterr().err
    assert "splits: 100%" in shown
    assert "path" not in shown
    assert "folds" not in shown


@pytest.mark.filterwarnings("ignore:2 centers are too few")
@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"penalti": "mcp"}, "Unknown argument 'penalti'. Did you mean 'penalty'"),
        ({"splits": 0}, "splits must be"),
        ({"seed": None}, "seed must be"),
        ({"horizon": 0}, "above 0"),
        ({"horizon": 1e6}, "within the follow-up"),
        ({"horizon": np.nan}, "In horizon"),
        ({"horizon": [1, 1]}, "several different"),
        ({"horizon": [1, 1e6]}, "within the follow-up"),
        ({"scheme": "bootsrap"}, "bootstrap"),
        ({"scheme": "centers"}, "needs center="),
        ({"scheme": "centers", "center": np.zeros(210), "model": "pooled"}, "one center"),
        ({"scheme": "centers", "center": "region", "splits": 1}, "every center at once"),
        ({"scheme": "bootstrap", "center": np.arange(210) % 2, "model": "marginal"}, "too few"),
        ({"scheme": "bootstrap", "counts": "count", "criterion": jaxpsh.CV()}, "counts="),
        ({"horizon": 1, "center": "center", "model": "highly_stratified"}, "no baseline"),
        ({"center": np.arange(210) % 2, "model": "marginal"}, "too few to split"),
        ({"options": jaxpsh.Options(distributed=True)}, "distributed"),
    ],
)
def test_refusals(data, arguments, message):
    with pytest.raises(jaxpsh.InputError, match=message):
        validate(data, **arguments)
