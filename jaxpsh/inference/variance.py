"""The covariance of the coefficients at one λ, of the kind that `variance=` names."""

from collections.abc import Callable
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np

from jaxpsh.core import sandwich as core
from jaxpsh.estimation.estimability import diverging, invert
from jaxpsh.estimation.estimates import Estimate, unshrunk
from jaxpsh.estimation.problem import Problem
from jaxpsh.inference.risk_sets import FittedRiskSets
from jaxpsh.inference.support import in_few_centers, informing_events
from jaxpsh.inference.units import PatientLeverage, by_unit, leverage, padded_units, unit_codes
from jaxpsh.runtime.compiling import Program, program
from jaxpsh.runtime.padding import SMALL_TABLE, pad
from jaxpsh.runtime.processes import gather
from jaxpsh.runtime.threads import meanwhile

_score_covariance = program(core.score_covariance, hot=True, small=SMALL_TABLE)
_in_less_memory = program(core.score_covariance_in_less_memory, hot=True)

# Elements of φ that may be held at once. A wide problem has just let go of its working set.
_MOST_HELD, _MOST_HELD_IF_WIDE = 2**25, 2**27
_FAR_BELOW = 0.75  # at this ratio of standard errors, a test at 5% is one at 14%
_FEW_EVENTS, _FEW_FOR_A_COLUMN = 20, 4

# From the inverse information of some columns, and their positions, to their covariance.
CovarianceOf = Callable[[np.ndarray, np.ndarray], np.ndarray]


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


def covariance(point: Estimate) -> Covariance:
    """The one that the plan asks for."""
    if rests_on_model(point.problem):
        return inverse_information(point)
    return corrected(point) if point.problem.plan.variance == "corrected" else sandwich(point)


def rests_on_model(problem: Problem) -> bool:
    """Whether errors come from the inverse information. The frailty model has no other kind."""
    return problem.plan.variance == "model" or problem.plan.model == "frailty"


def step_covariance(sets: FittedRiskSets, columns: np.ndarray) -> CovarianceOf:
    """What gives the covariance of an unpenalized Newton step among any of `columns`."""
    if rests_on_model(sets.problem):
        return lambda inverse, among: inverse
    return UnitScores(sets, columns).covariance


def sandwich(point: Estimate) -> Covariance:
    """(I + nA)⁻¹ M (I + nA)⁻¹."""
    outside = meanwhile(partial(bread, point), point.problem.suits_overlap)
    meat = score_covariance(point.problem, point.coef, point.columns)
    inverse, collinear = outside()
    return Covariance(inverse @ meat @ inverse, collinear)


def corrected(point: Estimate) -> Covariance:
    """Σ δδᵀ over the independent units. With patients as units, it is at least the model's own."""
    problem, (inverse, collinear) = point.problem, bread(point)
    scores = UnitScores(FittedRiskSets(problem, point.coef), point.columns)
    among, model = np.arange(len(point.columns)), inverse @ point.information @ inverse
    return Covariance(scores.covariance(inverse, among, model), collinear)


def inverse_information(point: Estimate) -> Covariance:
    """I⁻¹, which rests on the model."""
    return Covariance(*invert(point.problem, point.information))


def bread(point: Estimate) -> Covariance:
    """(I + nA)⁻¹."""
    shrinkage = np.diag(point.shrinkage[point.columns])
    return Covariance(*invert(point.problem, point.information + shrinkage))


def score_covariance(problem: Problem, coef: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """M over `columns`: the sum of φφᵀ over the independent units."""
    function, arguments = score_covariance_call(problem, coef, columns)
    matrix = np.asarray(function(*arguments), float)[: len(columns), : len(columns)]
    return gather(problem.plan.options, matrix).sum(axis=0)


def score_covariance_call(
    problem: Problem, coef: np.ndarray, columns: np.ndarray
) -> tuple[Program, tuple[Any, ...]]:
    """The program that finds M, and its arguments."""
    design, coef, columns = problem.narrow(coef, columns)
    units, padded = padded_units(problem), pad(columns.astype(np.int32), len(coef))
    too_large = design.X.size > (_MOST_HELD_IF_WIDE if problem.wide else _MOST_HELD)
    lean = too_large and units.code is None and design.nodes is None
    arguments = design, problem.layout, coef, padded, np.int32(len(columns)), units
    return _in_less_memory if lean else _score_covariance, arguments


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


def understated(point: Estimate, covariance: np.ndarray) -> dict[int, float]:
    """The entries of β whose few events put the sandwich far below the model's own error.

    Each comes with the ratio of the two. `covariance` is the fit's, on the user's scale.
    """
    problem = point.problem
    # With centers as units the model's own error is no yardstick, and few centers get a warning.
    if problem.plan.variance != "sandwich" or rests_on_model(problem) or problem.role.clustered:
        return {}
    carry = bread(point).matrix @ point.to_selected
    model = np.sum(point.information @ carry * carry, axis=0)
    ratios = np.sqrt(np.diagonal(covariance) / np.where(model > 0, model, np.nan))
    low, few = ratios < _FAR_BELOW, max(_FEW_EVENTS, _FEW_FOR_A_COLUMN * len(point.columns))
    found = zip(point.selected[low].tolist(), ratios[low].tolist(), strict=True)
    return {j: ratio for j, ratio in found if informing_events(problem, j) < few}


def by_case_weight(point: Estimate) -> np.ndarray:
    """(n, s) the derivative of the selected β by each case weight, as the sandwich has it."""
    phi = FittedRiskSets(point.problem, point.coef).score_influence(point.columns)
    return phi @ (bread(point).matrix @ point.to_selected)


def coef_influence(point: Estimate) -> np.ndarray:
    """(n, s) each row's influence on the selected β, under the fit's kind of variance.

    That is `by_case_weight`. Under the corrected variance a unit's rows also share what its
    leverage adds, so that `by_unit` gives the δ of each.
    """
    problem, columns = point.problem, point.columns
    if problem.plan.variance != "corrected" or not len(columns):
        return by_case_weight(point)
    sets, inverse = FittedRiskSets(problem, point.coef), bread(point).matrix
    by_row = sets.score_influence(columns)
    phi = by_unit(problem, by_row)
    moves = leverage(sets, columns).moves(phi, inverse, np.arange(len(columns)))
    added = (moves - phi @ inverse) / by_unit(problem, np.ones((len(by_row), 1)))
    return (by_row @ inverse + added[unit_codes(problem)]) @ point.to_selected


class UnitScores:
    """Each independent unit's φ over `columns`, which serves any model among those columns."""

    def __init__(self, sets: FittedRiskSets, columns: np.ndarray) -> None:
        self.problem, corrected = sets.problem, sets.problem.plan.variance == "corrected"
        self.phi = by_unit(self.problem, sets.score_influence(columns))
        self.leverage = leverage(sets, columns) if corrected else None

    @cached_property
    def meat(self) -> np.ndarray:
        return self.phi.T @ self.phi

    def covariance(
        self, inverse: np.ndarray, among: np.ndarray, model: np.ndarray | None = None
    ) -> np.ndarray:
        """The sandwich or Σ δδᵀ, of the columns at positions `among` whose bread is `inverse`.

        `model` is their covariance if the model is right. Without a penalty that is `inverse`.
        """
        if self.leverage is None:
            return inverse @ self.meat[among[:, None], among] @ inverse
        moves = self.leverage.moves(self.phi[:, among], inverse, among)
        matrix = self._total(moves.T @ moves)
        if not isinstance(self.leverage, PatientLeverage):
            return matrix
        dominant = self._total(self.leverage.of_dominant(inverse, among))
        return at_least(matrix, (inverse if model is None else model) + dominant)

    def _total(self, part: np.ndarray) -> np.ndarray:
        return gather(self.problem.plan.options, part).sum(axis=0)


def at_least(matrix: np.ndarray, floor: np.ndarray) -> np.ndarray:
    """Raise a covariance in just those directions in which it is below `floor`.

    Raising its diagonal instead would make the result depend on a factor's reference level.
    """
    if len(matrix) == 1:
        return np.maximum(matrix, floor)
    size = np.sqrt(np.where(np.diagonal(floor) > 0, np.diagonal(floor), 1))
    scale = np.outer(size, size)
    values, vectors = np.linalg.eigh(floor / scale)
    kept = values > 1e-13
    root, whiten = vectors[:, kept] * values[kept] ** 0.5, vectors[:, kept] / values[kept] ** 0.5
    ratios, directions = np.linalg.eigh(whiten.T @ (matrix / scale) @ whiten)
    lacking = root @ directions * np.sqrt(np.maximum(1 - ratios, 0))
    return matrix + lacking @ lacking.T * scale
