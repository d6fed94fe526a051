"""Judge a Fit by the dense definition."""

import warnings

import numpy as np

import jaxpsh
from tests.dense import violation


def fit(data, **arguments):
    """Fit simulated arrays, whatever advice their few centers or events would draw."""
    arguments.setdefault("censored", 0 if 0 in data.status else None)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*centers (are too few|of fewer)", jaxpsh.DataWarning)
        warnings.filterwarnings("ignore", "With so few events", jaxpsh.DataWarning)
        return jaxpsh.fit(data.X, data.time, data.status, data.center, **arguments)


def adaptive_factors(dense, groups=None):
    """1 / ‖b̂_g‖: the reciprocal spread of each group's part of the unpenalized predictor."""
    labels = list(range(dense.X.shape[1]) if groups is None else groups)
    members = [[j for j, own in enumerate(labels) if own == g] for g in dict.fromkeys(labels)]
    members += [[j] for j in range(len(labels), dense.Z.shape[1])]
    rms = np.sqrt(np.average(dense.F**2, axis=0, weights=dense.weights[dense.events]))
    coef = dense.fit() * rms
    parts = [dense.Z[:, g] @ coef[g] for g in members]
    return [np.cov(part, aweights=dense.weights, bias=True) ** -0.5 for part in parts]


def worst_violation(result, dense, penalty, groups=None, factors=None, **arguments):
    """The largest distance from stationarity over the converged points of a path."""
    if penalty == "alasso":
        factors = np.multiply(adaptive_factors(dense, groups), 1 if factors is None else factors)
    name = "lasso" if penalty in (None, "alasso") else penalty
    path = result.path
    points = zip(path.coef[path.converged], path.lambdas[path.converged], strict=True)
    return max(violation(dense, *point, name, groups, factors, **arguments) for point in points)
