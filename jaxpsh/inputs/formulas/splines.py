"""Spline and polynomial bases, and where each kind of spline puts its knots.

SciPy evaluates the splines. It is slow to import, so only a formula with a spline does that.
"""

from collections.abc import Sequence

import numpy as np

from jaxpsh.errors import InputError, listing

_HEAP = 0.05  # the share of the rows at one value that moves a knot of rcs()
_LEAST_GAP = 1e-30  # between knots, as a share of their range; closer ones would overflow


def b_spline(x: np.ndarray, knots: np.ndarray, degree: int, derivative: int = 0) -> np.ndarray:
    """Every B-spline on `knots`, which include both ends. The end pieces continue beyond them."""
    from scipy.interpolate import BSpline

    padded = np.pad(knots, degree, mode="edge")
    return BSpline(padded, np.eye(len(knots) - 1 + degree), degree)(x, derivative)


def natural_spline(x: np.ndarray, knots: np.ndarray, heights: np.ndarray) -> np.ndarray:
    """The natural cubic splines that take the (knots, k) `heights`. They are straight outside."""
    from scipy.interpolate import CubicSpline

    spline = CubicSpline(_unit(knots, knots), heights, bc_type="natural")
    x = _unit(x, knots)
    inside = np.clip(x, 0, 1)
    return spline(inside) + (x - inside)[:, None] * spline(inside, 1)


def ns_heights(knots: np.ndarray) -> np.ndarray:
    """The columns of R's `ns` at its knots: B-splines, rotated to have no curvature at the ends."""
    knots = _unit(knots, knots)
    curvature = b_spline(knots[[0, -1]], knots, 3, derivative=2)[:, 1:]
    rotation = np.linalg.qr(curvature.T, mode="complete")[0]
    return b_spline(knots, knots, 3)[:, 1:] @ rotation[:, 2:]


def rcs_heights(knots: np.ndarray) -> np.ndarray:
    """The columns of Harrell's restricted cubic spline at its knots: x, then truncated cubes."""
    unit = _unit(knots, knots)
    cubes = np.maximum(unit[:, None] - unit, 0) ** 3
    share = (1 - unit[:-2]) / (1 - unit[-2])
    return np.c_[knots, (cubes[:, :-2] - share * cubes[:, [-2]]) * (knots[-1] - knots[0])]


def _unit(x: np.ndarray, knots: np.ndarray) -> np.ndarray:
    """x on the scale on which the knots run from 0 to 1."""
    return (x - knots[0]) / (knots[-1] - knots[0])


def are_usable(knots: Sequence[float]) -> bool:
    """Whether knots increase, and are neither so large nor so close that a spline overflows."""
    values = np.array(knots, np.float64)
    if np.abs(values).max() > 1e150 or values[-1] <= values[0]:
        return False
    return bool((np.diff(_unit(values, values)) > _LEAST_GAP).all())


def polynomials(x: np.ndarray, alpha: Sequence[float], norms: Sequence[float]) -> np.ndarray:
    """Orthonormal polynomials of degree 1 and up, from their three-term `recurrence`."""
    older, old, columns = np.zeros(len(x)), np.ones(len(x)), []
    for k, middle in enumerate(alpha):
        older, old = old, (x - middle) * old - norms[k] / norms[max(k - 1, 0)] * older
        columns.append(old / np.sqrt(float(norms[k + 1])))
    return np.column_stack(columns)


def recurrence(x: np.ndarray, degree: int) -> tuple[list[float], list[float]]:
    """The centers and squared norms of the monic polynomials that are orthogonal on x."""
    older, old = np.zeros(len(x)), np.ones(len(x))
    alpha, norms = [], [np.float64(len(x))]
    for k in range(degree):
        alpha.append(np.sum(x * old**2) / norms[k])
        older, old = old, (x - alpha[k]) * old - norms[k] / norms[max(k - 1, 0)] * older
        norms.append(np.sum(old**2))
    return list(map(float, alpha)), list(map(float, norms))


def at_quantiles(
    x: np.ndarray, inner: int | list[float], lower: float | None, upper: float | None
) -> list[float]:
    """The ends of the range and, between them, the `inner` knots or that many quantiles."""
    lower = float(x.min()) if lower is None else lower
    upper = float(x.max()) if upper is None else upper
    if isinstance(inner, int):
        inside, cuts = x[(lower <= x) & (x <= upper)], np.linspace(0, 1, inner + 2)[1:-1]
        knots = np.quantile(inside, cuts).tolist() if len(inside) else [lower]
    else:
        knots = sorted(inner)
    edges = [lower, *knots, upper]
    if edges != sorted(set(edges)):
        raise InputError(
            f"its knots and the ends of its range, {listing(edges)}, must be distinct and in that "
            "order. Lower df=, or give knots= inside the range"
        )
    return edges


def as_in_rms(x: np.ndarray, count: int) -> list[float]:
    """The knots of R's `rms::rcs`: even quantiles, short of the tails. Equal ones merge."""
    distinct, rows = np.unique(x, return_counts=True)
    if len(distinct) <= count + 2:
        return distinct[1:-1].tolist()
    # If many rows share an extreme value, such as a dose of 0, the next value is a knot.
    heaped = rows / len(x) >= _HEAP
    low, high = heaped[[0, -1]] & ~heaped[1:-1].any()
    fixed = distinct[[1, -2]][[low, high]]
    rest = np.sort(x[((x > distinct[1]) | ~low) & ((x < distinct[-2]) | ~high)])
    tail, free = 0.1 if count == 3 else 0.05 if count < 7 else 0.025, count - len(fixed)
    knots = np.quantile(rest, np.linspace(tail if free > 2 else 0.5, 1 - tail, free))
    if len(np.unique(knots)) < min(free, 3):
        return []
    # In a small sample, the outer knots are the fifth values from the ends.
    if free > 1 and 5 <= len(rest) < 100:
        knots[[0, -1]] = np.where([low, high], knots[[0, -1]], rest[[4, -5]])
    return np.union1d(fixed, knots).tolist()
