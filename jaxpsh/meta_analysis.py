"""Random-effects meta-analysis of K independent estimates, such as one from each center.

Estimate k is normal around μ with variance v_k + τ²: its own sampling variance, which is taken as
known, and the variance between centers.
"""

from typing import NamedTuple

import numpy as np


class Pooled(NamedTuple):
    """μ with its interval, the range in which a new center's true value lies, and τ."""

    estimate: float
    lower: float
    upper: float
    new_lower: float
    new_upper: float
    between_sd: float


def between_variance(estimates: np.ndarray, variances: np.ndarray) -> float:
    """τ² by restricted maximum likelihood (REML), from two or more positive (K,) `variances`."""
    from scipy.optimize import minimize_scalar

    def deviance(between: float) -> float:
        weights = 1 / (variances + between)
        residuals = estimates - np.average(estimates, weights=weights)
        return np.log(weights.sum()) + np.sum(weights * residuals**2 - np.log(weights))

    # The likelihood can have two peaks, so a grid finds the higher before the search refines it.
    most = 4 * (np.ptp(estimates) ** 2 + variances.max())
    grid = np.append(0, np.geomspace(variances.min() / 1e4, most, 80))
    best = int(np.argmin([deviance(between) for between in grid]))
    if best == 0:
        return 0.0
    bounds, options = grid[[best - 1, min(best + 1, len(grid) - 1)]], {"xatol": 1e-9 * grid[best]}
    return float(minimize_scalar(deviance, bounds=bounds, method="bounded", options=options).x)


def pool(estimates: np.ndarray, variances: np.ndarray, level: float = 0.95) -> Pooled:
    """Pool two or more estimates. The range for a new center needs three, and is otherwise NaN.

    The interval is Hartung and Knapp's, with t on K − 1 degrees of freedom. The range adds τ² to
    its variance, with t on K − 2.
    """
    from scipy.special import stdtrit

    count, between = len(estimates), between_variance(estimates, variances)
    weights = 1 / (variances + between)
    mean = float(np.average(estimates, weights=weights))
    variance = np.average((estimates - mean) ** 2, weights=weights) / (count - 1)
    margin = stdtrit(count - 1, (1 + level) / 2) * np.sqrt(variance)
    new = stdtrit(count - 2, (1 + level) / 2) * np.sqrt(variance + between) if count > 2 else np.nan
    return Pooled(mean, mean - margin, mean + margin, mean - new, mean + new, between**0.5)
