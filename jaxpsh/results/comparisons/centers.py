"""The mean incidence in every center at once, for about the cost of a few.

Giving all rows one center adds one number to every log hazard, c = log Λ(t) of that center. Each
row's incidence is a smooth function of c. So the rows are visited at a few values of c, and every
center and time is interpolated from those.
"""

import math

import numpy as np

from jaxpsh.frailty.uncertainty import FrailtyErrors
from jaxpsh.inference.delta_method import Errors
from jaxpsh.inference.units import independent_units
from jaxpsh.inputs.cohorts.scenarios import Scenarios
from jaxpsh.numerics import blocks, sum_by
from jaxpsh.results import prediction
from jaxpsh.results.comparisons.standardizing import (
    Hazards,
    Means,
    encoded,
    incidence_and_slope,
    shares_of_patients,
    varies_in_time,
)
from jaxpsh.results.prediction import Encoded
from jaxpsh.results.record import FitRecord


def applies(fit: FitRecord, scenarios: Scenarios) -> bool:
    """Whether the scenarios differ by c alone. Cox censoring would tie the baselines together."""
    return not (
        scenarios.centers is None
        or scenarios.columns
        or scenarios.in_offset
        or varies_in_time(fit)
        or (fit.model_based and fit.frailty is None)
        or "censoring_covariates" in fit.schema.roles
    )


def standardize(fit: FitRecord, errors: Errors, codes: np.ndarray, times: np.ndarray) -> Means:
    """As `standardizing.standardize`, with all rows in each of the centers `codes`."""
    point, K = errors.point, len(codes)
    rows, (share, per_weight) = encoded(fit, point.problem.cohort), shares_of_patients(point)
    eta = prediction.combine(rows.columns, fit.coef[: rows.columns.shape[1]]) + rows.offset
    centers = Encoded(np.zeros((K, rows.columns.shape[1])), codes, np.zeros(K))
    hazards = Hazards(fit, times)
    logs = hazards.logs(centers)
    if not np.isfinite(logs).any():
        return Means(*np.zeros((3, *logs.shape)))
    nodes, weights = _interpolate(logs)

    incidence, by_log = np.empty((len(eta), len(nodes))), np.zeros(len(nodes))
    by_coef = np.zeros((len(nodes), len(point.selected)))
    for block in blocks(len(eta), 8 * len(nodes)):
        incidence[block], slope = incidence_and_slope(eta[block, None] + nodes)
        by_log += share[block] @ slope
        by_coef += (slope.T * share[block]) @ rows.columns[block][:, point.selected]
    mean = share @ incidence
    incidence -= mean
    incidence *= per_weight[:, None]
    sampling = errors.through_mean(incidence)

    by_log, by_coef = weights @ by_log, weights @ by_coef
    if isinstance(errors, FrailtyErrors):
        found = _frailty(errors, codes, sampling, weights, by_log, by_coef, hazards.shares)
    else:
        by_jump = hazards.pull_back(centers, by_log)[0]
        found = _stratified(fit, errors, codes, sampling, weights, by_coef, by_jump)
    return Means(weights @ mean, *found)


def _interpolate(logs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """r Chebyshev points among the finite `logs`, and the (K, m, r) weights of each; 0 for −∞."""
    from numpy.polynomial.chebyshev import chebpts1, chebvander

    finite = np.isfinite(logs)
    middle, radius = (logs[finite].max() + logs[finite].min()) / 2, np.ptp(logs[finite]) / 2 + 0.01
    # exp(−eᶜ) is bounded in the strip |Im c| < π/2, which sets the rate: these many give 1e-12.
    points = chebpts1(math.ceil(28 / math.asinh(math.pi / 2 / radius)))
    position = np.where(finite, (logs - middle) / radius, 0)
    basis = np.linalg.inv(chebvander(points, len(points) - 1))
    return middle + radius * points, finite[..., None] * (
        chebvander(position, len(points) - 1) @ basis
    )


def _with_first(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """(2, K) the products of like rows, and of each row on the left with the first on the right."""
    return np.stack([np.einsum("kr,kr->k", left, right), left @ right[0]])


def _frailty(
    errors: FrailtyErrors,
    codes: np.ndarray,
    sampling: np.ndarray,
    weights: np.ndarray,
    by_log: np.ndarray,
    by_coef: np.ndarray,
    shares: np.ndarray,
) -> np.ndarray:
    """(2, K, m) the variances and covariances, where the centers have (m, T) `shares` of Λ₀."""
    gram, found = sampling.T @ sampling, np.empty((2, *by_log.shape))
    own = codes[:, None] == np.arange(len(errors.point.effects.effect))
    for t, slope in enumerate(by_log.T[:, :, None]):
        roots = errors.of_model(by_coef[:, t], slope * shares[t], slope * own)
        found[..., t] = _with_first(roots, roots) + _with_first(weights[:, t] @ gram, weights[:, t])
    return found


def _stratified(
    fit: FitRecord,
    errors: Errors,
    codes: np.ndarray,
    sampling: np.ndarray,
    weights: np.ndarray,
    by_coef: np.ndarray,
    by_jump: np.ndarray,
) -> np.ndarray:
    """The same, from each center's (m, T) derivatives by its own log jumps.

    Those jumps move only with the center's own rows, so one pass serves all centers. A center's
    influence is then a combination of a few vectors that all share, plus a part on its own rows.
    """
    from scipy.sparse import csr_array

    problem, found = errors.point.problem, np.empty((2, *weights.shape[:2]))
    shared = np.hstack([sampling, errors.of_coef.T])
    gram, stratum = shared.T @ shared, prediction.require_baseline(fit).stratum
    gram[sampling.shape[1] :, sampling.shape[1] :] += errors.floor @ errors.floor.T
    center, unit = np.asarray(problem.cohort.center), independent_units(problem)[1]
    center = center if unit is None else center[np.unique(unit, return_index=True)[1]]
    shape, units = (len(fit.schema.centers), len(center)), np.arange(len(center))
    for t, slopes in enumerate(by_jump):
        means = np.zeros((shape[0], errors.means.shape[1]))
        means[: stratum[-1] + 1] = sum_by(stratum, slopes[:, None] * errors.means)
        mix = np.hstack([weights[:, t], by_coef[:, t] - means[codes]])
        own = errors.through_jumps(slopes[None])[:, 0]
        cross = (csr_array((own, (center, units)), shape) @ shared)[codes]
        found[..., t] = _with_first(mix @ gram + cross, mix) + _with_first(mix, cross)
        found[0, :, t] += np.bincount(center, own**2, shape[0])[codes]
    found[1, 0] = found[0, 0]
    return found
