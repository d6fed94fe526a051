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
