import pytest

import jaxpsh
from jaxpsh.datasets import bone_marrow


@pytest.fixture(scope="session")
def marrow():
    return bone_marrow()


@pytest.fixture(scope="session")
def formula_fit(marrow):
    """A real stratified LASSO fit, with a factor and a transformed column."""
    return jaxpsh.fit(
        marrow,
        "days",
        "outcome",
        "hospital",
        formula="disease + log(age) + donor_age",
        cause="relapse",
        censored="censored",
        penalty="lasso",
        lambdas=[0.004, 0.002],
    )
