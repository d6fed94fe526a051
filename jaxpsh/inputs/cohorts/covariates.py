"""Which columns of X are the covariates, and which make the formula's offset."""

from collections.abc import Mapping, Sequence
from itertools import chain
from typing import Any, NamedTuple

import numpy as np

from jaxpsh.errors import InputError, warn
from jaxpsh.inputs.cohorts.roles import CENSORING, Role, same, series_name
from jaxpsh.inputs.formulas import (
    DesignMatrix,
    Encoding,
    Formula,
    Multiplicity,
    inner_variables,
    learn,
    parse,
)
from jaxpsh.inputs.tables import Column, Covariates, Table, read_matrix


class Chosen(NamedTuple):
    """Columns of X, which may still have missing values, and the formula that encodes them."""

    covariates: Covariates
    columns: Sequence[str]
    formula: Formula | None = None
    is_array: bool = False

    def learn(self, rows: np.ndarray | None, multiplicity: Multiplicity) -> DesignMatrix:
        """The design of the complete `rows`."""
        covariates = self.covariates.take(rows)
        if not self.is_array:
            return learn(covariates, self.columns, self.formula, multiplicity)
        covariates.check_finite()
        return DesignMatrix(covariates.block, self.columns, self.columns, None)


def inner_values(
    encoding: Encoding | None, covariates: Covariates, rows: np.ndarray | None
) -> np.ndarray | None:
    """(rows, q) the encoding's `inner_variables`, or None if it has none."""
    if encoding is None or not (names := inner_variables(encoding)):
        return None
    numbers = covariates.by_name()
    columns = (covariates.others.get(n) or Column(n, "number", numbers[n]) for n in names)
    return np.column_stack([column.take(rows).numbers() for column in columns])


def from_array(X: Any, formula: str | None) -> Chosen:
    """Every column of an array."""
    if formula is not None:
        raise InputError("A formula names columns, but X is an array. Pass a data frame.")
    covariates = read_matrix(X)
    return Chosen(covariates, covariates.names, is_array=True)


def from_table(
    table: Table, formula: str | None, given: Mapping[str, Any], roles: Mapping[str, Role]
) -> tuple[Chosen, Chosen | None]:
    """The covariates, and the columns of the formula's offset() terms if it has any."""
    taken = {name for role in roles if role not in CENSORING for name in roles[role].names}
    default = [name for name in table.names if name not in taken]

    def choose(terms: Formula | None) -> Chosen:
        columns = default if terms is None else list(terms.columns.values())
        for role in ("time", "status"):
            if roles[role].source in columns:
                raise InputError(
                    f"The formula uses {roles[role].source!r}, which is the {role} column. An "
                    "outcome cannot predict itself: remove it. For effects that vary, see "
                    "time_effects=."
                )
        covariates = table.covariates(columns)
        _refuse_outcome(table, covariates, given, roles)
        return Chosen(covariates, columns, terms)

    if formula is None:
        return choose(None), None
    terms, offsets = parse(formula, table, default).split_offsets()
    return choose(terms), choose(offsets) if offsets.terms else None


def _refuse_outcome(
    table: Table, covariates: Covariates, given: Mapping[str, Any], roles: Mapping[str, Role]
) -> None:
    """An outcome passed as values may have been taken from a column that is still in X."""
    for role in ("time", "status"):
        if roles[role].source is not None:
            continue
        copies = _copies(covariates, roles[role].columns[0])
        origin = series_name(given[role], table)
        if origin is not None and (origin in covariates.names or origin in covariates.others):
            copies.append(origin)
        if copies:
            raise InputError(
                f"{role} seems to come from the column {copies[0]!r}, which is still among the "
                f"covariates. Pass {role} as a column's name, drop that column from X, or list "
                "the covariates in formula=."
            )


def warn_of_outcome(covariates: Covariates, roles: Mapping[str, Role]) -> None:
    """An array made from a whole table, as in a pipeline, may still hold the outcome."""
    for role in ("time", "status"):
        outcome = roles[role].columns[0]
        if (copies := _copies(covariates, outcome)) and (outcome.values != outcome.values[0]).any():
            warn(
                f"The column {copies[0]!r} of X equals {role}. An outcome cannot predict itself, "
                "so every estimate is wrong. Drop that column."
            )


def _copies(covariates: Covariates, outcome: Column) -> list[str]:
    """The columns that equal the outcome. In a handful of rows, one can do so by chance."""
    if len(covariates.block) < 20:
        return []
    agree = (covariates.block[:20, :] == outcome.values[:20, None]).all(axis=0)
    alike = np.flatnonzero(agree).tolist()
    numeric = (Column(covariates.names[j], "number", covariates.block[:, j]) for j in alike)
    return [c.name for c in chain(numeric, covariates.others.values()) if same(c, outcome)]
