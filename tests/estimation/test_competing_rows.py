"""A large table carries only its competing rows forward. Here a small one is made to."""

import numpy as np
import pytest

import jaxpsh
from jaxpsh.core.risk_set import CENTER_ROLES, lay_out
from jaxpsh.estimation import building
from jaxpsh.runtime.padding import Shape, bucket, pad_layout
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


def test_the_largest_of_the_processes_shapes_holds_each():
    statuses = [RNG.choice(3, n, p=[0.7 - p, 0.3, p]) for n, p in ((4000, 0.6), (5000, 0.1))]
    layouts = [lay_out(np, CENTER_ROLES["pooled"], RNG.random(len(s)), s) for s in statuses]
    shape = Shape(*np.max([bucket(layout) for layout in layouts], axis=0).tolist())
    for layout, status in zip(layouts, statuses, strict=True):
        rows = pad_layout(layout, shape).censoring.competing_rows
        assert np.isin(np.flatnonzero(status == 2), rows).all()
