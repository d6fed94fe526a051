"""`Fit.assess`: find a test set's outcomes as the fit found its own, and predict for those rows."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from jaxpsh.errors import InputError, listing, unknown, warn
from jaxpsh.inputs.cohorts import new_rows
from jaxpsh.inputs.cohorts.roles import Role, choose_rows, find_role
from jaxpsh.inputs.outcomes import read_outcomes
from jaxpsh.inputs.tables import Column, Table, check_aligned, combine, is_scalar
from jaxpsh.metrics.assessment import Assessment, assess_at, pool_assessments
from jaxpsh.metrics.horizon import Horizon
from jaxpsh.metrics.reading import Observed
from jaxpsh.nonparametric.outcomes import outcomes_of
from jaxpsh.options import censoring_roles
from jaxpsh.results.pooling.tables import on_any_tables
from jaxpsh.results.prediction import used_columns
from jaxpsh.results.record import FitRecord
from jaxpsh.results.training import RowArguments, Rows

# The per-row arguments that bear on the measures, as the user passes them.
_ROLES = {role: f"{role}=" for role in ("time", "status", "weights", "counts", "entry", "id")}
_ROLES["censoring_by"] = "censoring=jaxpsh.KaplanMeier(by=...)"


def assess(
    fits: Sequence[FitRecord],
    predict_cif: Callable[..., np.ndarray],
    rows: Rows,
    horizon: Any,
    new_center: bool,
    level: float,
    df: int | None,
    missing: str | None,
) -> Assessment:
    """`fits` are the models that `predict_cif` uses, starting with that of the cause assessed."""
    if missing == "impute":
        raise InputError("To assess on incomplete rows, pass jaxpsh.impute(...) of them as X.")
    if missing not in (None, "raise", "drop"):
        raise unknown("value of missing", missing, ("raise", "drop"))

    def in_table(rows: Rows) -> Assessment:
        at, observed, kept, n = _read(fits, rows, horizon, new_center, missing)
        X, center, offset = (
            _take(v, kept, n) for v in (rows.X, rows.center, rows.others.get("offset"))
        )
        cif = predict_cif(X, [at.time], center, new_center=new_center, offset=offset)
        return assess_at(at, observed, cif, level, df)

    return pool_assessments(on_any_tables(fits[0], rows, in_table, redraw=missing is None))


def _read(
    fits: Sequence[FitRecord], rows: Rows, horizon: Any, new_center: bool, missing: str | None
) -> tuple[Horizon, Observed, np.ndarray | None, int]:
    """The outcomes at the horizon and in full, and which of how many rows are kept."""
    schema, X = fits[0].schema, rows.X
    table = new_rows.find_table(schema, X)
    n = len(new_rows.select(schema, X, None).block) if table is None else table.rows
    roles = _find_outcomes(fits[0], rows, table, n)
    drop = schema.dropped > 0 if missing is None else missing == "drop"
    kept, dropped, absent = choose_rows(roles, _predictors(fits, rows, table, new_center), n, drop)
    if dropped and missing is None and (n, dropped) != (schema.rows, schema.dropped):
        warn(
            f"{dropped:,} of the {n:,} rows are left out, as in the fit, for missing values in "
            f"{listing(name for name, _ in absent)}. Fill those in, or pass missing='drop'."
        )

    found = {role: [column.take(kept) for column in roles[role].columns] for role in roles}
    if "censoring_by" in found:  # the measures estimate censoring within "centers"
        found["center"] = [combine(found.pop("censoring_by"))]
    new_rows.check_unit(schema, found["time"][0])
    seen = [label for label, _ in schema.outcomes]
    read = read_outcomes(found, schema.cause, schema.censored_labels, accepted=seen, to_fit=False)
    observed = Observed(outcomes_of(read, read.center), schema.cause, schema.time_unit is not None)
    time = observed.horizon(horizon)
    observed.patients.require_follow_up(time)
    try:
        return Horizon(observed.patients, time), observed, kept, n
    except InputError as error:
        if read.center is None:
            raise
        raise InputError(
            f"A censoring group is not observed from 0 to {time:g}. Choose an earlier horizon, or "
            "pass censoring=jaxpsh.KaplanMeier(by=...) with fewer groups."
        ) from error


def _find_outcomes(fit: FitRecord, rows: Rows, table: Table | None, n: int) -> dict[str, Role]:
    """Each argument as it is passed now, or else the column that it named in the fit."""
    schema, others = fit.schema, dict[str, Any](rows.others)
    if extra := [name for name in others if name not in RowArguments.__annotations__]:
        raise unknown("row argument", extra[0], RowArguments.__annotations__)
    censoring = others.pop("censoring", None)
    passed = {"time": rows.time, "status": rows.status, **others, **censoring_roles(censoring)}
    if passed["censoring_covariates"] is not None or (
        censoring is None and "censoring_covariates" in schema.roles
    ):
        warn(
            "The measures weight for censoring by Kaplan-Meier, and not by the Cox model. To let "
            "censoring differ between groups, pass censoring=jaxpsh.KaplanMeier(by=...)."
        )
    given = {role: passed[role] for role in _ROLES if passed.get(role) is not None}
    check_aligned({"X": rows.X} | given)
    for role, keyword in _ROLES.items():
        required, source = role in ("time", "status"), schema.roles.get(role)
        replaced = role in given or (role == "censoring_by" and censoring is not None)
        if replaced or not (required or role in schema.roles):
            continue
        if table is not None and source is not None and all(v in table for v in np.ravel(source)):
            given[role] = source
            continue
        problem = f"X has no column {source!r}" if source else f"the fit had {role} as values"
        if required:
            raise InputError(f"Each row's {role} is needed, but {problem}. Pass {keyword}.")
        warn(f"These rows are assessed without {keyword}, since {problem}. Pass it if it applies.")
    labels = [*(label for label, _ in schema.outcomes), *schema.censored_labels]
    return {r: find_role(r, v, table, n, labels * (r == "status")) for r, v in given.items()}


def _predictors(
    fits: Sequence[FitRecord], rows: Rows, table: Table | None, new_center: bool
) -> list[Column]:
    """The columns that a prediction reads, and that may have a missing value."""
    columns, schema = [], fits[0].schema
    for fit in fits:
        part = new_rows.readable_part(fit.schema, table, used_columns(fit))[0]
        columns += new_rows.select(part, rows.X, table).suspects()
        if table is not None and fit.schema.offset_encoding is not None:
            columns += new_rows.offset_covariates(fit.schema.offset_encoding, table).suspects()
    given = {"offset": rows.others.get("offset")}
    if fits[0].model in ("stratified", "frailty") and not new_center:
        given["center"] = rows.center
    for role, value in given.items() if table is not None else ():
        source = schema.roles.get(role) if value is None else value
        names = source if value is None and isinstance(source, list) else [source]
        columns += [
            table.column(name, schema.centers)
            for name in names
            if table is not None and isinstance(name, str) and name in table
        ]
    return columns


def _take(values: Any, kept: np.ndarray | None, n: int) -> Any:
    """Some of the n rows of an argument, in the form in which it came. Names stay as they are."""
    if kept is None or values is None or is_scalar(values):
        return values
    if hasattr(values, "tocsr"):
        return values.tocsr()[kept]
    if isinstance(values, Mapping):
        return {name: _take(column, kept, n) for name, column in values.items()}
    if isinstance(values, list | tuple):
        return (
            [values[i] for i in kept] if len(values) == n else [_take(v, kept, n) for v in values]
        )
    return (
        values.take(kept)
        if hasattr(values, "column_names")
        else getattr(values, "iloc", values)[kept]
    )
