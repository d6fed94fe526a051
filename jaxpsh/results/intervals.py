"""Pointwise intervals for predicted incidence, by the delta method on log Λ(t | x).

Let p be the shares of the jumps up to t in Λ(t | x), ℓ their logs, and h = Σ p (x − z̄) the
derivative of log Λ by β. Then

    var log Λ = pᵀ cov(ℓ) p + 2 pᵀ cov(ℓ, β) h + hᵀ cov(β) h
"""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from jaxpsh.errors import InputError, listing
from jaxpsh.inputs import read_times, snap_times
from jaxpsh.models import MODELS
from jaxpsh.records import BaselineVariance
from jaxpsh.results import prediction
from jaxpsh.results.prediction import Encoded, NewRows, require_baseline, require_incidence
from jaxpsh.results.record import FitRecord
from jaxpsh.results.tables.summaries import critical_value
from jaxpsh.results.training import Rows, rebuilt


class Interval(NamedTuple):
    """What `Fit.predict_interval` returns: `estimate`, `lower` and `upper`, each (rows, times)."""

    estimate: np.ndarray
    lower: np.ndarray
    upper: np.ndarray


def with_intervals(fit: FitRecord, rows: Rows, times: Any) -> FitRecord:
    """See `Fit.with_intervals`."""
    baseline = require_incidence(fit)
    if times is not None and not len(times := read_times(fit.schema, times)):
        raise InputError("times is empty. Give at least one, or leave it out for all times.")
    if lost := fit.without_se:
        raise InputError(
            f"There are no intervals, because {listing(lost)} has no standard error. Merge "
            "levels or drop the column, and fit again."
        )
    with rebuilt(fit, rows, "with_intervals", fit.chosen) as point:
        prepared = None if times is None else snap_times(times, np.unique(baseline.time))
        parts = MODELS[fit.model].errors(point, fit.covariance).of_baseline(baseline, prepared)
    return replace(fit, baseline_variance=parts)


def require_variance(fit: FitRecord) -> BaselineVariance:
    """What `with_intervals` added, or the error that says how to get it."""
    require_incidence(fit)
    if fit.baseline_variance is None:
        raise InputError(
            "Intervals need the training rows once more, and a fit keeps none. First run "
            "fit = fit.with_intervals(data), or with arrays "
            "fit = fit.with_intervals(X, time, status, center)."
        )
    return fit.baseline_variance


def predict_interval(fit: FitRecord, times: Any, given: NewRows, level: float) -> Interval:
    """See `Fit.predict_interval`."""
    require_variance(fit)
    times, rows = read_times(fit.schema, times), prediction.read_rows(fit, given)
    result = interval(fit, rows, times, level)
    prediction.warn_past_follow_up(fit, times, rows.center)
    return result


def interval(fit: FitRecord, rows: Encoded, times: np.ndarray, level: float) -> Interval:
    """The interval for encoded rows."""
    quantile, logs = critical_value(fit, level), prediction.log_hazard(fit, rows, times)
    if np.any(rows.center == prediction.NEW_CENTER):
        raise InputError(
            "There is no interval for a new center, since the error in the frailty variance is "
            "unknown. Drop level=, or fit model='marginal'."
        )
    method = _constant_effects if require_variance(fit).pairs is None else _varying_effects
    strata = rows.center * (fit.model == "stratified")
    variance = np.full(logs.shape, np.nan)
    for stratum in np.unique(strata):
        members = np.flatnonzero(strata == stratum)
        start, reached = _locate(fit, stratum, times)
        if (after := reached > 0).any():
            variance[np.ix_(members, after)] = method(
                fit, rows.take(members), start, reached[after]
            )
    reach = quantile * np.sqrt(np.maximum(variance, 0))
    estimate, lower, upper = map(prediction.from_log_hazard, (logs, logs - reach, logs + reach))
    # Before the first event the estimate is 0 with no variance, which is not to know that it is 0.
    return Interval(estimate, np.where(np.isneginf(logs), 0, lower), upper)


def _locate(fit: FitRecord, stratum: int, times: np.ndarray) -> tuple[int, np.ndarray]:
    """A stratum's first jump, and how many of its jumps each time has reached."""
    baseline, parts = require_baseline(fit), require_variance(fit)
    start, stop = np.searchsorted(baseline.stratum, [stratum, stratum + 1])
    reached = prediction.jumps_reached(baseline.time[start:stop], times)
    if (absent := (reached > 0) & np.isnan(parts.variance[start + reached - 1])).any():
        raise InputError(
            f"There is no interval at {listing(times[absent])}: with_intervals() was given the "
            f"times {listing(() if parts.times is None else parts.times)}. Run it again with "
            "these times too, or without times=."
        )
    return int(start), reached


def _constant_effects(fit: FitRecord, rows: Encoded, start: int, reached: np.ndarray) -> np.ndarray:
    """(n, times) the variance where all rows share p, so that pᵀ cov(ℓ) p could be stored."""
    parts, jumps = require_variance(fit), slice(start, start + reached.max())
    logs = require_baseline(fit).log_jump[jumps]
    shares = np.exp(logs - logs.max())
    # Measuring from a risk set's mean keeps a far origin, such as a year's, from cancelling.
    x = rows.columns[:, np.flatnonzero(fit.coef)] - parts.mean[start]
    mean = _running_mean(shares, parts.mean[jumps] - parts.mean[start])[reached - 1]
    cross, cov = _running_mean(shares, parts.cross[jumps])[reached - 1], fit.covariance
    at_origin = parts.variance[start + reached - 1] + np.sum((mean @ cov - 2 * cross) * mean, 1)
    if parts.center_shift is not None and parts.center_variance is not None:
        x = x - parts.center_shift[rows.center]
        prepared = np.cumsum(~np.isnan(parts.variance))[reached - 1] - 1
        at_origin = at_origin + parts.center_variance[np.ix_(prepared, rows.center)].T
    return at_origin + 2 * x @ (cross - mean @ cov).T + np.sum(x @ cov * x, 1)[:, None]


def _varying_effects(fit: FitRecord, rows: Encoded, start: int, reached: np.ndarray) -> np.ndarray:
    """(n, times) the variance where time effects give each row its own p."""
    baseline, parts, table = require_baseline(fit), require_variance(fit), fit.time_effects
    assert table is not None
    assert parts.pairs is not None
    columns, selected = rows.columns, np.flatnonzero(fit.coef)
    count, d = int(reached.max()), columns.shape[1]
    jumps = slice(start, start + count)
    sizes = np.bincount(baseline.stratum, ~np.isnan(parts.variance)).astype(int)
    size, offset = sizes[baseline.stratum[start]], np.sum(sizes[: baseline.stratum[start]] ** 2)
    pairs = parts.pairs[offset : offset + size**2].reshape(size, size)[:count, :count]
    pairs = 2 * np.tril(pairs) - np.diag(np.diagonal(pairs))

    values = table.at(baseline.time[jumps])
    effect = np.maximum(selected - d, 0)
    multiplier = np.where(selected < d, 1, values[:, effect])
    variance = np.empty((len(columns), len(reached)))
    for i, row in enumerate(columns):
        logs = baseline.log_jump[jumps] + values @ (row[table.columns] * fit.coef[d:])
        weight = np.exp(logs - logs.max())
        x = np.r_[row, row[table.columns]][selected] * multiplier
        h = _running_mean(weight, x - parts.mean[jumps])[reached - 1]
        cross = _running_mean(weight, parts.cross[jumps])[reached - 1]
        own = (np.cumsum(weight * (pairs @ weight)) / np.cumsum(weight) ** 2)[reached - 1]
        variance[i] = own + np.sum((h @ fit.covariance + 2 * cross) * h, axis=1)
    return variance


def _running_mean(weight: np.ndarray, values: np.ndarray) -> np.ndarray:
    return np.cumsum(weight[:, None] * values, axis=0) / np.cumsum(weight)[:, None]
