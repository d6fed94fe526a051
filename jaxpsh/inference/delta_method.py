"""The sampling error of what is made from a fit's coefficients, baseline and rows.

`Errors` is robust, like the sandwich. `ModelErrors` rests on the model, like the inverse
information. Either gives the errors of any statistic whose derivatives are known, and what a fit
must keep to give intervals for incidence without its rows.
"""

from collections.abc import Iterator
from functools import cached_property, partial
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from jax import Array

from jaxpsh.core import baseline as core
from jaxpsh.core.design import Design
from jaxpsh.core.risk_set import Layout
from jaxpsh.errors import InputError
from jaxpsh.estimation.estimates import Estimate
from jaxpsh.estimation.interpolation import time_values
from jaxpsh.estimation.problem import Problem
from jaxpsh.inference.risk_sets import FittedRiskSets, in_bins, user_columns
from jaxpsh.inference.units import (
    baseline_leverage,
    by_unit,
    mean_leverage,
    padded_units,
    sampling_weights,
)
from jaxpsh.inference.variance import coef_influence
from jaxpsh.records import Baseline, BaselineVariance
from jaxpsh.runtime.compiling import program
from jaxpsh.runtime.padding import SMALL_TABLE
from jaxpsh.runtime.progress import track

MOST_ROW_PASSES = 10**10
MOST_PAIRS = 2**24  # of jumps whose covariance is kept: 128 MiB
_ELEMENTS_PER_CALL = 2**19

# Weights on some stretches of the log jumps, and the (n,) influence of whatever else it holds.
_Statistic = tuple[list[tuple[slice, np.ndarray]], np.ndarray]

_jump_covariance = program(core.jump_covariance, small=SMALL_TABLE)


@partial(program, small=SMALL_TABLE)
def _jump_influence(design: Design, layout: Layout, coef: Array, contrast: Array) -> Array:
    return core.jump_influence(design, layout, coef).on(contrast)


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
    """Errors by the influence function. `covariance` is the fit's, of the selected β.

    Under the corrected variance, each part of a unit's influence is enlarged by the unit's leverage
    on that part: on the mean over the patients, on the baseline and on β.

    Attributes:
        means: (T, s) each selected column's mean over each risk set, on the user's scale.
    """

    def __init__(self, point: Estimate, covariance: np.ndarray) -> None:
        self.point, self.covariance, problem = point, covariance, point.problem
        centred = FittedRiskSets(problem, point.coef).means(point.columns)
        self.means = user_means(point, centred, problem.event_rows)
        self._corrected = problem.plan.variance == "corrected"
        self._on_mean = self._on_baseline = np.ones(len(problem.weight))
        if self._corrected:
            self._on_mean = 1 / (1 - mean_leverage(problem))
            self._on_baseline = 1 / (1 - baseline_leverage(problem, point.coef))

    def roots(self, slopes: Slopes) -> np.ndarray:
        """A vector for each statistic, such that their inner products are the covariances."""
        by_coef = slopes.coef - slopes.jumps @ self.means
        moves = self.through_mean(slopes.weights.T) + self.through_jumps(slopes.jumps)
        return np.hstack([moves.T + by_coef @ self.of_coef, by_coef @ self.floor])

    @cached_property
    def of_coef(self) -> np.ndarray:
        """(s, units) the roots of the selected β."""
        return by_unit(self.point.problem, coef_influence(self.point)).T

    @cached_property
    def floor(self) -> np.ndarray:
        """(s, k) more roots of β, where the fit's covariance was raised above that of `of_coef`."""
        if not self._corrected:
            return np.zeros((len(self.covariance), 0))
        return _square_root(self.covariance - self.of_coef @ self.of_coef.T, self.covariance)

    def through_mean(self, slopes: np.ndarray) -> np.ndarray:
        """(units, m) the influence on means over the patients, from (n, m) by the case weights."""
        return by_unit(self.point.problem, slopes * self._on_mean[:, None])

    def through_jumps(self, slopes: np.ndarray) -> np.ndarray:
        """(units, m) the influence at a fixed β, from (m, T) derivatives by the log jumps."""
        problem = self.point.problem
        design, coef, _ = problem.narrow(self.point.coef, self.point.columns)
        binned = (in_bins(problem, row) for row in slopes)
        found = np.array([_jump_influence(design, problem.layout, coef, row) for row in binned])
        moves = found[:, : len(problem.weight)] * self._on_baseline
        return by_unit(problem, moves.T)

    def of_baseline(self, baseline: Baseline, times: np.ndarray | None) -> BaselineVariance:
        """Prepare intervals at `times`, or at every time."""
        edges = np.searchsorted(baseline.stratum, np.arange(len(baseline.follow_up) + 1))
        strata = [slice(*pair) for pair in pairwise(edges.tolist())]
        varying = varies_in_time(self.point)
        wanted = [wanted_jumps(baseline.time[part], times, varying) + part.start for part in strata]
        if varying and (pairs := sum(len(jumps) ** 2 for jumps in wanted)) > MOST_PAIRS:
            raise InputError(
                f"With time_effects, intervals keep a number for each pair of event times. These "
                f"data have {pairs:,} pairs, and the limit is {MOST_PAIRS:,}. Pass times= that "
                "end earlier, or round the follow-up to days or weeks and fit again."
            )

        def contrast(jump: int) -> tuple[slice, np.ndarray]:
            """Weights on the log jumps: the jump alone, or those that give log Λ₀ there."""
            part = slice(jump if varying else edges[baseline.stratum[jump]], jump + 1)
            shares = np.exp(baseline.log_jump[part] - baseline.log_jump[part].max())
            return part, shares / shares.sum()

        variance = np.full(len(baseline.time), np.nan)
        blocks = [np.zeros((len(jumps),) * 2) for jumps in wanted] if varying else []
        passes = _passes(self.point.problem, wanted)
        statistics = ((list(map(contrast, jumps)), np.zeros(0)) for jumps in passes)
        for jumps, row in zip(passes, self._with_jumps(statistics, len(passes)), strict=True):
            for jump in jumps:
                (part, shares), stratum = contrast(jump), baseline.stratum[jump]
                variance[jump] = max(row[part] @ shares, 0)
                if varying:
                    blocks[stratum][jump - edges[stratum]] = row[wanted[stratum]]

        of_coef = coef_influence(self.point).T / self._on_baseline
        cross = list(self._with_jumps((([], row) for row in of_coef), len(of_coef)))
        return BaselineVariance(
            mean=self.means,
            cross=np.reshape(cross, self.means.shape[::-1]).T,
            variance=variance,
            pairs=np.concatenate([block.ravel() for block in blocks]) if varying else None,
            times=None if times is None else np.unique(times),
        )

    def _with_jumps(self, statistics: Iterator[_Statistic], count: int) -> Iterator[np.ndarray]:
        """The (T,) covariance of the log jumps with each of `count` statistics."""
        problem, shape = self.point.problem, self.point.problem.shape
        design, coef, _ = problem.narrow(self.point.coef, self.point.columns)
        fixed = design, problem.layout, coef, padded_units(problem, self._on_baseline)
        size = np.clip(_ELEMENTS_PER_CALL // (shape.rows * problem.layout.censoring.curves), 1, 16)
        for start in track(range(0, count, size), "intervals", None):
            contrasts, others = np.zeros((size, shape.bins)), np.zeros((size, shape.rows))
            for k, (parts, other) in zip(range(size), statistics, strict=False):
                others[k, : len(other)] = other
                for part, weights in parts:
                    contrasts[k, problem.event_bins][part] = weights
            found = np.asarray(_jump_covariance(*fixed, contrasts, others))
            yield from found[: count - start, problem.event_bins]


class ModelErrors(Errors):
    """Errors that rest on the model, under which the jumps are independent of each other and β."""

    def roots(self, slopes: Slopes) -> np.ndarray:
        sampling = self.through_mean(slopes.weights.T).T
        return np.hstack([sampling, self.of_model(slopes.coef, slopes.jumps, slopes.effects)])

    def of_model(self, coef: np.ndarray, jumps: np.ndarray, effects: np.ndarray) -> np.ndarray:
        """The part of `roots` that is not from the sampling of the rows."""
        problem = self.point.problem
        of_jumps = jumps * np.sqrt(event_variance(problem)) / problem.deaths
        return np.hstack([of_jumps, (coef - jumps @ self.means) @ self.floor])

    @cached_property
    def floor(self) -> np.ndarray:
        return _square_root(self.covariance, self.covariance)

    def of_baseline(self, baseline: Baseline, times: np.ndarray | None) -> BaselineVariance:
        problem = self.point.problem
        variances = event_variance(problem) / problem.deaths**2
        return independent_jumps(baseline, variances, self.means, varies_in_time(self.point))


def event_variance(problem: Problem) -> np.ndarray:
    """(T,) the variance of d(t), were events a Poisson process. Without weights that is d(t)."""
    squares = problem.weight * sampling_weights(problem) * (problem.cohort.status == 1)
    bins = np.asarray(problem.design.sets.events.last)[: len(squares)]
    return np.bincount(bins, squares)[problem.event_bins]


def independent_jumps(
    baseline: Baseline, variances: np.ndarray, means: np.ndarray, varying: bool
) -> BaselineVariance:
    """Intervals at every time, for independent log jumps that have the (T,) `variances`."""
    if not varying:
        starts = np.flatnonzero(np.diff(baseline.stratum)) + 1
        terms = np.c_[2 * baseline.log_jump + np.log(variances), baseline.log_jump]
        logs = np.vstack([np.logaddexp.accumulate(part) for part in np.split(terms, starts)])
        variances = np.exp(logs[:, 0] - 2 * logs[:, 1])
    return BaselineVariance(means, np.zeros_like(means), variances)


def varies_in_time(point: Estimate) -> bool:
    return bool(np.any(point.selected >= point.problem.cohort.X.shape[1]))


def user_means(point: Estimate, centred: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """The selected columns' means at the event times of `rows`, from those of the solver's."""
    problem, selected, scaling = point.problem, point.selected, point.problem.scaling
    centres = np.tile(scaling.mean[np.argsort(scaling.order)[selected]], (len(rows), 1))
    effect = selected - problem.cohort.X.shape[1]
    if np.any(effect >= 0):
        centres[:, effect >= 0] *= time_values(problem, rows)[:, effect[effect >= 0]]
    return centres + centred @ user_columns(problem, point.columns, selected)


def wanted_jumps(
    event_times: np.ndarray, times: np.ndarray | None, all_earlier: bool
) -> np.ndarray:
    """Which of one stratum's jumps need a pass."""
    if times is None:
        return np.arange(len(event_times))
    reached = np.searchsorted(event_times, times, side="right")
    return np.arange(reached.max()) if all_earlier else np.unique(reached[reached > 0]) - 1


def _passes(problem: Problem, wanted: list[np.ndarray]) -> list[list[int]]:
    """Share the jumps out among passes over the rows.

    At fixed β strata are independent, so one pass serves a jump of each. A Cox model of censoring
    ties them together.
    """
    if problem.layout.censoring.cox is not None:
        wanted = [np.concatenate(wanted)]
    count = max(map(len, wanted))
    if count * len(problem.weight) > MOST_ROW_PASSES:
        raise InputError(
            f"These intervals need {count:,} passes over {len(problem.weight):,} rows, which would "
            "take too long. Pass times= with only the times that you need."
        )
    return [[int(jumps[k]) for jumps in wanted if k < len(jumps)] for k in range(count)]


def _square_root(matrix: np.ndarray, covariance: np.ndarray) -> np.ndarray:
    """R with R Rᵀ = `matrix`, which may be singular. `covariance` gives its columns' units."""
    size = np.sqrt(np.diagonal(covariance))
    values, vectors = np.linalg.eigh(np.nan_to_num(matrix / np.outer(size, size)))
    return size[:, None] * vectors * np.sqrt(values.clip(0))
