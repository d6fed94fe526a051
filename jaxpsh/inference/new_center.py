"""What the interval for a center that was not in the data needs, in a model without frailties.

Such a center follows the baseline of all centers together. Its own baseline differs from that as
the fitted centers' do, beyond what chance explains.
"""

from dataclasses import replace

import numpy as np

from jaxpsh.estimation.estimates import Estimate
from jaxpsh.inference import counts, delta_method
from jaxpsh.inference.baseline import PooledRiskSets
from jaxpsh.inference.risk_sets import FittedRiskSets, RiskSetSums
from jaxpsh.inference.units import sampling_weights
from jaxpsh.records import Baseline, BaselineVariance

LEAST_CENTERS = 3  # for Student's t on K − 2 degrees of freedom
_TIMES = 32  # at which the spread is estimated, each at a pass over the rows


def pooled_variance(point: Estimate, pooled: Baseline) -> BaselineVariance:
    """The error of a stratified model's `pooled` baseline, with the spread between centers."""
    problem, columns = point.problem, point.columns
    fitted = FittedRiskSets(problem, point.coef)
    sets, times = PooledRiskSets(problem, fitted.nodes), problem.cohort.time[problem.event_rows]
    in_time = fitted.in_time(columns)[np.unique(times, return_index=True)[1]]
    centred = sets.mean_of(fitted.covariates(columns)) * in_time
    events = np.bincount(np.searchsorted(pooled.time, times), delta_method.event_variance(problem))
    parts = delta_method.independent_jumps(
        pooled,
        events / sets.deaths**2,
        delta_method.user_means(point, centred, sets.event_rows),
        delta_method.varies_in_time(point),
    )
    return replace(parts, between=between_centers(point, sets))


def between_centers(point: Estimate, sets: RiskSetSums | PooledRiskSets) -> np.ndarray:
    """The variance of a new center's log Λ₀ about that of `sets`, at each of their event times.

    A center's Λ₀(t) over the common one is its ratio of observed to expected events by t.
    """
    problem, cohort = point.problem, point.problem.cohort
    times, so_far = np.unique(cohort.time[cohort.status == 1]), np.cumsum(sets.deaths)
    wanted = np.unique(np.searchsorted(so_far / so_far[-1], np.arange(1, _TIMES + 1) / _TIMES))
    center, weights = np.asarray(cohort.center), sampling_weights(problem)

    observed, expected, effective = np.zeros((3, len(wanted), center.max() + 1))
    for start in range(0, len(wanted), 8):
        for k, due in enumerate(
            sets.expected(times[:, None] <= times[wanted[start:][:8]]).T, start
        ):
            had = (cohort.status == 1) & (cohort.time <= times[wanted[k]])
            observed[k] = np.bincount(center, problem.weight * had)
            expected[k] = np.bincount(center, due.clip(0))
            effective[k] = np.bincount(center, due.clip(0) * weights)
    # With sampling weights, a count varies as a smaller Poisson count would.
    scale = expected / np.where(effective > 0, effective, np.inf)
    spread = counts.log_ratio_spread(observed * scale, expected * scale)
    if not problem.role.clustered:
        # The common baseline is itself a mean of few centers. A sandwich by center knows that.
        spread *= 1 + np.sum(expected**2, axis=1) / expected.sum(axis=1) ** 2
    return np.interp(so_far, so_far[wanted], spread)
