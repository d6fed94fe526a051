"""Pointwise intervals for predicted incidence, by the delta method on log Λ(t | x).

Let p be the shares of the jumps up to t in Λ(t | x), ℓ their logs, and h = Σ p (x − z̄) the
derivative of log Λ by β. Then

    var log Λ = pᵀ cov(ℓ) p + 2 pᵀ cov(ℓ, β) h + hᵀ cov(β) h

A new center's interval is for its own incidence, so it adds the variance between centers.
"""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from jaxpsh import rubin
from jaxpsh.errors import InputError, listing
from jaxpsh.frailty.variance import profile_test
from jaxpsh.inference import new_center
from jaxpsh.inference.baseline import pooled_breslow
from jaxpsh.inference.risk_sets import FittedRiskSets
from jaxpsh.inputs import read_times, snap_times
from jaxpsh.models import MODELS
from jaxpsh.records import Baseline, BaselineVariance
from jaxpsh.results import prediction
from jaxpsh.results.pooling.records import pool
from jaxpsh.results.pooling.tables import on_training_tables
from jaxpsh.results.prediction import NEW_CENTER, Encoded, NewRows, require_incidence
from jaxpsh.results.record import FitRecord
from jaxpsh.results.tables.summaries import critical_value
from jaxpsh.results.training import Rows, rebuilt

if TYPE_CHECKING:
    import pandas as pd


class Interval(NamedTuple):
    """What `Fit.predict_interval` returns: `estimate`, `lower` and `upper`, each (rows, times)."""

    estimate: np.ndarray
    lower: np.ndarray
    upper: np.ndarray


def with_intervals(fit: FitRecord, rows: Rows, times: Any) -> FitRecord:
    """See `Fit.with_intervals`."""
    require_incidence(fit)
    if times is not None and not len(times := read_times(fit.schema, times)):
        raise InputError("times is empty. Give at least one, or leave it out for all times.")
    _require_errors(fit)
    if fit.recalibration is not None:  # which has had them from the start
        return fit
    return pool(on_training_tables(fit, rows, lambda f, r: _with_errors(f, r, times)), fit)


def _with_errors(fit: FitRecord, rows: Rows, times: np.ndarray | None) -> FitRecord:
    baseline = require_incidence(fit)
    with rebuilt(fit, rows, "with_intervals", fit.chosen) as point:
        prepared = None if times is None else snap_times(times, np.unique(baseline.time))
        parts = MODELS[fit.model].errors(point, fit.covariance).of_baseline(baseline, prepared)
        if (pooled := pooled_breslow(point.problem, point.coef)) is not None:
            errors = new_center.pooled_variance(point, pooled)
            fit = replace(fit, pooled_baseline=pooled, pooled_variance=errors)
        elif fit.schema.centers and fit.frailty is None:
            sets = FittedRiskSets(point.problem, point.coef)
            parts = replace(parts, between=new_center.between_centers(point, sets))
    return replace(fit, baseline_variance=parts)


def require_variance(fit: FitRecord, new: bool = False) -> BaselineVariance:
    """What `with_intervals` added, for a `new` center or not; or the error that says what to do."""
    require_incidence(fit)
    if new and len(fit.schema.centers) < new_center.LEAST_CENTERS:
        raise InputError(
            "The interval for a new center includes the spread between centers, which takes at "
            f"least {new_center.LEAST_CENTERS}, and this fit has {len(fit.schema.centers)}. Fit "
            "with center= on more centers, or leave out new_center=True."
        )
    fit = (fit.tables or [fit])[0]
    parts = fit.pooled_variance if new and fit.model == "stratified" else fit.baseline_variance
    if parts is None or (new and parts.between is None and fit.frailty is None):
        raise InputError(
            "Intervals need the training rows once more, and a fit keeps none. First run "
            "fit = fit.with_intervals(data), or with arrays "
            "fit = fit.with_intervals(X, time, status, center)."
        )
    return parts


def predict_interval(fit: FitRecord, times: Any, given: NewRows, level: float) -> Interval:
    """See `Fit.predict_interval`."""
    require_variance(fit, given.new_center)
    times, rows = read_times(fit.schema, times), prediction.read_rows(fit, given)
    result = interval(fit, rows, times, level)
    prediction.warn_past_follow_up(fit, times, rows.center)
    return result


def interval(fit: FitRecord, rows: Encoded, times: np.ndarray, level: float) -> Interval:
    """The interval for encoded rows. A new center's uses t on K − 2 degrees of freedom."""
    tables = [(table, rows.of_table(k)) for k, table in enumerate(fit.tables)]
    tables = tables or [(fit, rows.of_table(k)) for k in range(len(rows.tables) or 1)]
    variances = [np.add(*log_hazard_variance(*table, times)) for table in tables]
    _, variance, share = rubin.pool([prediction.log_hazard(*t, times) for t in tables], variances)
    quantile = critical_value(fit, level, share) + np.zeros(variance.shape)
    if (new := rows.center == NEW_CENTER).any():
        from scipy.special import stdtrit

        by_centers = -stdtrit(len(fit.schema.centers) - 2, (1 - level) / 2)
        quantile[new] = np.maximum(quantile[new], by_centers)
    logs, reach = prediction.log_hazard(fit, rows, times), quantile * np.sqrt(variance.clip(0))
    lower, upper = map(prediction.from_log_hazard, (logs - reach, logs + reach))
    # Before the first event the estimate is 0 with no variance, which is not to know that it is 0.
    lower[np.isneginf(logs)] = 0
    return Interval(prediction.incidence(fit, rows, times), lower, upper)


def log_hazard_variance(
    fit: FitRecord, rows: Encoded, times: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The (n, times) sampling variance of log Λ, and the variance between centers that a new adds.

    The first is NaN before the first event.
    """
    varying = fit.coef[rows.columns.shape[1] :].any()
    variance = np.full((len(rows.center), len(times)), np.nan)
    between, new = np.zeros(variance.shape), rows.center == NEW_CENTER
    for stratum, members in prediction.by_stratum(fit, rows.center):
        parts = require_variance(fit, bool(new[members].any()))
        baseline, jumps = prediction.jumps_of(fit, stratum)
        reached = prediction.jumps_reached(baseline.time[jumps], times)
        last, after = jumps.start + reached - 1, reached > 0
        if (absent := after & np.isnan(parts.variance[last])).any():
            raise InputError(
                f"There is no interval at {listing(times[absent])}: with_intervals() was given "
                f"the times {listing(() if parts.times is None else parts.times)}. Run it again "
                "with these times too, or without times=."
            )
        if after.any():
            variance[np.ix_(members, after)] = (_varying_effects if varying else _constant_effects)(
                fit, baseline, parts, rows.take(members), jumps.start, reached[after]
            )
        if parts.between is not None:
            between[members[new[members]]] = parts.between[last]
    if fit.frailty is not None:
        between[new] = fit.frailty.variance
    return variance, between


def _constant_effects(
    fit: FitRecord,
    baseline: Baseline,
    parts: BaselineVariance,
    rows: Encoded,
    start: int,
    reached: np.ndarray,
) -> np.ndarray:
    """(n, times) the variance where all rows share p, so that pᵀ cov(ℓ) p could be stored."""
    jumps = slice(start, start + reached.max())
    logs = baseline.log_jump[jumps]
    shares = np.exp(logs - logs.max())
    # Measuring from a risk set's mean keeps a far origin, such as a year's, from cancelling.
    x = rows.columns[:, np.flatnonzero(fit.coef)] - parts.mean[start]
    mean = _running_mean(shares, parts.mean[jumps] - parts.mean[start])[reached - 1]
    cross, cov = _running_mean(shares, parts.cross[jumps])[reached - 1], fit.covariance
    at_origin = parts.variance[start + reached - 1] + np.sum((mean @ cov - 2 * cross) * mean, 1)
    if parts.center_shift is not None and parts.center_variance is not None:
        known = (rows.center != NEW_CENTER)[:, None]
        x = x - known * parts.center_shift[rows.center]
        prepared = np.cumsum(~np.isnan(parts.variance))[reached - 1] - 1
        at_origin = at_origin + known * parts.center_variance[np.ix_(prepared, rows.center)].T
    return at_origin + 2 * x @ (cross - mean @ cov).T + np.sum(x @ cov * x, 1)[:, None]


def _varying_effects(
    fit: FitRecord,
    baseline: Baseline,
    parts: BaselineVariance,
    rows: Encoded,
    start: int,
    reached: np.ndarray,
) -> np.ndarray:
    """(n, times) the variance where time effects give each row its own p."""
    table, columns, selected = fit.time_effects, rows.columns, np.flatnonzero(fit.coef)
    assert table is not None
    count, d = int(reached.max()), columns.shape[1]
    jumps, earlier = slice(start, start + count), None
    if parts.pairs is not None:
        sizes = np.bincount(baseline.stratum, ~np.isnan(parts.variance)).astype(int)
        size, offset = sizes[baseline.stratum[start]], np.sum(sizes[: baseline.stratum[start]] ** 2)
        pairs = parts.pairs[offset : offset + size**2].reshape(size, size)
        earlier = np.tril(pairs[:count, :count], -1)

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
        added = weight * parts.variance[jumps] + (0 if earlier is None else 2 * earlier @ weight)
        own = (np.cumsum(weight * added) / np.cumsum(weight) ** 2)[reached - 1]
        variance[i] = own + np.sum((h @ fit.covariance + 2 * cross) * h, axis=1)
    return variance


def _running_mean(weight: np.ndarray, values: np.ndarray) -> np.ndarray:
    return np.cumsum(weight[:, None] * values, axis=0) / np.cumsum(weight)[:, None]


def frailty_test(fit: FitRecord, rows: Rows, level: float) -> pd.Series:
    """See `Fit.frailty_test`."""
    import pandas as pd

    critical_value(fit, level)  # a wrong level is refused before the work
    if fit.frailty is None:
        raise InputError(f"The {fit.model} model has no frailty variance. Fit model='frailty'.")
    if fit.tables:
        raise InputError(
            "frailty_test() does not take imputations: a variance that may lie at 0 is far from "
            "normal, so Rubin's rules do not hold for it. Fit and test single tables, imputed[k]."
        )
    _require_errors(fit)

    def test(fit: FitRecord, rows: Rows) -> pd.Series:
        with rebuilt(fit, rows, "frailty_test", fit.chosen) as point:
            return pd.Series(profile_test(point, level)._asdict(), name="frailty")

    return on_training_tables(fit, rows, test)[0]


def _require_errors(fit: FitRecord) -> None:
    if lost := fit.without_se:
        raise InputError(
            f"There are no intervals, because {listing(lost)} has no standard error. Merge "
            "levels or drop the column, and fit again."
        )
