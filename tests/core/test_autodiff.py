"""Every derivative follows from one likelihood, and each accelerator agrees with its plain form."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxpsh import penalties
from jaxpsh.core import baseline, design, likelihood, lqa, sandwich
from jaxpsh.core.fast import conjugate, gram, secants
from jaxpsh.core.penalty import Groups, runs
from jaxpsh.core.quadratic import Information
from jaxpsh.core.risk_set import CENTER_ROLES, lay_out, weigh
from tests.core.common import COLUMNS, ROWS, jit, sample

DATA, BETA = sample(), np.array([0.5, -0.3, 0.2, 0, 0.1, 0])
RNG = np.random.default_rng(0)


def derivatives(status, entry=None):
    """Both forms of the information, the sandwich's M, and the variance of the baseline."""
    layout = lay_out(np, CENTER_ROLES["stratified"], DATA.time, status, DATA.center, entry)

    def compute(X, layout, weights):
        sets, units = weigh(layout, weights), sandwich.Units(weights)
        rows, columns = design.Design(X, sets, 0 * weights), np.arange(COLUMNS)
        contrast = (sets.deaths > 0)[None] * 1.0
        return (
            design.information(BETA, X, rows.offset, sets),
            gram.information(BETA, X, rows.offset, sets),
            sandwich.score_covariance(rows, layout, BETA, columns, COLUMNS, units),
            baseline.jump_covariance(rows, layout, BETA, units, contrast, np.zeros((1, ROWS))),
        )

    return jit(compute)(DATA.X.T, layout, DATA.weights)


def test_a_change_to_the_likelihood_reaches_every_derivative(monkeypatch):
    """Let the likelihood forget its competing rows, which makes it Cox's."""
    fine_gray, cox, sums = (
        derivatives(DATA.status),
        derivatives(DATA.status % 2),
        likelihood.risk_set_sums,
    )

    def forgetful(eta, scale, sets):
        return sums(eta, scale, sets._replace(carried=0 * sets.carried))

    monkeypatch.setattr(likelihood, "risk_set_sums", forgetful)
    for found, expected, before in zip(derivatives(DATA.status), cox, fine_gray, strict=True):
        assert_allclose(found, expected, atol=1e-10)
        assert np.abs(before - expected).max() > 0.01


@pytest.mark.parametrize("name", ["Lasso", "MCP", "SCAD", "Ridge", "ElasticNet"])
def test_a_change_to_a_penaltys_value_reaches_its_slope(name, monkeypatch):
    penalty, sizes = getattr(penalties, name)(), np.array([0.05, 0.2, 0.3, 1.0])
    before, value = penalty.slope(sizes, 0.1), penalties.Pieces.value
    monkeypatch.setattr(penalties.Pieces, "value", lambda p, s, lam: value(p, s, lam) + s**3)
    for form in penalty, penalties.as_data(penalty):
        assert_allclose(form.slope(sizes, 0.1), before + 3 * sizes**2)


def test_the_gram_form_is_the_hessian():
    hessian, by_gram, *_ = derivatives(DATA.status, np.floor(DATA.time / 3))
    assert_allclose(by_gram, hessian, atol=1e-10)


def test_conjugate_gradients_take_choleskys_step(monkeypatch):
    monkeypatch.setattr(conjugate, "_ENOUGH", 1e-12)
    root, ones = RNG.normal(size=(30, 9)), np.ones(9)
    groups = Groups(*runs(np.array([0, 0, 0, 1, 2, 2, 3, 4, 5])), ones, ones, ones, 3)
    information = Information(root.T @ root, ones / 10, RNG.normal(size=(2, 9)), np.array([1, 0.5]))
    system = lqa.System(information, 2 * ones, ones / 2, groups, groups.first != 4)
    steps = jit(lambda *given: (conjugate.step(*given), lqa.step(*given)))(system, root[0])
    assert_allclose(*steps, atol=1e-10)


def test_secants_recover_the_information_of_a_quadratic():
    root = RNG.normal(size=(30, 5))
    information = root.T @ root
    # BFGS updates along d conjugate directions give a quadratic's own matrix, from any start.
    steps = np.linalg.inv(np.linalg.cholesky(information))
    found = jax.jit(secants.corrected)(20 * np.eye(5), steps, steps @ information)
    assert_allclose(found, information, atol=1e-9)
