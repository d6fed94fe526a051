"""A SciPy sparse matrix behind the part of an array's interface that the library uses."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from jaxpsh.inputs.tables.columns import true_zeros
from jaxpsh.inputs.tables.memory import check_memory, check_size

_ENTRY_BYTES = 12  # a float64 and its 32-bit position
_MOST_COPIED = 2**24  # entries; a larger matrix is not copied to make its columns quick to read


class SparseMatrix:
    """(n, d) float64. `X[rows]` stays sparse, and `X[rows, columns]` is a NumPy array.

    Attributes:
        stored: A CSR or CSC array with sorted, distinct entries. It may share the user's memory.
    """

    ndim = 2
    __array_ufunc__ = None  # arithmetic would make it dense unnoticed

    def __init__(self, stored: Any) -> None:
        self.stored = stored
        self._recent: tuple[np.ndarray, Any] = np.zeros(0, int), None

    @property
    def shape(self) -> tuple[int, int]:
        return self.stored.shape

    def __len__(self) -> int:
        return self.shape[0]

    def __getitem__(self, key: Any) -> Any:
        if not isinstance(key, tuple):
            return SparseMatrix(self._rows(key))
        rows, columns = key
        # Two lists select every combination of a row and a column, as with `np.ix_`.
        rows = rows if isinstance(rows, slice) else np.ravel(rows)
        chosen = np.arange(self.shape[1])[columns]
        if not chosen.ndim:
            return self.columns(chosen[None]).toarray()[rows, 0]
        if isinstance(rows, slice) and rows == slice(None):
            part = self.columns(chosen.ravel())
        elif self.stored.format == "csc":
            part = self.stored[:, chosen.ravel()][rows]
        else:
            part = self.stored[rows][:, chosen.ravel()]
        return np.asarray(SparseMatrix(part))

    def columns(self, index: np.ndarray) -> Any:
        """Some columns as a CSC array.

        Taking columns from a large CSR array reads all of it, so the last ones taken are kept.
        """
        if (X := self.for_columns).format == "csc":
            return X[:, index]
        known, part = self._recent
        if part is None or not np.isin(index, known).all():
            known = np.unique(index)
            self._recent = known, (part := X[:, known].tocsc())
        return part[:, np.searchsorted(known, index)]

    def __iter__(self) -> Iterator[np.ndarray]:
        return (self._by_rows[i : i + 1].toarray()[0] for i in range(len(self)))

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        check_size(*self.shape)
        return np.asarray(self.stored.toarray(), dtype)

    def __matmul__(self, values: np.ndarray) -> np.ndarray:
        return self.stored @ values

    def __rmatmul__(self, values: np.ndarray) -> np.ndarray:
        return values @ self.stored

    def sum(self, axis: int | None = None) -> Any:
        return self.stored.data.sum() if axis is None else self.stored.sum(axis=axis)

    def with_column(self, j: int, values: np.ndarray) -> "SparseMatrix":
        """A copy with (n,) `values` in column `j`."""
        return join_columns([self.stored[:, :j], values[:, None], self.stored[:, j + 1 :]])

    def spread_over(self, places: np.ndarray) -> "SparseMatrix":
        """A wider matrix, with these columns where the mask `places` is true and else zeros."""
        X, shape = self._by_rows, (len(self), len(places))
        indices = np.flatnonzero(places).astype(X.indices.dtype)[X.indices]
        return SparseMatrix(type(X)((X.data, indices, X.indptr), shape=shape))

    def _rows(self, rows: np.ndarray | slice) -> Any:
        count = len(range(len(self))[rows] if isinstance(rows, slice) else rows)
        # Callers go through the rows in small blocks. In CSC form, each would read the whole array.
        return (self._by_rows if 8 * count < len(self) else self.stored)[rows]

    @cached_property
    def for_columns(self) -> Any:
        """The array to take columns from: in CSC form, unless that would be a large copy."""
        return self.stored.tocsc() if self.stored.nnz <= _MOST_COPIED else self.stored

    @cached_property
    def _by_rows(self) -> Any:
        return self.stored.tocsr()


class ColumnsByName(Mapping[str, np.ndarray]):
    """The (n,) columns of a sparse matrix, each made dense only when it is looked up."""

    def __init__(self, X: SparseMatrix, names: Sequence[str]) -> None:
        self._X, self._position = X, {name: j for j, name in enumerate(names)}

    def __getitem__(self, name: str) -> np.ndarray:
        return self._X[:, self._position[name]]

    def __iter__(self) -> Iterator[str]:
        return iter(self._position)

    def __len__(self) -> int:
        return len(self._position)


Matrix = np.ndarray | SparseMatrix


def is_sparse(X: Any) -> bool:
    """Whether X is a SciPy sparse matrix of real numbers. This does not import SciPy."""
    return hasattr(X, "tocsr") and X.ndim == 2 and X.dtype.kind in "biuf"


def read_sparse(X: Any) -> SparseMatrix:
    """X with the values that `X.toarray()` has. A tidy float64 CSR or CSC matrix is not copied."""
    from scipy.sparse import csc_array, csr_array

    check_memory(
        _ENTRY_BYTES * int(X.nnz),
        f"A sparse design with {X.nnz:,} stored values",
        "Use fewer rows or columns",
    )
    stored = csc_array(X) if X.format == "csc" else csr_array(X)
    if not stored.has_canonical_format:
        stored = stored.copy()
        stored.sum_duplicates()  # in X's own type, in which True and True make True
    parts = stored.data.astype(np.float64, copy=False), stored.indices, stored.indptr
    return SparseMatrix(type(stored)(parts, shape=stored.shape))


def is_sparse_column(dtype: Any) -> bool:
    """Whether a pandas column stores only the values that are not 0."""
    fill = getattr(dtype, "fill_value", None)
    return isinstance(fill, int | float | np.generic) and fill == 0 and dtype.kind in "biuf"


def read_sparse_frame(frame: Any) -> SparseMatrix:
    """A numeric pandas frame, some of whose columns are sparse."""
    from scipy.sparse import csc_array

    rows, values = [], []
    for _, column in frame.items():
        if is_sparse_column(column.dtype):
            rows.append(column.array.sp_index.to_int_index().indices)
            values.append(column.array.sp_values)
        else:
            x = column.to_numpy(dtype=np.float64, na_value=np.nan)
            rows.append(np.flatnonzero(x).astype(np.int32))
            values.append(x[rows[-1]])
    starts = np.cumsum([0, *map(len, rows)])
    starts = starts.astype(np.int32) if starts[-1] < 2**31 else starts
    data = true_zeros(np.concatenate(values, dtype=np.float64))
    return read_sparse(csc_array((data, np.concatenate(rows), starts), shape=frame.shape))


def join_columns(parts: Iterable[Any]) -> SparseMatrix:
    """Dense or SciPy (n, k) blocks, side by side."""
    from scipy.sparse import csc_array, hstack

    return read_sparse(hstack([csc_array(part) for part in parts], format="csc"))
