"""The likelihood and the paper's step, under jit, vmap and grad."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxpsh import core, penalties
from jaxpsh.frailty.means import risk_set_means
from tests import dense
from tests.core.common import COLUMNS, GROUPS, ROWS, jit, sample, stack

BETA = np.array([0.8, -0.5, 0.3, 0.05, 0.2, -0.1])


def judge(data, model="stratified"):
    return dense.Dense(data.X, data.time, data.status, data.center, model, data.weights)


@pytest.mark.parametrize("model", dense.MODELS)
def test_a_batch_of_data_sets_is_one_call(model):
    def value(beta, weights, data):
        return core.log_likelihood(beta, data.X, data._replace(weights=weights).sets(model))

    batch = [sample(seed) for seed in range(3)]
    stacked = stack(batch)
    program = jit(jax.vmap(jax.value_and_grad(value, (0, 1)), (None, 0, 0)))
    values, (scores, by_weight) = program(BETA, stacked.weights, stacked)

    for k, data in enumerate(batch):
        assert_allclose(np.array(values)[k], judge(data, model).log_likelihood(BETA), rtol=1e-12)
        assert_allclose(np.array(scores)[k], judge(data, model).score(BETA), atol=1e-10)
        # One-sided, so that the rows of weight 0 count too.
        direction, h = np.random.default_rng(k).uniform(size=ROWS), 1e-5
        moved = [data._replace(weights=data.weights + i * h * direction) for i in range(3)]
        slope = np.dot([-3, 4, -1], [judge(x, model).log_likelihood(BETA) for x in moved]) / (2 * h)
        assert_allclose(np.array(by_weight)[k] @ direction, slope, rtol=1e-7)


@pytest.mark.parametrize(("dtype", "tolerance"), [(np.float64, 1e-11), (np.float32, 2e-5)])
def test_extreme_predictors_stay_in_their_center(dtype, tolerance):
    data = sample()
    eta, inside = data.X @ BETA, data.center == 0
    signs = np.random.default_rng(0).choice([-1, 1], ROWS)
    early = np.where(data.time < np.median(data.time), 1, -1) * (data.status != 2)
    # The last two leave risk sets, or events, that are tiny beside the rest of their center.
    offsets = [0, 700, -700, 700 * signs, 700 * (2 * (early > 0) - 1), -700 * early]
    etas = np.array([eta + inside * offset for offset in offsets]).astype(dtype)

    def batch(etas, data):
        return jax.vmap(jax.value_and_grad(core.partial_likelihood), (0, None))(etas, data.sets())

    values, residuals = map(np.array, jit(batch)(etas, data))
    assert values.dtype == residuals.dtype == dtype
    rows = judge(data._replace(X=np.eye(ROWS)))
    for eta, value, residual in zip(etas, values, residuals, strict=True):
        assert_allclose(value, rows.log_likelihood(eta), rtol=tolerance)
        assert_allclose(residual, rows.score(eta), atol=tolerance)
        assert np.array_equal(residual[~inside], residuals[0, ~inside])


@pytest.mark.parametrize("late", [False, True])
def test_scaled_sums_agree_with_plain_ones(late):
    data = sample()
    entry = np.floor(data.time / 3) if late else None

    def derivatives(eta):
        sets = core.risk_sets(data.time, data.status, None, "pooled", data.weights, entry=entry)
        means = risk_set_means(eta, sets, jax.numpy.asarray(data.X.T), data.center, 4)
        value, residual = jax.value_and_grad(core.partial_likelihood)(eta, sets)
        return value, residual, jax.hessian(core.partial_likelihood)(eta, sets), means

    # A shift of 14 takes some risk sets past the moderate range, and leaves the rest.
    program, eta = jit(derivatives), data.X @ BETA
    for shift in (14, -15.5, 300):
        for scaled, plain in zip(program(eta + shift), program(eta), strict=True):
            assert_allclose(scaled, plain, rtol=1e-11, atol=1e-11)


def test_lqa_step_is_the_papers_formula():
    data, lam = sample(), 0.1
    factors = np.array([1.0, 0.0, 2.0, 1.0, 0.5, 1.0])

    def step(beta, lam):
        settings = {"groups": GROUPS, "penalty_weights": factors}
        return core.lqa_step(beta, data.X, data.sets(), penalties.SCAD(), lam, **settings)

    def formula(beta, lam):
        same = np.equal.outer(GROUPS, GROUPS)
        sizes, lambdas = np.sqrt(same @ beta**2), lam * (same @ factors) / np.sqrt(same.sum(axis=1))
        slopes = np.array(list(map(dense.SLOPES["scad"], sizes, lambdas)))
        nA, model = data.weights.sum() * np.diag(slopes / (sizes + 1e-6)), judge(data)
        return beta + np.linalg.solve(model.information(beta) + nA, model.score(beta) - nA @ beta)

    def with_slope(beta):
        new, pull = jax.vjp(lambda lam: step(beta, lam), lam)
        return new, pull(jnp.ones(COLUMNS))[0]

    betas = np.array([BETA, BETA / 3, BETA * [1, 1, 1, 0, 0, 0]])
    for beta, new, slope in zip(betas, *jit(jax.vmap(with_slope))(betas), strict=True):
        assert_allclose(new, formula(beta, lam), rtol=1e-9, atol=1e-13)
        expected = np.sum(formula(beta, lam + 1e-6) - formula(beta, lam - 1e-6)) / 2e-6
        assert_allclose(slope, expected, rtol=1e-5)


@pytest.mark.parametrize(
    ("x64", "given", "expected"),
    [(True, "float32", "float32"), (False, "float32", "float32"), (True, "bfloat16", "float32")],
)
def test_results_follow_the_dtype_of_x(x64, given, expected):
    data = sample()

    def everything(X):
        # Times, weights, λ and γ are float64 where that exists, and must not promote X.
        sets, penalty, lam = data.sets(), penalties.MCP(np.float64(3)), np.float64(0.1)
        fit = core.path(X, sets, penalty, lam[None], groups=GROUPS, strategy="vmap")
        step = core.lqa_step(BETA, X, sets, penalty, lam)
        values = core.partial_likelihood(X[:, 0], sets), core.log_likelihood(X[0], X, sets)
        return fit.coef, fit.log_likelihood, step, *values

    with jax.enable_x64(x64):
        results = jax.eval_shape(everything, jax.ShapeDtypeStruct(data.X.shape, jnp.dtype(given)))
    assert {result.dtype.name for result in results} == {expected}


@pytest.mark.parametrize(
    ("change", "error", "words"),
    [
        ({"penalty": "mcp"}, TypeError, "such as penalties.MCP"),
        ({"penalty": penalties.MCP}, TypeError, "such as penalties.MCP"),
        ({"penalty": penalties.AdaptiveLasso()}, TypeError, "penalty_weights"),
        ({"solver": "newton"}, ValueError, "'lqa', 'cd'"),
        ({"strategy": "parallel"}, ValueError, "'sequential', 'vmap'"),
        ({"X": np.ones((COLUMNS, ROWS))}, AssertionError, "shape"),
        ({"groups": GROUPS[1:]}, AssertionError, "shape"),
        ({"penalty_weights": np.ones(1)}, AssertionError, "shape"),
        ({"lambdas": 0.1}, AssertionError, "has shape"),
    ],
)
def test_mistakes_are_refused_while_tracing(change, error, words):
    data = sample()
    arguments = {"X": data.X, "penalty": penalties.Lasso(), "lambdas": [0.1]} | change
    with pytest.raises(error, match=words):
        jax.eval_shape(lambda: core.path(sets=data.sets(), **arguments))
