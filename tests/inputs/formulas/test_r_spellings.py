import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from jaxpsh import InputError, inputs

R = json.loads((Path(__file__).parents[2] / "data/splines.json").read_text())
MATRICES = json.loads((Path(__file__).parents[2] / "data/formulas.json").read_text())
ROWS = pd.DataFrame(MATRICES["rows"])


def encoded(formula, rows=ROWS):
    return inputs.read(
        rows, np.arange(len(rows)) + 0.5, np.arange(len(rows)) // 2 % 2, formula=formula
    )


@pytest.mark.parametrize("formula", MATRICES["columns"])
def test_formulas_have_the_columns_of_model_matrix(formula):
    cohort, theirs = encoded(formula), np.array(MATRICES["columns"][formula], float).T
    # In an interaction, R varies the first factor fastest.
    ours, expected = (X[:, np.lexsort(X.round(8))] for X in (cohort.X, theirs))
    assert_allclose(ours, expected, atol=1e-9)
    inputs.check_schema(cohort.schema)
    assert_array_equal(inputs.design(cohort.schema, ROWS.iloc[3]), cohort.X[[3]])


@pytest.mark.parametrize(
    ("formula", "names"),
    [
        ("I(age^2) + (age > 60)", ["I(age ** 2)", "(age > 60)[TRUE]"]),
        ("age %in% sex", ["age:sex[F]", "age:sex[M]"]),
        ("factor(stage, 4:1, c('d', 'c', 'b', 'a'))", ["stage[c]", "stage[b]", "stage[a]"]),
        ("C(sex, labels=c('women', 'men'), reference='men')", ["sex[women]"]),
        ("I((age > 30) & (stage %in% c(1, 2)))", ["I((age > 30) & (stage in c(1, 2)))"]),
    ],
)
def test_names(formula, names):
    assert list(encoded(formula).schema.names) == names


def test_a_term_is_found_as_it_was_typed():
    assert inputs.positions("I(age^2)", "term", encoded("age + I(age^2)").schema.terms) == [1]


@pytest.mark.parametrize(
    ("typed", "message", "advised"),
    [
        ("sex + age > 60", r"I\(age > 60\)", "sex + I(age > 60)"),
        ("!dm", r"I\(!smoker\)", "I(!dm)"),
        ("stage %in% c(3, 4)", r"I\(x %in% c", "I(stage %in% c(3, 4))"),
        ("stage %in% 3:4", r"I\(x %in% c", "I(stage %in% 3:4)"),
        ("age + (dm | stage)", r"center=.*I\(a \| b\)", "age + I(dm | stage)"),
        ("I(age:stage)", "write \\*", "I(age * stage)"),
        ("min(age, 60)", "pmin", "pmin(age, 60)"),
        ("I(sex == c('F', 'M'))", "%in%", "I(sex %in% c('F', 'M'))"),
        ("I(sex %in% donor)", "use ==", "I(sex == donor)"),
        ("I(age - mean(creat))", "only for a summary", "I(age - 1.1)"),
        ("I(as.character(sex) == donor)", r"C\(x\)", "I(C(sex) == donor)"),
        ("factor(stage, labels=c(1, 1, 2, 2))", "merge levels", "I(stage %in% c(3, 4))"),
        ("factor(stage, labels=c(1, 2))", "a label for each", "factor(stage, labels=1:4)"),
        ("I(sex == grade)", "share no level", "I(sex == donor)"),
    ],
)
def test_the_advice_of_an_error_works(typed, message, advised):
    with pytest.raises(InputError, match=message):
        encoded(typed)
    encoded(advised)


def test_only_a_declared_level_may_have_no_rows():
    declared = ROWS.assign(sex=pd.Categorical(ROWS.sex, ["X", "F", "M"]))
    assert_array_equal(encoded('I(sex %in% c("M", "X"))', declared).X[:, 0], ROWS.sex == "M")
    assert encoded('I(sex != "X")', declared).X.all()
    with pytest.raises(InputError, match="Unknown level 'X'"):
        encoded('I(sex == "X")')


def test_factors_are_compared_by_label_and_not_by_code():
    donor = pd.Categorical(ROWS.donor.mask(ROWS.index < 3, "U"), ["U", "M", "F"])
    rows = ROWS.assign(donor=donor, coded=pd.Categorical(ROWS.stage[::-1].to_numpy(), [4, 3, 2, 1]))
    expected = np.c_[rows.sex != donor.astype(str), rows.coded.astype(int) == rows.stage]
    assert_array_equal(encoded("I(sex != donor) + I(stage == coded)", rows).X, expected)


@pytest.mark.parametrize("case", R["cases"], ids=lambda case: f"{case['x']} {case['formula']}")
def test_splines_have_the_columns_of_r(case):
    x = R["x"][case["x"]]
    schema = inputs.read(
        {"x": x}, np.ones(len(x)), np.arange(len(x)) % 2, formula=case["formula"]
    ).schema
    inputs.check_schema(schema)
    assert schema.terms[0].count("Boundary.knots") == case["formula"].count("Boundary.knots")
    assert_allclose(inputs.design(schema, {"x": case["new"]}), case["design"], atol=1e-9)


@pytest.mark.parametrize(
    ("typed", "meant"),
    [
        ("poly(age, 2, raw=TRUE)", "age + I(age**2)"),
        ("poly(age, degree = 2, raw = F)", "poly(age, 2)"),
        ("I(male == TRUE)", "male"),
        ("as.factor(age // 15) * male", "C(age // 15) * male"),
        ("splines::ns(age, 3L)", "ns(age, df=3)"),
        ("(age %in% 20:29)", "I(20 <= age < 30)"),
        ("I(disease %in% c('ALL', 'AML low'))", "I(disease != 'AML high')"),
    ],
)
def test_spellings(data, read, typed, meant):
    assert_array_equal(read(data, typed).X, read(data, meant).X)


def test_a_column_may_be_called_t(data, read):
    assert_array_equal(read(data.assign(T=data.age), "T").X[:, 0], data.age)


@pytest.mark.parametrize(
    ("formula", "hint"),
    [
        ("pspline(age, df=4)", r"ns\(x, df=4\)"),
        ("s(age, bs='cr')", r"ns\(x, df=4\)"),
        ("tt(age)", "time_effects="),
        ("relevel(disease, ref='ALL')", "reference="),
        ("cut(age, c(0, 50, Inf))", "pandas.cut"),
        ("sinh(age)", r"'sinh'\. The choices"),
        ("sign(age)", r"'sign'\. The choices"),
        ("sqr(age)", "Did you mean 'sqrt'"),
    ],
)
def test_a_hint_is_right_or_absent(data, read, formula, hint):
    with pytest.raises(InputError, match=hint):
        read(data, formula)


def test_a_variable_stands_for_the_terms_that_use_it(data, read):
    schema = read(data, "fab + cr(age, df=3) + donor_age + age:male").schema
    assert inputs.columns_using(schema, "age") == [1, 2, 3, 5]
    assert inputs.columns_using(schema, "cmv") == []
    assert inputs.positions("male", "term", schema.terms, schema=schema) == [5]


def test_formulas_without_splines_import_nothing_heavy():
    code = """
import sys
from jaxpsh import inputs
rows = {"x": [1, 2, 3, 5, 8.5], "g": list("ababa")}
formula = "g * log(x) + I(x^2) + poly(x, 2)"
before = set(sys.modules)
inputs.read(rows, [1, 2, 3, 4, 5], [1, 0, 1, 0, 1], formula=formula)
assert not {"pandas", "formulaic", "scipy"} & (set(sys.modules) - before)
"""
    subprocess.run([sys.executable, "-c", code], check=True)
