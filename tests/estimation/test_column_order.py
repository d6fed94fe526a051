"""The order of the columns selects nothing, whichever solver and strategy follow the path."""

import numpy as np
import pytest
from scipy import sparse

import jaxpsh
from jaxpsh import Options

pytestmark = pytest.mark.filterwarnings("ignore::jaxpsh.DataWarning")


def twins(rng, columns, correlation):
    """The first four columns are two correlated pairs, and each pair shares an effect."""
    X = rng.normal(size=(400, columns))
    X[:, :4] = correlation**0.5 * rng.normal(size=(400, 2)).repeat(2, axis=1)
    X[:, :4] += (1 - correlation) ** 0.5 * rng.normal(size=(400, 4))
    X[:, 4:] *= rng.random((400, columns - 4)) < 0.3
    rates = [np.full(400, 0.5), np.exp(X[:, :4] @ [0.4, 0.4, -0.3, -0.3]), np.full(400, 0.5)]
    times = rng.exponential(size=(3, 400)) / rates
    return X, times.min(axis=0), times.argmin(axis=0)


def path(X, outcome, order, groups, form=np.asarray, **arguments):
    groups = None if groups is None else groups[order]
    fit = jaxpsh.fit(form(X[:, order]), *outcome, groups=groups, **arguments)
    assert fit.path.converged.all()
    return fit.path.coef[:, np.argsort(order)]


@pytest.mark.parametrize("grouped", [False, True])
@pytest.mark.parametrize("penalty", ["mcp", "scad"])
@pytest.mark.parametrize("strategy", ["sequential", "vmap"])
@pytest.mark.parametrize("solver", ["lqa", "cd"])
def test_every_way_follows_one_path(solver, strategy, penalty, grouped):
    for seed in range(12):
        rng = np.random.default_rng(seed)
        X, *outcome = twins(rng, 8, [0.9, 0.98][seed % 2])
        groups = np.array([0, 1, 2, 3, 0, 1, 4, 4]) if grouped else None
        expected = path(X, outcome, np.arange(8), groups, penalty=penalty)
        options = Options(solver=solver, strategy=strategy)
        found = path(X, outcome, rng.permutation(8), groups, penalty=penalty, options=options)
        np.testing.assert_allclose(found, expected, atol=1e-4, err_msg=f"seed {seed}")


@pytest.mark.parametrize("solver", ["auto", "cd"])
def test_a_working_set_of_a_sparse_design(solver):
    arguments = {"lambdas": np.geomspace(0.4, 0.1, 8), "options": Options(solver=solver)}
    for seed in range(6):
        rng = np.random.default_rng(seed)
        X, *outcome = twins(rng, 300, 0.98)
        expected = path(X, outcome, np.arange(300), None, **arguments)
        found = path(X, outcome, np.arange(300)[::-1], None, sparse.csr_array, **arguments)
        np.testing.assert_allclose(found, expected, atol=1e-4, err_msg=f"seed {seed}")
