import formulaic
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from jaxpsh import DataWarning, InputError, inputs


def sorted_columns(X):
    return X[:, np.lexsort(X.round(9))]


@pytest.mark.parametrize(
    "formula",
    [
        "disease * age",
        "disease:age",
        "disease:C(cmv)",
        "disease / age + C(male) * C(cmv) * disease",
        "(age + male + disease)**2",
        "C(disease, contr.treatment('AML low')) + np.log(wait_days) + I(age**2 / 100)",
        "bs(age, df=5) + bs(donor_age, knots=[20, 30], degree=2):male",
        "poly(age, 3) + poly(donor_age, 2, raw=True)",
        "scale(age) + center(log(wait_days)) + {age - donor_age}",
    ],
)
def test_designs_match_formulaic(data, read, formula):
    expected = np.asarray(formulaic.model_matrix(formula, data), float)[:, 1:]
    cohort = read(data, formula)
    assert_allclose(sorted_columns(cohort.X), sorted_columns(expected), atol=1e-12)
    assert_allclose(inputs.design(cohort.schema, data.iloc[[100]]), cohort.X[[100]], atol=1e-12)


@pytest.mark.parametrize("df", [2, 4])
def test_natural_spline_is_full_rank_beside_the_baseline(data, read, df):
    ours = np.c_[np.ones(len(data)), read(data, f"cr(age, df={df})").X]
    theirs = formulaic.model_matrix(f"cr(age, df={df + 1}) - 1", data)
    assert ours.shape[1] == np.linalg.matrix_rank(np.c_[ours, theirs]) == df + 1
    assert np.linalg.matrix_rank(ours) == df + 1


def test_names_describe_their_columns(data, read):
    cohort = read(data, "~ C(disease, reference='AML low') * C(male) + cr(age, df=2) - 1")
    columns = dict(zip(cohort.schema.names, cohort.X.T, strict=True))
    assert dict(zip(columns, cohort.schema.terms, strict=True)) == {
        "disease[ALL]": "disease",
        "disease[AML high]": "disease",
        "male[1]": "male",
        "cr(age, df=2)[1]": "cr(age, df=2)",
        "cr(age, df=2)[2]": "cr(age, df=2)",
        "disease[ALL]:male[1]": "disease:male",
        "disease[AML high]:male[1]": "disease:male",
    }
    assert_array_equal(columns["disease[ALL]:male[1]"], (data.disease == "ALL") * data.male)


def test_names_follow_products_of_wide_factors(data, read):
    cohort = read(data, "disease * hospital")
    for name, column in list(zip(cohort.schema.names, cohort.X.T, strict=True))[5:]:
        assert_array_equal(
            column,
            name == "disease[" + data.disease.astype(str) + "]:hospital[" + data.hospital + "]",
        )


def test_hinges_and_comparisons(data, read):
    formula = (
        "above(age, 40) + below(age, 18) + I(20 < age <= 30) + I((age > 30) & (disease != 'ALL'))"
        " + I(hospital in ['Alfred', 'Hahnemann']) + I(-age**2)"
    )
    age = data.age
    expected = [
        (age - 40).clip(lower=0),
        (18 - age).clip(lower=0),
        (age > 20) & (age <= 30),
        (age > 30) & (data.disease != "ALL"),
        data.hospital.isin(["Alfred", "Hahnemann"]),
        -(age**2),
    ]
    assert_array_equal(read(data, formula).X, np.column_stack(expected))


@pytest.mark.parametrize(
    ("name", "written"),
    [
        ("age (years)", "`age (years)`"),
        ("age: 2~3", "`age: 2~3`"),
        ("patient's age", "`patient's age`"),
        ("2nd age", "Q('2nd age')"),
        ("pt.age", "pt.age"),
        ("âge", "a\u0302ge"),
        ("µg", "µg"),
        ("class", "class"),
        ("in", "`in`"),
        ("log", "log"),
        ("C", "C"),
    ],
)
def test_awkward_names(data, read, library, name, written):
    frame = library(data.rename(columns={"age": name}))
    cohort = read(frame, f"{written} + log({written}) + {written}:C(male)")
    assert cohort.schema.names == (name, f"log({name})", f"{name}:male[1]")
    assert_array_equal(cohort.X, np.c_[data.age, np.log(data.age), data.age * data.male])


def test_counts_give_the_design_of_repeated_rows(data, read):
    counts, formula = np.arange(len(data)) % 4, "bs(age, 5) + poly(donor_age, 2) + scale(wait_days)"
    repeated = read(data.loc[data.index.repeat(counts)], formula)
    cohort = read(data, formula, counts=counts)
    assert_allclose(np.repeat(cohort.X, counts[counts > 0], axis=0), repeated.X)


def test_extrapolating_a_b_spline_warns(data, read):
    with pytest.warns(DataWarning, match="range of 7 to 52"):
        inputs.design(read(data, "bs(age, df=4)").schema, {"age": 80})
    line = inputs.design(read(data, "cr(age, df=3)").schema, {"age": [60, 70, 80]})
    assert_allclose(np.diff(line, 2, axis=0), 0, atol=1e-12)


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("Surv(time, status) ~ age + male", r"right-hand side.*'age \+ male'"),
        ("age + log(days)", "time column"),
        ("outcome", "status column"),
        ("log(agee)", "Did you mean 'age'"),
        ("lg(age)", "Did you mean 'log'"),
        ("age + strata(hospital)", "center="),
        ("age + (1 | hospital)", "cannot be read"),
        ("age +", "cannot be read"),
        ("log(age", "cannot be read"),
        ("age male", "cannot be read"),
        ("1", "no covariates"),
        ("", "no covariates"),
        (["age"], "must be text"),
        ("age^2", r"I\(x\*\*2\)"),
        ("log(male)", "infinite or undefined in 57 rows"),
        ("I(log(age - 30) > 0)", "undefined"),
        ("log(disease)", "is a factor"),
        ("sqrt(age, 2)", "takes 1 argument"),
        ("I(disease == 'all')", "Did you mean 'ALL'"),
        ("C(disease, reference='AML')", "Unknown level"),
        ("C(disease, levels=['ALL'])", "lacks 'AML low', 'AML high'"),
        ("C(disease, contr.sum())", "treatment contrasts"),
        ("bs(male, df=6)", "must be distinct"),
        ("bs(age, knots=[90])", "inside the range"),
        ("bs(age, dg=4)", "Unknown setting"),
        ("cr(age)", "df= or knots="),
        ("poly(male, 2)", "only 2 distinct"),
        ("log(bs(age))", "several columns"),
    ],
)
def test_mistakes(data, read, formula, message):
    with pytest.raises(InputError, match=message):
        read(data, formula)


def test_a_name_with_spaces_suggests_backticks(data, read):
    with pytest.raises(InputError, match="`donor age`"):
        read(data.rename(columns={"donor_age": "donor age"}), "donor age + male")
