"""What each row and each event time contributes at one point of a path."""

from dataclasses import replace

import jax
import numpy as np

from jaxpsh.estimation.estimates import Estimate
from jaxpsh.estimation.problem import Problem
from jaxpsh.inference.covariance import bread, independent_units
from jaxpsh.inference.leverage import leverage, unit_codes, unit_sums
from jaxpsh.inference.shares import Shares, in_bins
from jaxpsh.numerics import sum_by


def information(
    problem: Problem, coef: np.ndarray, columns: np.ndarray, emphasis: np.ndarray
) -> np.ndarray:
    """The information, with each event time's term multiplied by (T,) `emphasis`."""
    sets = jax.device_get(problem.design.sets).emphasize(in_bins(problem, emphasis))
    emphasized = replace(problem, design=problem.design._replace(sets=sets), prior=None)
    return emphasized.information(coef, columns)


def by_case_weight(point: Estimate) -> np.ndarray:
    """(n, s) the derivative of the selected β by each case weight, as the sandwich has it."""
    phi = Shares(point.problem, point.coef).by_weights(point.columns)
    return phi @ (bread(point).matrix @ point.to_selected)


def on_coef(point: Estimate) -> np.ndarray:
    """(n, s) each row's influence on the selected β, under the fit's kind of variance.

    That is `by_case_weight`. Under the corrected variance a unit's rows also share what its
    leverage adds, so that `by_unit` gives the δ of each.
    """
    problem, columns = point.problem, point.columns
    if problem.plan.variance != "corrected" or not len(columns):
        return by_case_weight(point)
    shares, inverse = Shares(problem, point.coef), bread(point).matrix
    by_row = shares.by_weights(columns)
    phi = by_unit(problem, by_row)
    moves = leverage(shares, columns).moves(phi, inverse, np.arange(len(columns)))
    added = (moves - phi @ inverse) / by_unit(problem, np.ones((len(by_row), 1)))
    return (by_row @ inverse + added[unit_codes(problem)]) @ point.to_selected


def by_unit(problem: Problem, values: np.ndarray) -> np.ndarray:
    """(n, k) derivatives by case weight as (units, k), whose Gram matrix is their covariance."""
    return unit_sums(problem, independent_units(problem)[0][:, None] * values)


def schoenfeld(shares: Shares, columns: np.ndarray) -> np.ndarray:
    """(T, len(columns)) residuals of the solver's columns, by stratum and event time."""
    problem = shares.problem
    events = np.flatnonzero(problem.cohort.status == 1)
    time = np.asarray(problem.design.sets.events.last)[events] - 1
    observed = sum_by(time, problem.weight[events, None] * shares.covariates(columns)[events])
    return observed * shares.in_time(columns) - shares.deaths[:, None] * shares.means(columns)


def user_columns(problem: Problem, columns: np.ndarray, entries: np.ndarray) -> np.ndarray:
    """The matrix that turns the solver's `columns` into the centred columns of `entries` of β."""
    scaling = problem.scaling
    return scaling.from_user(_unit_vectors(entries, len(scaling.order)))[:, columns].T


def _unit_vectors(positions: np.ndarray, size: int) -> np.ndarray:
    return (positions[:, None] == np.arange(size)).astype(float)
