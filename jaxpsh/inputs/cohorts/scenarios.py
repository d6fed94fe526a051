"""The training rows as they would be if all had the same value in one column."""

from dataclasses import replace
from typing import Any

import numpy as np

from jaxpsh.errors import InputError, listing, unknown, warn
from jaxpsh.inputs.cohorts.cohort import Cohort
from jaxpsh.inputs.cohorts.new_rows import (
    find_table,
    finish,
    label_of_parts,
    match_centers,
    offset_covariates,
    select,
)
from jaxpsh.inputs.cohorts.schema import Schema, columns_using
from jaxpsh.inputs.formulas import encode, needed_columns
from jaxpsh.inputs.tables import (
    Column,
    Covariates,
    Label,
    SparseMatrix,
    as_typed,
    complete,
    is_scalar,
    read_column,
    text,
)

MOST_LEVELS = 10  # of a numeric column, if no values are given


class Scenarios:
    """One column of the data, and the values to give it.

    Attributes:
        name: The column, as the model spells it.
        labels: Its values.
        columns: The design columns that are made from it.
        centers: The code of each value, if the column is the center and the model has effects
            of the centers.
        in_offset: Whether the offset is made from it.
        is_center: Whether it is the center, whatever the model does with that.
    """

    def __init__(self, cohort: Cohort, X: Any, by: Any, values: Any, by_center: bool) -> None:
        """`cohort` was read from X. `by_center` says whether the model's hazard depends on it."""
        schema, self._cohort = cohort.schema, cohort
        table = self._table = find_table(schema, X)
        encoding = None if table is None else schema.encoding
        inputs = list(schema.names) if encoding is None else needed_columns(encoding)
        offsets = [] if table is None else _offset_columns(schema)
        self.name = name = _find_name(schema, by, [*inputs, *offsets], by_center)
        self.columns = columns_using(schema if encoding else replace(schema, encoding=None), name)
        self.in_offset = name in offsets

        self._covariates = Covariates(cohort.X, schema.names, {})
        if encoding is not None and self.columns:
            self._covariates = select(schema, X, table).take(cohort.index)
        self.is_center = bool(schema.centers) and name == _center_name(schema)
        moves_rows = by_center and self.is_center
        factors = {
            **(schema.offset_encoding or {}).get("levels", {}),
            **(encoding or {}).get("levels", {}),
        }
        levels = schema.centers if moves_rows else factors.get(name, ())
        if values is None:
            values = levels or self._distinct()
        elif moves_rows:
            values = _joined(values, schema)
        self._values, self.labels = _read_values(values, name, levels)
        self.centers = match_centers(schema, self._values) if moves_rows else None
        if not levels:
            self._warn_of_extrapolation()

    def at(self, level: int) -> Cohort:
        """The rows with the value `labels[level]`."""
        cohort, schema, table = self._cohort, self._cohort.schema, self._table
        value = self._values.take(np.full(len(cohort.time), level))
        X, offset = cohort.X, cohort.offset
        if self.columns:
            X = finish(schema, _with_column(self._covariates, value), table)
        if self.in_offset and table is not None:
            if schema.roles.get("offset") == self.name:
                offset = offset + value.numbers() - self._numbers()
            if (encoding := schema.offset_encoding) is not None:
                old = offset_covariates(encoding, table).take(cohort.index)
                new, was = (encode(encoding, rows) for rows in (_with_column(old, value), old))
                offset = offset + (new.sum(axis=1) - was.sum(axis=1))
        center = cohort.center if self.centers is None else np.full(len(X), self.centers[level])
        return replace(cohort, X=X, offset=offset, center=center)

    def _numbers(self) -> np.ndarray:
        cohort = self._cohort
        if self.columns and (self._table is None or cohort.schema.encoding is None):
            return cohort.X[:, self.columns[0]]
        assert self._table is not None
        return self._table.column(self.name).take(cohort.index).numbers()

    def _warn_of_extrapolation(self) -> None:
        seen, asked = as_typed(self._numbers()), as_typed(self._values.numbers())
        if (outside := (asked < seen.min()) | (asked > seen.max())).any():
            warn(
                f"{self.name!r} runs from {seen.min():g} to {seen.max():g} in these rows, so the "
                f"incidence at {listing(asked[outside])} rests on the model's form alone. Choose "
                "values within that range."
            )

    def _distinct(self) -> np.ndarray:
        values = np.unique(as_typed(self._numbers()))
        if len(values) > MOST_LEVELS:
            raise InputError(
                f"{self.name!r} has {len(values):,} different values, from {values[0]:g} to "
                f"{values[-1]:g}. Pass those to compare as values=[...], the reference first."
            )
        return values


def _center_name(schema: Schema) -> str:
    """The center's column, or "center" if it came as values or from several columns."""
    source = schema.roles.get("center")
    return source if isinstance(source, str) else "center"


def _offset_columns(schema: Schema) -> list[str]:
    named = [] if schema.roles.get("offset") is None else [schema.roles["offset"]]
    return named + (
        [] if schema.offset_encoding is None else needed_columns(schema.offset_encoding)
    )


def _find_name(schema: Schema, by: Any, inputs: list[str], by_center: bool) -> str:
    if not isinstance(by, str):
        raise InputError(f"by takes the name of one column, not {by!r:.60}.")
    center, source = _center_name(schema), schema.roles.get("center")
    parts = list(source) if isinstance(source, list | tuple) else []
    known = {text.canonical(name): name for name in [*parts, center, *inputs]}
    name = known.get(text.canonical(by))
    if by_center and name in parts:
        raise InputError(
            f"{name!r} is only a part of the center, which combines {listing(parts)}. Pass "
            "by='center' to compare the combinations."
        )
    if by_center and name == center and (used := [part for part in parts if part in inputs]):
        raise InputError(
            f"The model's terms use {listing(used)}, a part of the center. To compare centers, "
            "fit with the center in one column."
        )
    if name is not None and (name in inputs or (by_center and name == center)):
        return name
    if name is not None and schema.centers:
        raise InputError(
            f"This model gives every center the same incidence, so {name!r} makes no difference. "
            "Fit model='stratified' or 'frailty' to compare centers."
        )
    error = unknown("column of the model", by, [*inputs, *[center] * by_center])
    raise InputError(f"{error} To compare another column, fit a model that has it.")


def _joined(values: Any, schema: Schema) -> Any:
    """The values, with each tuple of a center's parts replaced by that center's label."""
    if (label := label_of_parts(values, schema)) is not None:
        return complete(label).labels()[1]
    if is_scalar(values) or not any(isinstance(value, tuple | list) for value in values):
        return values
    labels = []
    for value in values:
        if is_scalar(value):
            labels.append(value)
        elif (label := label_of_parts(tuple(value), schema)) is not None:
            labels.append(complete(label).labels()[1][0])
        else:
            raise unknown("center", value, schema.centers)
    return labels


def _read_values(values: Any, name: str, levels: Any) -> tuple[Column, list[Label]]:
    values = [values] if is_scalar(values) else values
    if not len(values):
        raise InputError("values is empty. Give at least one, or leave it out for all levels.")
    column = complete(read_column(values, "values", levels))._replace(name=name)
    codes, labels = column.labels()
    if len(labels) < len(codes):
        repeated = listing(labels[code] for code in np.flatnonzero(np.bincount(codes) > 1))
        raise InputError(f"values has {repeated} more than once. Give each value once.")
    return column, [labels[code] for code in codes]


def _with_column(covariates: Covariates, column: Column) -> Covariates:
    if column.name in covariates.others:
        return covariates._replace(others={**covariates.others, column.name: column})
    if column.name not in covariates.names:
        return covariates
    if column.kind == "duration":
        raise InputError(f"{column.name!r} was fitted as plain numbers. Give values as numbers.")
    j = list(covariates.names).index(column.name)
    if isinstance(covariates.block, SparseMatrix):
        return covariates._replace(block=covariates.block.with_column(j, column.numbers()))
    block = np.array(covariates.block)
    block[:, j] = column.numbers()
    return covariates._replace(block=block)
