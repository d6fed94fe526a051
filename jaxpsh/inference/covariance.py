"""The covariance of the estimate at one λ: the paper's sandwich, or the inverse information."""

from functools import partial
from typing import Any, NamedTuple

import numpy as np

from jaxpsh.estimation import programs
from jaxpsh.estimation.estimability import diverging, invert
from jaxpsh.estimation.estimates import Estimate, unshrunk
from jaxpsh.estimation.problem import Problem
from jaxpsh.inference.support import in_few_centers
from jaxpsh.runtime.padding import pad, power_of_two
from jaxpsh.runtime.processes import gather
from jaxpsh.runtime.threads import meanwhile

# Elements of φ that may be held at once. A wide problem has just let go of its working set.
_MOST_HELD, _MOST_HELD_IF_WIDE = 2**25, 2**27


class Covariance(NamedTuple):
    """Over a point's columns, on the solver's scale, with a mask of those that are collinear."""

    matrix: np.ndarray
    collinear: np.ndarray


class Uncertainty(NamedTuple):
    """The covariance of the non-zero entries of β, and the entries that have none."""

    covariance: np.ndarray
    infinite: np.ndarray
    collinear: np.ndarray
    in_few_centers: np.ndarray


def sandwich(point: Estimate) -> Covariance:
    """(I + nA)⁻¹ M (I + nA)⁻¹."""
    problem = point.problem
    together = problem.suits_overlap and not problem.wide  # or they share the columns they take
    outside = meanwhile(partial(bread, point), together)
    meat = score_covariance(problem, point.coef, point.columns)
    inverse, collinear = outside()
    return Covariance(inverse @ meat @ inverse, collinear)


def inverse_information(point: Estimate) -> Covariance:
    """I⁻¹, which rests on the model."""
    return Covariance(*invert(point.problem, point.information))


def bread(point: Estimate) -> Covariance:
    """(I + nA)⁻¹."""
    shrinkage = np.diag(point.shrinkage[point.columns])
    return Covariance(*invert(point.problem, point.information + shrinkage))


def on_user_scale(point: Estimate, covariance: Covariance | None) -> Uncertainty:
    """Map a covariance to β, with NaN where an estimate is not a finite point.

    Without one, as for a fit that is needed just to predict, this only finds the infinite ones.
    """
    problem, columns, selected = point.problem, point.columns, point.selected
    order, infinite = problem.scaling.order, columns[:0]
    # A main effect that the penalty holds at zero is unshrunk too, but its score does not vanish.
    if (free := unshrunk(problem, point.shrinkage[columns]) & (point.coef[columns] != 0)).any():
        matrix = point.information[np.ix_(free, free)]
        infinite = order[diverging(problem, point.coef, columns[free], matrix)]
    if covariance is None:
        return Uncertainty(np.full((len(selected),) * 2, np.nan), infinite, order[:0], order[:0])

    to_user, local = point.to_selected, in_few_centers(problem, selected)
    matrix = to_user.T @ covariance.matrix @ to_user
    collinear = np.setdiff1d(order[columns[covariance.collinear]], infinite)
    lost = np.isin(selected, np.r_[infinite, collinear, local])
    matrix[lost, :] = matrix[:, lost] = np.nan
    return Uncertainty((matrix + matrix.T) / 2, infinite, collinear, local)


def independent_units(problem: Problem) -> tuple[np.ndarray, np.ndarray | None]:
    """What multiplies each row's φ, and the unit it is summed into if that is not the row."""
    cohort = problem.cohort
    if problem.role.clustered:
        return problem.weight, cohort.center
    # A row with a count stands for that many independent rows, each with its sampling weight.
    scale = problem.weight / (1 if cohort.counts is None else np.sqrt(cohort.counts))
    return scale, None if cohort.patient is None else cohort.last_row


def score_covariance(problem: Problem, coef: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """M over `columns`: the sum of φφᵀ over the independent units."""
    matrix = programs.score_covariance(*score_covariance_arguments(problem, coef, columns))
    matrix = np.asarray(matrix, float)[: len(columns), : len(columns)]
    return gather(problem.plan.options, matrix).sum(axis=0)


def score_covariance_arguments(
    problem: Problem, coef: np.ndarray, columns: np.ndarray
) -> tuple[Any, ...]:
    design, coef, columns = problem.narrow(coef, columns)
    (scale, unit), rows, count = independent_units(problem), problem.shape.rows, len(columns)
    units = len(problem.cohort.schema.centers) if problem.role.clustered else rows
    if problem.small:  # every model then shares one program
        unit, units = np.arange(len(scale)) if unit is None else unit, max(units, rows)
    return (
        design,
        problem.layout,
        coef,
        pad(columns.astype(np.int32), len(coef)),
        np.int32(count),
        pad(problem.cast(scale), rows),
        None if unit is None else pad(unit.astype(np.int32), rows),
        0 if unit is None else power_of_two(units, 256),
        design.X.size > (_MOST_HELD_IF_WIDE if problem.wide else _MOST_HELD),
    )
