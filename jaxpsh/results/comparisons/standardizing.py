"""The mean predicted incidence of the training patients under each scenario, and its variance."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from jaxpsh.estimation.estimates import Estimate
from jaxpsh.inference.delta_method import Errors, Slopes
from jaxpsh.inputs import Cohort, snap_times
from jaxpsh.inputs.cohorts.scenarios import Scenarios
from jaxpsh.numerics import blocks, sum_by
from jaxpsh.results import prediction
from jaxpsh.results.prediction import Encoded
from jaxpsh.results.record import FitRecord


class Means(NamedTuple):
    """Each (levels, times): the estimate, its variance, and its covariance with the first level."""

    estimate: np.ndarray
    variance: np.ndarray
    covariance: np.ndarray


def standardize(fit: FitRecord, errors: Errors, scenarios: Scenarios, times: np.ndarray) -> Means:
    """One level after another, at a pass over the rows for each level and time."""
    means = Means(*np.zeros((3, len(scenarios.labels), len(times))))
    hazards = (VaryingHazards if varies_in_time(fit) else Hazards)(fit, times)
    for level in range(len(scenarios.labels)):
        rows = encoded(fit, scenarios.at(level))
        means.estimate[level], slopes = _linearize(hazards, errors.point, rows)
        roots = errors.roots(slopes)
        if level == 0:
            first = roots
        means.variance[level] = np.einsum("tu,tu->t", roots, roots)
        means.covariance[level] = np.einsum("tu,tu->t", roots, first)
    return means


def has_center_effects(fit: FitRecord) -> bool:
    return fit.model == "stratified" or fit.frailty is not None


def encoded(fit: FitRecord, cohort: Cohort) -> Encoded:
    n = len(cohort.time)
    center = np.asarray(cohort.center) if has_center_effects(fit) else np.zeros(n, int)
    return Encoded(cohort.X, center, np.zeros(n) if cohort.offset is None else cohort.offset)


def shares_of_patients(point: Estimate) -> tuple[np.ndarray, np.ndarray]:
    """(n,) each row's share in a mean over patients, and that share per unit of case weight."""
    problem = point.problem
    per_weight = problem.cohort.is_last / problem.rows
    return problem.weight * per_weight, per_weight


def incidence_and_slope(logs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The incidence at a log cumulative hazard, and its derivative by that."""
    hazard = np.exp(np.minimum(logs, 10))
    incidence = -np.expm1(-hazard)
    return incidence, hazard * (1 - incidence)


def _linearize(hazards: Hazards, point: Estimate, rows: Encoded) -> tuple[np.ndarray, Slopes]:
    """The mean incidence at each time, with its derivatives."""
    share, per_weight = shares_of_patients(point)
    incidence, slope = incidence_and_slope(hazards.logs(rows))
    mean, slope = share @ incidence, share[:, None] * slope
    jumps, time_effects = hazards.pull_back(rows, slope)
    coef = np.hstack([slope.T @ rows.columns, time_effects])[:, point.selected]
    effects = np.zeros((0, len(mean)))
    if (frailty := hazards.fit.frailty) is not None:
        effects = np.zeros((len(frailty.effect), len(mean)))
        np.add.at(effects, rows.center, slope)
    return mean, Slopes((incidence - mean).T * per_weight, coef, jumps, effects.T)


class Hazards:
    """Where no effect varies in time, all rows of a stratum share its Λ₀, which is found once.

    Attributes:
        baselines: (strata, m) log Λ₀ at each time; −∞ before the stratum's first event.
        shares: (m, T) each jump's share of its own stratum's Λ₀ at each time.
    """

    def __init__(self, fit: FitRecord, times: np.ndarray) -> None:
        self.fit, self.times, baseline = fit, times, prediction.require_baseline(fit)
        self.stratum, strata = baseline.stratum, len(baseline.follow_up)
        self.counted = baseline.time <= snap_times(times, np.unique(baseline.time))[:, None]
        self.baselines, self.shares = np.empty((strata, len(times))), np.zeros(self.counted.shape)
        for t, counted in enumerate(self.counted):
            owner, logs = self.stratum[counted], baseline.log_jump[counted]
            self.baselines[:, t] = -np.inf
            np.logaddexp.at(self.baselines[:, t], owner, logs)
            self.shares[t, counted] = np.exp(logs - self.baselines[owner, t])

    def logs(self, rows: Encoded) -> np.ndarray:
        """(n, m) each row's log Λ."""
        return prediction.log_risk(self.fit, rows)[:, None] + self.baselines[self._strata(rows)]

    def pull_back(self, rows: Encoded, slope: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Carry (n, m) derivatives by `logs` to the (m, T) log jumps and (m, q) time effects."""
        sums = [np.bincount(self._strata(rows), each, len(self.baselines)) for each in slope.T]
        effects = len(self.fit.coef) - rows.columns.shape[1]
        return self.shares * np.array(sums)[:, self.stratum], np.zeros((len(self.times), effects))

    def _strata(self, rows: Encoded) -> np.ndarray:
        return rows.center * (self.fit.model == "stratified")


class VaryingHazards(Hazards):
    """With time effects, the jumps' shares differ between rows that differ in those columns."""

    def logs(self, rows: Encoded) -> np.ndarray:
        return prediction.log_hazard(self.fit, rows, self.times)

    def pull_back(self, rows: Encoded, slope: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        fit, table = self.fit, self.fit.time_effects
        assert table is not None
        baseline, gamma = prediction.require_baseline(fit), fit.coef[rows.columns.shape[1] :]
        used, needed = np.flatnonzero(gamma), self.counted.any(axis=0)
        varying = rows.columns[:, table.columns[used]]
        by_jump, by_effect = np.zeros(self.counted.shape), np.zeros((len(self.times), len(gamma)))
        for stratum, members in prediction.by_stratum(fit, rows.center):
            if not len(jumps := np.flatnonzero(needed & (self.stratum == stratum))):
                continue
            counted, curves = self.counted[:, jumps], table.at(baseline.time[jumps])[:, used]
            patterns, back = np.unique(varying[members], axis=0, return_inverse=True)
            sums = sum_by(back.ravel(), slope[members])
            for block in blocks(len(patterns), len(jumps)):
                logs = baseline.log_jump[jumps] + (patterns[block] * gamma[used]) @ curves.T
                sizes = np.exp(logs - logs.max(axis=1, keepdims=True))
                totals = sizes @ counted.T
                scaled = sums[block] / np.where(totals > 0, totals, np.inf)
                by_jump[:, jumps] += scaled.T @ sizes * counted
                for k, column, curve in zip(used, patterns[block].T, curves.T, strict=True):
                    by_effect[:, k] += (scaled.T * column) @ sizes * counted @ curve
        return by_jump, by_effect


def varies_in_time(fit: FitRecord) -> bool:
    return bool(fit.coef[len(fit.schema.names) :].any())
