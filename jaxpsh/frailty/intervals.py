"""The sampling error of the frailty model's baseline, which like its other errors comes from J⁻¹.

For center k, log Λ(t) moves with Breslow's jumps, with β, and with e = v's error at a fixed β. The
three are independent. Raising every v lowers the baseline, so e enters as e_k − c̄ᵀe, where c̄
holds the centers' mean shares of the risk sets up to t.
"""

import numpy as np
from jax import Array

from jaxpsh.core.design import Design
from jaxpsh.estimation.estimates import Estimate
from jaxpsh.frailty.means import risk_set_means
from jaxpsh.frailty.profile import padded_centers
from jaxpsh.inference.baseline_variance import column_means, wanted_jumps
from jaxpsh.inference.influence import user_columns
from jaxpsh.records import Baseline, BaselineVariance
from jaxpsh.runtime.compiling import program
from jaxpsh.runtime.padding import pad


def baseline_variance(
    point: Estimate, baseline: Baseline, times: np.ndarray | None
) -> BaselineVariance:
    """Prepare intervals at `times`, or at every time."""
    problem, theta, deaths = point.problem, point.effects.variance, point.problem.deaths
    shares = center_shares(point)
    among = np.diag(deaths @ shares) - (shares.T * deaths) @ shares
    cov_e = theta * np.linalg.inv(np.eye(len(among)) + theta * among)

    wanted = wanted_jumps(baseline.time, times, all_earlier=False)
    jumps = np.exp(baseline.log_jump - baseline.log_jump.max())
    total = np.cumsum(jumps)[wanted]
    mean_shares = np.cumsum(jumps[:, None] * shares, axis=0)[wanted] / total[:, None]
    with_centers = mean_shares @ cov_e
    variance = np.full(len(jumps), np.nan)
    variance[wanted] = np.cumsum(jumps**2 / deaths)[wanted] / total**2
    variance[wanted] += np.sum(with_centers * mean_shares, axis=1).clip(0)

    means, to_user = column_means(point), user_columns(problem, point.columns, point.selected)
    return BaselineVariance(
        mean=means,
        cross=np.zeros_like(means),
        variance=variance,
        times=None if times is None else np.unique(times),
        center_shift=point.effects.shift[:, point.columns] @ to_user,
        center_variance=np.diagonal(cov_e) - 2 * with_centers,
    )


def center_shares(point: Estimate) -> np.ndarray:
    """(T, K) each center's share of each risk set."""
    problem, K = point.conditional, len(point.effects.effect)
    center = pad(np.asarray(problem.cohort.center, np.int32), problem.shape.rows)
    scaled = np.asarray(_scaled_shares(problem.design, point.coef, center, padded_centers(K)))
    return scaled[problem.event_bins, :K] / np.sqrt(problem.deaths)[:, None]


def _shares(design: Design, coef: Array, center: Array, K: int) -> Array:
    return risk_set_means(design.predictor(coef), design.sets, design.X[:0], center, K)


_scaled_shares = program(_shares, static=("K",))
