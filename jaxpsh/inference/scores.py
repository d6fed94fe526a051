"""The variance of estimates that solve the score equations of some columns."""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from jaxpsh.estimation.estimates import Estimate
from jaxpsh.inference import influence
from jaxpsh.inference.covariance import Covariance, bread
from jaxpsh.inference.leverage import PatientLeverage, leverage
from jaxpsh.inference.shares import Shares
from jaxpsh.runtime.processes import gather

# From the inverse information of some columns, and their positions, to their covariance.
Variance = Callable[[np.ndarray, np.ndarray], np.ndarray]


def corrected(point: Estimate) -> Covariance:
    """Σ δδᵀ over the independent units. With patients as units, it is at least the model's own."""
    problem, (inverse, collinear) = point.problem, bread(point)
    scores = UnitScores(Shares(problem, point.coef), point.columns)
    among, model = np.arange(len(point.columns)), inverse @ point.information @ inverse
    return Covariance(scores.covariance(inverse, among, model), collinear)


class UnitScores:
    """Each independent unit's φ over `columns`, which serves any model among those columns."""

    def __init__(self, shares: Shares, columns: np.ndarray) -> None:
        self.problem, corrected = shares.problem, shares.problem.plan.variance == "corrected"
        self.phi = influence.by_unit(self.problem, shares.by_weights(columns))
        self.leverage = leverage(shares, columns) if corrected else None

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
