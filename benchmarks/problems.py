"""The benchmark's problems. Each is a pooled LASSO path over 50 values of λ."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from jaxpsh import simulate
from jaxpsh.simulate import outcomes


class Problem(NamedTuple):
    X: np.ndarray
    time: np.ndarray
    status: np.ndarray
    center: np.ndarray | None
    lambdas: np.ndarray


def _problem(data, top, bottom):
    return Problem(data.X, data.time, data.status, data.center, np.geomspace(top, bottom, 50))


def registry(rows=33_690, centers=256):
    return _problem(simulate.registry(rows, centers), 0.08, 0.00008)


def uncorrelated():
    """The registry with each column shuffled on its own, which suits the peers' solvers best."""
    data, rng = simulate.registry(), np.random.default_rng(0)
    X = rng.permuted(data.X, axis=0)
    eta = (X - X.mean(axis=0)) @ data.coef
    time, status = outcomes.censor(rng, outcomes.unit_exponential(rng, eta, None), 1.9, 0 * eta)
    return _problem(replace(data, X=X, time=np.ceil(3500 * time), status=status), 0.08, 0.00008)


def small():
    return _problem(simulate.independent(400, 8), 0.4, 0.0004)


def wide(columns=2000):
    data = simulate.independent(1000, columns, effects=[0.5, -0.5] * 5, correlation=0)
    return _problem(data, 0.2, 0.02)


def hundreds():
    """As many columns as are solved without a working set."""
    return wide(250)


def million():
    return registry(1_000_000)


def very_wide():
    return wide(20_000)._replace(lambdas=None)
