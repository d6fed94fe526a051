import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from jaxpsh import DataWarning, InputError, inputs
from jaxpsh.inputs.outcomes import read_arrays


def codes(status, **arguments):
    return read_arrays(time=np.ones(len(status)), status=status, **arguments).status


def test_censored_takes_a_list(data, read):
    rows = data.assign(outcome=data.outcome.astype(str).mask(data.index < 3, "lost"))
    cohort = read(rows, censored=["moved", "censored", "lost"])
    assert_array_equal(cohort.status, read(data).status)
    assert cohort.schema.censored_labels == ("censored", "lost", "moved")
    inputs.check_schema(cohort.schema)
    assert_array_equal(inputs.reread(cohort.schema, rows).status, cohort.status)
    assert_array_equal(codes([0, 1, 2, -99], censored=np.array([0, -99])), [0, 1, 2, 0])
    assert_array_equal(
        codes(["0", "1.0", "1", "NA", "lost"], censored=(0, "lost", "NA")), [0, 1, 1, 0, 0]
    )
    with pytest.raises(InputError, match=r"lists 'Lost', but .* has 'lost'"):
        read(rows, censored=["censored", "Lost"])
    with pytest.raises(InputError, match="must be different"):
        read(rows, censored=["censored", "relapse"])


@pytest.mark.parametrize("marker", [".", "NA", "n/a", ".a", "nan"])
def test_a_marker_in_a_category_is_missing(data, read, marker):
    status = data.outcome.astype(str).mask(data.index < 10, marker).astype("category")
    assert_array_equal(
        read(data.assign(outcome=status), missing="drop").status, read(data[10:]).status
    )
    with pytest.raises(InputError, match="missing in 10 rows"):
        codes(status, cause="relapse", censored="censored")


@pytest.mark.parametrize(
    "word",
    [
        "unknown",
        "Lost to follow-up",
        "LTFU",
        "withdrew consent",
        "9. Not known",
        "alive",
        "-",
        "lost_to_fu",
        "LostToFollowUp",
        "Unknown/missing",
        "Lost or withdrew",
        "Do not know/refused",
        "WITHDRAWAL BY SUBJECT",
        "Alive, no relapse",
        "No follow-up",
    ],
)
def test_words_that_are_no_event(word):
    with pytest.warns(DataWarning, match=f"'{word}', taken as a competing event"):
        codes(["a", "b", word], cause="a", censored="b")


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("word", ["death, unknown", "Died or lost", "GraftLost", "alive, relapsed"])
def test_an_event_among_such_words_is_an_event(word):
    assert_array_equal(codes(["a", "b", word], cause="a", censored="b"), [1, 0, 2])


def test_words_with_a_qualifier_are_still_no_event():
    words = [
        *("Lost to follow-up (LTFU)", "Lost to follow up - moved", "Withdrawn by investigator"),
        *("Moved abroad", "study end", "alive with disease", "No relapse", "No events"),
        *("not documented", "Not evaluated", "No record", "Indeterminate", "N/D"),
    ]
    for word in words:
        with pytest.warns(DataWarning, match="taken as a competing event"):
            codes(["a", "b", word], cause="a", censored="b")


@pytest.mark.parametrize("code", [-99, -9, -1, 9, 99, 999, 98, 888, 255])
def test_codes_that_are_no_event(code):
    with pytest.warns(DataWarning, match=rf"censored=\[0, {code}\]"):
        codes([0, 1, 2, code])


def test_real_events_compete_without_comment():
    events = [
        "death, cause unknown",
        "graft lost",
        "discharged alive",
        "other",
        "死亡",
        "transplant",
    ]
    assert_array_equal(codes(["a", "b", *events], cause="a", censored="b")[2:], 2)
    assert_array_equal(codes(np.arange(12))[2:], 2)


def test_a_declared_level_needs_no_rows():
    status = pd.Categorical(["relapse", "death"], ["censored", "relapse", "death"])
    assert_array_equal(codes(status, cause="relapse", censored="censored"), [1, 2])
    assert_array_equal(codes(pd.Categorical([1, 2], [0, 1, 2])), [1, 2])
    with pytest.raises(InputError, match="no rows equal to censored='alive'"):
        codes(status, cause="relapse", censored="alive")
