"""What follows a fit on imputations, against Rubin's rules over the tables taken one by one."""

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import jaxpsh
from jaxpsh import Imputations, InputError, fitting
from jaxpsh.validation import training
from tests.imputation.tables import DATA, FULL, ROLES, TABLES, M, rubin

pytestmark = pytest.mark.filterwarnings("ignore:Time .* is past the follow-up")

IMPUTED, NEW, TIME = Imputations(TABLES), FULL[:6], 0.3
COMPLETE_DF = (FULL.status == 1).sum() - 5


def cloglog(p):
    return np.log(-np.log1p(-np.asarray(p)))


@pytest.fixture(scope="module")
def pooled():
    return jaxpsh.fit(IMPUTED, *ROLES, model="pooled", penalty=None)


@pytest.fixture(scope="module")
def each():
    return [jaxpsh.fit(table, *ROLES, model="pooled", penalty=None) for table in TABLES]


@pytest.fixture(scope="module")
def lasso():
    return jaxpsh.fit(IMPUTED, *ROLES, penalty="lasso")


@pytest.mark.parametrize("rows", [[NEW] * M, [table[:20] for table in TABLES]])
def test_prediction_intervals(pooled, each, rows, tmp_path):
    found = [
        fit.with_intervals(table).predict_interval(new, TIME)
        for fit, table, new in zip(each, TABLES, rows, strict=True)
    ]
    errors = [(cloglog(f.upper) - cloglog(f.estimate)) / stats.norm.ppf(0.975) for f in found]
    x, se, df, _ = rubin([cloglog(f.estimate) for f in found], errors, COMPLETE_DF)
    pooled.with_intervals(IMPUTED).save(tmp_path / "fit")
    fit, given = jaxpsh.load(tmp_path / "fit"), NEW if rows[0] is NEW else Imputations(rows)
    estimate, _, upper = fit.predict_interval(given, TIME)
    assert cloglog(upper) - cloglog(estimate) == pytest.approx(stats.t.ppf(0.975, df) * se, 1e-6)
    assert estimate == pytest.approx(fit.predict_cif(given, TIME))
    # With imputed covariates, the pooled model is applied to each table, and not the table's own.
    assert cloglog(estimate) == pytest.approx(x, abs=1e-8 if given is NEW else 0.1)


def test_an_effect_has_the_interval_of_its_coefficient(pooled):
    columns = ["hazard_ratio", "lower", "upper"]
    for name in "z1", "z2":
        found = pooled.effect(name, 1.0, reference=0.0)[columns].to_numpy()[0]
        assert found == pytest.approx(pooled.summary().loc[name, columns].to_numpy(float))


def test_debias(pooled, lasso):
    pd.testing.assert_frame_equal(pooled.debias(IMPUTED).iloc[:, :8], pooled.summary())
    found, full = lasso.debias(IMPUTED), jaxpsh.fit(IMPUTED, *ROLES, penalty=None)
    assert found.coef.to_numpy() == pytest.approx(full.coef, abs=0.03)
    assert found.se.to_numpy() == pytest.approx(full.se, rel=0.12)
    assert found.fmi.to_numpy() == pytest.approx(full.summary().fmi.to_numpy(), abs=0.08)
    assert found.term_p["stage[II]"] == pytest.approx(full.wald_tests().p["stage"], abs=0.1)


def test_refit_is_the_fit_of_the_selected_terms(lasso):
    assert lasso.selected == ("z1", "z2", "z3")
    expected = jaxpsh.fit(IMPUTED, *ROLES, formula="z1 + z2 + z3", penalty=None).summary()
    found = lasso.refit(IMPUTED)
    pd.testing.assert_frame_equal(found.summary()[:3], expected, rtol=1e-5)
    assert f"{M} imputations" in repr(found)


@pytest.mark.parametrize("model", ["stratified", "frailty"])
def test_another_lambda(model):
    fit = jaxpsh.fit(IMPUTED, *ROLES, model=model, penalty="lasso", lambdas=[0.05, 0.002])
    expected = jaxpsh.fit(IMPUTED, *ROLES, model=model, penalty="lasso", lambdas=0.002)
    assert fit.lambda_ == 0.05
    found = fit.at(0.002, IMPUTED)
    assert found.se == pytest.approx(expected.se, rel=1e-3, nan_ok=True)
    assert found.predict_cif(NEW, TIME) == pytest.approx(expected.predict_cif(NEW, TIME), 1e-3)


def test_diagnose(pooled, each):
    found = pooled.diagnose(IMPUTED)
    alone = [fit.diagnose(table) for fit, table in zip(each, TABLES, strict=True)]
    chi2 = np.array([d.proportionality.chi2["stage"] for d in alone])
    r = (1 + 1 / M) * np.sqrt(chi2).var(ddof=1)
    statistic = max(chi2.mean() / 2 - (M + 1) / (M - 1) * r, 0) / (1 + r)
    p = stats.f.sf(statistic, 2, 2 ** (-3 / M) * (M - 1) * (1 + 1 / r) ** 2)
    assert found.proportionality.p["stage"] == pytest.approx(p)
    pd.testing.assert_frame_equal(found.influence, sum(d.influence for d in alone) / M)
    assert "z1" in found.plot("z1").get_title()


def test_adjusted_incidence(pooled, each):
    asked = {"by": "stage", "times": [TIME]}
    found = pooled.adjusted_incidence(IMPUTED, **asked)
    alone = [f.adjusted_incidence(table, **asked) for f, table in zip(each, TABLES, strict=True)]
    mean, se, *_ = rubin([a.table.estimate for a in alone], [a.table.se for a in alone], 1)
    assert found.table[["estimate", "se"]].to_numpy() == pytest.approx(np.c_[mean, se])
    tables = [a.contrasts for a in alone]
    mean, se, df, _ = rubin([t.difference for t in tables], [t.se for t in tables], COMPLETE_DF)
    assert found.contrasts.upper.to_numpy() == pytest.approx(mean + stats.t.ppf(0.975, df) * se)


def test_a_profile_allows_for_what_is_unknown_of_the_expected_events(pooled):
    found = pooled.profile_centers(IMPUTED, horizon=TIME).table
    alone = [pooled.profile_centers(table, horizon=TIME).table for table in TABLES]
    expected = np.array([table.expected for table in alone])
    assert found.expected.to_numpy() == pytest.approx(expected.mean(axis=0))
    assert found.ratio.to_numpy() == pytest.approx(found.observed / expected.mean(axis=0))
    exact = stats.chi2.ppf(0.975, 2 * found.observed + 1) / 2 / found.expected
    scale = 1 + (1 + 1 / M) * expected.var(axis=0, ddof=1) / expected.mean(axis=0)
    assert np.corrcoef(found.upper / exact, scale)[0, 1] > 0.5


def test_assess(pooled):
    found = pooled.assess(IMPUTED, horizon=TIME)
    alone = np.array([pooled.assess(table, horizon=TIME).table for table in TABLES])
    mean, se, *_ = rubin(alone[:, 5, 0], alone[:, 5, 1], 1)
    assert found.table.loc["slope", ["estimate", "se"]].tolist() == pytest.approx([mean, se])
    auc, errors = alone[:, 0, :2].T
    mean, se, df, _ = rubin(special.logit(auc), errors / auc / (1 - auc), len(FULL) - 1)
    assert found.table.upper["auc"] == pytest.approx(
        special.expit(mean + stats.t.ppf(0.975, df) * se)
    )
    assert (found.table.lower <= found.table.upper).all()
    assert (found.curve.lower < found.curve.observed).all()
    assert found.plot().has_data()


def test_report(pooled):
    table = pooled.report(IMPUTED).table
    crude = jaxpsh.fit(IMPUTED, *ROLES, model="pooled", formula="stage", penalty=None).summary()
    assert table.crude_upper["stage", "II"] == pytest.approx(crude.upper["stage[II]"], 1e-6)
    assert table.rows["stage", "II"] == pytest.approx(
        np.mean([sum(t.stage == "II") for t in TABLES])
    )
    assert "Rubin's rules" in repr(pooled.report(IMPUTED))


def test_recalibrate(lasso, tmp_path):
    parts = [table[:240] for table in TABLES]
    alone = [lasso.recalibrate(part, slope=True) for part in parts]
    lasso.recalibrate(Imputations(parts), slope=True).save(tmp_path / "fit")
    found = jaxpsh.load(tmp_path / "fit")
    coef, se, *_ = rubin([fit.coef for fit in alone], [fit.se for fit in alone], 1)
    assert np.c_[found.coef, found.se] == pytest.approx(np.c_[coef, se], nan_ok=True)
    x = np.mean([cloglog(fit.predict_cif(NEW, TIME)) for fit in alone], axis=0)
    assert cloglog(found.predict_interval(NEW, TIME).estimate) == pytest.approx(x)


def test_a_new_center(lasso):
    fit = lasso.with_intervals(IMPUTED)
    estimate, lower, upper = fit.predict_interval(NEW, TIME, new_center=True)
    assert estimate == pytest.approx(lasso.predict_cif(NEW, TIME, new_center=True))
    assert np.all((lower < estimate) & (estimate < upper))


def test_other_tables_are_refused(pooled):
    with pytest.raises(InputError, match="fitted to 3 imputed tables"):
        pooled.debias(TABLES[0])
    with pytest.raises(InputError, match="not the rows"):
        pooled.debias(Imputations(TABLES[::-1]))
    with pytest.raises(InputError, match=r"frailty_test\(\) does not take imputations"):
        jaxpsh.fit(IMPUTED, *ROLES, model="frailty", penalty=None).frailty_test(IMPUTED)
    with pytest.raises(InputError, match="Pass the original table with missing='impute'"):
        jaxpsh.validate(IMPUTED, *ROLES)


@pytest.mark.filterwarnings("ignore::jaxpsh.DataWarning")
@pytest.mark.parametrize("scheme", ["splits", "bootstrap", "centers"])
def test_no_held_out_outcome_reaches_a_split(scheme, monkeypatch):
    monkeypatch.setattr(training, "TABLES", M)
    arguments = {"scheme": scheme, "splits": 2, "horizon": TIME, "missing": "impute"}
    first = jaxpsh.validate(DATA, *ROLES, **arguments)
    held, changed = first.held_out(0), DATA.copy()
    changed.loc[held, ["time", "status"]] = DATA.loc[held[::-1], ["time", "status"]].to_numpy()
    second = jaxpsh.validate(changed, *ROLES, **arguments)
    assert first.coef[0].any()
    assert np.array_equal(first.coef[0], second.coef[0])
    assert not np.array_equal(first.coef[1], second.coef[1])
    pd.testing.assert_frame_equal(*(r.predictions.query("split == 0") for r in (first, second)))


def test_only_the_training_table_is_imputed_unasked(monkeypatch):
    monkeypatch.setattr(fitting, "TABLES", M)
    first, second = DATA[:240], DATA[240:]
    fit = jaxpsh.fit(first, "time", "status", formula="z1 + z3", penalty=None, missing="impute")
    assert fit.assess(first, horizon=TIME).patients == 240
    assert fit.assess(first, horizon=TIME, missing="drop").patients == first.z1.count()
    assert fit.profile_centers(first, center="center", horizon=TIME).table.rows.sum() == 240
    with pytest.raises(InputError, match="Values are missing"):
        fit.assess(second, horizon=TIME)


def test_another_lambda_keeps_collinear_columns_that_a_penalty_holds():
    tables = Imputations([table.assign(both=table.z1 + table.z3) for table in TABLES])
    arguments = {"formula": "z1 + z3 + both", "penalty": "ridge"}
    fit, expected = (jaxpsh.fit(tables, *ROLES, **arguments, lambdas=x) for x in ([0.5, 0.01], 0.5))
    assert fit.at(0.5, tables).se == pytest.approx(expected.se, rel=1e-4)


@pytest.mark.filterwarnings("ignore::jaxpsh.DataWarning")
def test_tables_whose_columns_or_values_differ():
    rare = [np.arange(len(FULL)) % 3 * (k > 0) for k in range(M)]
    tables = Imputations([table.assign(rare=x) for table, x in zip(TABLES, rare, strict=True)])
    fit = jaxpsh.fit(tables, *ROLES, formula="z1 + z3 + rare", lambdas=0.1)
    assert fit.selected == ("z1", "z3")
    assert fit.diagnose(tables).proportionality.p.isna().tolist() == [False, False, True]
    assert fit.debias(tables).p.isna().tolist() == [False, False, True]
    with pytest.raises(InputError, match="'rare' is not the same in all the tables"):
        fit.profile_centers(tables, center="rare", horizon=TIME)
    graded = Imputations([t.assign(grade=(t.z3 > 0) + k) for k, t in enumerate(TABLES)])
    with pytest.raises(InputError, match="differ in their values of 'grade'"):
        jaxpsh.fit(graded, *ROLES, formula="grade", penalty=None).adjusted_incidence(
            graded, by="grade", times=TIME
        )
