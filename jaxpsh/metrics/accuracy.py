"""The Brier score of predicted incidence (Schoop and others, 2011), and its average over time."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from jaxpsh.errors import InputError, warn
from jaxpsh.metrics.outcomes import Outcomes, read_cif, read_horizon, read_outcomes, read_times
from jaxpsh.metrics.survival import Survival, survival
from jaxpsh.results.prediction import blocks


def brier(
    cif: Any,
    times: Any,
    time: Any,
    status: Any,
    center: Any = None,
    *,
    cause: Any = 1,
    censored: Any = 0,
    weights: Any = None,
    entry: Any = None,
) -> np.ndarray:
    """The mean squared error of predicted incidence at each of `times`. Smaller is better.

    Rows that failed by t are weighted by 1 / G(X−), rows followed past t by 1 / G(t) and the rest
    by 0, where G is the Kaplan-Meier curve of censoring.

    Args:
        cif: (rows, times) predicted incidence, as `Fit.predict_cif` gives it.
        times: The times of the columns of `cif`.
        center: G is estimated within each of these groups, which need not be centers. Each counts
            in proportion to its weight. Censoring and entry are taken to be independent of the
            outcome and the covariates within a group.

    Raises:
        InputError: Censoring or delayed entry leaves the outcomes at one of `times` unknown.
    """
    rows = read_outcomes(cif, time, status, center, cause, censored, weights, entry)
    times = read_times(times, time)
    cif, score = read_cif(cif, rows, len(times)), np.zeros(len(times))
    rows.require_follow_up(times.max())
    for group, curve, size in _groups(rows, center):
        _require_support(curve, times, group, center)
        share, followed = curve.share(group), curve.followed[curve.step(times)]
        for i in blocks(len(group.time), len(times)):
            predicted, ended = cif[group.index[i]], group.time[i, None] <= times
            observed = ~ended & (group.entry[i, None] <= times)
            failed = share[i] @ (ended * ((group.status[i, None] == 1) - predicted) ** 2)
            score += size * (failed + followed * (group.weights[i] @ (observed * predicted**2)))
    return score


def prediction_error(
    cif: Any,
    times: Any,
    time: Any,
    status: Any,
    center: Any = None,
    *,
    horizon: Any = None,
    cause: Any = 1,
    censored: Any = 0,
    weights: Any = None,
    entry: Any = None,
) -> float:
    """The Brier score averaged over [0, horizon]. The other arguments are those of `brier`.

    Each prediction is taken as a step function: 0 before the first of `times`, and constant from
    each to the next. The integral of that function's score is exact. Give the times at which the
    predictions jump, or about 100 even steps from 0.

    Args:
        horizon: By default the last of `times`, and no later than it.
    """
    rows = read_outcomes(cif, time, status, center, cause, censored, weights, entry)
    times = read_times(times, time)
    cif = read_cif(cif, rows, len(times))
    end = float(times.max()) if horizon is None else read_horizon(horizon, time)
    if np.any(np.diff(times) < 0):
        raise InputError("times must rise. Sort them, and the columns of cif with them.")
    if not 0 < end <= times[-1]:
        raise InputError(
            f"horizon must be above 0 and at most the last of times, {times[-1]:g}; got {end:g}. "
            "Predict up to the horizon."
        )
    rows.require_follow_up(end)
    edges = np.r_[0, times[times < end], end]
    between = (rows.status == 1) & (rows.time < end) & ~np.isin(rows.time, edges)
    if len(np.unique(edges)) <= 10 and between.any():
        warn(
            "The predictions are held constant between too few times, so the error is overstated. "
            f"Predict at numpy.linspace(0, {end:g}, 101)."
        )

    total = 0.0
    for group, curve, size in _groups(rows, center):
        steps = np.maximum(curve.time, 0)
        _require_support(curve, steps[steps < end], group, center)
        # A row's weight while it is followed integrates to a difference of this one function.
        steps = np.append(steps, max(steps[-1], end))
        integral = np.append(0, np.cumsum(curve.followed * np.diff(steps)))
        levels, share = np.interp(edges, steps, integral), curve.share(group)
        for i in blocks(len(group.time), len(edges)):
            predicted = np.pad(cif[group.index[i], : len(edges) - 2], ((0, 0), (1, 0)))
            span = integral[curve.entry[i], None], integral[curve.exit[i], None]
            followed = np.diff(np.clip(levels, *span)) * predicted**2
            error = ((group.status[i, None] == 1) - predicted) ** 2
            failed = np.diff(np.maximum(edges, group.time[i, None])) * error
            total += size * np.sum(group.weights[i] @ followed + share[i] @ failed)
    return float(total / end)


def _groups(rows: Outcomes, center: Any) -> Iterator[tuple[Outcomes, Survival, float]]:
    """Each censoring group, with its curve and its share of the weight."""
    total = rows.weights.sum()
    for group in [rows] if center is None else rows.split(rows.center):
        yield group, survival(group), group.weights.sum() / total


def _require_support(curve: Survival, times: np.ndarray, group: Outcomes, center: Any) -> None:
    if (obstacle := curve.obstacle(times)) is None:
        return
    if center is None:
        raise InputError(f"The score is unknown, as {obstacle}. Keep to times with follow-up.")
    label = np.asarray(center, object).ravel()[group.index[0]]
    raise InputError(
        f"The score is unknown in center {label!r}, where {obstacle}. Keep to times with "
        "follow-up in every center, or leave center out to estimate censoring from all rows."
    )
