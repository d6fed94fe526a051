"""Predictions from a fit. Hazards stay logarithms until the last step, so none overflows."""

from collections.abc import Iterator, Sequence
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from jaxpsh.errors import InputError, listing, warn
from jaxpsh.inputs import (
    Matrix,
    SparseMatrix,
    center_codes,
    check_memory,
    design,
    near_misses,
    read_offset,
    read_times,
    snap_times,
)
from jaxpsh.inputs.cohorts.new_rows import find_table
from jaxpsh.inputs.imputations import Imputations
from jaxpsh.numerics import blocks, distinct_rows, log_partial_sums, normal_nodes
from jaxpsh.records import Baseline
from jaxpsh.results.record import FitRecord

NEW_CENTER = -1


class NewRows(NamedTuple):
    """The rows to predict for, as the user passed them."""

    X: Any
    center: Any = None
    new_center: bool = False
    offset: Any = None


class Encoded(NamedTuple):
    """The same as numbers.

    Attributes:
        columns: (n, d) the design.
        center: (n,) codes, or `NEW_CENTER`; otherwise 0 where the model ignores them.
        offset: (n,).
        tables: For imputed rows, the same in each table. The above are then their means, which
            pools a prediction on the scale of log Λ.
    """

    columns: Matrix
    center: np.ndarray
    offset: np.ndarray
    tables: tuple["Encoded", ...] = ()

    @staticmethod
    def pooled(tables: Sequence["Encoded"]) -> "Encoded":
        """The rows of several imputed tables."""
        columns, center, offset, _ = zip(*tables, strict=True)
        return Encoded(np.mean(columns, axis=0), center[0], np.mean(offset, axis=0), tuple(tables))

    def take(self, rows: np.ndarray | slice) -> "Encoded":
        tables = tuple(table.take(rows) for table in self.tables)
        return Encoded(self.columns[rows], self.center[rows], self.offset[rows], tables)

    def of_table(self, k: int) -> "Encoded":
        return self.tables[k % len(self.tables)] if self.tables else self


def require_baseline(fit: FitRecord) -> Baseline:
    """The fit's baseline, or the error that says why it has none."""
    if fit.baseline is None:
        raise InputError(
            "The highly stratified model has no baseline hazard, so it gives no incidence. Compare "
            "rows with linear_predictor() or risk_index(), or fit model='marginal', 'frailty' or "
            "'stratified' to predict incidence."
        )
    return fit.baseline


def require_incidence(fit: FitRecord) -> Baseline:
    """As `require_baseline`, if 1 − exp(−Λ) is this fit's cumulative incidence."""
    if fit.cause_specific:
        raise InputError(
            "One cause-specific hazard does not give the incidence, which depends on the other "
            "causes' hazards too. Call predict_cif(X, times, "
            f"cause={fit.schema.cause!r}) on the whole result of cause_specific(). For intervals "
            "and plots of incidence, and for adjusted incidence, use jaxpsh.fit()."
        )
    return require_predictable(fit)


def require_predictable(fit: FitRecord) -> Baseline:
    """As `require_baseline`, if a row's covariates at the start decide its whole hazard."""
    require_fixed_covariates(fit)
    return require_baseline(fit)


def require_fixed_covariates(fit: FitRecord) -> None:
    """Refuse a fit in which something that it uses changes during a patient's follow-up."""
    used = {fit.names[j] for j in np.flatnonzero(used_columns(fit))}
    if changing := [name for name in fit.schema.varying or () if name in used]:
        raise InputError(
            f"{listing(changing)} changes during a patient's follow-up, so its future values are "
            "unknown and the model gives no incidence. Report the hazard ratios, or fit the "
            "values at one landmark time to the patients who are still followed then."
        )
    if fit.schema.offset_varies:
        raise InputError(
            "The offset changes during a patient's follow-up, so its future values are unknown "
            "and the model gives no incidence. Fit with each patient's first offset."
        )


def jumps_reached(event_times: np.ndarray, times: np.ndarray) -> np.ndarray:
    """How many of one stratum's event times each of `times` has reached, but for rounding."""
    return np.searchsorted(event_times, snap_times(times, event_times), side="right")


def combine(columns: Matrix, coef: np.ndarray) -> np.ndarray:
    """columns · coef, equal to the last bit for equal rows.

    BLAS rounds a row by its position, which would break the ties that a C-index counts.
    """
    if isinstance(columns, SparseMatrix):
        total = columns @ coef
    else:
        used, total = np.flatnonzero(coef), np.zeros(len(columns))
        for rows in blocks(len(columns), len(used)):
            total[rows] = (np.take(columns[rows], used, axis=1) * coef[used]).sum(axis=1)
    if not np.isfinite(total).all():
        rows_ = listing(np.flatnonzero(~np.isfinite(total)))
        raise InputError(f"The linear predictor overflows in rows {rows_}. Check their values.")
    return total


def linear_predictor(fit: FitRecord, X: Any, offset: Any) -> np.ndarray:
    """See `Fit.linear_predictor`."""
    d = len(fit.schema.names)
    if varying := [fit.names[d + k] for k in np.flatnonzero(fit.coef[d:])]:
        raise InputError(
            f"With time_effects ({listing(varying)}) a row has no single linear predictor. "
            "Compare rows by predict_cif() at a chosen time."
        )
    if isinstance(X, Imputations):
        return np.mean([linear_predictor(fit, table, offset) for table in X], axis=0)
    columns = design(fit.schema, X, used_columns(fit))
    return combine(columns, fit.coef[:d]) + _offset(fit, X, offset, len(columns))


def predict_cif(fit: FitRecord, times: Any, given: NewRows) -> np.ndarray:
    """See `Fit.predict_cif`."""
    require_incidence(fit)
    times, rows = read_times(fit.schema, times), read_rows(fit, given)
    warn_past_follow_up(fit, times, rows.center)
    return incidence(fit, rows, times)


def read_rows(fit: FitRecord, given: NewRows, used: np.ndarray | None = None) -> Encoded:
    """Encode new rows, which need only what the `used` (by default selected) columns come from."""
    if isinstance(given.X, Imputations):
        return Encoded.pooled([read_rows(fit, given._replace(X=X), used) for X in given.X])
    if given.new_center and fit.recalibration is not None:
        raise InputError(
            "A recalibrated fit is for the centers that it was recalibrated to. For a new center, "
            "call the original fit with new_center=True."
        )
    if given.new_center and given.center is not None:
        raise InputError("Pass either center= or new_center=True, not both.")
    columns = design(fit.schema, given.X, used_columns(fit) if used is None else used)
    n = len(columns)
    return Encoded(columns, _centers(fit, given, n), _offset(fit, given.X, given.offset, n))


def _centers(fit: FitRecord, given: NewRows, n: int) -> np.ndarray:
    if given.new_center:
        return np.full(n, NEW_CENTER)
    if fit.model != "stratified" and fit.frailty is None:
        return np.zeros(n, int)
    if len(fit.schema.centers) == 1 and given.center is None and not has_centers(fit, given.X):
        return np.zeros(n, int)
    try:
        return np.broadcast_to(center_codes(fit.schema, given.X, given.center), n)
    except InputError as error:
        if fit.recalibration is not None:
            raise
        raise InputError(f"{error} For a new center, pass new_center=True.") from None


def has_centers(fit: FitRecord, X: Any) -> bool:
    """Whether X is a table with the column or columns that gave the fit its centers."""
    table, names = find_table(fit.schema, X), fit.schema.roles.get("center") or []
    names = [names] if isinstance(names, str) else names
    return table is not None and bool(names) and all(name in table for name in names)


def _offset(fit: FitRecord, X: Any, given: Any, n: int) -> np.ndarray:
    offset = read_offset(fit.schema, X, given)
    return np.zeros(n) if offset is None else np.broadcast_to(offset, n)


def incidence(fit: FitRecord, rows: Encoded, times: np.ndarray) -> np.ndarray:
    """The (n, T) incidence, without warnings about follow-up."""
    result, frailty, codes = log_hazard(fit, rows, times), fit.frailty, rows.center
    for block in blocks(len(codes), len(times)):
        logs = result[block].copy()
        result[block] = from_log_hazard(logs)
        if frailty is not None and (new := codes[block] == NEW_CENTER).any():
            result[block][new] = _over_frailty(logs[new], frailty.variance)
    return result


def log_hazard(fit: FitRecord, rows: Encoded, times: np.ndarray) -> np.ndarray:
    """The (n, T) log cumulative hazard; −∞ before the first event."""
    result, risk = empty_prediction(len(rows.center), len(times)), log_risk(fit, rows)
    varies = fit.coef[rows.columns.shape[1] :].any()
    # With many centers, the search for times that are off by rounding would take the longest.
    own = require_baseline(fit)
    rounded = {NEW_CENTER, *own.stratum[near_misses(own.time, times)].tolist()}
    for stratum, members in by_stratum(fit, rows.center):
        baseline, jumps = jumps_of(fit, stratum)
        if stratum in rounded:
            reached = jumps_reached(baseline.time[jumps], times)
        else:
            reached = baseline.time[jumps].searchsorted(times, side="right")
        if varies:
            result[members] = _varying_baseline(fit, stratum, rows.columns, members, reached)
        else:
            sums = np.logaddexp.accumulate(baseline.log_jump[jumps])
            result[members] = np.concatenate([[-np.inf], sums])[reached]
    result += risk[:, None]
    return result


def empty_prediction(rows: int, times: int) -> np.ndarray:
    """(rows, times) room for a prediction, if memory has it."""
    check_memory(
        8 * rows * times,
        f"A prediction for {rows:,} rows at {times:,} times",
        "Ask for fewer times, or predict some of the rows at a time.",
    )
    return np.empty((rows, times))


def log_risk(fit: FitRecord, rows: Encoded) -> np.ndarray:
    """(n,) the part of the log hazard that is constant: x·β, the offset and a known frailty."""
    risk = combine(rows.columns, fit.coef[: rows.columns.shape[1]]) + rows.offset
    if fit.frailty is not None:
        risk += np.where(rows.center == NEW_CENTER, 0, fit.frailty.effect[rows.center])
    return risk


def by_stratum(fit: FitRecord, codes: np.ndarray) -> Iterator[tuple[int, np.ndarray]]:
    """Each baseline that rows in these centers follow, with the positions of its rows."""
    strata = codes if fit.model == "stratified" else np.zeros(len(codes), int)
    # NumPy sorts 16-bit integers by radix.
    order = np.argsort(strata.astype(np.min_scalar_type(-1 - len(fit.schema.centers))), stable=True)
    starts = np.flatnonzero(np.diff(strata[order], prepend=NEW_CENTER - 1))
    present, edges = strata[order[starts]], [*starts.tolist(), len(order)]
    if np.isnan(follow_up(fit, present)).any():
        raise InputError(
            "A stratified fit has no baseline for a center in which it had no rows. Pass "
            "new_center=True."
        )
    return zip(present.tolist(), (order[a:b] for a, b in pairwise(edges)), strict=True)


def jumps_of(fit: FitRecord, stratum: int) -> tuple[Baseline, slice]:
    """The baseline that a stratum or `NEW_CENTER` follows, and which of its jumps."""
    baseline = require_baseline(fit)
    if stratum != NEW_CENTER:
        return baseline, slice(*baseline.stratum.searchsorted([stratum, stratum + 1]).tolist())
    if fit.pooled_baseline is None:
        raise InputError(
            "This fit lacks the baseline for a new center, as one saved before version 0.3 does. "
            "Add it from the training data with fit = fit.at(fit.lambda_, data), or fit again."
        )
    return fit.pooled_baseline, slice(0, len(fit.pooled_baseline.time))


def follow_up(fit: FitRecord, strata: np.ndarray) -> np.ndarray:
    """The longest follow-up of some strata, which for `NEW_CENTER` is that of any."""
    ends = require_baseline(fit).follow_up
    return np.append(ends, np.nanmax(ends))[strata]


def event_times(fit: FitRecord, stratum: int) -> np.ndarray:
    """The times at which one stratum's baseline jumps."""
    baseline, jumps = jumps_of(fit, stratum)
    return baseline.time[jumps]


def log_jumps(fit: FitRecord, columns: Matrix, stratum: int, count: int) -> np.ndarray:
    """A stratum's first log jumps, less `log_risk`: (1, count), or (n, count) with time effects."""
    table, gamma = fit.time_effects, fit.coef[columns.shape[1] :]
    baseline, jumps = jumps_of(fit, stratum)
    logs = baseline.log_jump[jumps][None, :count]
    if table is None or not gamma.any():
        return logs
    curves = table.at(event_times(fit, stratum)[:count]) * gamma
    return logs + columns[:, table.columns] @ curves.T


def _varying_baseline(
    fit: FitRecord, stratum: int, columns: Matrix, rows: np.ndarray, reached: np.ndarray
) -> np.ndarray:
    """(rows, T) log Λ less `log_risk` under time effects, after `reached` of a stratum's jumps."""
    table, gamma, count = fit.time_effects, fit.coef[columns.shape[1] :], reached.max(initial=0)
    assert table is not None
    # The cost is rows × jumps, but a treatment or a factor has only a few distinct rows.
    distinct, back = distinct_rows(columns[np.ix_(rows, table.columns[gamma != 0])])
    sums = np.empty((len(distinct), len(reached)))
    for block in blocks(len(distinct), max(count, len(reached), columns.shape[1])):
        logs = log_jumps(fit, columns[rows[distinct[block]]], stratum, count)
        sums[block] = log_partial_sums(logs, reached)
    return sums[back]


def from_log_hazard(logs: np.ndarray) -> np.ndarray:
    return -np.expm1(-np.exp(np.minimum(logs, 10)))  # exp(−e¹⁰) is 0 already


def _over_frailty(logs: np.ndarray, variance: float) -> np.ndarray:
    """The mean incidence over the frailty's distribution."""
    total = np.zeros_like(logs)
    for effect, weight in zip(*normal_nodes(variance), strict=True):
        total += weight * from_log_hazard(logs + effect)
    return np.minimum(total, 1)


def warn_past_follow_up(fit: FitRecord, times: np.ndarray, codes: np.ndarray) -> None:
    strata = np.unique(codes) if fit.model == "stratified" else np.zeros(1, int)
    ends = follow_up(fit, strata)
    last = float(snap_times(np.array([times.max(initial=0)]), np.sort(ends))[0])
    if not len(short := strata[ends < last]):
        return
    end = ends.min()
    where = f", which ends at {end:g}"
    if fit.model == "stratified" and NEW_CENTER not in short:
        names = listing(fit.schema.centers[code] for code in short)
        where = f" in center {names}{where}" + (" at the earliest" if len(short) > 1 else "")
    warn(
        f"Time {last:g} is past the follow-up{where}. The incidence is held at its last value "
        f"there, so it is likely too low. Ask for times up to {end:g}."
    )


def used_columns(fit: FitRecord) -> np.ndarray:
    """(d,) the design columns that are selected, or have a time effect that is."""
    d = len(fit.schema.names)
    used = fit.coef[:d] != 0
    if fit.time_effects is not None:
        used[fit.time_effects.columns[fit.coef[d:] != 0]] = True
    return used
