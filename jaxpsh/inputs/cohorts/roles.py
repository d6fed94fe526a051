"""Find each per-row argument, given by name or by value, and choose the rows to keep.

A role is the part that a column plays in a fit, named after its argument: "time" or "center".
"""

import contextlib
from collections.abc import Collection, Iterable, Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from jaxpsh.errors import InputError, listing
from jaxpsh.inputs.formulas import may_name_patients
from jaxpsh.inputs.outcomes import Patients, changing, read_weights
from jaxpsh.inputs.tables import (
    Column,
    Label,
    Table,
    check_length,
    combine,
    is_list_of_series,
    is_scalar,
    parts_of,
    read_column,
    read_columns,
    where,
)

SINGLE = ("time", "status", "weights", "counts", "entry", "offset")
# Several columns give a label for each combination of their values.
COMBINED = ("center", "id")
CENSORING = ("censoring_by", "censoring_covariates")
SEVERAL = (*COMBINED, *CENSORING)


class Role(NamedTuple):
    """An argument's columns, and their name or names in X; None if they came as values."""

    columns: list[Column]
    source: str | list[str] | None

    @property
    def names(self) -> list[str]:
        """The columns of X that the argument named."""
        return [self.source] if isinstance(self.source, str) else self.source or []


def find_role(
    role: str, value: Any, table: Table | None, rows: int, keep: Collection[Label] = ()
) -> Role:
    """Read one argument. Texts in `keep` are labels even if they spell a missing value."""
    columns, source = _find(role, value, table, rows, parts_of(keep))
    if role in COMBINED:
        single = isinstance(source, list) and len(source) == 1
        return Role([combine(columns)], columns[0].name if single else source)
    if role in SINGLE:
        columns = [columns[0].without_markers(keep)]
    return Role(columns, source)


def _find(role: str, value: Any, table: Table | None, rows: int, keep: Collection[Label]) -> Role:
    if role == "offset" and is_scalar(value) and not isinstance(value, str):
        return Role([read_column(np.full(rows, value), role)], None)
    if table is not None and is_scalar(value):
        column = table.column(value, keep)
        return Role([column], column.name)
    if role in SEVERAL and _lists_names(role, value, table, rows):
        if table is None:
            raise _no_names(role, value)
        columns = [table.column(name, keep) for name in dict.fromkeys(value)]
        return Role(columns, [column.name for column in columns])
    if role in COMBINED and is_list_of_series(value):
        each = [_find(role, series, table, rows, keep) for series in value]
        names = [name for found in each for name in found.names]
        return Role(
            [found.columns[0] for found in each], names if len(names) == len(each) else None
        )
    if isinstance(value, str):
        raise _no_names(role, value)
    columns = (
        read_columns(value, role, keep) if role in SEVERAL else [read_column(value, role, keep)]
    )
    check_length(role, len(columns[0].values), "X", rows)
    # data["days"] means what "days" means: otherwise the outcome would stay among the covariates.
    name = series_name(value, table)
    if table is not None and name is not None and same(table.column(name, keep), columns[0]):
        return Role([columns[0]._replace(name=name)], name)
    is_frame = role in COMBINED and hasattr(value, "columns")
    if is_frame and table is not None and all(_is_from(table, c, keep) for c in columns):
        return Role(columns, [table.resolve(column.name) for column in columns])
    return Role(columns, None)


def identifiers(table: Table | None, rows: np.ndarray | None) -> Iterator[Column]:
    """The columns that may be patients' identifiers, whether or not the model uses them."""
    if table is not None:
        for name in filter(may_name_patients, table.names):
            # A column that the model does not use may hold anything, such as dates.
            with contextlib.suppress(InputError):
                if not table.is_distinct_text(name):
                    yield table.column(name).take(rows)


def _is_from(table: Table, column: Column, keep: Collection[Label]) -> bool:
    return column.name in table and same(table.column(column.name, keep), column)


def series_name(value: Any, table: Table | None) -> str | None:
    """The column of the table that a Series is named after, if any."""
    if table is None or is_scalar(value) or hasattr(value, "columns"):
        return None
    name = getattr(value, "name", None)
    return table.resolve(name) if name not in (None, "") and name in table else None


def same(first: Column, second: Column) -> bool:
    return list(first.levels) == list(second.levels) and np.array_equal(
        first.values, second.values, equal_nan=True
    )


def _lists_names(role: str, value: Any, table: Table | None, rows: int) -> bool:
    if not isinstance(value, list | tuple) or not value:
        return False
    if not all(isinstance(item, str) for item in value):
        return False
    named = [table is not None and item in table for item in value]
    return all(named) or (len(value) != rows and (any(named) or role in CENSORING))


def _no_names(role: str, value: Any) -> InputError:
    return InputError(
        f"{role}={value!r} names a column, but X is an array without names. "
        "Pass X as a data frame, or pass the values themselves."
    )


def choose_rows(
    roles: Mapping[str, Role], covariates: Iterable[Column], rows: int, drop: bool
) -> tuple[np.ndarray | None, int, tuple[tuple[str, int], ...]]:
    """Leave out rows of weight zero and, if `drop`, incomplete ones with all of their patient's.

    Returns:
        The positions kept, or None for all; how many rows were dropped; and each column's
        count of missing values. Rows of weight zero count towards neither.
    """
    if not rows:
        raise InputError("X has no rows.")
    wanted = np.ones(rows, bool)
    for role in ("weights", "counts"):
        if role in roles:
            wanted &= read_weights(roles[role].columns[0], role) > 0
            if not wanted.any():
                raise InputError(f"No row is left, because its {role} are zero in every row.")
    id = roles["id"].columns[0] if "id" in roles else None
    if id is not None and (mask := id.take(wanted).missing()) is not None:
        raise InputError(
            f"{id.name!r} is missing in {where(mask)}, but id must be known: some patient's "
            "follow-up may be incomplete without these rows. Fill it in, or remove them."
        )
    kept, counts = wanted.copy(), {}
    for column in (*(c for role in roles.values() for c in role.columns), *covariates):
        if (mask := column.missing()) is not None and (count := np.count_nonzero(mask & wanted)):
            counts[column.name] = int(count)
            kept &= ~mask
    if counts and not (drop and kept.any()):
        known = [column.name for role in roles.values() for column in role.columns]
        raise _missing_error(counts, wanted & ~kept, int(wanted.sum()), known)
    if id is not None and not kept.all():
        kept = _whole_patients(id, wanted, kept)
    dropped = int(np.count_nonzero(wanted & ~kept)) if counts else 0
    return None if kept.all() else np.flatnonzero(kept), dropped, tuple(counts.items())


def _whole_patients(id: Column, wanted: np.ndarray, kept: np.ndarray) -> np.ndarray:
    """(n,) the rows of patients all of whose rows are `kept`."""
    known = np.ones(len(kept), bool) if (mask := id.missing()) is None else ~mask
    codes, labels = id.take(known).labels()
    if (partly := ~wanted[known] & np.isin(codes, codes[wanted[known]])).any():
        patients = Patients(codes, labels, np.full(len(codes), -1))
        raise patients.error(partly, *changing("weights or counts"))
    whole = kept.copy()
    whole[known] = ~np.isin(codes, codes[~kept[known]])
    if not whole.any():
        raise InputError(
            "Every patient has a row with a missing value. Fill the values in, or use fewer "
            "covariates."
        )
    return whole


def _missing_error(
    counts: Mapping[str, int], incomplete: np.ndarray, rows: int, never_imputed: list[str]
) -> InputError:
    each = [f"{name!r} ({count:,})" for name, count in counts.items()]
    shown = ", ".join(each[:50]) + (f" and {len(each) - 50:,} more" if len(each) > 50 else "")
    advice = "Pass missing='impute' (see jaxpsh.impute), or missing='drop' to leave those rows out."
    if names := [name for name in counts if name in never_imputed]:
        advice = (
            f"Only covariates can be imputed, and never {listing(names)}. Fill the values in, "
            "remove those rows, or pass missing='drop' to leave out every incomplete row."
        )
    if empty := [name for name, count in counts.items() if count == rows]:
        advice = f"{listing(empty)} is empty: drop it, or list the covariates in formula=."
    elif len(counts) > 3 and set(counts.values()) == {int(incomplete.sum())}:
        advice = f"If these are blank lines of a file, remove them. {advice}"
    elif incomplete.sum() == rows and not names:
        advice = "No row is complete: pass missing='impute', or use fewer covariates."
    return InputError(
        f"Values are missing (NaN, null, blank or text such as 'NA') in {where(incomplete)} of "
        f"{rows:,}, the first at position {incomplete.argmax():,}: {shown}. {advice}"
    )
