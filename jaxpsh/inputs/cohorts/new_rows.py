"""Rows, centers, offsets and times to predict for, read the way the training rows were."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import compress
from typing import Any, Literal

import numpy as np

from jaxpsh.errors import InputError, listing, unknown
from jaxpsh.inputs.cohorts.roles import find_role
from jaxpsh.inputs.cohorts.schema import Schema, check_encoding
from jaxpsh.inputs.formulas import Encoding, encode, needed_columns, width
from jaxpsh.inputs.tables import (
    SEPARATOR,
    Column,
    Covariates,
    Matrix,
    SparseMatrix,
    Table,
    as_array,
    as_table,
    check_aligned,
    combine,
    complete,
    is_scalar,
    read_column,
    read_matrix,
    read_nonnegative,
    series_as_row,
    spelling,
    text,
)
from jaxpsh.inputs.tables.spelling import warn_of_look_alikes


def design(schema: Schema, X: Any, wanted: np.ndarray | None = None) -> Matrix:
    """The (n, d) float64 design of new rows. It may share memory with X: never write to it.

    A frame, or any row with names, is matched by name and encoded. An array is taken as the design
    columns themselves, in the order of `schema.names`.

    Args:
        wanted: A (d,) mask of the design columns that matter. A frame may lack the variables of
            the others, which are then zero.
    """
    table = find_table(schema, X)
    part, kept = readable_part(schema, table, wanted)
    covariates = select(part, X, table)
    for column in covariates.suspects():
        complete(column)
    return widen(finish(part, covariates, table), kept)


def readable_part(
    schema: Schema, table: Table | None, wanted: np.ndarray | None
) -> tuple[Schema, np.ndarray | None]:
    """The schema without the terms that are not `wanted` and whose variables the table lacks.

    Returns:
        That schema, and the (d,) mask of the columns that are left, or None for all.
    """
    if wanted is None or table is None or schema.encoding is None:
        return schema, None
    blocks = schema.encoding["blocks"]
    owner = np.repeat(np.arange(len(blocks)), np.fromiter(map(width, blocks), int))
    given = [all(name in table for name in needed_columns({"blocks": [b]})) for b in blocks]
    kept = np.isin(owner, owner[wanted]) | np.array(given, bool)[owner]
    if kept.all():
        return schema, None
    encoding = {**schema.encoding, "blocks": [blocks[k] for k in np.unique(owner[kept])]}
    needed = set(needed_columns(encoding))
    encoding["levels"] = {name: v for name, v in encoding["levels"].items() if name in needed}
    names, terms = tuple(compress(schema.names, kept)), tuple(compress(schema.terms, kept))
    return replace(schema, names=names, terms=terms, encoding=encoding), kept


def widen(part: Matrix, kept: np.ndarray | None) -> Matrix:
    """The whole design from that of a `readable_part`, with zeros in the other columns."""
    if kept is None:
        return part
    if isinstance(part, SparseMatrix):
        return part.spread_over(kept)
    result = np.zeros((len(part), len(kept)))
    result[:, kept] = part
    return result


def find_table(schema: Schema, X: Any) -> Table | None:
    """X as a table, if it has names. A Series is a column if it is named like one, else a row."""
    check_encoding(schema)
    if getattr(X, "ndim", 1) == 1 and hasattr(X, "to_frame"):
        if schema.encoding is None:
            row = series_as_row(X) if set(schema.names) <= set(getattr(X, "index", ())) else None
        elif [text.trim(str(X.name))] == needed_columns(schema.encoding):
            return Table({X.name: X})
        else:
            row = series_as_row(X)
        return None if row is None else Table(row)
    return as_table(X)


def select(schema: Schema, X: Any, table: Table | None) -> Covariates:
    """The columns that the model reads, which may still have missing values."""
    d = len(schema.names)
    if table is not None and schema.encoding is not None:
        return table.covariates(needed_columns(schema.encoding), schema.encoding["levels"])
    if table is not None:
        names = schema.names if all(name in table for name in schema.names) else table.names
        X = np.empty((table.rows, len(names)))
        for j, name in enumerate(names):
            X[:, j] = table.column(name).numbers_or_nan()
    elif not hasattr(X, "toarray") and not isinstance(X, str | Iterator):
        X = as_array(X, "X")
    if table is None and getattr(X, "shape", None) == (d,):
        X = X.reshape(1, d)
    covariates = read_matrix(X)
    if covariates.block.shape[1] != d:
        advice = "in that order" if schema.encoding is None else "or a data frame"
        raise InputError(
            f"X has {covariates.block.shape[1]:,} columns, but the model has {d:,}: "
            f"{listing(schema.names)}. Pass an array of exactly these, {advice}."
        )
    return covariates._replace(names=schema.names)


def finish(schema: Schema, covariates: Covariates, table: Table | None) -> Matrix:
    """The design of complete rows from `select`."""
    if table is not None and schema.encoding is not None:
        return encode(schema.encoding, covariates)
    covariates.check_finite()
    return covariates.block


def center_codes(
    schema: Schema, X: Any, center: Any = None, *, unseen: Literal["raise", "new"] = "raise"
) -> np.ndarray:
    """(n,) each row's position in `schema.centers`.

    Args:
        center: One label for all rows, a label per row, or a column's name. By default, the
            column of X that the model was fitted with.
        unseen: "new" gives -1 for a center that the model was not fitted on.
    """
    if unseen not in ("raise", "new"):
        raise unknown("value of unseen", unseen, ("raise", "new"))
    if not schema.centers:
        raise InputError("The model was fitted without centers. Leave center= out.")
    table, name = find_table(schema, X), schema.roles.get("center")
    rows = len(select(schema, X, None).block) if table is None else table.rows
    if center is None:
        names = [] if name is None else [name] if isinstance(name, str) else name
        if table is None or not names or not all(each in table for each in names):
            hint = f"X needs the column{'s' * (len(names) > 1)} {listing(names)}, or " * bool(names)
            raise InputError(
                f"Each row's center is needed: {hint}pass center= as one of "
                f"{listing(schema.centers)}, or as a label per row."
            )
        column = find_role("center", name, table, rows, schema.centers).columns[0]
    elif (label := _one_label(center, schema, table)) is not None:
        column = label.take(np.zeros(rows, np.intp))
    else:
        if getattr(X, "ndim", 2) == 2:
            check_aligned({"X": X, "center": center})
        column = find_role("center", center, table, rows, schema.centers).columns[0]
    return match_centers(schema, complete(column), unseen)


def _one_label(center: Any, schema: Schema, table: Table | None) -> Column | None:
    """A column of one row, if `center` is a label for all rows, or a tuple of its parts."""
    name = schema.roles.get("center")
    if is_scalar(center):
        is_label = center != name and center in schema.centers
        if table is not None and center in table and not is_label:
            return None
        return read_column(np.atleast_1d(center), "center", schema.centers)
    return label_of_parts(center, schema)


def label_of_parts(center: Any, schema: Schema) -> Column | None:
    """A column of one row, if `center` is a tuple with a value for each column of the center."""
    name = schema.roles.get("center")
    if not isinstance(center, tuple) or not all(map(is_scalar, center)) or list(center) == name:
        return None
    # Otherwise a tuple holds a label for each row.
    is_combined = all(SEPARATOR in str(label) for label in schema.centers)
    fits = len(center) == len(name) if isinstance(name, list) else name is None and is_combined
    if not fits or all(part in schema.centers for part in center):
        return None
    return combine([read_column([part], "center", [part]) for part in center])


def match_centers(schema: Schema, column: Column, unseen: str = "raise") -> np.ndarray:
    """(n,) the stored code of each label in a complete column."""
    codes, labels = column.labels()
    found = text.positions(labels, schema.centers)
    if new := [label for label, j in zip(labels, found, strict=True) if j < 0]:
        if unseen == "raise":
            more = f" Other unseen centers: {listing(new[1:])}." if new[1:] else ""
            error = unknown("center", new[0], schema.centers)
            raise InputError(f"{error} The model was not fitted on that center.{more}")
        # A misspelt center must not pass for a new one.
        spelling.check_spelling([*schema.centers, *new], column.name)
    return np.array(found, np.intp)[codes]


def read_offset(schema: Schema, X: Any, offset: Any = None) -> np.ndarray | None:
    """(n,) the total offset of new rows, or None if the model has none.

    Args:
        offset: What `offset=` was in the fit: one number, a value per row, or a column's name. By
            default, the column of X that the model was fitted with. A formula's offset() terms
            are added to it, unless X is an array, for which `offset` must be the total.
    """
    if not schema.has_offset:
        if offset is not None:
            raise InputError("The model was fitted without an offset. Leave offset= out.")
        return None
    table, name = find_table(schema, X), schema.roles.get("offset")
    rows = len(select(schema, X, None).block) if table is None else table.rows
    total = np.zeros(rows)
    if table is not None and schema.offset_encoding is not None:
        covariates = offset_covariates(schema.offset_encoding, table)
        for column in covariates.suspects():
            complete(column)
        total += encode(schema.offset_encoding, covariates).sum(axis=1)
        if "offset" not in schema.roles:
            if offset is not None:
                raise InputError(
                    "The model's formula computes the offset from "
                    f"{listing(needed_columns(schema.offset_encoding))}. Set that in X, and "
                    "leave offset= out."
                )
            return total
    if offset is None and (table is None or name is None or name not in table):
        hint = "" if name is None else f"X needs the column {name!r}, or "
        raise InputError(
            f"The model has an offset, so each row's is needed: {hint}pass offset= as one number "
            "or as a value per row."
        )
    if getattr(X, "ndim", 2) == 2:
        check_aligned({"X": X, "offset": offset})
    found = find_role("offset", name if offset is None else offset, table, rows)
    return total + complete(found.columns[0]).numbers()


def offset_covariates(encoding: Encoding, table: Table) -> Covariates:
    """The columns that a formula's offset() terms read."""
    if absent := [name for name in needed_columns(encoding) if name not in table]:
        raise InputError(f"The formula's offset uses {listing(absent)}, which X lacks. Add it.")
    return table.covariates(needed_columns(encoding), encoding["levels"])


def read_times(schema: Schema, times: Any) -> np.ndarray:
    """(m,) float64 times on the model's scale, from a scalar, a sequence or durations."""
    column = complete(read_column(np.atleast_1d(as_array(times, "times")), "times"))
    check_unit(schema, column)
    return read_nonnegative(column)


def check_unit(schema: Schema, column: Column) -> None:
    if column.kind == "duration" and schema.time_unit is None:
        raise InputError(
            f"{column.name!r} is a duration, but the model was fitted on plain numbers, whose "
            "unit it does not know. Give numbers in that unit."
        )


def with_centers_of(schema: Schema, X: Any, center: Any) -> Schema:
    """The schema with the centers of these rows, which `reread` then accepts.

    Under this schema, `reread` also drops incomplete rows instead of refusing them.
    """
    table = find_table(schema, X)
    if center is None and table is not None:
        center = schema.roles.get("center")
    if center is None:
        raise InputError(
            "Each row's center is needed. Pass center= as a column's name or a label per row."
        )
    rows = len(select(schema, X, None).block) if table is None else table.rows
    role = find_role("center", center, table, rows, schema.centers)
    column, absent = role.columns[0], role.columns[0].missing()
    labels = column.take(None if absent is None else ~absent).labels()[1]
    if not set(labels) <= set(schema.centers):
        warn_of_look_alikes(column.name, dict.fromkeys(labels, 1))
    roles = {**schema.roles, "center": role.source}
    return replace(schema, centers=tuple(labels), roles=roles, dropped=1)
