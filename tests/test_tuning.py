"""Tuning by gradient, judged by the dense likelihood; and batches of whole centers."""

import subprocess
import sys

import jax
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose

from jaxpsh import ConvergenceWarning, InputError, core, penalties, simulate, tuning
from tests import dense
from tests.core.common import quick_compilation, traces

LASSO = penalties.Lasso()
# The shapes of examples/tuned_weights.py, whose compiled programs these tests share.
SAMPLES = [simulate.independent(rows=400, columns=30, seed=seed) for seed in (0, 1)]
JUDGES = [dense.Dense(data.X, data.time, data.status) for data in SAMPLES]


@pytest.fixture
def pairs(x64):
    with quick_compilation():
        yield [(data.X, core.risk_sets(data.time, data.status)) for data in SAMPLES]


def assert_is_a_solution(tuned):
    factors = tuned.penalty_weights
    assert dense.violation(JUDGES[0], tuned.coef, tuned.lam, "lasso", None, factors, False) < 2e-10
    assert_allclose(tuned.history.max(), JUDGES[1].log_likelihood(tuned.coef), rtol=1e-12)


def test_lambda_ends_at_least_as_high_as_a_grid(pairs):
    tuned = tuning.tune(*pairs, LASSO, 0.005)
    assert_is_a_solution(tuned)
    assert len(tuned.history) == 101
    assert np.all(tuned.penalty_weights == 1)
    with traces() as seen:
        grid = [tuning.tune(*pairs, LASSO, lam, steps=1) for lam in np.geomspace(0.002, 0.1, 25)]
    assert seen == []
    assert tuned.history.max() >= max(point.history[0] for point in grid)


def test_weights_rise_further_and_zero_stays_zero(pairs):
    start = np.r_[0, np.ones(29)]
    single = tuning.tune(*pairs, LASSO, 0.01, penalty_weights=start)
    each = tuning.tune(*pairs, LASSO, single.lam, penalty_weights=start, tune_weights=True)
    assert_is_a_solution(each)
    assert each.penalty_weights[0] == 0
    assert each.history.max() > single.history.max() + 1


def test_an_optimizer_may_search_along_a_line(pairs):
    # Its first trial is so long that every coefficient is lost, and must be shortened.
    search = optax.scale_by_backtracking_linesearch(20, decrease_factor=0.5)
    tuned = tuning.tune(
        *pairs, LASSO, 0.005, optimizer=optax.chain(optax.sgd(1e3), search), steps=3
    )
    assert_is_a_solution(tuned)
    assert np.all(np.diff(tuned.history) > 0)


def test_a_fit_that_does_not_converge_is_never_returned(pairs):
    with pytest.raises(InputError, match="starting λ did not converge"):
        tuning.tune(*pairs, LASSO, 0.01, max_iterations=1)
    # One column converges in a few passes; the step lets in all 30, which need more.
    with pytest.warns(ConvergenceWarning, match="stopped at step 1"):
        tuned = tuning.tune(*pairs, LASSO, 0.25, optimizer=optax.adam(5), max_iterations=6)
    assert_is_a_solution(tuned)
    assert (tuned.lam, len(tuned.history)) == (0.25, 1)


def test_a_start_without_gradient_is_reported(pairs):
    with pytest.warns(ConvergenceWarning, match="nothing was tuned"):
        assert not tuning.tune(*pairs, LASSO, 10.0).coef.any()


def test_bad_arguments(pairs):
    (X, sets), held_out = pairs
    no_events = core.risk_sets(SAMPLES[0].time, 0 * SAMPLES[0].status)
    good = {"training": (X, sets), "held_out": held_out, "penalty": LASSO, "lam": 0.01}
    for change, words in [
        ({"training": X}, "must be a pair"),
        ({"training": (X[1:], sets)}, "400 rows"),
        ({"held_out": (X[:, 1:], sets)}, "held_out has 29"),
        ({"held_out": (X * np.nan, sets)}, "missing or infinite"),
        ({"held_out": (X, no_events)}, "no events"),
        ({"penalty": "lasso"}, "such as penalties.Lasso"),
        ({"penalty": penalties.MCP(0.5)}, "above 1"),
        ({"lam": 0}, "one positive number"),
        ({"lam": [0.1, 0.2]}, "one positive number"),
        ({"penalty_weights": -np.ones(30)}, "at least 0"),
        ({"groups": [0, 1]}, "30 columns"),
        ({"steps": 0}, "steps"),
    ]:
        with pytest.raises(InputError, match=words):
            tuning.tune(**good | change)


def test_importing_jaxpsh_does_not_wait_for_optax():
    code = "import sys, jaxpsh; jaxpsh.tuning.tune; sys.exit('optax' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0


def test_batches_add_up_to_the_stratified_likelihood(x64):
    data = simulate.positive_stable(centers=20, size=(1, 7, 30))
    order = np.random.default_rng(0).permutation(len(data.X))
    X, time, status, center = (x[order] for x in (data.X, data.time, data.status, data.center))
    batches = tuning.center_batches([f"site {k}" for k in center], size=40)

    real = np.concatenate([batch.rows[batch.weights > 0] for batch in batches])
    assert np.array_equal(np.sort(real), np.arange(len(X)))
    assert {part.shape for batch in batches for part in batch} == {(40,)}
    assert len(real) < 40 * len(batches) < 1.5 * len(real)

    @jax.jit
    def value(X, time, status, center, weights):
        sets = core.risk_sets(time, status, center, "stratified", weights)
        return core.log_likelihood(data.coef, X, sets)

    with quick_compilation():
        total = sum(value(X[rows], time[rows], status[rows], *rest) for rows, *rest in batches)
    whole = dense.Dense(X, time, status, center, "stratified").log_likelihood(data.coef)
    assert_allclose(total, whole, rtol=1e-12)

    first, same, other = (tuning.center_batches(center, 40, seed=s)[0].rows for s in (1, 1, 2))
    assert np.array_equal(first, same)
    assert not np.array_equal(first, other)


@pytest.mark.parametrize(
    ("center", "words"),
    [([0, 0, 0], "3 or more"), ([0, np.nan], "missing"), (["a", None], "missing"), ([], "label")],
)
def test_bad_centers(center, words):
    with pytest.raises(InputError, match=words):
        tuning.center_batches(center, size=2)
