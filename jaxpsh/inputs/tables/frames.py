"""Columns by name, from a data frame of any library or from a dict, and matrices by position."""

import dataclasses
import math
from collections import ChainMap, Counter
from collections.abc import Collection, Iterable, Iterator, Mapping, MutableMapping, Sequence
from types import SimpleNamespace
from typing import Any, NamedTuple

import numpy as np

from jaxpsh.errors import InputError, listing, unknown
from jaxpsh.inputs.tables import text
from jaxpsh.inputs.tables.columns import (
    Column,
    as_array,
    check_aligned,
    check_length,
    factorize,
    read_column,
    true_zeros,
)
from jaxpsh.inputs.tables.memory import check_size
from jaxpsh.inputs.tables.sparse import (
    ColumnsByName,
    Matrix,
    SparseMatrix,
    is_sparse,
    is_sparse_column,
    read_sparse,
    read_sparse_frame,
)
from jaxpsh.inputs.tables.text import Label

SEPARATOR = ", "  # between the parts of a label that several columns make


class Covariates(NamedTuple):
    """Columns before encoding. Numeric ones stay in one matrix, since there may be thousands.

    Attributes:
        block: (n, k) float64, with NaN for missing. It may be the user's own array.
        names: Of the block's columns.
        others: The columns that have to be read one by one.
    """

    block: Matrix
    names: Sequence[str]
    others: Mapping[str, Column]

    def suspects(self) -> list[Column]:
        """The columns that may have a missing or infinite value."""
        # A sum is finite only if every term is, and needs no n × k array of flags.
        with np.errstate(all="ignore"):
            clean = np.isfinite(self.block.sum())
            bad = [] if clean else np.flatnonzero(~np.isfinite(self.block.sum(axis=0))).tolist()
        numeric = [Column(self.names[j], "number", self.block[:, j]) for j in bad]
        return [*numeric, *self.others.values()]

    def by_name(self) -> MutableMapping[str, np.ndarray]:
        """The block's (n,) columns, to which others can be added."""
        if isinstance(self.block, SparseMatrix):
            columns: Any = ColumnsByName(self.block, self.names)
            return ChainMap({}, columns)
        return dict(zip(self.names, self.block.T, strict=True))

    def check_size(self, columns: int) -> None:
        """Refuse a design of so many columns if it is too large. Sparse ones stay sparse."""
        sparse = len(self.names) if isinstance(self.block, SparseMatrix) else 0
        check_size(len(self.block), columns - sparse)

    def check_finite(self) -> None:
        for column in self.suspects():
            if not column.is_coded:
                column.numbers()

    def take(self, rows: np.ndarray | None) -> "Covariates":
        if rows is None:
            return self
        others = {name: column.take(rows) for name, column in self.others.items()}
        return Covariates(self.block[rows], self.names, others)


class Table:
    """A data frame or a mapping of columns. Spaces around a column's name are ignored."""

    def __init__(self, data: Any) -> None:
        self._data = data
        keys = list(data if isinstance(data, Mapping) else data.columns)
        self.names = [text.trim(str(key)) for key in keys]
        self._position = {text.canonical(name): j for j, name in enumerate(self.names)}
        if len(self._position) < len(keys):
            repeated = [k for k, n in Counter(map(text.canonical, self.names)).items() if n > 1]
            raise InputError(f"More than one column is named {listing(repeated)}. Rename them.")
        self._keys = keys
        if isinstance(data, Mapping):
            check_aligned({f"X[{key!r}]": data[key] for key in keys})
        self._frame = None if isinstance(data, Mapping) else _frame(data)
        self.rows = len(self._frame) if self._frame is not None else _longest(data)

    def __contains__(self, name: object) -> bool:
        return text.canonical(str(name)) in self._position

    def resolve(self, name: object) -> str:
        """The table's own spelling of a name."""
        return self.names[self._find(name)]

    def column(self, name: object, keep: Collection[Label] = ()) -> Column:
        j = self._find(name)
        if self._frame is not None:
            return read_column(
                self._frame.get_column(self._keys[j]).to_native(), self.names[j], keep
            )
        values = self._data[self._keys[j]]
        column = read_column(
            [values] * self.rows if is_scalar(values) else values, self.names[j], keep
        )
        check_length(repr(column.name), len(column.values), "another column", self.rows)
        return column

    def is_distinct_text(self, name: object) -> bool:
        """Whether no two rows share a text. It is far quicker than reading such a column."""
        key = self._keys[self._find(name)]
        given = self._data[key] if self._frame is None else self._frame.get_column(key).to_native()
        values = as_array(given, str(name)).ravel()
        return values.dtype.kind in "OUST" and len(set(map(str, values.tolist()))) == self.rows

    def covariates(
        self, names: Iterable[str], keep: Mapping[str, Collection[Label]] | None = None
    ) -> Covariates:
        """The named columns. Those in `keep` are factors with known levels."""
        keep = keep or {}
        found = {name: self._find(name) for name in names}
        numeric, dtypes = self._numeric(), self._data.dtypes if hasattr(self._data, "iloc") else ()
        sparse = {j for j, dtype in enumerate(dtypes) if is_sparse_column(dtype)}
        plain = {name: j for name, j in found.items() if numeric[j] and name not in keep}
        check_size(self.rows, len(found) - len(sparse := sparse.intersection(plain.values())))
        others = {n: self.column(n, keep.get(n, ())) for n in found if n not in plain}
        if sparse:
            block = read_sparse_frame(self._data.iloc[:, list(plain.values())])
            return Covariates(block, list(plain), others)
        return Covariates(true_zeros(self._block(list(plain.values()))), list(plain), others)

    def _numeric(self) -> list[bool]:
        """Which columns can be copied as numbers all at once. float16 needs `read_column`."""
        if self._frame is None:
            return [False] * len(self.names)
        if hasattr(self._data, "iloc"):
            return [dtype.kind in "biuf" and not _is_half(dtype) for dtype in self._data.dtypes]
        dtypes = self._frame.schema.dtypes()
        return [
            (dtype.is_integer() or dtype.is_float()) and not _is_half(dtype) for dtype in dtypes
        ]

    def _block(self, positions: list[int]) -> np.ndarray:
        if self._frame is None or not positions:
            return np.empty((self.rows, 0))
        if hasattr(self._data, "iloc"):
            # Left to choose a type for booleans or nullable numbers, pandas boxes every value.
            return self._data.iloc[:, positions].to_numpy(dtype=np.float64, na_value=np.nan)
        return self._frame[:, positions].to_numpy().astype(np.float64, copy=False)

    def _find(self, name: object) -> int:
        position = self._position.get(text.canonical(str(name)))
        if position is None:
            raise InputError(f"{unknown('column', name, self.names)}{self._misread()}")
        return position

    def _misread(self) -> str:
        """A likely reason, where the names show that a file was read wrongly."""
        if any(name.lower().startswith("sep=") for name in self.names[:1]):
            return " The file starts with a 'sep=' line: skip that row when reading it."
        for mark in ";\t|,":
            if self.names and self.names[0].count(mark) >= 2:
                return f" The header was not split: read the file with the separator {mark!r}."
        if any(name[:1] == "_" and name[1:].isdecimal() for name in self.names):
            return " itertuples() renames some columns: take rows with to_dict('records')."
        blank = sum(not n or n.startswith(("Unnamed: ", "_duplicated_")) for n in self.names)
        if len(self.names) == 1 or 2 * blank > len(self.names):
            return " If the file has a title above its header, skip those rows when reading it."
        return ""


def _frame(data: Any) -> Any:
    import narwhals

    try:
        return narwhals.from_native(data, eager_only=True)
    except TypeError as error:
        raise InputError(
            f"X is a {type(data).__name__}, not a data frame in memory. Pass a pandas or Polars "
            "DataFrame; a lazy frame needs .collect()."
        ) from error


def _is_half(dtype: Any) -> bool:
    return str(dtype).lower().startswith(("float16", "halffloat"))


def _longest(columns: Mapping[Any, Any]) -> int:
    return max((len(v) for v in columns.values() if not is_scalar(v)), default=1)


def is_scalar(value: Any) -> bool:
    if isinstance(value, str | bytes) or getattr(value, "ndim", None) == 0:
        return True
    return not hasattr(value, "__len__")


def as_table(X: Any) -> Table | None:
    """X as a table, or None if its columns have no names."""
    if hasattr(X, "toarray"):  # SciPy's DOK format is a dict
        return None
    if (fields := named_fields(X)) is not None:
        return Table(fields)
    if hasattr(X, "collect"):
        _frame(X)
    if hasattr(X, "column_names"):
        return Table(_frame(X))
    if isinstance(X, list | tuple) and X and (_as_row(X[0]) or _as_row(X[-1])):
        rows = [row for row in map(_as_row, X) if row is not None]
        if len(rows) < len(X):
            raise InputError("Only some rows of X have names. Give every row in the same form.")
        names = dict.fromkeys(name for row in rows for name in row)
        return Table({name: [row.get(name) for row in rows] for name in names})
    return Table(X) if hasattr(X, "columns") else None


def named_fields(item: Any) -> Mapping[Any, Any] | None:
    """The fields of a dict, named tuple, dataclass, record or database row; else None."""
    if isinstance(item, Mapping):
        return item
    if isinstance(item, np.ndarray | np.void):
        return {name: item[name] for name in item.dtype.names} if item.dtype.names else None
    if dataclasses.is_dataclass(item):
        return {field.name: getattr(item, field.name) for field in dataclasses.fields(item)}
    if isinstance(item, SimpleNamespace):
        return vars(item)
    if isinstance(item, Sequence) and hasattr(item, "_fields"):
        return dict(zip(item._fields, item, strict=True))
    if isinstance(item, Sequence) and hasattr(item, "keys"):  # sqlite3.Row
        return dict(zip(item.keys(), item, strict=True))
    return dict(item) if hasattr(type(item), "model_fields") else None  # pydantic


def series_as_row(item: Any) -> Mapping[Any, Any] | None:
    """A pandas Series with names for its index, as `frame.iloc[0]` is; else None."""
    if not hasattr(item, "iloc") or item.ndim != 1:
        return None
    if not any(isinstance(key, str) for key in item.index):
        return None
    if not item.index.is_unique:
        repeated = item.index[item.index.duplicated()]
        raise InputError(f"More than one column is named {listing(repeated)}. Rename them.")
    return dict(zip(item.index, item.to_numpy(), strict=True))


def _as_row(item: Any) -> Mapping[Any, Any] | None:
    return named_fields(item) or series_as_row(item)


def read_matrix(X: Any, name: str = "X", prefix: str = "x") -> Covariates:
    """An (n, d) or (n,) array as columns named by position. A float64 array is not copied."""
    if isinstance(X, str) or hasattr(X, "__fspath__"):
        raise InputError(f"{name} is the text {X!r}. Read the file into a data frame first.")
    if isinstance(X, Iterator):
        raise InputError(f"{name} can be read only once. Pass list({name}), or a data frame.")
    if is_sparse(X):
        return Covariates(read_sparse(X), [f"{prefix}{j}" for j in range(X.shape[1])], {})
    if hasattr(X, "toarray"):
        check_size(X.shape[0], math.prod(X.shape[1:]))
        X = X.toarray()
    array = as_array(X, name)
    if array.ndim not in (1, 2):
        raise InputError(f"{name} must have rows and columns, but its shape is {array.shape}.")
    array = array[:, None] if array.ndim == 1 else array
    check_size(*array.shape)
    names = [f"{prefix}{j}" for j in range(array.shape[1])]
    if array.dtype.kind in "biuf":
        return Covariates(array.astype(np.float64, copy=False), names, {})
    block = np.empty(array.shape)
    for j, label in enumerate(names):
        block[:, j] = read_column(array[:, j], label).numbers_or_nan()
    return Covariates(block, names, {})


def read_columns(values: Any, name: str, keep: Collection[Label] = ()) -> list[Column]:
    """One column or several, from a frame, a list of Series, or an (n,) or (n, k) array."""
    if is_list_of_series(values):
        columns = [read_column(v, f"{name}[{j}]", keep) for j, v in enumerate(values)]
        for column in columns[1:]:
            check_length(column.name, len(column.values), f"{name}[0]", len(columns[0].values))
    elif (table := as_table(values)) is not None:
        columns = [table.column(each, keep) for each in table.names]
    elif hasattr(values, "dtype") and getattr(values, "ndim", 1) == 1:
        columns = [read_column(values, name, keep)]
    elif (array := as_array(values, name)).ndim == 2:
        columns = [read_column(array[:, j], f"{name}[{j}]", keep) for j in range(array.shape[1])]
    else:
        columns = [read_column(values, name, keep)]
    if not columns:
        raise InputError(f"{name} has no columns. Give at least one, or leave the argument out.")
    return columns


def is_list_of_series(values: Any) -> bool:
    is_list = isinstance(values, list | tuple) and len(values) > 0
    return is_list and all(hasattr(item, "to_frame") for item in values)


def combine(columns: Sequence[Column]) -> Column:
    """One label per row from several columns, as "Alfred, 1"; missing if any part is."""
    if len(columns) == 1:
        return columns[0]
    name = SEPARATOR.join(column.name for column in columns)
    known = np.ones(len(columns[0].values), bool)
    for column in columns:
        if (mask := column.missing()) is not None:
            known &= ~mask
    group, labels = np.zeros(np.count_nonzero(known), np.intp), [""]
    for k, column in enumerate(columns):
        codes, own = column.take(known).labels()
        # True is 1, since a column of flags is boolean in one file and numeric in the next.
        words = [SEPARATOR * (k > 0) + str(int(v) if isinstance(v, bool) else v) for v in own]
        group, pairs = factorize(group * len(words) + codes)
        labels = [labels[pair // len(words)] + words[pair % len(words)] for pair in pairs.tolist()]
    if len(set(labels)) < len(labels):
        raise InputError(
            f"Different values of {listing(c.name for c in columns)} read the same when joined by "
            "commas. Remove the commas from them, or combine them into one column yourself."
        )
    values = np.full(len(known), -1)
    values[known] = group
    return Column(name, "category", values, labels)


def parts_of(labels: Collection[Label]) -> set[Label]:
    """The labels themselves, and those that they may have been combined from."""
    return {*labels, *(part for label in labels for part in str(label).split(SEPARATOR))}
