"""The sampling error of statistics that are made from a fit's coefficients, baseline and rows."""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from jaxpsh.core import jumps
from jaxpsh.estimation.estimates import Estimate
from jaxpsh.estimation.problem import Problem
from jaxpsh.inference import influence
from jaxpsh.inference.baseline_variance import column_means
from jaxpsh.inference.leverage import baseline_leverage, unit_codes
from jaxpsh.inference.shares import in_bins
from jaxpsh.runtime.compiling import program
from jaxpsh.runtime.padding import SMALL_TABLE

_jump_influence = program(jumps.influence, small=SMALL_TABLE)


class Slopes(NamedTuple):
    """The partial derivatives of m statistics.

    Attributes:
        weights: (m, n) by the rows' case weights, with the model held still.
        coef: (m, s) by the selected β.
        jumps: (m, T) by the logs of the baseline's jumps.
        effects: (m, K) by the centers' random effects, or (m, 0) without them.
    """

    weights: np.ndarray
    coef: np.ndarray
    jumps: np.ndarray
    effects: np.ndarray


class Errors:
    """Errors by the influence function, under the fit's kind of variance.

    The corrected one enlarges each part of a unit's influence by the unit's leverage on that part:
    on the mean over the patients, on the baseline and on β.
    """

    def __init__(self, point: Estimate, covariance: np.ndarray) -> None:
        """`covariance` is the fit's, of the selected β."""
        self.point, self.covariance, self.means = point, covariance, column_means(point)
        problem = point.problem
        self._corrected = problem.plan.variance == "corrected"
        self._left_of_mean = self._left_of_baseline = np.ones(len(problem.weight))
        if self._corrected:
            self._left_of_mean = 1 - _share_of_patients(problem)
            self._left_of_baseline = 1 - baseline_leverage(problem, point.coef)

    def roots(self, slopes: Slopes) -> np.ndarray:
        """A vector for each statistic, such that their inner products are the covariances."""
        by_coef = slopes.coef - slopes.jumps @ self.means
        moves = self.through_mean(slopes.weights.T) + self.through_jumps(slopes.jumps)
        return np.hstack([moves.T + by_coef @ self.of_coef, by_coef @ self.floor])

    @cached_property
    def of_coef(self) -> np.ndarray:
        """(s, units) the roots of the selected β."""
        return influence.by_unit(self.point.problem, influence.on_coef(self.point)).T

    @cached_property
    def floor(self) -> np.ndarray:
        """(s, k) more roots of β, where the fit's covariance was raised above that of `of_coef`."""
        if not self._corrected:
            return np.zeros((len(self.covariance), 0))
        size = np.sqrt(np.diagonal(self.covariance))
        raised = (self.covariance - self.of_coef @ self.of_coef.T) / np.outer(size, size)
        return size[:, None] * square_root(np.nan_to_num(raised))

    def through_mean(self, slopes: np.ndarray) -> np.ndarray:
        """(units, m) the influence on means over the patients, from (n, m) by the case weights."""
        return influence.by_unit(self.point.problem, slopes / self._left_of_mean[:, None])

    def through_jumps(self, slopes: np.ndarray) -> np.ndarray:
        """(units, m) the influence at a fixed β, from (m, T) derivatives by the log jumps."""
        problem = self.point.problem
        design, coef, _ = problem.narrow(self.point.coef, self.point.columns)
        binned = (in_bins(problem, row) for row in slopes)
        found = np.array([_jump_influence(design, problem.layout, coef, row) for row in binned])
        moves = found[:, : len(problem.weight)] / self._left_of_baseline
        return influence.by_unit(problem, moves.T)


def square_root(covariance: np.ndarray) -> np.ndarray:
    """R with R Rᵀ equal to a covariance, which may be singular."""
    values, vectors = np.linalg.eigh(covariance)
    return vectors * np.sqrt(values.clip(0))


def _share_of_patients(problem: Problem) -> np.ndarray:
    """(n,) the share of all the patients' weight that each row's unit has."""
    cohort, unit = problem.cohort, unit_codes(problem)
    share = problem.weight * cohort.is_last / problem.rows
    if cohort.counts is not None and not problem.role.clustered:
        share = share / cohort.counts
    return np.bincount(unit, share)[unit]
