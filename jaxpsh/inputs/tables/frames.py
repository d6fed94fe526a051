"""Columns by name, from a data frame of any library or from a dict, and matrices by position."""

import math
from collections import ChainMap, Counter
from collections.abc import Collection, Iterable, Mapping, MutableMapping, Sequence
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


class Covariates(NamedTuple):
    """Columns before encoding. Numeric ones move as one block, since there may be thousands.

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
    """A data frame or a mapping of columns. Names lose their padding, as in "age, sex"."""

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
        if self._frame is None:
            return [False] * len(self.names)
        if hasattr(self._data, "iloc"):
            return [dtype.kind in "biuf" for dtype in self._data.dtypes]
        return [dtype.is_integer() or dtype.is_float() for dtype in self._frame.schema.dtypes()]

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


def _longest(columns: Mapping[Any, Any]) -> int:
    return max((len(v) for v in columns.values() if not is_scalar(v)), default=1)


def is_scalar(value: Any) -> bool:
    if isinstance(value, str | bytes) or getattr(value, "ndim", None) == 0:
        return True
    return not hasattr(value, "__len__")


def as_table(X: Any) -> Table | None:
    """X by names, or None if it has none."""
    if isinstance(X, np.ndarray):
        return Table({name: X[name] for name in X.dtype.names}) if X.dtype.names else None
    if hasattr(X, "toarray"):  # SciPy's DOK format is a dict
        return None
    if hasattr(X, "collect"):
        _frame(X)
    if hasattr(X, "column_names"):
        return Table(_frame(X))
    if isinstance(X, list) and X and all(isinstance(row, Mapping) for row in X):
        return Table({key: [row.get(key) for row in X] for key in X[0]})
    return Table(X) if isinstance(X, Mapping) or hasattr(X, "columns") else None


def read_matrix(X: Any, name: str = "X", prefix: str = "x") -> Covariates:
    """An (n, d) or (n,) array as columns named by position. A float64 array is not copied."""
    if isinstance(X, str) or hasattr(X, "__fspath__"):
        raise InputError(f"{name} is the text {X!r}. Read the file into a data frame first.")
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
    if (table := as_table(values)) is not None:
        columns = [table.column(each, keep) for each in table.names]
    elif is_list_of_series(values):
        columns = [read_column(v, f"{name}[{j}]", keep) for j, v in enumerate(values)]
        for column in columns[1:]:
            check_length(column.name, len(column.values), f"{name}[0]", len(columns[0].values))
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


SEPARATOR = ", "


def combine(columns: Sequence[Column]) -> Column:
    """Labels such as "Alfred, 1". A row is missing if any of its values is."""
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
