"""The selected terms that chance does not explain, from which a wide design is de-biased.

Among many candidates, some are selected for fitting the noise. Left in the model, they would
inflate the true effects.
"""

import numpy as np

from jaxpsh.estimation.estimability import diverging, invert, redundant
from jaxpsh.estimation.estimates import Estimate
from jaxpsh.estimation.problem import Problem
from jaxpsh.inference.newton import count_events, unpenalized_on

_EVENTS_PER_COLUMN = 5
_LEVEL = 0.1  # the chance that any term without an effect passes for a clear one


def clear_effects(point: Estimate, forced: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The (D,) unpenalized estimate on those terms and the `forced` ones, and their columns."""
    problem, scaling = point.problem, point.problem.scaling
    model = _largest(point, forced, count_events(problem) / _EVENTS_PER_COLUMN)
    model, coef = np.setdiff1d(model, redundant(problem, model)), point.coef
    chance = _LEVEL / len(np.unique(scaling.groups[scaling.alive]))
    while True:
        coef = np.where(np.isin(np.arange(problem.width), model), coef, 0)
        if not len(model):
            return coef, model
        found = unpenalized_on(problem, coef, model)
        if found is not None and not len(diverging(problem, found, model)):
            coef = found
        if len(kept := _eliminate(problem, coef, model, forced, chance)) == len(model):
            return coef, model
        model = kept


def _largest(point: Estimate, forced: np.ndarray, most: float) -> np.ndarray:
    """The `forced` terms' columns, and those of the largest standardized effects up to `most`."""
    scaling = point.problem.scaling
    kept = np.flatnonzero(np.isin(scaling.groups, forced) & scaling.alive)
    columns = np.setdiff1d(point.columns, kept)
    _, term, size = np.unique(scaling.groups[columns], return_inverse=True, return_counts=True)
    order = np.argsort(-np.bincount(term, (point.coef * scaling.spread)[columns] ** 2) / size)
    largest = order[len(kept) + np.cumsum(size[order]) <= most]
    return np.union1d(kept, columns[np.isin(term, largest)])


def _eliminate(
    problem: Problem, coef: np.ndarray, model: np.ndarray, forced: np.ndarray, chance: float
) -> np.ndarray:
    """Backward elimination by Wald's test, until each term is `forced` or has p below `chance`.

    They go one at a time, since two correlated terms can each hide the other's effect.
    """
    from scipy.special import chdtrc

    b, covariance = coef[model], invert(problem, problem.information(coef, model))[0]
    term = problem.scaling.groups[model]
    while len(b):
        _, first, size = np.unique(term, return_index=True, return_counts=True)
        chi2 = b[first] ** 2 / np.maximum(np.diagonal(covariance)[first], 1e-300)
        for k in np.flatnonzero(size > 1):
            own = slice(first[k], first[k] + size[k])
            chi2[k] = b[own] @ invert(problem, covariance[own, own])[0] @ b[own]
        if (p := np.where(np.isin(term[first], forced), 0, chdtrc(size, chi2))).max() < chance:
            break
        out = term == term[first[p.argmax()]]
        shared = covariance[np.ix_(~out, out)]
        slopes = shared @ invert(problem, covariance[np.ix_(out, out)])[0]
        b, covariance = (
            b[~out] - slopes @ b[out],
            covariance[np.ix_(~out, ~out)] - slopes @ shared.T,
        )
        model, term = model[~out], term[~out]
    return model
