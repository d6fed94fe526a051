from numpy.testing import assert_array_equal

from jaxpsh import datasets, inputs
from tests import reference


def test_bone_marrow_is_the_reference_data_with_labels():
    data, expected = datasets.bone_marrow(), reference.load("bmt")
    cohort = inputs.read(data, "days", "outcome", "hospital", cause="relapse", censored="censored")
    assert_array_equal(cohort.X, expected.X)
    assert_array_equal(cohort.time, expected.time)
    assert_array_equal(cohort.status, expected.status)
    sizes = {"Ohio State": 76, "Alfred": 17, "St. Vincent": 23, "Hahnemann": 21}
    assert data["hospital"].value_counts().to_dict() == sizes


def test_each_call_gives_a_new_frame():
    del datasets.bone_marrow()["age"]
    assert "age" in datasets.bone_marrow()


def test_pbc3_has_the_counts_that_r_gives():
    data = datasets.pbc3()
    assert data["outcome"].value_counts().to_dict() == {
        "censored": 259,
        "death": 61,
        "transplant": 29,
    }
    deaths = {"Hvidovre": 4, "London": 29, "Copenhagen": 8, "Barcelona": 16, "Munich": 2, "Lyon": 2}
    assert data.query("outcome == 'death'")["hospital"].value_counts().to_dict() == deaths
    missing = {"stage": 58, "albumin": 6, "creatinine": 7, "ast": 3, "weight": 10}
    assert {name: count for name, count in data.isna().sum().items() if count} == missing
    assert (data["treatment"] == "cyclosporin").sum() == 176
