"""Small NumPy helpers that several folders share."""

from collections.abc import Iterator
from numbers import Real
from statistics import NormalDist

import numpy as np

from jaxpsh.errors import InputError

BLOCK = 2**18  # numbers in a temporary array: 2 MB, which stays in the cache


def normal_quantile(level: float) -> float:
    """How many standard errors a two-sided interval at `level` reaches to each side."""
    if not isinstance(level, Real) or not 0 < float(level) < 1:
        raise InputError(f"level must lie between 0 and 1, such as 0.95; got {level!r}.")
    return -NormalDist().inv_cdf((1 - float(level)) / 2)


def blocks(rows: int, width: int) -> Iterator[slice]:
    """Slices of `rows`, each small enough for a temporary array of `width` columns."""
    step = max(1, BLOCK // max(width, 1))
    return (slice(start, start + step) for start in range(0, rows, step))


def sum_by(codes: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Add up the rows of `values` that share a code."""
    total = np.zeros((codes.max() + 1, *values.shape[1:]))
    np.add.at(total, codes, values)
    return total


def distinct_rows(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The index and inverse of `np.unique(axis=0)`, which is several times slower."""
    order = np.lexsort(values.T)
    values, back = values[order], np.empty(len(order), int)
    first = np.append(True, (values[1:] != values[:-1]).any(axis=1))
    back[order] = np.cumsum(first) - 1
    return order[first], back


def log_partial_sums(logs: np.ndarray, lengths: np.ndarray) -> np.ndarray:
    """For each row, log Σ exp of its first `lengths[t]` entries; −∞ for none."""
    edges = np.unique(np.append(0, lengths))
    sums = np.full((len(logs), len(edges)), -np.inf)
    if len(edges) > 1:
        # Each stretch is shifted by its own maximum, so a late, huge jump hides no early one.
        logs = logs[:, : edges[-1]]
        top = np.maximum.reduceat(logs, edges[:-1], axis=1)
        scaled = np.exp(logs - np.repeat(top, np.diff(edges), axis=1))
        stretches = top + np.log(np.add.reduceat(scaled, edges[:-1], axis=1))
        sums[:, 1:] = np.logaddexp.accumulate(stretches, axis=1)
    return sums[:, np.searchsorted(edges, lengths)]


def normal_nodes(variance: float) -> tuple[np.ndarray, np.ndarray]:
    """Gauss-Hermite nodes and weights, for a mean over v ~ N(0, variance)."""
    from scipy.special import roots_hermitenorm

    # An incidence nears a step as the variance grows, and takes more nodes to follow.
    nodes, weights = roots_hermitenorm(int(min(16 + 48 * variance, 2000)))
    weights = weights / weights.sum()
    return np.sqrt(variance) * nodes[weights > 1e-16], weights[weights > 1e-16]
