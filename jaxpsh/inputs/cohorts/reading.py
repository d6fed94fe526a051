"""From the user's arguments to a checked cohort."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import compress
from typing import Any

import numpy as np

from jaxpsh.errors import InputError, listing, unknown
from jaxpsh.inputs.cohorts.cohort import Cohort
from jaxpsh.inputs.cohorts.covariates import from_array, from_table, inner_values, warn_of_outcome
from jaxpsh.inputs.cohorts.new_rows import (
    check_unit,
    find_table,
    finish,
    match_centers,
    offset_covariates,
    select,
)
from jaxpsh.inputs.cohorts.roles import Role, choose_rows, find_role, identifiers
from jaxpsh.inputs.cohorts.schema import Schema
from jaxpsh.inputs.formulas import Multiplicity, encode, learn
from jaxpsh.inputs.outcomes import (
    EVERY_CAUSE,
    NOT_CENSORED,
    FollowUp,
    Patients,
    named_labels,
    read_outcomes,
    warn_if_split,
)
from jaxpsh.inputs.tables import (
    Column,
    Covariates,
    Matrix,
    SparseMatrix,
    Table,
    as_table,
    check_aligned,
    factorize,
)


def read(
    X: Any,
    time: Any,
    status: Any,
    center: Any = None,
    *,
    formula: str | None = None,
    cause: Any = 1,
    censored: Any = 0,
    weights: Any = None,
    counts: Any = None,
    entry: Any = None,
    id: Any = None,
    offset: Any = None,
    censoring_by: Any = None,
    censoring_covariates: Any = None,
    missing: str = "raise",
) -> Cohort:
    """Check and encode training data.

    Args:
        X: An (n, d) or (n,) array, or a data frame. With a frame, each per-row argument may be
            a column's name.
        formula: A right-hand side. By default, every column that no argument names; one that is
            named only for censoring stays.
        cause, censored: Values of `status`. `censored` may be a list, or None for no value.
            `cause` may be `EVERY_CAUSE`.
        center, id: One column, or several whose combinations are the labels.
        id: Whose rows these are. With several rows for a patient, `entry` is each row's start.
        offset: A known term in the linear predictor. The formula's offset() terms add to it.
        censoring_by, censoring_covariates: One column or several.
        missing: "raise", or "drop" to leave incomplete rows out and count them in the schema.
    """
    if not isinstance(missing, str) or missing not in ("raise", "drop"):
        raise unknown("value of missing", missing, ("raise", "drop", "impute"))
    if time is None or status is None:
        raise InputError("Both time and status are needed, as arrays or as names of columns.")
    given = {"time": time, "status": status, "center": center, "weights": weights, "counts": counts}
    given |= {
        "entry": entry,
        "id": id,
        "offset": offset,
        "censoring_by": censoring_by,
        "censoring_covariates": censoring_covariates,
    }
    given = {role: value for role, value in given.items() if value is not None}
    check_aligned({"X": X} | given)

    table, labels = as_table(X), {"status": named_labels(cause, censored)}
    if table is None:
        main, offsets = from_array(X, formula), None
        roles = _find_roles(given, None, len(main.covariates.block), labels)
        warn_of_outcome(main.covariates, roles)
    else:
        roles = _find_roles(given, table, table.rows, labels)
        main, offsets = from_table(table, formula, given, roles)
    if not main.columns and offsets is None and offset is None:
        raise InputError("There are no covariates. Give X, or the formula, one or an offset.")

    n = len(main.covariates.block)
    suspects = [*main.covariates.suspects(), *(offsets.covariates.suspects() if offsets else ())]
    rows, dropped, absent = choose_rows(roles, suspects, n, missing == "drop")
    found = _take(roles, rows)
    follow_up = read_outcomes(found, cause, censored)
    arrays, patients, outcome = _row_arrays(found, follow_up), follow_up.patients, follow_up.labels
    codes, counts = follow_up.center, follow_up.counts

    multiplicity = Multiplicity(counts, None if patients is None else patients.previous)
    design, offset_encoding = main.learn(rows, multiplicity), None
    if offsets is not None:
        known = offsets.learn(rows, multiplicity)
        arrays["offset"], offset_encoding = (
            arrays.get("offset", 0) + known.X.sum(axis=1),
            known.encoding,
        )
    if patients is None:
        names = identifiers(table, rows)
        warn_if_split(arrays["time"], outcome.codes, arrays["entry"], codes, design.X, names)
    moving = (
        patients is not None and "offset" in arrays and patients.changes(arrays["offset"]).any()
    )
    schema = Schema(
        names=tuple(design.names),
        terms=tuple(design.terms),
        centers=follow_up.centers,
        cause=outcome.cause,
        censored=outcome.censored[0] if outcome.censored else NOT_CENSORED,
        outcomes=outcome.outcomes,
        rows=n,
        dropped=dropped,
        missing=absent,
        roles={role: roles[role].source for role in roles},
        time_unit="days" if follow_up.in_days else None,
        encoding=design.encoding,
        varying=None if patients is None else _varying(design.X, design.names, patients),
        offset_varies=bool(moving) or None,
        also_censored=outcome.censored[1:] or None,
        offset_encoding=offset_encoding,
        ties_merged=True,
    )
    index = np.arange(n) if rows is None else rows
    arrays["outcome"] = outcome.outcome if cause is EVERY_CAUSE else None
    arrays["inner"] = inner_values(design.encoding, main.covariates, rows)
    return Cohort(schema, design.X, status=outcome.codes, index=index, center=codes, **arrays)


def reread(
    schema: Schema,
    X: Any,
    time: Any = None,
    status: Any = None,
    center: Any = None,
    *,
    every_cause: bool = False,
    **others: Any,
) -> Cohort:
    """The training rows again, for a model that keeps none, under its own encoding and codes.

    An argument that named a column in the fit is found in X. One that came as values is needed
    again: `weights`, `counts`, `entry`, `id`, `offset`, `censoring_by` and `censoring_covariates`
    go in `others`.
    """
    given = {"time": time, "status": status, "center": center} | others
    given = {role: value for role, value in given.items() if value is not None}
    table = find_table(schema, X)
    needed = dict.fromkeys(["time", "status", *schema.roles])
    if table is None and schema.has_offset:
        # An array holds only the design, so the formula's offsets have to come as values too.
        needed["offset"] = None
    if extra := [role for role in given if role not in needed]:
        raise InputError(
            f"The model was fitted without {listing(extra)}. Pass only {listing(needed)}."
        )
    check_aligned({"X": X} | given)
    stored = {} if table is None else schema.roles
    given = {role: given.get(role, stored.get(role)) for role in needed}
    if lacking := [f"{role}=" for role, value in given.items() if value is None]:
        raise InputError(
            "The model keeps no rows, and cannot find all of its data in X by name. "
            f"Pass {', '.join(lacking)} as in the fit."
        )

    covariates, offsets = select(schema, X, table), None
    if table is not None and schema.offset_encoding is not None:
        offsets = offset_covariates(schema.offset_encoding, table)
    n, seen = len(covariates.block), [label for label, _ in schema.outcomes]
    labels = {"status": [*seen, *schema.censored_labels], "center": schema.centers}
    roles = _find_roles(given, table, n, labels)
    suspects = [*covariates.suspects(), *(offsets.suspects() if offsets else ())]
    rows, dropped, absent = choose_rows(roles, suspects, n, schema.dropped > 0)
    found = _take(roles, rows)
    check_unit(schema, found["time"][0])
    follow_up = read_outcomes(
        found, schema.cause, schema.censored_labels, accepted=seen, merge=bool(schema.ties_merged)
    )
    arrays = _row_arrays(found, follow_up)
    if offsets is not None and schema.offset_encoding is not None:
        known = encode(schema.offset_encoding, offsets.take(rows))
        arrays["offset"] = arrays.get("offset", 0) + known.sum(axis=1)
    return Cohort(
        replace(schema, rows=n, dropped=dropped, missing=absent),
        finish(schema, covariates.take(rows), table),
        status=follow_up.status,
        outcome=follow_up.labels.outcome if every_cause else None,
        index=np.arange(n) if rows is None else rows,
        center=match_centers(schema, found["center"][0]) if "center" in found else None,
        inner=None if table is None else inner_values(schema.encoding, covariates, rows),
        **arrays,
    )


def _find_roles(
    given: Mapping[str, Any], table: Table | None, rows: int, labels: Mapping[str, Any]
) -> dict[str, Role]:
    return {r: find_role(r, value, table, rows, labels.get(r, ())) for r, value in given.items()}


def _take(roles: Mapping[str, Role], rows: np.ndarray | None) -> dict[str, list[Column]]:
    return {role: [column.take(rows) for column in found.columns] for role, found in roles.items()}


def _row_arrays(found: Mapping[str, list[Column]], follow_up: FollowUp) -> dict[str, Any]:
    """The cohort's fields that need no schema, from complete columns."""
    time, patients = follow_up.time, follow_up.patients
    arrays = {f: getattr(follow_up, f) for f in ("time", "entry", "weights", "counts", "patient")}
    if "offset" in found:
        arrays["offset"] = found["offset"][0].numbers()
    if "censoring_by" in found:
        group = np.zeros(len(time), np.intp)
        for column in found["censoring_by"]:
            codes, labels = column.labels()
            group = factorize(group * len(labels) + codes)[0]
        arrays["censoring_group"] = group
    if "censoring_covariates" in found:
        columns = {column.name: column for column in found["censoring_covariates"]}
        covariates = Covariates(np.empty((len(time), 0)), [], columns)
        multiplicity = Multiplicity(previous=None if patients is None else patients.previous)
        design = learn(covariates, list(columns), multiplicity=multiplicity, screen=False)
        arrays["censoring_covariates"] = design.X
    return arrays


def _varying(X: Matrix, names: Sequence[str], patients: Patients) -> tuple[str, ...] | None:
    """The design columns that change within a patient."""
    if isinstance(X, SparseMatrix):
        later = np.flatnonzero(patients.previous >= 0)
        changes = abs(X.stored[later] - X.stored[patients.previous[later]]).sum(axis=0) > 0
    else:
        changes = [patients.changes(x).any() for x in X.T]
    return tuple(compress(names, changes)) or None
