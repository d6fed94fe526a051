"""`fit` on imputations: one path, one selection, and Rubin's rules."""

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxpsh
from jaxpsh import DataWarning, Imputations, InputError, core
from tests.imputation.tables import DATA, FULL, ROLES, TABLES, M, rubin

MODELS = ["pooled", "stratified", "highly_stratified", "marginal", "frailty"]


@pytest.mark.parametrize("model", MODELS)
def test_without_a_penalty_it_is_rubins_rules_over_separate_fits(model):
    fits = [jaxpsh.fit(table, *ROLES, model=model, penalty=None) for table in TABLES]
    pooled = jaxpsh.fit(Imputations(TABLES), *ROLES, model=model, penalty=None)
    complete = (FULL.status == 1).sum() - 5
    coef, se, df, fmi = rubin([f.coef for f in fits], [f.se for f in fits], complete)
    table = pooled.summary()
    assert table.coef.to_numpy() == pytest.approx(coef, rel=1e-9)
    assert table.se.to_numpy() == pytest.approx(se, rel=1e-9)
    assert table.fmi.to_numpy() == pytest.approx(fmi)
    assert np.log(table.upper.to_numpy()) == pytest.approx(coef + stats.t.ppf(0.975, df) * se)
    assert table.p.to_numpy() == pytest.approx(2 * stats.t.sf(abs(coef / se), df))
    assert pooled.wald_tests().p["z1"] == pytest.approx(table.p["z1"])
    if model != "highly_stratified":
        x = [np.log(-np.log1p(-f.predict_cif(FULL[:9], [0.3]))) for f in fits]
        with np.errstate(divide="ignore"):
            found = pooled.predict_cif(FULL[:9], [0.3])
        assert found == pytest.approx(-np.expm1(-np.exp(np.mean(x, axis=0))), rel=1e-8)


def test_a_factor_is_tested_by_d1():
    fits = [jaxpsh.fit(table, *ROLES, penalty=None) for table in TABLES]
    coefs = np.array([f.coef[3:] for f in fits])
    inverse = np.linalg.inv(np.mean([f.cov[3:, 3:] for f in fits], axis=0))
    r, t = (1 + 1 / M) * np.trace(np.cov(coefs.T) @ inverse) / 2, 2 * (M - 1)
    statistic = coefs.mean(axis=0) @ inverse @ coefs.mean(axis=0) / (2 * (1 + r))
    found = jaxpsh.fit(Imputations(TABLES), *ROLES, penalty=None).wald_tests().loc["stage"]
    assert found.chi2 == pytest.approx(2 * statistic)
    # The rule's degrees of freedom for t <= 4, combined with the table's own as for one column.
    large, complete = t * (1 + 1 / 2) * (1 + 1 / r) ** 2 / 2, (FULL.status == 1).sum() - 5
    observed = (complete + 1) / (complete + 3) * complete / (1 + r)
    assert found.p == pytest.approx(stats.f.sf(statistic, 2, 1 / (1 / large + 1 / observed)))


@pytest.mark.parametrize("model", MODELS[:4])
def test_the_path_maximizes_the_mean_likelihood(model):
    fit = jaxpsh.fit(Imputations(TABLES), *ROLES, model=model, penalty="lasso", formula="z1+z2+z3")
    designs = np.array([table[["z1", "z2", "z3"]] for table in TABLES])
    with jax.enable_x64(True):
        sets = core.risk_sets(*(FULL[name].to_numpy() for name in ROLES), model)
        each = jax.vmap(jax.value_and_grad(core.log_likelihood), (None, 0, None))
        value, score = (np.mean(np.asarray(x), 0) for x in each(fit.path.coef[8], designs, sets))
    slope = score / len(FULL) / designs.std(axis=(0, 1)) / fit.path.lambdas[8]
    assert value == pytest.approx(fit.path.log_likelihood[8])
    assert slope[[0, 2]] == pytest.approx(1, abs=1e-5)
    assert (fit.path.coef[8, 1], abs(slope[1]) < 1) == (0, True)


@pytest.mark.parametrize("model", ["stratified", "frailty"])
def test_at_no_penalty_one_newton_step_nearly_gives_the_separate_fits(model):
    exact = jaxpsh.fit(Imputations(TABLES), *ROLES, model=model, penalty=None)
    stepped = jaxpsh.fit(Imputations(TABLES), *ROLES, model=model, lambdas=0.0)
    # The mean likelihood's maximum is not the mean of the maxima, but is near it beside the error.
    assert np.all(np.abs(stepped.coef - exact.coef) < exact.se / 4)
    assert stepped.se == pytest.approx(exact.se, rel=0.02)


def test_a_column_is_priced_by_its_total_over_its_within_variance():
    arguments = {"formula": "z1 + z2 + z3", "model": "pooled"}
    path = jaxpsh.fit(Imputations(TABLES), *ROLES, **arguments).path
    fits = [jaxpsh.fit(table, *ROLES, penalty=None, **arguments) for table in TABLES]
    within = np.mean([f.se**2 for f in fits], axis=0)
    ratio = 1 + (1 + 1 / M) * np.var([f.coef for f in fits], axis=0, ddof=1) / within
    price = (path.criterion + 2 * path.log_likelihood) / np.log(len(FULL))
    assert ratio.max() > 1.3
    assert price == pytest.approx((path.coef != 0) @ ratio, rel=0.08, abs=1e-9)


def test_with_nothing_missing_it_is_the_ordinary_fit():
    ordinary = jaxpsh.fit(FULL, *ROLES)
    for data in Imputations([FULL, FULL]), FULL:
        table = jaxpsh.fit(data, *ROLES, missing="impute").summary()
        pd.testing.assert_frame_equal(table.drop(columns="fmi"), ordinary.summary())
        assert table.fmi.max() == 0


def test_one_call_does_it_all_and_is_saved(tmp_path):
    formula = "ns(z1, df=2) + z2 + z3 + stage"
    fit = jaxpsh.fit(DATA, *ROLES, formula=formula, missing="impute")
    imputed = jaxpsh.impute(DATA, *ROLES, formula=formula)
    assert np.array_equal(fit.coef, jaxpsh.fit(imputed, *ROLES, formula=formula).coef)
    assert fit.selected == ("ns(z1, df=2)[1]", "ns(z1, df=2)[2]", "z3")
    assert "20 imputations of the missing values (z1: " in repr(fit)
    fit.save(tmp_path / "fit")
    loaded = jaxpsh.load(tmp_path / "fit")
    pd.testing.assert_frame_equal(loaded.summary(), fit.summary())
    # Given the same rows, it draws the same tables again.
    pd.testing.assert_frame_equal(loaded.refit(DATA).summary(), fit.refit(imputed).summary())

    with pytest.warns(DataWarning, match="imputed without 'z1:z3'"):
        jaxpsh.fit(imputed, *ROLES, formula="z1 * z3", penalty=None)
    with pytest.warns(DataWarning, match="imputed for the subdistribution hazard of cause 1"):
        jaxpsh.fit(imputed, *ROLES, cause=2, penalty=None)


def test_cause_specific_hazards():
    arguments = {"formula": {1: "z1 + z3", 2: "z1 + stage"}, "penalty": None}
    pooled = jaxpsh.cause_specific(Imputations(TABLES), *ROLES, **arguments)
    each = [jaxpsh.cause_specific(table, *ROLES, **arguments)[2] for table in TABLES]
    assert pooled[2].se == pytest.approx(rubin([f.coef for f in each], [f.se for f in each], 9)[1])
    drawn = jaxpsh.cause_specific(DATA, *ROLES, missing="impute", **arguments)
    whole = jaxpsh.cause_specific(FULL, *ROLES, **arguments)
    for cause in 1, 2:
        assert drawn[cause].coef[0] == pytest.approx(whole[cause].coef[0], abs=0.15)
    assert drawn[2].refit(DATA).coef == pytest.approx(drawn[2].coef)


@pytest.mark.parametrize(
    ("tables", "arguments", "message"),
    [
        (TABLES, {"criterion": jaxpsh.CV()}, r"CV\(\) cannot be used with imputations"),
        ([TABLES[0], TABLES[1].assign(time=FULL.time + 1)], {}, "'time' is not the same"),
        ([table.assign(z2=DATA.z1) for table in TABLES], {}, "'z2'.*Impute again"),
        ([TABLES[0], TABLES[1].assign(z2=0.0)], {"penalty": None}, "'z2' is constant"),
    ],
)
@pytest.mark.filterwarnings("ignore::jaxpsh.DataWarning")
def test_what_cannot_be_right_is_refused(tables, arguments, message):
    with pytest.raises(InputError, match=message):
        jaxpsh.fit(Imputations(tables), *ROLES, **arguments)
