"""The hazard ratio between two rows: a variable's effect through all its terms, or a risk index.

An effect compares rows that differ only in that variable. With c the difference of their design
columns, its log is c·β plus the difference of their offsets, with variance cᵀ cov(β) c.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from jaxpsh.errors import InputError, listing, warn
from jaxpsh.inputs import as_array, check_memory, design, read_times, snap_times
from jaxpsh.inputs.cohorts.new_rows import offset_covariates
from jaxpsh.inputs.formulas import encode, needed_columns
from jaxpsh.inputs.incomplete import encoding_of
from jaxpsh.inputs.tables import Table, is_scalar, text
from jaxpsh.results.prediction import combine, used_columns
from jaxpsh.results.record import FitRecord
from jaxpsh.results.tables.summaries import between_share, critical_value, with_hazard
from jaxpsh.results.tables.terms import (
    Block,
    Variable,
    coefficients_named,
    design_blocks,
    find_variable,
)

if TYPE_CHECKING:
    import pandas as pd

_FUNCTIONS: dict[str, np.ufunc] = {"linear": np.positive, "log": np.log, "log1p": np.log1p}
_LEAP = 0.2  # the share of its range past which a function's change may be a step


class Effect(NamedTuple):
    """Hazard ratios at every combination of some values.

    Attributes:
        grid: (name, values) for each axis. The last is the variable's own, or else time.
        reference: The variable's value at which the ratio is 1; None for a ratio per unit.
        ratio, lower, upper: Flat, with the last axis varying fastest.
    """

    variable: Variable
    grid: list[tuple[str, np.ndarray]]
    over_time: bool
    reference: Any
    ratio: np.ndarray
    lower: np.ndarray
    upper: np.ndarray


def effect(
    fit: FitRecord, variable: str, values: Any, reference: Any, at: Any, level: float
) -> pd.DataFrame:
    """See `Fit.effect`."""
    import pandas as pd

    found = find_effect(fit, variable, values, reference, at, level)
    names, axes = [name for name, _ in found.grid], [axis.tolist() for _, axis in found.grid]
    index = pd.MultiIndex.from_product(axes, names=names)
    table = pd.DataFrame(
        {"hazard_ratio": found.ratio, "lower": found.lower, "upper": found.upper},
        index=index if len(axes) > 1 else index.get_level_values(0),
    )
    table.attrs["reference"] = found.reference
    return with_hazard(fit, table)


def find_effect(
    fit: FitRecord, name: str, values: Any, reference: Any, at: Any, level: float
) -> Effect:
    """The arrays behind `effect`."""
    blocks = design_blocks(fit.schema)
    variable = find_variable(fit, blocks, name)
    own = [block for block in blocks if variable.name in block.variables]
    effects = fit.time_effects
    over_time = effects is not None and any(j in b.columns for b in own for j in effects.columns)
    given = _read_at(fit, blocks, own, variable, at, over_time)
    if reference is not None and not is_scalar(reference):
        raise InputError(f"reference must be one value of {variable.name!r}, not {reference!r}.")

    left_out = () if fit.selected_by else fit.left_out  # a refit leaves out all the unselected
    if lost := [fit.names[j] for b in own for j in b.columns if fit.names[j] in left_out]:
        warn(
            f"{listing(lost)} was left out as constant or collinear, so the data do not determine "
            f"some of the ratios for {variable.name!r}. Trust only those between values that "
            "occur together in the data."
        )

    # An interaction that was not selected changes nothing, so its other variables need no values.
    used = used_columns(fit)
    own = [b for b in own if used[b.columns].any() or {*b.variables} <= {variable.name, *given}]
    others = dict.fromkeys([*given, *(other for block in own for other in block.variables)])
    grid = {
        other: given[other]
        if other in given
        else _held_at(find_variable(fit, blocks, other), variable)
        for other in others
        if other != variable.name
    }
    per_unit = over_time and variable.is_linear and reference is None and variable.name not in given
    per_unit &= not _offset_terms(fit, variable.name)  # which need not be linear
    if per_unit:
        grid[variable.name], reference = np.ones(1), 0
    elif over_time:
        grid[variable.name], reference = _compared(variable, given.get(variable.name), reference)
    else:
        grid[variable.name] = variable.spanning() if values is None else _values(values, "values")
        reference = variable.typical() if reference is None else reference
        reference = grid[variable.name][0] if reference is None else reference

    times = _times(fit, values) if over_time else None
    size = math.prod(map(len, grid.values())) * (1 if times is None else len(times))
    check_memory(32 * size * len(fit.names), f"An effect at {size:,} values", "Ask for fewer.")
    contrasts = _contrasts(fit, own, grid, variable.name, reference)
    axes = list(grid.items())[: -1 if per_unit else None]
    if times is not None:
        axes.append(("time", times))
    whole = _with_time_effects(fit, contrasts, times)
    (log_ratio, se), reach = (
        _estimate(fit, whole),
        critical_value(fit, level, between_share(fit, whole)),
    )
    if not any(used[block.columns].any() for block in own):
        se[:] = np.nan
    log_ratio += np.repeat(
        _offset_change(fit, grid, variable.name, reference), size // len(contrasts)
    )
    with np.errstate(over="ignore"):
        ratio, lower, upper = np.exp([log_ratio, log_ratio - reach * se, log_ratio + reach * se])
    return Effect(variable, axes, over_time, None if per_unit else reference, ratio, lower, upper)


def _read_at(
    fit: FitRecord,
    blocks: list[Block],
    own: list[Block],
    variable: Variable,
    at: Any,
    over_time: bool,
) -> dict[str, np.ndarray]:
    if at is not None and not isinstance(at, Mapping):
        raise InputError(f"at must be a dict such as {{'age': [40, 60]}}, not {at!r}.")
    given, partners = {}, {name for block in own for name in block.variables}
    for key, values in (at or {}).items():
        name = find_variable(fit, blocks, key).name
        if name == variable.name and not over_time:
            raise InputError(f"{name!r} has no time effect, so give its values as values=.")
        if name not in partners:
            raise InputError(
                f"The effect of {variable.name!r} is the same at every value of {name!r}, since "
                "no term has both. Leave it out of at=, or fit their interaction."
            )
        given[name] = _values(values, f"at[{name!r}]")
    return given


def _values(given: Any, argument: str) -> np.ndarray:
    values = np.atleast_1d(as_array(given, argument))
    if values.ndim != 1 or not len(values):
        raise InputError(
            f"{argument} must be a value or a list of them; its shape is {values.shape}."
        )
    return values


def _held_at(other: Variable, variable: Variable) -> np.ndarray:
    """The default values of a variable that changes the effect."""
    if other.typical() is None:
        raise InputError(
            f"The effect of {variable.name!r} depends on {other.name!r}, whose range this fit "
            f"does not hold. Pass at={{{other.name!r}: ...}}."
        )
    return other.spanning() if other.levels else np.array([other.typical()])


def _compared(variable: Variable, values: Any, reference: Any) -> tuple[np.ndarray, Any]:
    """The values to follow over time, and what they are compared with."""
    reference = variable.typical() if reference is None else reference
    if reference is None:
        raise InputError(f"This fit does not hold the range of {variable.name!r}. Pass reference=.")
    if values is not None:
        return values, reference
    if variable.levels:
        same = text.positions(variable.levels, [reference])
        return variable.spanning()[np.array(same) < 0], reference
    if not variable.is_linear or isinstance(reference, str):
        raise InputError(
            f"{variable.name!r} has a time effect, so values are times. Say which of its own "
            f"values to compare with the reference, as in at={{{variable.name!r}: [...]}}."
        )
    return np.array([reference + 1]), reference


def _rows(grid: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """A table with a row for each point of the grid."""
    places = np.indices([len(values) for values in grid.values()]).reshape(len(grid), -1)
    return {key: values[place] for (key, values), place in zip(grid.items(), places, strict=True)}


def _contrasts(
    fit: FitRecord, own: list[Block], grid: dict[str, np.ndarray], name: str, reference: Any
) -> np.ndarray:
    """(m, d) the design at each point of the grid, less that with `name` at the reference."""
    schema = replace(fit.schema, encoding=encoding_of(fit.schema))
    rows, wanted = _rows(grid), np.zeros(len(schema.names), bool)
    wanted[[j for block in own for j in block.columns]] = True
    if not wanted.any():
        return np.zeros((len(rows[name]), len(wanted)))
    columns = design(schema, rows, wanted)
    try:
        origin = design(schema, rows | {name: [reference] * len(columns)}, wanted)
    except InputError as error:
        raise InputError(f"In reference: {error}") from None
    return np.subtract(columns, origin) * wanted


def _offset_terms(fit: FitRecord, name: str) -> list[Any]:
    """The blocks of the formula's offset() terms that use a variable."""
    blocks = (fit.schema.offset_encoding or {}).get("blocks", [])
    return [block for block in blocks if name in needed_columns({"blocks": [block]})]


def _offset_change(
    fit: FitRecord, grid: dict[str, np.ndarray], name: str, reference: Any
) -> np.ndarray:
    """(m,) the offset at each point of the grid, less that with `name` at the reference."""
    rows = _rows(grid)
    encoding = {**(fit.schema.offset_encoding or {}), "blocks": _offset_terms(fit, name)}
    if others := [other for other in needed_columns(encoding) if other not in rows]:
        raise InputError(
            f"Through the offset, the effect of {name!r} depends on {listing(others)}. Compare "
            "whole rows with linear_predictor() or predict_cif()."
        )

    def offset(table: Table) -> np.ndarray:
        total = np.zeros(table.rows)
        if fit.schema.roles.get("offset") == name:
            total += table.column(name).numbers()
        if encoding["blocks"]:
            total += encode(encoding, offset_covariates(encoding, table)).sum(axis=1)
        return total

    return offset(Table(rows)) - offset(Table(rows | {name: [reference] * len(rows[name])}))


def _times(fit: FitRecord, values: Any) -> np.ndarray:
    assert fit.time_effects is not None
    if values is None:
        return fit.time_effects.time
    try:
        return read_times(fit.schema, _values(values, "values"))
    except InputError as error:
        raise InputError(f"{error} For a variable with a time effect, values are times.") from None


def _with_time_effects(fit: FitRecord, contrasts: np.ndarray, times: Any) -> np.ndarray:
    """The contrasts of all coefficients: (m, d + q), or (m × times, d + q) with times."""
    table, d = fit.time_effects, contrasts.shape[1]
    if table is None or times is None:
        return np.pad(contrasts, ((0, 0), (0, len(fit.names) - d)))
    functions = np.zeros((len(times), len(table.columns)))
    for k in np.flatnonzero(contrasts[:, table.columns].any(axis=0) & (fit.coef[d:] != 0)):
        functions[:, k] = _function_at(table.time, table.values[:, k], times, fit.names[d + k])
    # A fit without a baseline does not hold the end of follow-up.
    end = table.time[-1] if fit.baseline is None else np.nanmax(fit.baseline.follow_up)
    if snap_times(times, np.array([end])).max() > end:
        last = "the last event, at" if fit.baseline is None else "the follow-up, which ends at"
        warn(
            f"Time {times.max():g} is past {last} {end:g}, so the data say "
            "nothing of the hazard ratio there. Ask for earlier times."
        )
    repeated = np.repeat(contrasts, len(times), axis=0)
    return np.c_[repeated, repeated[:, table.columns] * np.tile(functions, (len(contrasts), 1))]


def _function_at(known: np.ndarray, values: np.ndarray, times: np.ndarray, name: str) -> np.ndarray:
    """A function of time, of which a fit keeps only the `values` at the `known` event times."""
    for label, function in _FUNCTIONS.items():
        with np.errstate(divide="ignore"):
            if name.endswith(f":{label}(t)") and np.allclose(function(known), values, 1e-12, 0):
                if not np.isfinite(found := function(times)).all():
                    raise InputError(f"{name!r} is not finite at time 0. Ask for later times.")
                return found
    times = snap_times(times, known)
    if len(outside := times[(times < known[0]) | (times > known[-1])]):
        warn(
            f"The function in {name!r} is known only from the first event to the last, at "
            f"{known[0]:g} and {known[-1]:g}. At {listing(outside, 3)} its value there is used."
        )
    leaps = np.r_[False, np.abs(np.diff(values)) > _LEAP * np.ptp(values), False]
    if len(unsure := times[leaps[np.searchsorted(known, times)] & ~np.isin(times, known)]):
        warn(
            f"The function in {name!r} is known only at the event times, and changes much between "
            f"those around {listing(unsure, 3)}, where it is interpolated. Leave values= out for "
            "the ratios at the event times."
        )
    return np.interp(times, known, values)


def _estimate(fit: FitRecord, contrasts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """(m,) log ratios, and standard errors that are NaN where a coefficient involved has none."""
    selected = np.flatnonzero(fit.coef)
    contrasts = contrasts[:, selected]
    sound = (fit.se[selected] > 0) & ~np.isin(np.array(fit.selected, str), fit.infinite)
    kept = contrasts[:, sound]
    variance = np.sum(kept @ fit.covariance[np.ix_(sound, sound)] * kept, axis=1)
    se = np.where(contrasts[:, ~sound].any(axis=1), np.nan, np.sqrt(np.maximum(variance, 0)))
    return contrasts @ fit.coef[selected], se


def risk_index(
    fit: FitRecord, X: Any, reference: Any, terms: str | Iterable[str] | None
) -> np.ndarray:
    """See `Fit.risk_index`."""
    d = len(fit.schema.names)
    wanted = np.ones(len(fit.names), bool) if terms is None else coefficients_named(fit, terms)
    if fit.time_effects is not None:
        involved = wanted[d:] | wanted[fit.time_effects.columns]
        if varying := [fit.names[d + k] for k in np.flatnonzero(involved & (fit.coef[d:] != 0))]:
            raise InputError(
                f"With time_effects ({listing(varying)}) the relative hazard changes over time. "
                "List only the other terms in terms=, or compare rows by predict_cif()."
            )
    wanted = wanted[:d]
    if not wanted.any():
        raise InputError("terms is empty or names only time effects. Name at least one other term.")
    used = wanted & (fit.coef[:d] != 0)
    try:
        origin = design(fit.schema, reference, wanted)[:, used]
    except InputError as error:
        raise InputError(f"In reference: {error}") from None
    if len(origin) != 1:
        raise InputError(f"reference must be one row, but has {len(origin):,}.")
    logs = combine(design(fit.schema, X, wanted)[:, used] - origin, fit.coef[:d][used])
    if (huge := logs > np.log(np.finfo(float).max)).any():
        raise InputError(
            f"The index overflows in rows {listing(np.flatnonzero(huge))}. Check their units, "
            "and choose a reference that resembles the data."
        )
    return np.exp(logs)
