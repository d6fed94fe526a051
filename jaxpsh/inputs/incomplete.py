"""A table with missing covariates, read so that its values can be imputed.

Every imputed value is one that the column has in some other row. So a table is completed by
copying rows within each column, which keeps its dtype, its range and its precision.
"""

import contextlib
import hashlib
from collections.abc import Collection, Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from jaxpsh.errors import InputError, listing, warn
from jaxpsh.inputs.cohorts import Cohort, Schema
from jaxpsh.inputs.formulas import Encoding, encode, needed_columns
from jaxpsh.inputs.tables import Column, as_table, is_scalar, read_matrix, text

NEARLY_ALL = 0.8  # the share of missing values above which a column gets a warning


class DataColumn(NamedTuple):
    """A column of the user's table that the model reads.

    Attributes:
        values: (rows,) numbers or a factor's codes, with placeholders where they are `missing`.
        is_factor: Whether its values have no order, or are only two.
    """

    name: str
    values: np.ndarray
    missing: np.ndarray
    is_factor: bool


class Placeholders(NamedTuple):
    """The `original` table, and a `filled` copy that can be read.

    Each incomplete column has a mask of what is `missing`, and the `sources` of its filled values.
    """

    original: Any
    filled: Any
    missing: Mapping[str, np.ndarray]
    sources: Mapping[str, np.ndarray]


class Incomplete(NamedTuple):
    """The `cohort` read with placeholders, its `variables` to impute, and its `complete` ones."""

    cohort: Cohort
    table: Placeholders
    variables: tuple[DataColumn, ...]
    complete: tuple[DataColumn, ...]

    @property
    def digest(self) -> str:
        """A hash of the outcomes and of the gaps, by which the same table is known again."""
        gaps = [variable.missing for variable in self.variables]
        parts = self.cohort.time.astype("<f8"), self.cohort.status == 0, *gaps
        return hashlib.sha256(b"".join(part.tobytes() for part in parts)).hexdigest()


def columns_in(data: Any) -> dict[str, Column]:
    """The columns that a model could use, by name. Others, such as dates, are passed over."""
    if (table := as_table(data)) is None:
        if hasattr(data, "toarray"):
            raise InputError(
                "A sparse matrix cannot be imputed, or be one of several imputations. Pass a data "
                "frame, or a dense array."
            )
        return {name: Column(name, "number", x) for name, x in read_matrix(data).by_name().items()}
    columns = {}
    for name in table.names:
        with contextlib.suppress(InputError):
            columns[name] = table.column(name)
    return columns


def with_placeholders(X: Any, roles: Collection[Any]) -> Placeholders:
    """Fill in every column but those that `roles`, the arguments such as time, name.

    The placeholders are spread evenly over the observed values, so a spline's knots lie where
    those values would put them.
    """
    named = {text.canonical(str(name)) for role in roles for name in names_in(role)}
    missing, sources = {}, {}
    for name, column in columns_in(X).items():
        absent = column.missing()
        if absent is None or absent.all() or text.canonical(name) in named:
            continue
        observed = np.flatnonzero(~absent)
        observed = observed[np.argsort(column.values[observed], kind="stable")]
        ranks = (np.random.default_rng(0).permutation(absent.sum()) + 0.5) / absent.sum()
        missing[name], sources[name] = absent, np.arange(len(absent))
        sources[name][absent] = observed[(ranks * len(observed)).astype(int)]
    return Placeholders(X, copy_rows(X, sources), missing, sources)


def names_in(role: Any) -> Iterator[Any]:
    """The columns that an argument such as `center` names; none if it holds values."""
    if role is not None and is_scalar(role):
        yield role
    elif isinstance(role, list | tuple) and all(isinstance(name, str) for name in role):
        yield from role


def copy_rows(X: Any, sources: Mapping[str, np.ndarray]) -> Any:
    """A table like X, in which each named column takes its values from (rows,) `sources`."""
    if (table := as_table(X)) is None:
        array = np.array(read_matrix(X).block, getattr(X, "dtype", None))
        for j, name in enumerate(read_matrix(X).names):
            array[:, j] = array[sources.get(name, slice(None)), j]
        return array.reshape(np.shape(X))
    if hasattr(X, "iloc"):
        frame = X.copy()
        for name, rows in sources.items():
            j = table.names.index(name)
            frame.isetitem(j, X.iloc[rows, j].set_axis(X.index))
        return frame
    if isinstance(X, np.ndarray):
        array = X.copy()
        for key, name in zip(X.dtype.names or (), table.names, strict=True):
            array[key] = X[key][sources.get(name, slice(None))]
        return array
    if isinstance(X, Mapping):
        pairs = zip(X, table.names, strict=True)
        return {k: _take(X[k], sources[name]) if name in sources else X[k] for k, name in pairs}
    if not hasattr(X, "columns"):
        raise InputError("Values are imputed in a data frame or an array. Make these rows a frame.")
    import narwhals

    frame = narwhals.from_native(X, eager_only=True)
    keys = dict(zip(table.names, frame.columns, strict=True))
    changed = (frame.get_column(keys[name])[rows] for name, rows in sources.items())
    return frame.with_columns(*changed).to_native()


def _take(values: Any, rows: np.ndarray) -> Any:
    if hasattr(values, "iloc"):
        return values.iloc[rows].set_axis(values.index)
    return [values[row] for row in rows] if isinstance(values, list | tuple) else values[rows]


def encoding_of(schema: Schema) -> Encoding:
    """The schema's encoding. An array's columns are each a numeric variable."""
    return schema.encoding or {"blocks": list(schema.names), "levels": {}, "durations": []}


def find_variables(cohort: Cohort, table: Placeholders) -> Incomplete:
    """Sort the columns that the model reads into those to impute and the rest."""
    encoding, by_name = encoding_of(cohort.schema), as_table(table.filled)
    names = needed_columns(encoding)
    if by_name is None:
        values = read_matrix(table.filled).block
    else:
        covariates = by_name.covariates(names, encoding["levels"])
        values = encode({**encoding, "blocks": names}, covariates)
    parts = [part for block in encoding["blocks"] if not isinstance(block, str) for part in block]
    declared = [part["program"] for part in parts if part["kind"] == "levels"]

    fitted = np.isin(np.arange(len(values)), cohort.index)  # all but the rows of weight zero
    variables = []
    for name, x in zip(names, np.ascontiguousarray(np.asarray(values).T), strict=True):
        is_factor = name in encoding["levels"] or [{"column": name}] in declared
        binary = bool(np.all((x == x.min()) | (x == x.max())))
        missing = table.missing.get(name, False) & fitted
        variables.append(DataColumn(name, x, missing, is_factor or binary))
    lacking = tuple(variable for variable in variables if variable.missing.any())
    _check(cohort, table, lacking)
    return Incomplete(cohort, table, lacking, tuple(v for v in variables if not v.missing.any()))


def _check(cohort: Cohort, table: Placeholders, variables: tuple[DataColumn, ...]) -> None:
    offsets = needed_columns(cohort.schema.offset_encoding or {"blocks": []})
    if names := [n for n in offsets if n in table.missing and table.missing[n][cohort.index].any()]:
        raise InputError(
            f"The offset uses {listing(names)}, which has missing values. An offset is known, so "
            "it is never imputed. Remove those rows, or make it an ordinary term."
        )
    rows_of_patient = np.bincount(cohort.last_row)[cohort.last_row]
    for name, values, missing, _ in variables:
        missing = missing[cohort.index]
        if cohort.counts is not None and np.any(cohort.counts[missing] != 1):
            raise InputError(
                f"{name!r} is missing in a row with a count above 1, whose patients each need a "
                "value of their own. Give each patient a row, and drop counts=."
            )
        if np.any(rows_of_patient[missing] > 1):
            raise InputError(
                f"{name!r} is missing for a patient who has several rows (id=), and impute() draws "
                "each row on its own. Impute with a tool for repeated measures, and pass its "
                "tables as jaxpsh.Imputations."
            )
        if cohort.center is not None:
            _warn_if_of_center(name, values[cohort.index][~missing], cohort.center[~missing])
        if missing.mean() > NEARLY_ALL:
            warn(
                f"{name!r} is missing in {missing.mean():.0%} of the rows, so its imputed values "
                f"rest on the other {np.count_nonzero(~missing):,} and on the model's assumptions. "
                "Consider leaving it out."
            )


def _warn_if_of_center(name: str, observed: np.ndarray, center: np.ndarray) -> None:
    one = np.zeros(center.max(initial=0) + 1)
    one[center] = observed
    if np.all(observed == one[center]) and len(center) > len(one) + 20 and np.ptp(observed):
        warn(
            f"{name!r} has one value in each center, but it is imputed row by row, so a center's "
            "rows may get different values. If it describes the center, fill it in yourself."
        )
