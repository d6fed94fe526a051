"""A large table carries only its competing rows forward. Here a small one is made to."""

import numpy as np
import pytest

import jaxpsh
from jaxpsh.estimation import building
from jaxpsh.runtime.padding import bucket
from tests.judge import fit

DATA = jaxpsh.simulate.three_centers(200)
RNG = np.random.default_rng(0)
CASES = {
    "groups and entry": {
        "censoring": jaxpsh.KaplanMeier(by=RNG.integers(0, 2, 200)),
        "entry": DATA.time * RNG.random(200) * (RNG.random(200) < 0.2),
        "weights": RNG.uniform(0.5, 2, 200),
    },
    "cox": {"censoring": jaxpsh.Cox(DATA.X[:, :2])},
    "frailty": {"model": "frailty"},
}


@pytest.mark.parametrize("case", CASES)
def test_it_changes_no_answer(case, monkeypatch):
    arguments = {"model": "pooled", "penalty": None} | CASES[case]
    expected, sizes = fit(DATA, **arguments), []

    def with_few_competing(*given):
        sizes.append(int(np.sum(DATA.status == 2)) + 3)
        return bucket(*given)._replace(competing=sizes[-1])

    monkeypatch.setattr(building, "bucket", with_few_competing)
    result = fit(DATA, **arguments)
    assert 3 < max(sizes) < 200
    np.testing.assert_allclose([result.coef, result.se], [expected.coef, expected.se], 0, 1e-8)
