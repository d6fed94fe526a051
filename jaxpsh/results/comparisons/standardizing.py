"""The mean predicted incidence of the training patients under each scenario, and its variance."""

from typing import NamedTuple

import numpy as np

from jaxpsh.estimation.estimates import Estimate
from jaxpsh.inference.statistics import Errors, Slopes
from jaxpsh.inputs import Cohort
from jaxpsh.inputs.cohorts.scenarios import Scenarios
from jaxpsh.results.comparisons.hazards import Hazards, VaryingHazards, varies_in_time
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
