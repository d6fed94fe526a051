"""Against `rma(test="knha")` and `predict(pi.type="riley")` in R's metafor 3.8.1."""

import numpy as np
import pytest

from jaxpsh.meta_analysis import pool

VARIANCES = np.array([0.04, 0.09, 0.02, 0.15, 0.3, 0.05])


@pytest.mark.parametrize(
    ("estimates", "expected"),
    [
        (
            [0.1, -0.35, 0.62, 0.05, 0.9, -0.2],
            [0.15066686, -0.31210196, 0.61343568, -0.93357378, 1.23490750, 0.34654321],
        ),
        ([0.1, 0.12, 0.05, 0.2], [0.08263473, 0.00441688, 0.16085259, -0.02311545, 0.18838491, 0]),
    ],
)
@pytest.mark.parametrize("unit", [1, 1e-4])
def test_pooling_matches_metafor(estimates, expected, unit):
    pooled = pool(unit * np.array(estimates), unit**2 * VARIANCES[: len(estimates)])
    np.testing.assert_allclose(np.array(pooled) / unit, expected, atol=1e-6)


def test_two_estimates_give_no_range_for_a_new_one():
    pooled = pool(np.array([0.0, 1.0]), np.array([0.1, 0.1]))
    assert pooled.estimate == pytest.approx(0.5)
    assert pooled.between_sd**2 == pytest.approx(0.4)  # their variance, less the sampling part
    assert np.isnan([pooled.new_lower, pooled.new_upper]).all()
