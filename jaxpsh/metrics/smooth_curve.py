"""The smooth calibration curve, and its distance from the diagonal (Austin and others, 2022).

The curve is the incidence at the horizon from a Fine-Gray fit on a natural spline of the
predictions' complementary log-log. Follow-up is cut at the horizon, since later events would bend
the curve wherever the hazards are not proportional.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpsh import core
from jaxpsh.metrics import regression
from jaxpsh.metrics.horizon import ALL_EQUAL, Horizon, cloglog
from jaxpsh.nonparametric.outcomes import Outcomes
from jaxpsh.numerics import normal_quantile
from jaxpsh.runtime.compiling import program

DISTANCES = ("ici", "e50", "e90", "emax")
EVENTS_PER_DF, MOST_DF = 15, 6
_POINTS, _DRAWS = 201, 1000


class SmoothCurve(NamedTuple):
    """The fitted curve.

    Attributes:
        points: (points, 4) the predicted incidence, the observed one, and the ends of its interval.
        distances: (4, 4) for each of `DISTANCES`, its estimate, standard error and interval.
    """

    df: int
    points: np.ndarray
    distances: np.ndarray


def smooth_curve(at: Horizon, predicted: np.ndarray, df: int, level: float) -> SmoothCurve | str:
    """The curve with the most degrees of freedom up to `df` that can be fitted, or why none can."""
    from scipy.interpolate import CubicSpline

    inner = predicted[(predicted > 0) & (predicted < 1)]
    if at.one_sided or not len(inner) or np.ptp(cloglog(inner)) < 1e-9:
        return at.one_sided or (ALL_EQUAL + ", but for 0 and 1" * bool(np.ptp(predicted) > 1e-9))

    def position(risk: np.ndarray) -> np.ndarray:
        """Risks of 0 and 1 have no finite position, and take that of the nearest other risk."""
        return cloglog(np.clip(risk, inner.min(), inner.max()))

    x, rows = position(predicted), at.rows
    status = np.where(rows.time <= at.time, rows.status, 0)
    cut = replace(rows, time=np.minimum(rows.time, at.time), status=status)
    entered = np.flatnonzero(rows.entry < at.time)
    cut, spread = cut.take(entered), _quantiles(predicted, at.population, rows.size)
    for tried in range(min(df, len(np.unique(x)) - 1), 0, -1):
        knots = np.unique(_quantiles(x, rows.weights, rows.size, tried + 1))
        if np.diff(knots).min() < 1e-6 * np.ptp(knots):
            continue
        # Each column is 1 at its own knot and 0 at the others. The middle knot is the reference.
        heights = np.delete(np.eye(len(knots)), len(knots) // 2, axis=1)
        spline = CubicSpline(knots, heights, bc_type="natural")
        fitted = _fit_spline(spline(x[entered]), cut)
        if fitted is not None:
            break
    else:
        return "the curve has no finite estimate from so few events"
    coef, covariance = fitted

    def design(risk: np.ndarray) -> np.ndarray:
        return np.c_[spline(position(risk)), np.ones(len(risk))]

    grid = np.linspace(predicted.min(), predicted.max(), _POINTS)
    se = np.sqrt(np.sum(design(grid) @ covariance * design(grid), axis=1))
    band = design(grid) @ coef + normal_quantile(level) * np.outer([0, -1, 1], se)

    gap = np.abs(_risk(design(predicted) @ coef) - predicted)
    middle, high = _quantiles(gap, at.population, rows.size, 11)[[5, 9]]
    estimates = np.array([at.population @ gap, middle, high, gap.max()])
    # Noise alone keeps a distance above 0, so a normal interval would exclude perfect calibration.
    # Instead, the distance errs by no more than the curve does, which is drawn from its covariance.
    noise = np.random.default_rng(0).normal(size=(_DRAWS, len(coef))) @ _root(covariance)
    drawn = _risk((coef + noise) @ design(spread).T)
    reach = np.quantile(_summaries(drawn - _risk(design(spread) @ coef)), level, axis=1)
    errors = _summaries(drawn - spread).std(axis=1)
    ends = np.clip([estimates - reach, estimates + reach], 0, 1)
    points = np.c_[grid, _risk(band).T]
    return SmoothCurve(len(knots) - 1, points, np.c_[estimates, errors, ends.T])


def _risk(log_hazard: np.ndarray) -> np.ndarray:
    return -np.expm1(-np.exp(np.minimum(log_hazard, 10)))


def _root(covariance: np.ndarray) -> np.ndarray:
    """The symmetric square root. Unlike other roots, it hardly moves when rounding changes."""
    values, vectors = np.linalg.eigh(covariance)
    return vectors * np.sqrt(np.maximum(values, 0)) @ vectors.T


def _summaries(gaps: np.ndarray) -> np.ndarray:
    """(4, draws) the `DISTANCES` of (draws, points) gaps at evenly spaced quantiles of the risk."""
    ordered, last = np.sort(np.abs(gaps), axis=1), gaps.shape[1] - 1
    return np.array([ordered.mean(axis=1), *ordered[:, [last // 2, 9 * last // 10, last]].T])


def _quantiles(values: np.ndarray, weights: np.ndarray, n: int, count: int = _POINTS) -> np.ndarray:
    """`count` quantiles from 0 to 1, as NumPy's of n values that are repeated by their weights."""
    order, rank = np.argsort(values), np.linspace(0, n - 1, count)
    ends = np.cumsum(weights[order])[:-1] * (n / weights.sum())
    low, high = (values[order[np.searchsorted(ends, f(rank) + 0.5)]] for f in (np.floor, np.ceil))
    return np.r_[values.min(), (low + rank % 1 * (high - low))[1:-1], values.max()]


def _fit_spline(X: np.ndarray, rows: Outcomes) -> tuple[np.ndarray, np.ndarray] | None:
    """The coefficients followed by the log baseline hazard, and their sandwich covariance."""
    d = X.shape[1]
    width = max(d, MOST_DF)  # columns of zeros let every df share one program
    coef, influence = regression.run(_compiled, np.pad(X, ((0, 0), (0, width - d))), rows, "pooled")
    used = np.r_[:d, width]
    coef, influence = coef[used], influence[used, : len(X)]
    if not (np.isfinite(coef).all() and np.isfinite(influence).all()):
        return None
    return coef, (influence / rows.counts) @ influence.T


def _fit(X: Array, outcomes: tuple[Any, ...], weights: Array, model: str) -> tuple[Array, Array]:
    """(d + 1,) the coefficients and the log baseline hazard, and (d + 1, n) the rows' influence."""

    def score_and_baseline(coef: Array, weights: Array) -> tuple[Array, Array]:
        sets = regression.risk_sets(outcomes, weights, model)
        risk = core.cumulative_incidence(X @ coef, sets, jnp.zeros(1), outcomes[0].max())[0, 0]
        return jax.grad(core.log_likelihood)(coef, X, sets), jnp.log(-jnp.log1p(-risk))

    coef, information = regression.maximize(X, outcomes, weights, model)
    (_, baseline), pull_back = jax.vjp(score_and_baseline, coef, weights)
    # A row moves the coefficients through the score, and the baseline both directly and by them.
    slope = pull_back((0 * coef, jnp.ones(())))[0]
    of_score = jnp.linalg.solve(information, jnp.c_[jnp.eye(len(coef)), slope]).T
    of_baseline = jnp.zeros(len(coef) + 1).at[-1].set(1)
    influence = jax.lax.map(lambda pair: pull_back(pair)[1], (of_score, of_baseline))
    return jnp.append(coef, baseline), influence * weights


_compiled = program(_fit, static=("model",))
