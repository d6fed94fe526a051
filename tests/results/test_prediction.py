from dataclasses import replace

import numpy as np
import pytest
from scipy.integrate import quad
from scipy.stats import norm

import jaxpsh
from jaxpsh import DataWarning, InputError, numerics
from jaxpsh.results.fit import record_of
from tests import reference
from tests.results import made
from tests.results.made import changed

X = np.array([[1.0, 9.0, 0.5], [2.0, 9.0, 0.0], [0.0, 9.0, 1.0]])
ETA = np.array([0.0, 1.0, -1.0])


def incidence(hazard):
    return 1 - np.exp(-np.asarray(hazard))


@pytest.mark.parametrize("name", reference.NAMES)
def test_incidence_and_its_brier_score_match_r(name):
    data = reference.load(name)
    fit = jaxpsh.fit(data.X, data.time, data.status, penalty=None)
    cif, brier = data.answers["cif"], data.answers["brier"]
    found = fit.predict_cif(data.X[:3], cif["times"])
    assert found == pytest.approx(np.array(cif["first_three_rows"]), abs=1e-6)
    predicted = fit.predict_cif(data.X, brier["times"])
    found = jaxpsh.metrics.brier(predicted, brier["times"], data.time, data.status)
    assert found == pytest.approx(brier["value"], abs=1e-6)


def test_the_curve_steps_at_each_event_time():
    fit = made.made()
    assert fit.linear_predictor(X) == pytest.approx(ETA)
    expected = incidence(np.outer(np.exp(ETA), [0.6, 0, 0.1, 0.1, 0.3, 0.3]))
    assert fit.predict_cif(X, [5, 0, 1, 1.9, 2, 2]) == pytest.approx(expected)
    assert fit.predict_cif(X, 2).shape == (3, 1)


def test_equal_rows_tie_exactly():
    rng = np.random.default_rng(0)
    fit, rows = made.made(rng.normal(size=47)), np.tile(rng.normal(size=47), (12_003, 1))
    found = [fit.linear_predictor(part) for part in (rows, rows[:1], np.asfortranarray(rows))]
    assert len(np.unique(np.concatenate(found))) == 1


@pytest.mark.parametrize("shift", [2000, -2000])
def test_uncentred_columns_do_not_overflow(shift):
    fit = made.made()
    far = changed(
        fit, baseline=replace(record_of(fit).baseline, log_jump=np.log(made.JUMPS) + shift)
    )
    with np.errstate(over="raise", invalid="raise"):
        found = far.predict_cif(X + np.array([0, 0, shift]), [2])
        assert fit.predict_cif([[1e6, 0, 0], [-1e6, 0, 0]], [0, 2]).tolist() == [[0, 1], [0, 0]]
    assert found[:, 0] == pytest.approx(incidence(0.3 * np.exp(ETA)))


def test_each_center_has_its_own_baseline():
    found = made.stratified().predict_cif(X, [1, 3], ["south", "quiet", "north"])
    assert found == pytest.approx(incidence([[0, 0.2], [0, 0], [0.1 / np.e] * 2]))


def test_a_stratified_fit_needs_a_known_center():
    fit = made.stratified()
    with pytest.raises(InputError, match="center"):
        fit.predict_cif(X, [1])
    with pytest.raises(InputError, match="nrth"):
        fit.predict_cif(X, [1], ["north", "nrth", "south"])
    with pytest.raises(InputError, match="lacks the baseline for a new center"):
        fit.predict_cif(X, [1], new_center=True)


def test_a_time_short_by_rounding_reaches_its_jump_in_each_center():
    times, rows = np.array([1 - 1e-15, 1 - 1e-6, 2 - 1e-15, 1.9]), X[[0, 0, 0]]
    found = made.stratified().predict_cif(rows, times, ["north", "quiet", "south"])
    assert found == pytest.approx(incidence([[0.1, 0, 0.1, 0.1], [0, 0, 0, 0], [0, 0, 0.2, 0]]))


def test_past_follow_up_the_last_value_is_held():
    with pytest.warns(DataWarning, match="Time 9 .* ends at 5"):
        assert made.made().predict_cif(X[:1], [9]) == pytest.approx(incidence([[0.6]]))
    made.stratified().predict_cif(X, [5], ["north"] * 3)
    with pytest.warns(DataWarning, match="center 'south', which ends at 3"):
        made.stratified().predict_cif(X, [5], ["north", "south", "north"])


def test_the_highly_stratified_model_says_what_to_use():
    fit = made.highly_stratified()
    for call in (fit.baseline, lambda: fit.predict_cif(X, [1]), lambda: fit.plot_cif(X)):
        with pytest.raises(InputError, match=r"no baseline.*linear_predictor.*marginal"):
            call()


def test_a_known_center_has_its_frailty():
    fit = made.frailty()
    found = fit.predict_cif(X, [2], ["north", "south", "north"])[:, 0]
    assert found == pytest.approx(incidence(0.3 * np.exp(ETA + np.array([0.3, -0.3, 0.3]))))
    with pytest.raises(InputError, match=r"nrth.*new_center=True"):
        fit.predict_cif(X, [2], ["nrth"] * 3)
    with pytest.raises(InputError, match="not both"):
        fit.predict_cif(X, [2], ["north"] * 3, new_center=True)


@pytest.mark.parametrize("variance", [0, 0.1, 1, 9])
def test_a_new_center_averages_over_the_frailty(variance):
    def mean(eta):
        def weighted(z):
            return incidence(0.3 * np.exp(eta + z * np.sqrt(variance))) * norm.pdf(z)

        return quad(weighted, -9, 9)[0]

    found = made.frailty(variance).predict_cif(X, [0, 2], new_center=True)
    assert found == pytest.approx(np.array([[0, mean(eta)] for eta in ETA]), abs=1e-8)


@pytest.mark.parametrize("center", [None, "north"])
def test_time_effects_act_at_each_jump(center, monkeypatch):
    monkeypatch.setattr(numerics, "BLOCK", 10)
    rows = np.random.default_rng(0).integers(0, 3, (40, 3)).astype(float)
    fit = made.with_time_effects(made.stratified() if center else made.made())
    a, b, t = rows[:, :1], rows[:, 2:], made.TIMES
    jumps = made.JUMPS * np.exp(0.5 * a - b + 0.2 * a * t - 0.4 * b * np.log(t))
    jumps[:, 1] *= center is None
    expected = incidence(np.c_[jumps.sum(axis=1), np.zeros(40), jumps[:, 0]])
    assert fit.predict_cif(rows, [4, 0.5, 1.5], center and [center] * 40) == pytest.approx(expected)


def test_a_huge_late_hazard_does_not_hide_an_early_one():
    fit = made.with_time_effects(made.made((-400, 0, 0)), gamma=(400, 0))
    assert fit.predict_cif([[1, 0, 0]], [1, 4])[0] == pytest.approx([incidence(0.1), 1])


def test_a_selected_time_effect_has_no_single_predictor():
    with pytest.raises(InputError, match=r"x2:log\(t\).*predict_cif"):
        made.with_time_effects(made.made(), (0, 1)).linear_predictor(X)
    assert made.with_time_effects(made.made(), (0, 0)).linear_predictor(X) == pytest.approx(ETA)


def test_a_frame_is_matched_by_name(formula_fit, marrow):
    whole = formula_fit.predict_cif(marrow, [100, 365])
    assert formula_fit.predict_cif(marrow.iloc[[60], ::-1], [100, 365]) == pytest.approx(
        whole[[60]]
    )


def test_a_real_stratified_baseline_is_breslows(formula_fit, marrow):
    rows = marrow[marrow["hospital"] == "Ohio State"]
    time, outcome = rows["days"].to_numpy(), rows["outcome"].to_numpy()
    risk = np.exp(formula_fit.linear_predictor(rows))

    def uncensored(t):
        ends, counts = np.unique(time[(outcome == "censored") & (time < t)], return_counts=True)
        return np.prod(1 - counts / (time >= ends[:, None]).sum(axis=1))

    stays = (outcome == "death") / np.array([uncensored(t) for t in time])
    hazard = sum(
        1 / (np.where(time >= t, 1, stays * uncensored(t)) @ risk)
        for t in time[(outcome == "relapse") & (time <= 700)]
    )
    assert formula_fit.predict_cif(rows, 700)[:, 0] == pytest.approx(incidence(hazard * risk))


def test_new_rows_need_only_the_selected_columns(marrow):
    fit = jaxpsh.fit(marrow, "days", "outcome", "hospital", cause="relapse", censored="censored")
    short = marrow[["hospital", "fab", "disease"]]
    np.testing.assert_array_equal(fit.predict_cif(short, [99]), fit.predict_cif(marrow, [99]))
    with pytest.raises(InputError, match="'fab'"):
        fit.linear_predictor(short.drop(columns="fab"))
