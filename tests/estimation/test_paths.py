"""Every point of every path is stationary, whichever way it is computed."""

import itertools

import numpy as np
import pytest

import jaxpsh
from jaxpsh import Options, simulate
from tests import awkward
from tests.dense import MODELS, Dense
from tests.judge import fit, worst_violation

PENALTIES = ["lasso", "alasso", "scad", "mcp", "ridge", "elastic_net"]
WAYS = list(itertools.product(["lqa", "cd"], ["sequential", "vmap"]))
GROUPS = ["a", "b", "a", "c", "b"]


def dense_of(data, model):
    return Dense(data.X, data.time, data.status, data.center, model)


@pytest.mark.parametrize("penalty", [None, *PENALTIES])
@pytest.mark.parametrize("name", awkward.NAMES)
def test_stationary(name, penalty):
    data = awkward.load(name)
    for model in MODELS:
        result = fit(data, model=model, penalty=penalty)
        assert result.path.converged.all()
        assert worst_violation(result, dense_of(data, model), penalty) < 1e-6


@pytest.mark.parametrize("solver", ["lqa", "cd"])
@pytest.mark.parametrize("penalty", ["lasso", "alasso", "scad", "mcp"])
def test_groups_are_stationary_and_selected_whole(penalty, solver):
    for name, model in zip(awkward.NAMES, itertools.cycle(MODELS)):
        data, options = awkward.load(name), Options(solver=solver)
        result = fit(data, model=model, penalty=penalty, groups=GROUPS, options=options)
        assert result.path.converged.all()
        assert worst_violation(result, dense_of(data, model), penalty, GROUPS) < 1e-6
        zero = result.path.coef == 0
        np.testing.assert_array_equal(zero[:, [0, 1]], zero[:, [2, 4]])


@pytest.mark.parametrize(
    ("penalty", "solver", "strategy"),
    [
        *((p, *way) for p in [None, "lasso", "alasso"] for way in WAYS[1:]),
        ("ridge", "cd", "sequential"),
        ("elastic_net", "cd", "vmap"),
    ],
)
def test_convex_paths_agree(penalty, solver, strategy):
    for name, model in itertools.product(awkward.NAMES, MODELS):
        data, options = awkward.load(name), Options(solver=solver, strategy=strategy)
        expected = fit(data, model=model, penalty=penalty).path
        path = fit(data, model=model, penalty=penalty, options=options).path
        np.testing.assert_allclose(path.coef, expected.coef, rtol=0, atol=1e-5)


@pytest.mark.parametrize("penalty", ["scad", "mcp"])
def test_concave_paths_choose_the_same_model(penalty):
    same = 0
    for seed in range(100):
        data = simulate.three_centers(200, seed=seed)
        # Vmapping is slow on a CPU, so the two solvers take turns at it.
        ways = [way for way in WAYS if way != (["lqa", "cd"][seed % 2], "vmap")]
        fits = [fit(data, penalty=penalty, options=Options(solver=a, strategy=b)) for a, b in ways]
        same += len({result.selected for result in fits}) == 1
    assert same >= 95


def skewed_columns(seed, draw):
    rng = np.random.default_rng(seed)
    X = draw(rng, (500, 8))
    eta = (X - X.mean(axis=0)) / X.std(axis=0) @ (0.3 * rng.normal(size=8))
    times = rng.exponential(size=(3, 500)) * [np.full(500, 2), np.exp(-eta), np.full(500, 2)]
    return X, times.min(axis=0), times.argmin(axis=0)


def test_lanes_reach_the_maxima_of_the_sequential_path():
    """A heavy tail makes a coefficient jump, at a λ that a poor information matrix would miss."""
    for seed in range(20):
        data = skewed_columns(seed, lambda rng, shape: rng.lognormal(0, 1.5, shape))
        one, lanes = (
            jaxpsh.fit(*data, options=Options(strategy=s)) for s in ("sequential", "vmap")
        )
        np.testing.assert_allclose(lanes.path.coef, one.path.coef, rtol=0, atol=1e-5)


@pytest.mark.parametrize("solver", ["lqa", "cd"])
def test_strong_effects_of_skewed_columns_do_not_diverge(solver):
    for seed in range(10):
        data = awkward.load("skewed", seed)
        result = fit(data, lambdas=[0.02], options=Options(solver=solver))  # one leap from zero
        assert worst_violation(result, dense_of(data, "stratified"), "mcp") < 1e-6


def test_the_grid_starts_where_the_first_column_is_about_to_enter():
    data = awkward.load("heavy_ties")
    path = fit(data, penalty="lasso", lambdas=jaxpsh.Grid(size=2, ratio=0.999)).path
    assert np.count_nonzero(path.coef, axis=1).tolist() == [0, 1]


def test_a_weight_of_zero_keeps_a_column_in():
    data, weights = awkward.load("heavy_ties"), [1, 1, 2, 0, 0.5]
    result = fit(data, penalty_weights=weights)
    assert np.flatnonzero(result.path.coef[0]).tolist() == [3]
    assert result.path.coef[:, 3].all()
    assert worst_violation(result, dense_of(data, "stratified"), "mcp", factors=weights) < 1e-6
    by_name = fit(data, penalty_weights={"x2": 2, "x3": 0, "x4": 0.5})
    np.testing.assert_array_equal(by_name.path.coef, result.path.coef)


def test_unstandardized_columns_of_any_scale():
    data = awkward.load("heavy_ties")
    data.X *= [1e3, 1, 1e-3, 1, 10]
    result = fit(data, penalty="lasso", standardize=False, lambdas=jaxpsh.Grid(ratio=1e-8))
    assert result.path.converged.all()
    assert result.path.coef[-1].all()
    assert worst_violation(result, dense_of(data, "stratified"), "lasso", standardize=False) < 1e-6


def test_a_column_whose_cube_overflows_in_float32():
    data, options = awkward.load("heavy_ties"), Options(dtype="float32")
    expected, scale = fit(data, penalty=None).coef, np.array([1e13, 1, 1, 1, 1])
    data.X *= scale
    result = fit(data, penalty=None, standardize=False, options=options)
    np.testing.assert_allclose(result.coef * scale, expected, rtol=0, atol=1e-3)


def test_the_penalized_sandwich():
    data = awkward.load("heavy_ties")
    result, dense = fit(data, penalty="lasso", lambdas=0.05), dense_of(data, "stratified")
    kept, sd = np.flatnonzero(result.coef), data.X.std(axis=0)
    assert 0 < len(kept) < 5
    shrinkage = len(data.X) * 0.05 / (np.abs(result.coef * sd) + 1e-6) * sd**2
    bread = np.linalg.inv((dense.information(result.coef) + np.diag(shrinkage))[np.ix_(kept, kept)])
    half = dense.influence(result.coef)[:, kept] @ bread
    np.testing.assert_allclose(result.cov[np.ix_(kept, kept)], half.T @ half, atol=1e-10)
    assert np.isnan(np.delete(result.se, kept)).all()


def test_selecting_nothing_is_a_result():
    data = awkward.load("heavy_ties")
    result = fit(data, lambdas=10)
    assert result.converged
    assert result.selected == ()
    assert result.log_likelihood == pytest.approx(
        dense_of(data, "stratified").log_likelihood(np.zeros(5))
    )


def test_a_lambda_that_did_not_converge_is_flagged_once_and_never_chosen():
    data = awkward.load("skewed")
    with pytest.warns(jaxpsh.ConvergenceWarning, match="2 of 3") as caught:
        result = fit(data, lambdas=[10, 0.01, 0.001], options=Options(max_iterations=1))
    assert len(caught) == 1
    assert result.path.converged.tolist() == [True, False, False]
    assert result.path.criterion[1] < result.path.criterion[0]
    assert result.lambda_ == 10


@pytest.mark.filterwarnings("ignore:With so few events")
def test_without_competing_events_it_is_coxs_model():
    # Deaths at x = 1 and then 0, with a third row at x = 1: l = log r/(2r + 1) + log 1/(r + 1).
    result = jaxpsh.fit([1.0, 0.0, 1.0], [1, 2, 3], [1, 1, 0], penalty=None)
    assert np.exp(result.coef[0]) == pytest.approx(0.5**0.5, abs=1e-9)
