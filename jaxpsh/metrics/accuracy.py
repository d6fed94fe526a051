"""The Brier score of predicted incidence (Schoop and others, 2011), and its average over time."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike

from jaxpsh.arguments import Censored, Frame, StatusValue
from jaxpsh.errors import InputError, warn
from jaxpsh.inputs import snap_times
from jaxpsh.metrics.horizon import Horizon, require_support
from jaxpsh.metrics.reading import read_observed
from jaxpsh.nonparametric.outcomes import Outcomes
from jaxpsh.nonparametric.survival import Survival, survival
from jaxpsh.numerics import blocks


def brier(
    cif: ArrayLike,
    times: ArrayLike,
    time: ArrayLike,
    status: ArrayLike,
    center: ArrayLike | Frame | None = None,
    *,
    cause: StatusValue = 1,
    censored: Censored = 0,
    weights: ArrayLike | None = None,
    entry: ArrayLike | None = None,
    id: ArrayLike | None = None,
) -> np.ndarray:
    """The mean squared error of predicted incidence at each of `times`. Smaller is better.

    Rows that failed by t are weighted by 1 / G(X−), rows followed past t by 1 / G(t) and the rest
    by 0, where G is the Kaplan-Meier curve of censoring. At the end of a study, when everyone left
    is censored at t, those rows count as followed past it, with the weight 1 / G(t−).

    Args:
        cif: (rows, times) predicted incidence, as `Fit.predict_cif` gives it.
        times: The times of the columns of `cif`.
        center: G is estimated within each of these groups, which need not be centers. Each counts
            in proportion to its weight. Censoring and entry are taken to be independent of the
            outcome and the covariates within a group.

    Raises:
        InputError: Censoring or delayed entry leaves the outcomes at one of `times` unknown.
    """
    outcomes = time, status, center, cause, censored, weights, entry, id
    observed = read_observed({"cif": cif}, *outcomes)
    rows, times = observed.patients, observed.times(times)[1]
    (cif,), last = observed.cifs({"cif": cif}, len(times)), Horizon(rows, times.max())
    return np.array([last.moved(t).brier(cif[rows.index, k]).estimate for k, t in enumerate(times)])


def prediction_error(
    cif: ArrayLike,
    times: ArrayLike,
    time: ArrayLike,
    status: ArrayLike,
    center: ArrayLike | Frame | None = None,
    *,
    horizon: ArrayLike | None = None,
    cause: StatusValue = 1,
    censored: Censored = 0,
    weights: ArrayLike | None = None,
    entry: ArrayLike | None = None,
    id: ArrayLike | None = None,
) -> float:
    """The Brier score averaged over [0, horizon]. The other arguments are those of `brier`.

    Each prediction is taken as a step function: 0 before the first of `times`, and constant from
    each to the next. The integral of that function's score is exact. Give the times at which the
    predictions jump, or about 100 even steps from 0.

    Args:
        horizon: By default the last of `times`, and no later than it.
    """
    outcomes = time, status, center, cause, censored, weights, entry, id
    observed = read_observed({"cif": cif}, *outcomes)
    rows, times = observed.patients, observed.times(times)[1]
    (cif,) = observed.cifs({"cif": cif}, len(times))
    end = float(times.max()) if horizon is None else observed.horizon(horizon)
    end = float(snap_times(np.array([end]), np.unique(times))[0])
    if np.any(np.diff(times) < 0):
        raise InputError("times must rise. Sort them, and the columns of cif with them.")
    if not 0 < end <= times[-1]:
        raise InputError(
            f"horizon must be above 0 and at most the last of times, {times[-1]:g}; got {end:g}. "
            "Predict up to the horizon."
        )
    error = mean_brier(cif, times, rows, end)
    edges = np.r_[0, times[times < end], end]
    between = (rows.status == 1) & (rows.time < end) & ~np.isin(rows.time, edges)
    if len(np.unique(edges)) <= 10 and between.any():
        warn(
            "The predictions are held constant between too few times, so the error is overstated. "
            f"Predict at numpy.linspace(0, {end:g}, 101)."
        )
    return error


def mean_brier(
    cif: np.ndarray, times: np.ndarray, rows: Outcomes, end: float, known: Survival | None = None
) -> float:
    """`prediction_error` for patients that are already read. `cif` is read at `rows.index`.

    Args:
        known: The rows' curve, if it has been found already, as by a `Horizon`.
    """
    rows.require_follow_up(end)
    edges, total = np.r_[0, times[times < end], end], 0.0
    for group in rows.split(rows.center) if rows.center.any() else [rows]:
        curve = known if known and group is rows else survival(group)
        size = group.weights.sum() / rows.weights.sum()
        steps = np.maximum(curve.steps.time, 0)
        require_support(group, curve, steps[steps < end])
        # While a row is followed, its weight is the same function of time as any other row's.
        # So one running integral serves all rows, each between its own entry and exit.
        steps = np.append(steps, max(steps[-1], end))
        integral = np.append(0, np.cumsum(curve.followed * np.diff(steps)))
        levels, share = np.interp(edges, steps, integral), curve.share(group)
        for i in blocks(len(group.time), len(edges)):
            predicted = np.zeros((len(group.index[i]), len(edges) - 1))
            predicted[:, 1:] = cif[group.index[i], : len(edges) - 2]
            span = integral[curve.steps.entry[i], None], integral[curve.steps.exit[i], None]
            followed = np.diff(np.minimum(np.maximum(levels, span[0]), span[1])) * predicted**2
            error = ((group.status[i, None] == 1) - predicted) ** 2
            failed = np.diff(np.maximum(edges, group.time[i, None])) * error
            total += size * np.sum(group.weights[i] @ followed + share[i] @ failed)
    return float(total / end)
