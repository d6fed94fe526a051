"""Predictions from a fit. Hazards stay logarithms until the last step, so none overflows."""

from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxpsh.errors import InputError, listing, warn
from jaxpsh.inputs import center_codes, design, read_times

if TYPE_CHECKING:
    from jaxpsh.records import Baseline
    from jaxpsh.results.fit import Fit

BLOCK = 2**18  # numbers in a temporary array: 2 MB, which stays in the cache
NEW_CENTER = -1


def require_baseline(fit: Fit) -> Baseline:
    """The fit's baseline, or the error that says why it has none."""
    if fit._baseline is None:
        raise InputError(
            "The highly stratified model has no baseline hazard, so it gives no incidence. Compare "
            "rows with linear_predictor() or risk_index(), or fit model='marginal', 'frailty' or "
            "'stratified' to predict incidence."
        )
    return fit._baseline


def combine(columns: np.ndarray, coef: np.ndarray) -> np.ndarray:
    """columns · coef, equal to the last bit for equal rows.

    BLAS rounds a row by its position, which would break the ties that a C-index counts.
    """
    used, total = np.flatnonzero(coef), np.zeros(len(columns))
    for rows in blocks(len(columns), len(used)):
        total[rows] = (np.take(columns[rows], used, axis=1) * coef[used]).sum(axis=1)
    if not np.isfinite(total).all():
        rows_ = listing(np.flatnonzero(~np.isfinite(total)))
        raise InputError(f"The linear predictor overflows in rows {rows_}. Check their values.")
    return total


def linear_predictor(fit: Fit, X: Any) -> np.ndarray:
    """See `Fit.linear_predictor`."""
    d = len(fit._schema.names)
    if varying := [fit.names[d + k] for k in np.flatnonzero(fit.coef[d:])]:
        raise InputError(
            f"With time_effects ({listing(varying)}) a row has no single linear predictor. "
            "Compare rows by predict_cif() at a chosen time."
        )
    return combine(_design(fit, X), fit.coef[:d])


def predict_cif(fit: Fit, X: Any, times: Any, center: Any, new_center: bool) -> np.ndarray:
    """See `Fit.predict_cif`."""
    require_baseline(fit)
    times = read_times(fit._schema, times)
    columns, codes = read_rows(fit, X, center, new_center)
    warn_past_follow_up(fit, times, codes)
    return incidence(fit, columns, times, codes)


def read_rows(fit: Fit, X: Any, center: Any, new_center: bool) -> tuple[np.ndarray, np.ndarray]:
    """The (n, d) design and (n,) center codes; the codes are 0 where the model ignores them."""
    if new_center and fit.model == "stratified":
        raise InputError(
            "The stratified model has a baseline only for the centers it was fitted to. For a new "
            "center, fit model='frailty' or 'marginal'."
        )
    if new_center and center is not None:
        raise InputError("Pass either center= or new_center=True, not both.")
    columns = _design(fit, X)
    if fit.model not in ("stratified", "frailty"):
        return columns, np.zeros(len(columns), int)
    if new_center:
        return columns, np.full(len(columns), NEW_CENTER)
    try:
        return columns, np.broadcast_to(center_codes(fit._schema, X, center), len(columns))
    except InputError as error:
        if fit.model == "frailty":
            raise InputError(f"{error} For a new center, pass new_center=True.") from None
        raise


def incidence(fit: Fit, columns: np.ndarray, times: np.ndarray, codes: np.ndarray) -> np.ndarray:
    """The (n, T) incidence of encoded rows, without warnings about follow-up.

    `codes` are the rows' centers. `NEW_CENTER` averages over the frailty.
    """
    result, frailty = log_hazard(fit, columns, times, codes), fit._frailty
    for block in blocks(len(columns), len(times)):
        logs = result[block].copy()
        result[block] = from_log_hazard(logs)
        if frailty is not None and (new := codes[block] == NEW_CENTER).any():
            result[block][new] = _over_frailty(logs[new], frailty.variance)
    return result


def log_hazard(fit: Fit, columns: np.ndarray, times: np.ndarray, codes: np.ndarray) -> np.ndarray:
    """The (n, T) log cumulative hazard; −∞ before the first event."""
    baseline, frailty = require_baseline(fit), fit._frailty
    eta = combine(columns, fit.coef[: columns.shape[1]])
    strata = codes if fit.model == "stratified" else np.zeros(len(columns), int)
    if np.any(strata < 0) or np.isnan(baseline.follow_up[strata]).any():
        raise InputError("A stratified fit cannot predict for a center in which it had no rows.")
    if frailty is not None:
        eta += np.where(codes == NEW_CENTER, 0, frailty.effect[codes])

    result = np.empty((len(columns), len(times)))
    order = np.argsort(strata, kind="stable")
    present, starts = np.unique(strata[order], return_index=True)
    for stratum, rows in zip(present, np.split(order, starts)[1:], strict=True):
        jumps = slice(*np.searchsorted(baseline.stratum, [stratum, stratum + 1]))
        result[rows] = _log_baseline(fit, jumps, columns, rows, times)
    result += eta[:, None]
    return result


def _log_baseline(
    fit: Fit, jumps: slice, columns: np.ndarray, rows: np.ndarray, times: np.ndarray
) -> np.ndarray:
    """log Λ(times) less x·β for one stratum: (1, T), or (rows, T) with time effects."""
    baseline, table, gamma = require_baseline(fit), fit._time_effects, fit.coef[columns.shape[1] :]
    time, log_jump = baseline.time[jumps], baseline.log_jump[jumps]
    reached = np.searchsorted(time, times, side="right")
    if table is None or not gamma.any():
        return _log_partial_sums(log_jump[None], reached)
    used = np.flatnonzero(gamma)
    curves = (table.values[np.searchsorted(table.time, time)] * gamma)[:, used]
    # The cost is rows × jumps, but a treatment or a factor has only a few distinct rows.
    distinct, back = _distinct_rows(columns[np.ix_(rows, table.columns[used])])
    sums = np.empty((len(distinct), len(times)))
    for block in blocks(len(distinct), max(len(time), len(times))):
        sums[block] = _log_partial_sums(log_jump + distinct[block] @ curves.T, reached)
    return sums[back]


def _distinct_rows(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """As `np.unique(axis=0)` with its inverse, which is several times slower."""
    order = np.lexsort(values.T)
    values, back = values[order], np.empty(len(order), int)
    first = np.append(True, (values[1:] != values[:-1]).any(axis=1))
    back[order] = np.cumsum(first) - 1
    return values[first], back


def _log_partial_sums(logs: np.ndarray, lengths: np.ndarray) -> np.ndarray:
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


def from_log_hazard(logs: np.ndarray) -> np.ndarray:
    return -np.expm1(-np.exp(np.minimum(logs, 10)))  # exp(−e¹⁰) is 0 already


def _over_frailty(logs: np.ndarray, variance: float) -> np.ndarray:
    """The mean incidence over v ~ N(0, variance), by Gauss-Hermite quadrature."""
    from scipy.special import roots_hermitenorm

    # The integrand nears a step as the variance grows, and takes more nodes to follow.
    nodes, weights = roots_hermitenorm(int(min(16 + 48 * variance, 2000)))
    weights, total = weights / weights.sum(), np.zeros_like(logs)
    for node, weight in zip(nodes, weights, strict=True):
        if weight > 1e-16:
            total += weight * from_log_hazard(logs + node * np.sqrt(variance))
    return np.minimum(total, 1)


def warn_past_follow_up(fit: Fit, times: np.ndarray, codes: np.ndarray) -> None:
    follow_up, last = require_baseline(fit).follow_up, times.max(initial=0)
    strata = np.unique(codes) if fit.model == "stratified" else np.zeros(1, int)
    short = strata[follow_up[strata] < last]
    if len(short) == 0:
        return
    end = follow_up[short].min()
    where = f", which ends at {end:g}"
    if fit.model == "stratified":
        names = listing(fit._schema.centers[code] for code in short)
        where = f" in center {names}{where}" + (" at the earliest" if len(short) > 1 else "")
    warn(
        f"Time {last:g} is past the follow-up{where}. The incidence is held at its last value "
        f"there, so it is likely too low. Ask for times up to {end:g}."
    )


def _design(fit: Fit, X: Any) -> np.ndarray:
    """The design of new rows, which need only have what the selected columns are made from."""
    d = len(fit._schema.names)
    used = fit.coef[:d] != 0
    if fit._time_effects is not None:
        used[fit._time_effects.columns[fit.coef[d:] != 0]] = True
    return design(fit._schema, X, used)


def blocks(rows: int, width: int) -> Iterator[slice]:
    step = max(1, BLOCK // max(width, 1))
    return (slice(start, start + step) for start in range(0, rows, step))
