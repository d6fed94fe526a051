"""Reading for all causes at once, and what the result offers."""

import hashlib
import json
import pickle
import struct

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

import jaxpsh
from jaxpsh import DataWarning, InputError

DATA = jaxpsh.datasets.bone_marrow()
USUAL = {"censored": "censored", "formula": "disease + age + fab", "penalty": None}


def fit_all(data=DATA, center="hospital", **arguments):
    return jaxpsh.cause_specific(data, "days", "outcome", center, **USUAL | arguments)


def messages(*data, **arguments):
    with pytest.warns(DataWarning) as caught:
        fit_all(*data, **arguments)
    assert {warning.filename for warning in caught} == {__file__}
    return [str(warning.message) for warning in caught]


@pytest.fixture(scope="module")
def fits():
    return fit_all()


def test_it_is_a_mapping(fits):
    assert list(fits) == ["death", "relapse"]
    assert "relapse" in fits
    assert "censored" not in fits
    with pytest.raises(InputError, match=r"^Unknown cause 'relaps'. Did you mean 'relapse'"):
        fits["relaps"]
    with pytest.raises(InputError, match=r"Unknown cause 1.*'death', 'relapse'"):
        fits.predict_cif(DATA, [100])


def test_everything_says_which_hazard_it_shows(fits):
    for shown in (repr(fits), fits._repr_html_()):
        assert "Cause-specific hazard of death: stratified" in shown
        assert "Cause-specific hazard of relapse: stratified" in shown
        assert "Fine-Gray" not in shown
    fit = fits["death"]
    checks = fit.diagnose(DATA)
    for table in (fit.summary(), fit.wald_tests(), fit.baseline(), fit.effect("age"), checks):
        assert "cause-specific" in repr(table)
    assert "cause-specific" in checks.plot("age", Figure().subplots()).get_ylabel()


@pytest.mark.parametrize(
    "arguments",
    [{"penalty": "lasso", "criterion": "aic"}, {"model": "frailty"}],
    ids=["lasso", "frailty"],
)
def test_a_cause_is_fitted_as_if_the_others_were_censored(arguments):
    found = fit_all(**arguments)["death"]
    outcome = {"cause": "death", "censored": ["censored", "relapse"]}
    alone = jaxpsh.fit(DATA, "days", "outcome", "hospital", **USUAL | arguments | outcome)
    np.testing.assert_allclose(found.path.coef, alone.path.coef, atol=1e-9)
    np.testing.assert_allclose(found.at(found.lambda_, DATA).se, alone.se, rtol=1e-6)


def test_debias_and_refit_keep_the_hazard(fits):
    """Both come back to the unpenalized fit, from a penalty too slight to drop a term."""
    fit, plain = fit_all(penalty="lasso", lambdas=1e-4)["relapse"], fits["relapse"]
    again = fit.refit(DATA)
    np.testing.assert_allclose(again.cov, plain.cov, rtol=1e-6)
    assert repr(again).startswith("Cause-specific")
    assert np.abs(fit.coef - plain.coef).max() > 1e-3
    table = fit.debias(DATA, level=0.9)
    np.testing.assert_allclose(table.coef, plain.coef, atol=1e-5)
    ax = fit.plot_forest(Figure().subplots(), table=table)
    assert ax.get_xlabel() == "Cause-specific hazard ratio of relapse\n(90% interval, de-biased)"
    ends = [segment[:, 0] for segment in ax.collections[0].get_segments()]
    np.testing.assert_allclose(ends, table[["lower", "upper"]])
    with pytest.raises(InputError, match="table has 90% intervals"):
        fit.plot_forest(table=table, level=0.99)


def test_centers_are_profiled_as_if_the_other_causes_were_censored(fits):
    outcome = {"cause": "death", "censored": ["censored", "relapse"]}
    alone = jaxpsh.fit(DATA, "days", "outcome", "hospital", **USUAL | outcome)
    found, expected = (fit.profile_centers(DATA, horizon=365) for fit in (fits["death"], alone))
    np.testing.assert_allclose(found.table.expected, expected.table.expected)
    assert found.table.competing.sum() == sum((DATA.outcome == "relapse") & (DATA.days <= 365))
    assert "cause-specific hazard" in repr(found)


def test_one_cause_gives_no_adjusted_incidence(fits):
    with pytest.raises(InputError, match=r"does not give the incidence.*for adjusted incidence"):
        fits["death"].adjusted_incidence(DATA, by="disease", times=[365])


def test_without_effects_the_incidence_is_aalen_and_johansens():
    found = fit_all(center=None, penalty="lasso", lambdas=10.0)
    curves = jaxpsh.cumulative_incidence(DATA, "days", "outcome", censored="censored")
    table = curves.at([100, 365, 2000]).reset_index()
    for cause in found:
        expected = table.estimate[table.cause == cause]
        np.testing.assert_allclose(
            found.predict_cif(DATA[:1], [100, 365, 2000], cause=cause)[0], expected
        )


def test_split_rows_change_nothing(fits):
    whole = DATA.assign(id=range(len(DATA)), start=0.0)
    early = whole.assign(days=whole.days / 2, outcome="censored")
    found = fit_all(pd.concat([early, whole.assign(start=early.days)]), id="id", entry="start")
    for cause in fits:
        np.testing.assert_allclose(found[cause].cov, fits[cause].cov, rtol=1e-6)


def test_dropped_rows_keep_their_causes():
    holes = DATA.assign(age=DATA.age.mask(DATA.index % 7 == 0))
    holes.loc[3, "outcome"] = None
    found, complete = fit_all(holes, missing="drop"), fit_all(holes.dropna())
    for cause in complete:
        np.testing.assert_allclose(found[cause].coef, complete[cause].coef)
    no_relapse = DATA.assign(age=DATA.age.mask(DATA.outcome == "relapse"))
    assert list(fit_all(no_relapse, missing="drop")) == ["death"]


def test_arrays_with_codes_other_than_one(fits):
    status = DATA.outcome.map({"censored": "0", "relapse": "3", "death": "2"}).to_numpy(object)
    status[np.flatnonzero(status == "3")[::2]] = "3.0"
    X = np.c_[DATA.disease == "AML low", DATA.disease == "AML high", DATA.age, DATA.fab]
    found = jaxpsh.cause_specific(X, DATA.days.to_numpy(), status, DATA.hospital, penalty=None)
    assert list(found) == [2, 3]
    np.testing.assert_allclose(found[3].coef, fits["relapse"].coef)


def test_a_warning_comes_once_and_names_its_cause():
    rare = np.isin(DATA.index, np.flatnonzero(DATA.outcome == "relapse")[:12])
    rare[np.flatnonzero(DATA.outcome == "death")[:2]] = True
    found = messages(DATA.assign(one=1, rare=rare), formula="age + one + rare")
    assert len(found) == 2
    assert found[0].startswith("Left out of the model as constant")
    assert found[1].startswith("For cause 'death': Few events inform 'rare'")


@pytest.mark.parametrize("label", ["relapse", "death"], ids=["second", "first"])
def test_any_cause_may_be_doubted(label):
    (found,) = messages(DATA.replace({"outcome": {label: "lost to follow-up"}}))
    assert "'lost to follow-up', taken as a competing event" in found


@pytest.mark.parametrize("typo", ["deatth", "relapsse"])
def test_a_slip_for_any_cause_is_noticed(typo):
    slipped = DATA.assign(outcome=DATA.outcome.astype(str).mask(DATA.index == 0, typo))
    assert any(f"{typo!r}, taken as" in found for found in messages(slipped, formula="age"))


@pytest.mark.parametrize(
    ("data", "arguments", "message"),
    [
        (DATA, {"cause": "relapse"}, r"fits every cause.*fits\['relapse'\]"),
        (DATA, {"censoring": jaxpsh.KaplanMeier()}, "needs no model of censoring"),
        (DATA, {"penalti": "lasso"}, "Did you mean 'penalty'"),
        (DATA, {"censored": 0}, "no rows equal to censored=0"),
        (DATA, {"censored": ["censored", None]}, "censored= takes a value"),
        (DATA.assign(outcome="censored"), {}, "there are no events"),
        (DATA.assign(outcome=None), {}, "Values are missing"),
        (DATA.assign(outcome=DATA.age / 7), {"censored": 0}, "time, then status"),
        (DATA.assign(outcome=DATA.index), {"censored": 0}, "has 136 causes"),
        (DATA.drop(columns="outcome"), {}, "'outcome'"),
        (DATA[:0], {}, "no rows"),
        (
            DATA.assign(days=DATA.days.mask(DATA.outcome == "relapse", 50)),
            {"time_effects": {"age": "log"}},
            "For cause 'relapse': The time effect",
        ),
    ],
)
def test_bad_input(data, arguments, message):
    with pytest.raises(InputError, match=message):
        fit_all(data, **arguments)


def test_saving(fits, tmp_path):
    fits.save(path := tmp_path / "all")
    expected = fits.predict_cif(DATA, [365], cause="death")
    for again in (jaxpsh.load(path), pickle.loads(pickle.dumps(fits))):
        assert repr(again) == repr(fits)
        np.testing.assert_equal(again.predict_cif(DATA, [365], cause="death"), expected)
    fits["death"].save(one := tmp_path / "one")
    with pytest.raises(InputError, match="does not give the incidence"):
        jaxpsh.load(one).predict_cif(DATA, [365])


@pytest.mark.parametrize("kept", [[], [0], [0, 0]])
def test_a_file_must_have_each_cause_once(fits, tmp_path, kept):
    fits.save(path := tmp_path / "all")
    data = path.read_bytes()
    size, arrays = struct.unpack("<QQ", data[16:32])
    causes = json.loads(data[32 : 32 + size])["causes"]
    text = json.dumps({"causes": [causes[k] for k in kept]}).encode()
    data = data[:16] + struct.pack("<QQ", len(text), arrays) + text + data[32 + size : -32]
    path.write_bytes(data + hashlib.sha256(data).digest())
    with pytest.raises(InputError, match=r"damaged.*cause"):
        jaxpsh.load(path)


FORMULAS = {"relapse": "fab + log(age)", "death": "age + male"}


def test_each_cause_may_have_its_own_formula(tmp_path):
    each = fit_all(formula=FORMULAS)
    for cause, formula in FORMULAS.items():
        np.testing.assert_array_equal(each[cause].coef, fit_all(formula=formula)[cause].coef)
    each.save(tmp_path / "fits")
    row, jumps = DATA.iloc[[0]], {}
    for cause, fit in each.items():
        own = fit.baseline().set_index("center").loc[row["hospital"].item()].set_index("time")
        total = own["cumulative_hazard"] * np.exp(fit.linear_predictor(row))
        jumps[cause] = total - total.shift(fill_value=0)
    jumps = pd.DataFrame(jumps).sort_index().fillna(0).loc[:365]
    before = (1 - jumps.sum(axis=1)).cumprod().shift(fill_value=1)
    found = jaxpsh.load(tmp_path / "fits").predict_cif(row, [365], cause="relapse")
    assert found.item() == pytest.approx(before @ jumps["relapse"])
    with pytest.raises(InputError, match="must be a frame"):
        each.predict_cif(np.ones((1, 2)), [365], "Alfred", cause="relapse")


def test_a_term_that_one_formula_lacks_concerns_only_the_others():
    each = fit_all(formula=FORMULAS, penalty="lasso", lambdas=9, penalty_weights={"fab": 0})
    assert (each["relapse"].selected, each["death"].selected) == (("fab",), ())
    with pytest.raises(InputError, match="penalty_weights 'fob'"):
        fit_all(formula=FORMULAS, penalty="lasso", penalty_weights={"fob": 0})


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ({"relapse": "age"}, "no entry for cause 'death'"),
        ({"relaps": "age", "death": "age"}, "Did you mean 'relapse'"),
        ({"relapse": "age", "death": "agee"}, "For cause 'death'.*agee"),
        (["age", "fab"], "a dict with the text for each cause"),
        ({}, "a dict with the text for each cause"),
    ],
)
def test_bad_formulas(formula, message):
    with pytest.raises(InputError, match=message):
        fit_all(formula=formula)


def test_formulas_that_keep_different_rows_say_so():
    data = DATA.assign(fab=DATA["fab"].where(DATA.index != 3))
    assert "those differ" in " ".join(messages(data, formula=FORMULAS, missing="drop"))


def test_a_cause_too_rare_to_cross_validate_does_not_stop_the_others():
    data = DATA.astype({"outcome": str})
    data.loc[data.index[data["outcome"] == "death"][0], "outcome"] = "accident"
    how = {"penalty": "lasso", "criterion": jaxpsh.CV(folds=np.arange(len(DATA)) % 3)}
    with pytest.warns(DataWarning) as caught:
        each = fit_all(data, **how)
    assert any("'accident': The events (1) are too few" in str(w.message) for w in caught)
    assert [fit.criterion for fit in each.values()] == ["BIC", "CV", "CV"]
    np.testing.assert_allclose(each["relapse"].coef, fit_all(**how)["relapse"].coef, atol=1e-9)
    with pytest.raises(InputError, match="folds needs a label"):
        fit_all(data, penalty="lasso", criterion=jaxpsh.CV(folds=[0, 1]))
