"""The index against sums worked out from the paper's Table 7."""

import numpy as np
import pandas as pd
import pytest

from jaxpsh import InputError
from jaxpsh.kdgfi import kdgfi

REFERENCE = {"age_years": 40, "height_cm": 170, "weight_kg": 80, "creatinine_mg_dl": 1.0}


def test_the_reference_donor_scores_one():
    index = kdgfi(**REFERENCE)
    assert type(index) is float
    assert index == 1


@pytest.mark.parametrize(
    ("change", "log_index"),
    [
        ({"age_years": 8}, -0.384 + 0.05),
        ({"age_years": 18}, -0.264),
        ({"age_years": 50.9}, 0.12),
        ({"age_years": 60}, 0.24 + 0.19),
        ({"height_cm": 190}, -0.058),
        ({"weight_kg": 120}, 0),
        ({"weight_kg": 50}, 1.446),
        ({"creatinine_mg_dl": 0.5}, -0.093),
        ({"creatinine_mg_dl": 2.5}, 0.279 - 0.179),
        ({"african_american": True}, 0.168),
        ({"hypertension": 1}, 0.138),
        ({"diabetes": True}, 0.232),
        ({"stroke": True}, 0.067),
        ({"age_years": 55, "stroke": True}, 0.18 + 0.095 + 0.067),
    ],
)
def test_each_term(change, log_index):
    assert kdgfi(**REFERENCE | change) == pytest.approx(np.exp(log_index), rel=1e-12)


def test_many_donors():
    # Unsigned ages would wrap around if 40 were subtracted before they became floats.
    donors = {"age_years": np.array([40, 18], np.uint8), "diabetes": pd.Series([True, False])}
    np.testing.assert_allclose(kdgfi(**REFERENCE | donors), np.exp([0.232, -0.264]))


@pytest.mark.parametrize(
    ("argument", "value"),
    [
        ("age_years", -1),
        ("age_years", [40, np.nan]),
        ("age_years", np.ma.array([40, 50], mask=[False, True])),
        ("age_years", np.timedelta64(40, "D")),
        ("height_cm", 1.7),
        ("weight_kg", 0),
        ("weight_kg", None),
        ("creatinine_mg_dl", 88.4),
        ("diabetes", "no"),
        ("diabetes", 2),
        ("stroke", pd.Series([True, None], dtype="boolean")),
    ],
)
def test_impossible_values_are_refused(argument, value):
    with pytest.raises(InputError, match=argument):
        kdgfi(**REFERENCE | {argument: value})


@pytest.mark.parametrize("heights", [[170, 180, 190], [[170], [180]]])
def test_donors_must_line_up(heights):
    with pytest.raises(InputError, match=r"age_years \(2,\), height_cm"):
        kdgfi(**REFERENCE | {"age_years": [40, 50], "height_cm": heights})
