"""Centers' observed against expected counts: mid-p tests, and their spread. None need be whole.

A count is Poisson about its expectation times a ratio. That ratio is 1, or else varies between
centers as a gamma variable of mean 1 and a given `variance`, which makes it negative binomial.
"""

from collections.abc import Callable

import numpy as np

LEAST_EXPECTED = 5  # events, for a center to have a say in the variance
_CAP = 1.5  # Huber's, in standard deviations: no outlier counts for more than this


def tails(
    observed: np.ndarray, expected: np.ndarray, variance: float = 0.0
) -> tuple[np.ndarray, np.ndarray]:
    """The chances of a lower count and of a higher one, each with half that of an equal count."""
    from scipy.special import betainc, gammainc, gammaincc

    counts = np.stack([np.maximum(observed, 1e-300), observed + 1])
    if variance == 0:
        return gammaincc(counts, expected).mean(axis=0), gammainc(counts, expected).mean(axis=0)
    odds = variance * expected
    lower = betainc(1 / variance, counts, 1 / (1 + odds))
    return lower.mean(axis=0), betainc(counts, 1 / variance, odds / (1 + odds)).mean(axis=0)


def p_value(observed: np.ndarray, expected: np.ndarray, variance: float) -> np.ndarray:
    """Two-sided."""
    return np.minimum(2 * np.minimum(*tails(observed, expected, variance)), 1)


def mean_interval(observed: np.ndarray, level: float) -> tuple[np.ndarray, np.ndarray]:
    """The Poisson means that the test does not reject."""
    from scipy.special import gammaincinv

    counts, back = np.unique(observed, return_inverse=True)

    def at(chance: float) -> np.ndarray:
        low = np.where(counts > 0, gammaincinv(np.maximum(counts, 1e-300), chance), 0)
        high = gammaincinv(counts + 1, chance)
        return _root(lambda mean: tails(counts, mean)[1] - chance, np.nan_to_num(low), high)[back]

    return np.where(observed > 0, at((1 - level) / 2), 0), at((1 + level) / 2)


def limits(expected: np.ndarray, level: float, variance: float) -> tuple[np.ndarray, np.ndarray]:
    """The counts at which p is 1 − `level`. The lower is NaN where not even 0 is so unlikely."""
    zero, chance = np.zeros(len(expected)), (1 - level) / 2
    # By Cantelli's inequality no limit lies higher.
    most = 1 + expected + np.sqrt(expected * (1 + variance * expected) / chance)
    lower = _root(lambda count: tails(count, expected, variance)[0] - chance, zero, most)
    upper = _root(lambda count: chance - tails(count, expected, variance)[1], zero, most)
    return np.where(tails(zero, expected, variance)[0] <= chance, lower, np.nan), upper


def ratio_variance(observed: np.ndarray, expected: np.ndarray) -> float:
    """The variance at which the counts' normal scores, once capped, spread as they should."""
    from scipy.optimize import brentq
    from scipy.special import chdtr, chdtrc, ndtri

    normal = chdtr(3, _CAP**2) + _CAP**2 * chdtrc(1, _CAP**2)  # the mean of min(Z², cap²)

    def excess(log_variance: float) -> float:
        scores = ndtri(p_value(observed, expected, np.exp(log_variance)) / 2)
        return float(np.mean(np.minimum(scores**2, _CAP**2)) - normal)

    # Under a huge variance nearly every ratio is near 0, so the excess rises again: take the first.
    grid = np.log(np.geomspace(1e-6, 4, 12))
    enough = next((k for k, value in enumerate(grid) if excess(value) <= 0), None)
    if enough is None:
        return float(np.exp(min(grid, key=excess)))
    return float(np.exp(brentq(excess, grid[enough - 1], grid[enough]))) if enough else 0.0


def log_ratio_spread(observed: np.ndarray, expected: np.ndarray) -> np.ndarray:
    """(m,) the mean square of the centers' true log ratios, from each of (m, K) sets of counts.

    The logs are taken as normal. Their variance is found by REML on the linearized counts (Breslow
    and Clayton 1993), so a center with no events counts, which its own log ratio would not allow.
    With few events REML often gives 0, and an interval that is far too narrow. So the likelihood is
    multiplied by the standard deviation (Chung and others 2013), which keeps it near its own error.
    """

    def total(values: np.ndarray) -> np.ndarray:
        return values.sum(axis=1, keepdims=True)

    logs, variance = np.zeros(observed.shape), np.zeros((len(observed), 1))
    for _ in range(200):
        fitted = expected * np.exp(logs)
        weight = fitted / (1 + variance * fitted)
        weighted = (fitted * logs + observed - fitted) / (1 + variance * fitted)
        mean, share = total(weighted) / total(weight), weight / total(weight)
        residual, typical = weighted - weight * mean, total(weight * share)
        score = total(residual**2) - total(weight) + typical
        information = total(weight**2 * (1 - 2 * share)) + typical**2
        # The linearization holds only near the present values, so the steps are short.
        move = np.clip(mean + variance * residual - logs, -1, 1)
        inverse = 1 / np.where(information > 1e-9 * typical**2, information, np.inf)
        plain = variance + score * inverse
        step = np.minimum(((plain + np.sqrt(plain**2 + 4 * inverse)) / 2 - variance) / 2, 1)
        logs, variance = logs + move, variance + step
        if max(np.abs(move).max(), np.abs(step).max()) < 1e-8:
            break
    return (variance + mean**2)[:, 0]


def q_values(p: np.ndarray) -> np.ndarray:
    """The least false discovery rate at which Benjamini and Hochberg's rule flags each."""
    order, q = np.argsort(-p), np.empty(len(p))
    q[order] = np.minimum.accumulate(p[order] * len(p) / np.arange(len(p), 0, -1))
    return q


def _root(
    rising: Callable[[np.ndarray], np.ndarray], low: np.ndarray, high: np.ndarray
) -> np.ndarray:
    """Bisect many brackets at once."""
    for _ in range(40):
        middle = (low + high) / 2
        below = rising(middle) < 0
        low, high = np.where(below, middle, low), np.where(below, high, middle)
    return (low + high) / 2
