"""Rubin's rules: one estimate, variance and test from those of m imputed tables.

W is the mean of the tables' variances, B the variance between their estimates, and the total is
T = W + (1 + 1/m) B. Arrays have the tables on their first axis. A single table is left as it is.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike


class Combined(NamedTuple):
    """The mean estimate, its total variance, and the share of that which is between the tables."""

    estimate: np.ndarray
    variance: np.ndarray
    share: np.ndarray


def pool(estimates: ArrayLike, variances: ArrayLike) -> Combined:
    """Pool each element on its own."""
    with np.errstate(invalid="ignore"):  # an estimate may be infinite, and a variance 0
        spread = between_pairs(estimates, estimates)
        total = np.asarray(variances, float).mean(axis=0) + spread
        return Combined(np.asarray(estimates).mean(axis=0), total, np.nan_to_num(spread / total))


def between_pairs(first: ArrayLike, second: ArrayLike) -> np.ndarray:
    """The term (1 + 1/m) B of a covariance, for each pair of elements."""
    a, b = np.broadcast_arrays(np.asarray(first, float), np.asarray(second, float))
    if (m := len(a)) == 1:
        return np.zeros(a.shape[1:])
    return (1 + 1 / m) * np.sum((a - a.mean(axis=0)) * (b - b.mean(axis=0)), axis=0) / (m - 1)


def between(estimates: np.ndarray) -> np.ndarray:
    """(k, k) the term (1 + 1/m) B, from (m, k) estimates."""
    m, centred = len(estimates), estimates - estimates.mean(axis=0)
    return (1 + 1 / m) * centred.T @ centred / (m - 1)


def degrees_of_freedom(share: ArrayLike, m: int, complete: float) -> np.ndarray:
    """Barnard and Rubin's, for an estimate that would have `complete` with nothing missing."""
    share = np.asarray(share)
    return 1 / (share**2 / (m - 1) + 1 / _observed(share, complete))


def _observed(share: np.ndarray, complete: float) -> np.ndarray:
    return (complete + 1) / (complete + 3) * complete * np.maximum(1 - share, 1e-9)


def missing_information(share: np.ndarray, df: np.ndarray | float) -> np.ndarray:
    """The fraction of the information about an estimate that the missing values held."""
    return share + (1 - share) * 2 / (df + 3)


def d1(estimates: np.ndarray, within: np.ndarray, complete: float) -> tuple[float, float]:
    """The rule D1 of Li, Raghunathan and Rubin, for a joint test of (m, k) estimates.

    Returns:
        What divides Wald's statistic under W, which is `within`, and the degrees of freedom for the
        denominator of its F. For one column, the test is that of `degrees_of_freedom`.
    """
    m, k = estimates.shape
    scale = np.outer(*[np.sqrt(np.diagonal(within))] * 2)
    increase = max(np.trace(np.linalg.solve(within / scale, between(estimates) / scale)) / k, 1e-12)
    share, t = np.asarray(increase / (1 + increase)), k * (m - 1)
    large = t * (1 + 1 / k) * (1 + 1 / increase) ** 2 / 2
    if k > 1 and t > 4:
        large = 4 + (t - 4) * (1 + (1 - 2 / t) / increase) ** 2
    return 1 + increase, float(1 / (1 / large + 1 / _observed(share, complete)))


def d2(chi2: np.ndarray, df: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The rule D2 of Li and others, for tests of which only the (m, ...) statistics are known.

    Returns:
        The pooled statistic on the scale of χ² with `df` degrees of freedom, and its p.
    """
    from scipy.special import chdtrc, fdtrc

    if (m := len(chi2)) == 1:
        return chi2[0], chdtrc(df, chi2[0])
    k = np.maximum(df, 1)
    increase = np.maximum((1 + 1 / m) * np.sqrt(chi2).var(axis=0, ddof=1), 1e-6)
    statistic = np.maximum(chi2.mean(axis=0) / k - (m + 1) / (m - 1) * increase, 0) / (1 + increase)
    return k * statistic, fdtrc(k, k ** (-3 / m) * (m - 1) * (1 + 1 / increase) ** 2, statistic)
