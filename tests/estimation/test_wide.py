"""More columns than rows."""

import numpy as np
import pytest

from jaxpsh import DataWarning, Options, simulate
from jaxpsh.estimation import problem
from jaxpsh.estimation.solver import DenseSolver
from tests.dense import Dense
from tests.judge import fit, worst_violation

DATA = simulate.independent(200, 600, effects=[1, -1, 1], correlation=0)
DENSE = Dense(DATA.X, DATA.time, DATA.status)
TRUTH = set(np.flatnonzero(DATA.coef))


@pytest.mark.filterwarnings("ignore:The coefficients of:jaxpsh.DataWarning")
@pytest.mark.parametrize(("penalty", "groups"), [("lasso", None), ("mcp", np.arange(600) // 2)])
def test_stationary_in_all_columns_and_short_of_saturation(penalty, groups):
    result = fit(DATA, penalty=penalty, groups=groups, criterion="ebic")
    assert result.path.converged.all()
    assert 10 < result.path.df.max() <= np.sum(DATA.status == 1) / 2
    assert worst_violation(result, DENSE, penalty, groups) < 1e-6


def test_a_saturated_solution_is_not_refined_before_it_is_dropped(monkeypatch):
    sizes, advance = [], DenseSolver.advance

    def spy(*arguments):
        found = advance(*arguments)
        sizes.extend(np.count_nonzero(found.coef, axis=1))
        return found

    monkeypatch.setattr(DenseSolver, "advance", spy)
    fit(DATA, penalty="mcp", criterion="ebic")
    assert max(sizes[:-1]) <= np.sum(DATA.status == 1) / 2 < sizes[-1]


def test_a_criterion_that_admits_noise_is_warned_of():
    strict = fit(DATA, criterion="ebic")
    with pytest.warns(DataWarning, match=f"BIC admits.*choose {len(strict.selected)}") as caught:
        result = fit(DATA, lambdas=strict.path.lambdas)
    assert len(caught) == 1
    assert len(set(np.flatnonzero(result.coef)) - TRUTH) > 10


@pytest.mark.parametrize("offset", [-800, 800])
def test_an_offset_that_would_overflow_changes_nothing(offset):
    arguments = {"penalty": "lasso", "lambdas": [0.2, 0.15, 0.1]}
    result = fit(DATA, offset=np.full(len(DATA.time), offset), **arguments)
    np.testing.assert_allclose(result.path.coef, fit(DATA, **arguments).path.coef, atol=1e-6)


def test_vmapped():
    arguments = {"penalty": "lasso", "lambdas": [0.2, 0.15, 0.1]}
    result = fit(DATA, options=Options(strategy="vmap"), **arguments)
    np.testing.assert_allclose(result.path.coef, fit(DATA, **arguments).path.coef, atol=1e-6)


def test_a_single_small_lambda_grows_the_set_without_a_full_matrix(monkeypatch):
    widths, advance = [], DenseSolver.advance

    def spy(solver, *rest):
        widths.append(len(solver.start.coef))
        return advance(solver, *rest)

    monkeypatch.setattr(DenseSolver, "advance", spy)
    result = fit(DATA, penalty="lasso", lambdas=0.03)
    assert worst_violation(result, DENSE, "lasso") < 1e-6
    assert len(widths) > 1
    assert max(widths) <= 256


def test_the_adaptive_lasso_finds_the_true_columns():
    result = fit(DATA, penalty="alasso", criterion="ebic")
    assert set(np.flatnonzero(result.coef)) == TRUTH
    alone = fit(DATA, penalty="lasso", criterion="ebic")
    assert np.sum((result.coef - DATA.coef) ** 2) < np.sum((alone.coef - DATA.coef) ** 2)


def test_a_model_too_large_is_refused(monkeypatch):
    monkeypatch.setattr(problem, "MOST_COLUMNS", 500)
    with pytest.raises(ValueError, match="600 columns in the model at once"):
        fit(DATA, penalty="ridge")
