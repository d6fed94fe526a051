"""Derivatives of solutions, against finite differences and against a derivation."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxpsh import core, penalties
from tests import dense
from tests.core.common import COLUMNS, GROUPS, jit, quick_compilation, sample, stack, traces

FACTORS = np.array([1.0, 0.0, 1.5, 1.0, 0.8, 1.2])
LAMBDAS = np.array([0.8, 0.17, 0.11, 0.03])
CASES = {
    "mcp": (penalties.MCP(), "stratified", LAMBDAS, {"groups": GROUPS, "solver": "cd"}),
    "scad": (penalties.SCAD(), "highly_stratified", np.array(0.11), {}),
}


def directions(point, rng):
    """A change in each small argument's every element, and random ones in X and the weights."""
    for name, argument in point.items():
        for leaf in jax.tree.leaves(argument):
            size, shape = np.size(leaf), np.shape(leaf)
            # Case weights only rise, as some are 0.
            for change in np.eye(size) if size <= COLUMNS else rng.uniform(size=(3, size)):
                part = jax.tree.unflatten(jax.tree.structure(argument), [change.reshape(shape)])
                yield name, jax.tree.map(np.zeros_like, point) | {name: part}


@pytest.mark.parametrize("case", CASES)
def test_derivatives_match_finite_differences(case):
    penalty, model, lam, settings = CASES[case]
    data, rng, h = sample(), np.random.default_rng(0), 1e-6
    fitter = core.path if lam.ndim else core.solve

    @jit
    def program(point, direction, cotangent, data):
        def fit(at):
            sets = data._replace(weights=at["weights"]).sets(model)
            more = {"strategy": "sequential", "penalty_weights": at["factors"], "tolerance": 1e-13}
            solution = fitter(at["X"], sets, at["penalty"], at["lam"], **more | settings)
            both = jnp.concatenate([solution.coef, solution.log_likelihood[..., None]], axis=-1)
            return both, solution.converged

        value, push, converged = jax.linearize(fit, point, has_aux=True)
        return value, converged, push(direction), jax.linear_transpose(push, point)(cotangent)[0]

    cotangent = rng.normal(size=(*lam.shape, COLUMNS + 1))

    def at(direction, step):
        moved = jax.tree.map(lambda x, change: np.array(x + step * change), point, direction)
        value, converged, forward, reverse = jax.device_get(
            program(moved, direction, cotangent, data)
        )
        assert converged.all()
        return value, forward, reverse

    point = {"lam": lam, "factors": FACTORS, "penalty": penalty, "X": data.X}
    point = jax.tree.map(np.array, point | {"weights": data.weights})
    effect = dict.fromkeys(point, 0.0)
    for name, direction in directions(point, rng):
        value, forward, reverse = at(direction, 0)
        # One-sided and of second order, so that it also holds at weights of 0.
        expected = (4 * at(direction, h)[0] - at(direction, 2 * h)[0] - 3 * value) / (2 * h)
        assert_allclose(forward, expected, rtol=0, atol=1e-5, err_msg=name)
        pulled = sum(jax.tree.leaves(jax.tree.map(np.vdot, reverse, direction)))
        assert_allclose(pulled, np.vdot(cotangent, expected), rtol=0, atol=1e-5, err_msg=name)
        assert np.all(forward[value == 0] == 0)
        effect[name] = max(effect[name], np.abs(expected[..., :-1]).max())

    # The comparison means something only if each argument matters, and some columns are out.
    assert min(effect.values()) > 1e-3
    assert np.any(value == 0)
    judge = dense.Dense(data.X, data.time, data.status, data.center, model, data.weights)
    groups = settings.get("groups")
    factors = FACTORS if groups is None else [1.25, 0, 1.1, 0.8]
    for (*coef, log_likelihood), one in zip(np.atleast_2d(value), lam.ravel(), strict=True):
        assert dense.violation(judge, coef, one, case, groups, factors, standardize=False) < 1e-11
        assert_allclose(log_likelihood, judge.log_likelihood(coef), rtol=1e-12)


def test_five_rows_solved_on_paper():
    """A competing event at 1, censoring at 2 and 4, and two tied events at 3.

    One of four rows is censored at 2, so the competing row counts for 3/4 at time 3. With
    r = 11 exp(β) / 4, l = β − 2 log(1 + r). Below λ = 7/75 the LASSO has β < 0 and a score of
    −5λ, so p = r / (1 + r) is (1 + 5λ) / 2, and β = log(4/11) + log(p / (1 − p)).
    """
    X, time, status = np.array([[1.0, 0, 1, 0, 1]]).T, np.array([1.0, 2, 3, 3, 4]), [2, 0, 1, 1, 0]

    def derivatives(lam):
        def coef(lam):
            fit = core.solve(X, core.risk_sets(time, status), penalties.Lasso(), lam)
            return fit.coef[0], fit

        (first, fit), (second, _) = jax.jvp(jax.grad(coef, has_aux=True), (lam,), (1.0,))
        return fit.coef[0], fit.log_likelihood, first, second

    program = jit(derivatives)
    for lam in (0.0, 0.05, 7 / 75 - 1e-6):
        p = (1 + 5 * lam) / 2
        beta, first = np.log(4 / 11 * p / (1 - p)), 2.5 / (p * (1 - p))
        expected = beta, beta + 2 * np.log(1 - p), first, first**2 * (2 * p - 1)
        assert_allclose(program(lam), expected, atol=1e-7)
    assert_allclose(program(7 / 75 + 1e-6), [0, -2 * np.log(15 / 4), 0, 0], atol=1e-14)


def test_a_batch_of_fits_and_their_gradients_is_one_call():
    def total(lam, data):
        fit = core.solve(data.X, data.sets(), penalties.Ridge(), lam)
        return fit.coef.sum(), fit

    batch = [sample(seed) for seed in range(3)]
    without_a_center = batch[0]._replace(weights=batch[0].weights * (batch[0].center != 1))
    empty_column = batch[0]._replace(X=batch[0].X * [1, 1, 1, 1, 1, 0])
    no_events = batch[0]._replace(status=2 * batch[0].center % 4)
    broken = batch[0]._replace(X=np.where(batch[0].X > 2, np.nan, batch[0].X))
    batch += [without_a_center, empty_column, no_events, broken]
    program = jit(jax.vmap(jax.grad(total, has_aux=True), (None, 0)))
    slopes, fits = jax.device_get(program(0.1, stack(batch)))

    assert fits.converged.tolist() == [True] * 6 + [False]
    assert slopes[5] == 0
    assert not fits.coef[5].any()
    for data, coef, slope in zip(batch[:5], fits.coef, slopes, strict=False):
        judge = dense.Dense(data.X, data.time, data.status, data.center, "stratified", data.weights)
        assert dense.violation(judge, coef, 0.1, "ridge", standardize=False) < 2e-10
        matrix = judge.information(coef) / data.weights.sum() + 0.1 * np.eye(COLUMNS)
        assert_allclose(slope, -np.linalg.solve(matrix, coef).sum(), rtol=1e-9)


def test_without_jit_or_x64_a_second_call_compiles_nothing():
    def run(data, lam, gamma, **settings):
        sets, penalty = data.sets(), penalties.MCP(gamma)
        fit = core.solve(data.X, sets, penalty, lam, **settings)
        return fit, jax.grad(core.log_likelihood)(fit.coef, data.X, sets)

    data = sample(1)
    with jax.enable_x64(False), quick_compilation():
        with traces() as first:
            cut_short, _ = run(sample(), 0.05, 3.0, max_iterations=1)
        with traces() as second:
            fit, score = run(data, 0.1, 2.7)
    assert first
    assert second == []
    assert not cut_short.converged
    assert fit.converged
    assert fit.coef.dtype == score.dtype == np.float32
    judge = dense.Dense(data.X, data.time, data.status, data.center, "stratified", data.weights)
    assert dense.violation(judge, fit.coef, 0.1, "mcp", standardize=False) < 3e-5
