import ast
import itertools
import re

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxpsh
from jaxpsh import InputError
from jaxpsh.inputs.formulas import arithmetic, writing

TIMES = [0, 100, 365]
OUTCOME = {"cause": "relapse", "censored": "censored", "penalty": None}
pytestmark = pytest.mark.filterwarnings("ignore::jaxpsh.DataWarning")


@pytest.fixture
def rows():
    data = jaxpsh.datasets.bone_marrow()
    return data.assign(
        year=2000 + data.donor_age,
        dose=(1 + data.index % 3) / 10,
        wait=pd.to_timedelta(data.wait_days, "D"),
        donor=data.disease.astype(str).to_numpy()[::-1],
    )


def fitted(rows, formula, center=None, **more):
    return jaxpsh.fit(rows, "days", "outcome", center, formula=formula, **(OUTCOME | more))


def function_of(fit):
    source = fit.equation(TIMES).python
    imports = [n for n in ast.walk(ast.parse(source)) if isinstance(n, ast.Import | ast.ImportFrom)]
    assert list(map(ast.unparse, imports)) == ["import math"]
    exec(source, scope := {})
    return scope["risk"]


def assert_same_risks(fit, rows, **how):
    risk = function_of(fit)
    found = [risk(row, **how) for row in rows.to_dict("records")]
    assert_allclose(found, fit.predict_cif(rows, TIMES, **how), atol=1e-7)


@pytest.mark.parametrize(
    "formula",
    [
        "ns(age, df=2) * fab + disease",
        "bs(log(age), df=4) + rcs(year, 3)",
        "cr(age, df=2) + poly(year, 2) + poly(age, 2, raw=TRUE):fab",
        "log(year) + wait + scale(age) + offset(-log(age) / 2)",
        "C(dose) + I(disease != donor) + (age > 30 & disease != 'ALL') + I(fab | cmv * 2)",
        "I(age %/% 10 * 2) + round(age / 20, 1) + ifelse(fab, -age, 1) + below(age, 20)",
    ],
)
def test_the_function_predicts_as_the_fit_does(rows, formula):
    fit = fitted(rows, formula)
    assert_same_risks(fit, pd.concat([rows, rows.assign(age=rows.age * 1.5 - 6)]))


def test_single_precision_rows(rows):
    assert_same_risks(fitted(rows, "I(dose > 0.2) + age"), rows.astype({"dose": "float32"}))


@pytest.mark.parametrize(
    ("center", "model"), [("hospital", "frailty"), (["hospital", "cmv"], "stratified")]
)
@pytest.mark.parametrize("new", [False, True])
def test_centers_and_an_offset(rows, center, model, new):
    fit = fitted(rows, "fab + age", center, model=model, offset="dose")
    assert_same_risks(fit, rows, new_center=new)


def test_only_selected_columns_are_needed_and_arrays_have_names():
    data = jaxpsh.simulate.three_centers(200, seed=0)
    fit = jaxpsh.fit(data.X, data.time, data.status, data.center)
    exec(fit.equation([0.5]).python, scope := {})
    row = {name: data.X[0, fit.names.index(name)] for name in fit.selected}
    assert len(row) < len(fit.names)
    expected = fit.predict_cif(data.X[:1], [0.5], data.center[:1])[0]
    assert_allclose(scope["risk"](row | {"center": data.center[0]}), expected)


def test_the_printed_model_gives_the_risks(rows):
    fit = fitted(rows, "ns(age, df=3) + year + disease")
    text = str(fit.equation(TIMES))
    text.encode("cp1252")
    assert "knots and ends at 7, 23, 32.6667, 52" in text
    eta = " ".join(re.search(r"eta = (.*?)\n\n", text, re.DOTALL)[1].split())
    hazards = np.array(text.splitlines()[-1].split()[1:], float)
    risks = [1 - np.exp(-hazards * np.exp(eval(eta, row))) for row in rows.to_dict("records")]
    assert_allclose(risks, fit.predict_cif(rows, TIMES), atol=2e-5)


def test_names_and_levels_stay_text(rows):
    name, level = 'a\'] + 1/0 # """ {x} \\ é', "'\nraise SystemExit #   {0}"
    rows[name] = np.where(rows.fab, level, "no")
    rows[name + "2"], rows[name + "3"] = rows.age, np.where(rows.cmv, level, "no")
    formula = f"`{name}` + ns(`{name}2`, 2) + C(`{name}2` > 30) + I(`{name}` == `{name}3`)"
    assert_same_risks(fitted(rows, formula, name + "3"), rows)


def test_the_function_refuses_what_the_fit_does(rows):
    risk, row = function_of(fitted(rows, "age + disease + C(dose)")), rows.iloc[0].to_dict()
    for change, message in [
        ({"age": np.nan}, "missing"),
        ({"disease": "CML"}, "not one of"),
        ({"dose": 0.25}, "dose has a level"),
    ]:
        with pytest.raises(ValueError, match=message):
            risk(row | change)


def test_what_cannot_be_written_is_refused_by_name(rows):
    with pytest.raises(InputError, match=r"time_effects \('age:log"):
        fitted(rows, "age", time_effects={"age": "log"}).equation(TIMES)
    with pytest.raises(InputError, match="no baseline"):
        fitted(rows, "age", "hospital", model="highly_stratified").equation(TIMES)
    part = {"kind": "bs", "label": "bs(x)", "program": [{"column": "x"}], "degree": 10}
    with pytest.raises(InputError, match=r"'bs\(x\)' cannot be written"):
        list(writing.summands([part | {"knots": list(range(40))}], np.ones(48)))


@pytest.mark.parametrize("step", arithmetic.STEPS)
def test_every_step_of_a_formula_is_written_as_it_is_computed(step):
    a, b = {"column": "a"}, {"column": "b"}
    operands = [[a, b, "+"], [b, 1.0, "-"], [a, 9.0, "*"]][: arithmetic.STEPS[step][0]]
    program, values = [*itertools.chain(*operands), step], {"a": 0.35, "b": 2.0}
    source = writing.as_factor(program, {}, writing.Notation(str, repr, repr, "math."))
    exec(f"import math\n{jaxpsh.results.equation._HELPERS['rounded']}", scope := {})
    expected = arithmetic.run(program, {k: np.array([v]) for k, v in values.items()}, step)
    assert_allclose(eval(f"0.7 * {source}", scope | values), 0.7 * expected[0])
