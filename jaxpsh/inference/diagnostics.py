"""The test of proportional subdistribution hazards: a robust score test of z·g(t) for each term.

g is the rank of the event time. The score of z·g(t) is that of z with each event time emphasized
by g, and so are its information against β and each unit's φ. No new column is needed.

The plotted curves use a few more functions of the rank in the same way, so their variance is as
robust as the test's.
"""

from dataclasses import replace
from typing import NamedTuple

import jax
import numpy as np

from jaxpsh.estimation import estimability
from jaxpsh.estimation.estimates import Estimate
from jaxpsh.estimation.problem import Problem
from jaxpsh.inference.newton import count_events, unpenalized_on
from jaxpsh.inference.risk_sets import FittedRiskSets, in_bins
from jaxpsh.inference.units import by_unit
from jaxpsh.numerics import sum_by

# Of the curves' natural spline, as ranks. With few events, a fourth knot makes the ends flare.
_KNOTS, _FEWER_KNOTS = (0.05, 0.35, 0.65, 0.95), (0.1, 0.5, 0.9)
_FEW_EVENTS = 200


class EventTimes(NamedTuple):
    """The U distinct event times, over all strata.

    Attributes:
        time, events: (U,) each time, and the weight of its events.
        rank: (U,) the share of the events that come earlier, with half of its own.
        position: (T,) where each stratum's event times lie among them.
        knots: Those of `spline`.
    """

    time: np.ndarray
    events: np.ndarray
    rank: np.ndarray
    position: np.ndarray
    knots: np.ndarray

    def spline(self, rank: np.ndarray) -> np.ndarray:
        """(len(rank), knots) a basis of the natural cubic splines: 1, g and curved functions."""
        cubes = np.maximum(rank[:, None] - self.knots, 0) ** 3
        slopes = (cubes[:, :-1] - cubes[:, -1:]) / (self.knots[-1] - self.knots[:-1])
        return np.c_[np.ones(len(rank)), rank - 0.5, slopes[:, :-1] - slopes[:, -1:]]


class EffectCurves(NamedTuple):
    """Effects over time, as splines in the rank with m degrees of freedom.

    Attributes:
        entries: (c,) the design columns of the terms that have a test.
        fitted: (U, c) their effects in the unpenalized model that is tested.
        observed: (U, c) those plus the scaled Schoenfeld residuals.
        whiten: (knots, m) what makes the `spline` orthonormal over the events.
        coef, covariance: (c, m) and (c, m, m), of the curves through `observed` in that basis.
    """

    entries: np.ndarray
    fitted: np.ndarray
    observed: np.ndarray
    whiten: np.ndarray
    coef: np.ndarray
    covariance: np.ndarray

    def at(self, k: int, spline: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The k-th curve and its standard error, from the spline at some ranks."""
        basis = spline @ self.whiten
        return basis @ self.coef[k], np.sqrt(np.sum(basis @ self.covariance[k] * basis, axis=1))


class Trends(NamedTuple):
    """The tests, which are NaN where they could not be made, and what their plots show.

    Attributes:
        chi2, df: (groups,). `df` is 0 for a term that is not examined.
        joint_chi2, joint_df: Of all the model's terms that have a test, together.
    """

    chi2: np.ndarray
    df: np.ndarray
    joint_chi2: float = np.nan
    joint_df: int = 0
    curves: EffectCurves | None = None


def event_times(problem: Problem) -> EventTimes:
    time, position = np.unique(problem.cohort.time[problem.event_rows], return_inverse=True)
    events = np.bincount(position, problem.deaths)
    rank = (np.cumsum(events) - events / 2) / events.sum()
    knots = _FEWER_KNOTS if count_events(problem) < _FEW_EVENTS else _KNOTS
    return EventTimes(time, events, rank, position, np.array(knots))


def examined(point: Estimate) -> np.ndarray:
    """The solver's columns to diagnose: all of them, or in a wide design those in the model."""
    return point.columns if point.problem.wide else np.flatnonzero(point.problem.scaling.alive)


def trends(point: Estimate, times: EventTimes) -> Trends:
    """Test each term, given the model's columns and its own.

    The test is made where the model's columns are unpenalized: at a shrunken estimate the
    residuals drift in time although the hazards are proportional.
    """
    problem, columns, scaling = point.problem, examined(point), point.problem.scaling
    group, d = scaling.groups[columns], problem.cohort.X.shape[1]
    constant, inside = scaling.order[columns] < d, np.isin(columns, point.columns)
    df = np.bincount(group[constant], minlength=len(problem.plan.group_names))
    chi2 = np.full(len(df), np.nan)
    coef = unpenalized_on(problem, point.coef, point.columns) if df.any() else None
    if coef is None:
        return Trends(chi2, df)

    sets, functions = FittedRiskSets(problem, coef), times.spline(times.rank)[times.position].T
    phi = np.array([by_unit(problem, sets.score_influence(columns, f)) for f in functions])
    information, g = problem.information(coef, columns), functions[1]
    cross = _emphasized_information(problem, coef, columns, g)
    matrix = information[np.ix_(inside, inside)]
    infinite = np.isin(columns, estimability.diverging(problem, coef, columns[inside], matrix))

    # Estimating β takes the `absorbed` part of the score of z·g(t) with it. `scale` turns
    # residuals into changes of a term's coefficients.
    absorbed, scale = np.zeros((2, len(columns), len(columns)))
    testable = []
    for term in np.flatnonzero(df):
        own = (group == term) & constant
        given = inside | own
        inverse, collinear = estimability.invert(problem, information[np.ix_(given, given)])
        if infinite[own].any() or collinear[own[given]].any():
            continue
        testable.append(term)
        absorbed[np.ix_(given, own)] = inverse @ cross[np.ix_(given, own)]
        given &= constant
        inverse = estimability.invert(problem, information[np.ix_(given, given)])[0]
        scale[np.ix_(given, own)] = inverse[:, own[given]]

    residuals = sets.schoenfeld(columns)
    score = g @ residuals - problem.score(coef)[columns] @ absorbed
    left = phi[1] - phi[0] @ absorbed

    def test(own: np.ndarray) -> float:
        return _chi2(score[own], left[:, own], phi[0][:, own]) if own.any() else np.nan

    chi2[testable] = [test((group == term) & constant) for term in testable]
    tested = constant & ~np.isnan(chi2[group])
    entries = np.sort(scaling.order[columns[tested]])
    to_user = scale @ scaling.to_user(columns[:, None] == np.arange(problem.width))[:, entries]
    fitted = _effects(problem, scaling.to_user(coef), times)[:, entries]
    scaled = sum_by(times.position, residuals @ to_user)
    curves = _curves(times, entries, fitted, scaled, phi @ to_user)
    return Trends(chi2, df, test(tested & inside), int(np.sum(tested & inside)), curves)


def _emphasized_information(
    problem: Problem, coef: np.ndarray, columns: np.ndarray, emphasis: np.ndarray
) -> np.ndarray:
    """The information, with each event time's term multiplied by (T,) `emphasis`."""
    sets = jax.device_get(problem.design.sets).emphasize(in_bins(problem, emphasis))
    emphasized = replace(problem, design=problem.design._replace(sets=sets), prior=None)
    return emphasized.information(coef, columns)


def _curves(
    times: EventTimes, entries: np.ndarray, fitted: np.ndarray, scaled: np.ndarray, phi: np.ndarray
) -> EffectCurves:
    """Smooth the (U, c) residuals, which like each spline's (units, c) φ are `scaled` by I⁻¹."""
    share, basis = times.events[:, None] / times.events.sum(), times.spline(times.rank)
    # Fewer event times than knots leave fewer degrees of freedom, and the simplest functions.
    kept = basis[:, : len(basis)]
    whiten = np.eye(len(phi), kept.shape[1]) @ np.linalg.pinv(
        np.linalg.qr(np.sqrt(share) * kept)[1]
    )
    observed, moves = fitted + scaled / share, np.tensordot(whiten, phi, (0, 0))
    coef, covariance = (
        (share * observed).T @ basis @ whiten,
        np.einsum("auc,buc->cab", moves, moves),
    )
    return EffectCurves(entries, fitted, observed, whiten, coef, covariance)


def _chi2(score: np.ndarray, phi: np.ndarray, reference: np.ndarray) -> float:
    """scoreᵀ (φᵀφ)⁻¹ score, or NaN where (units, k) φ has too few units or is rounding error."""
    size = np.maximum(np.linalg.norm(reference, axis=0), 1e-300)
    values, vectors = np.linalg.eigh((phi / size).T @ (phi / size))
    # With as many columns as units, the statistic equals their number whatever the data.
    if len(phi) <= len(score) or values[0] < 1e-10:
        return np.nan
    return float(np.sum((score / size @ vectors) ** 2 / values))


def _effects(problem: Problem, beta: np.ndarray, times: EventTimes) -> np.ndarray:
    """(U, d) each design column's log hazard ratio at each event time."""
    if (table := problem.plan.time_effects) is None:
        return np.tile(beta, (len(times.time), 1))
    return table.combined(beta, table.at(times.time))
