"""Spline and polynomial bases, and where each kind of spline puts its knots."""

import itertools
from collections.abc import Sequence

import numpy as np

from jaxpsh.errors import InputError, listing


def b_spline(x: np.ndarray, knots: np.ndarray, degree: int) -> np.ndarray:
    """Every B-spline on `knots`, which include both ends. The end pieces continue beyond them."""
    piece = _piece(x, knots)
    padded = np.pad(knots, degree, mode="edge")
    # De Boor's recursion, on the few splines that are not zero on each row's piece.
    values = [np.ones(len(x))]
    for order in range(1, degree + 1):
        raised = [np.zeros(len(x))]
        for j, value in enumerate(values):
            start, end = padded[piece + degree + j + 1 - order], padded[piece + degree + j + 1]
            raised[j] = raised[j] + value * (end - x) / (end - start)
            raised.append(value * (x - start) / (end - start))
        values = raised
    basis = np.zeros((len(x), len(knots) - 1 + degree))
    for j, value in enumerate(values):
        basis[np.arange(len(x)), piece + j] = value
    return basis


def natural_spline(x: np.ndarray, knots: np.ndarray, heights: np.ndarray) -> np.ndarray:
    """The natural cubic splines that take the (knots, k) `heights`. They are straight outside."""
    span = knots[-1] - knots[0]
    x, knots = (x - knots[0]) / span, (knots - knots[0]) / span
    widths = np.diff(knots)
    slopes = np.diff(heights, axis=0) / widths[:, None]
    curvature = np.zeros(heights.shape)
    if len(knots) > 2:
        beside = np.diag(widths[1:-1], 1) + np.diag(widths[1:-1], -1)
        system = (np.diag(2 * (widths[:-1] + widths[1:])) + beside) / 6
        curvature[1:-1] = np.linalg.solve(system, np.diff(slopes, axis=0))
    piece = _piece(x, knots)
    width = widths[piece, None]
    after = (x - knots[piece])[:, None] / width
    before = 1 - after
    # Beyond an end, only the tangent of the cubic term is left.
    bend_before = np.where(after > 1, 0, before**3) - before
    bend_after = np.where(after < 0, 0, after**3) - after
    bend = bend_before * curvature[piece] + bend_after * curvature[piece + 1]
    return before * heights[piece] + after * heights[piece + 1] + bend * width**2 / 6


def ns_heights(knots: np.ndarray) -> np.ndarray:
    """The columns of R's `ns` at its knots: B-splines, rotated to have no curvature at the ends."""
    padded = np.append(knots[0], np.append(knots, knots[-1]))
    curvature = np.zeros((len(knots) + 2, 2))
    for end, step in enumerate((1, -1)):
        near, far = np.abs(padded[::step][2:4] - padded[::step][0])
        curvature[::step][:3, end] = np.array([1, -1 - near / far, near / far])
    rotation = np.linalg.qr(curvature[1:], mode="complete")[0]
    return b_spline(knots, knots, 3)[:, 1:] @ rotation[:, 2:]


def rcs_heights(knots: np.ndarray) -> np.ndarray:
    """The columns of Harrell's restricted cubic spline at its knots: x, then truncated cubes."""
    cubes = np.maximum(knots[:, None] - knots, 0) ** 3
    share = (knots[-1] - knots[:-2]) / (knots[-1] - knots[-2])
    return np.c_[knots, (cubes[:, :-2] - share * cubes[:, [-2]]) / (knots[-1] - knots[0]) ** 2]


def _piece(x: np.ndarray, knots: np.ndarray) -> np.ndarray:
    return np.clip(np.searchsorted(knots, x, side="right") - 1, 0, len(knots) - 2)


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


_HEAP = 0.05  # the share of the rows at one value that moves a knot of rcs()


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
    if not is_increasing(edges := [lower, *knots, upper]):
        raise InputError(
            f"its knots and the ends of its range, {listing(edges)}, must be distinct and in that "
            "order. Lower df=, or give knots= inside the range"
        )
    return edges


def as_in_rms(x: np.ndarray, count: int) -> list[float]:
    """Harrell's knots: evenly spaced quantiles that stay clear of the tails. Equal ones merge."""
    distinct, rows = np.unique(x, return_counts=True)
    if len(distinct) <= count + 2:
        return distinct[1:-1].tolist()
    # A heap at an end, such as the zeros of a dose, gets a knot at the value next to it.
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


def is_increasing(values: Sequence[float]) -> bool:
    return all(float(a) < float(b) for a, b in itertools.pairwise(values))
