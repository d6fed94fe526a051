"""Centred columns for `standardize` to work on: a dense copy of X, or a sparse X as it is."""

from collections.abc import Callable, Iterator
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from jaxpsh.estimation.columns import SparseColumns, aligned_zeros
from jaxpsh.inputs import SparseMatrix, check_size

_BLOCK = 2**15  # elements transposed at a time, which then stay in cache
_FAR = 1e3  # a mean of more standard deviations than this costs digits in a sparse product

Gather = Callable[[np.ndarray], np.ndarray]  # stacks an array from each process that holds rows


class CentredColumns(NamedTuple):
    """Some scaled columns, to be combined in place.

    Attributes:
        columns: (k,) their positions, in order.
        Z: (k, m) their values.
        share: (m,) weights under which Z's inner products are those of the columns.
    """

    columns: np.ndarray
    Z: np.ndarray
    share: np.ndarray


class DenseCentred:
    """The columns `source` of X, less their means, in a padded (D, rows) array.

    Attributes:
        mean, spread: (len(source),) under the (n,) `share` of each row.
    """

    def __init__(
        self,
        X: np.ndarray,
        source: np.ndarray,
        share: np.ndarray,
        shape: tuple[int, int],
        gather: Gather,
    ) -> None:
        self._padded, self._share = _transposed(X, source, shape), share
        self._Z = self._padded[: len(source), : len(X)]
        self.mean, self.spread = _centre(self._Z, X[0, source], share, gather)

    def constant_within(self, strata: np.ndarray) -> np.ndarray:
        """Which columns vary in none of the (n,) `strata`."""
        return _constant_within(self._Z, strata, self.spread)

    def parts(self, scale: np.ndarray, linked: list[np.ndarray]) -> Iterator[CentredColumns]:
        """Scale the columns, and hand them out so that each set in `linked` lies in one part."""
        self._Z *= scale[:, None]
        yield CentredColumns(np.arange(len(scale)), self._Z, self._share)

    def finished(self, scale: np.ndarray) -> Any:
        """The solver's columns, once the parts are combined. Those of `scale` 0 are left out."""
        return self._padded


class SparseCentred:
    """As `DenseCentred`, for a sparse X, in time and memory that go by its stored entries."""

    def __init__(
        self, given: SparseMatrix, source: np.ndarray, share: np.ndarray, shape: tuple[int, int]
    ) -> None:
        self._given, self._source, self._share, self._shape = given, source, share, shape
        X = given.for_columns
        self._combined: list[tuple[np.ndarray, np.ndarray]] = []
        with np.errstate(over="ignore", invalid="ignore"):
            mean, square = share @ X, share @ _with_values(X, X.data**2)
            spread = np.sqrt(square - mean**2)
            # That difference loses digits in a column that is mostly filled.
            for j in np.flatnonzero(~(4 * spread**2 >= square)):
                x = self._dense(j)
                (mean[j],), (spread[j],) = _centre(x - x[0, 0], x[:, 0], share, _alone)
        self.mean, self.spread = mean[source], spread[source]

        origin = np.where((spread > 0) & (np.abs(mean) > _FAR * spread), mean, 0)
        if origin.any():
            X, stored = self._by_columns, np.diff(self._by_columns.indptr)
            origin *= stored == X.shape[0]
            self._by_columns = _with_values(X, X.data - np.repeat(origin, stored))
            self._given = SparseMatrix(self._by_columns)
        self._mean = mean - origin

    @cached_property
    def _by_columns(self) -> Any:
        """X in CSC form. A large matrix of rare codes, each a group of its own, never needs it."""
        return self._given.for_columns.tocsc()

    def constant_within(self, strata: np.ndarray) -> np.ndarray:
        # Such a column is orthogonal to noise that sums to zero in each stratum. Few others are.
        noise = np.random.default_rng(0).uniform(-1, 1, len(strata))
        noise -= (np.bincount(strata, noise) / np.bincount(strata).clip(1))[strata]
        size = len(strata) * np.hypot(self.spread, self._mean[self._source])
        found = np.abs(noise @ self._given)[self._source] <= 1e-11 * size
        for k in np.flatnonzero(found & (self.spread > 0)):
            found[k] = _constant_within(self._dense(self._source[k]), strata, self.spread[[k]])[0]
        return found

    def parts(self, scale: np.ndarray, linked: list[np.ndarray]) -> Iterator[CentredColumns]:
        """A part has the rows in which any of its columns has an entry, and one for all the rest.

        It ends with a diagonal of weight zero, which records how the columns are combined.
        """
        for columns in linked:
            X, source, k = self._by_columns, self._source[columns], len(columns)
            entries = [slice(X.indptr[j], X.indptr[j + 1]) for j in source]
            rows = np.unique(np.concatenate([X.indices[own] for own in entries]))
            check_size(len(rows) + k, k)
            Z = np.zeros((k, len(rows) + 1 + k))
            for z, own in zip(Z, entries, strict=True):
                z[np.searchsorted(rows, X.indices[own])] = X.data[own]
            Z[:, :-k] -= self._mean[source, None]
            Z[:, -k:] = np.eye(k)
            Z *= scale[columns, None]
            share = self._share[rows]
            rest = max(1 - share.sum(), 0) if len(rows) < X.shape[0] else 0
            yield CentredColumns(columns, Z, np.r_[share, rest, np.zeros(k)])
            self._combined.append((columns, Z[:, -k:].copy()))

    def finished(self, scale: np.ndarray) -> Any:
        from scipy.sparse import csr_array

        alone = np.ones(len(scale), bool)
        for columns, _ in self._combined:
            alone[columns] = False
        entries = [(scale[alone], np.flatnonzero(alone), self._source[alone])]
        for columns, weights in self._combined:
            i, j = np.nonzero(weights)
            entries.append((weights[i, j], columns[i], self._source[columns[j]]))
        values, *places = map(np.concatenate, zip(*entries, strict=True))
        mix = csr_array((values, tuple(places)), shape=(self._shape[0], len(self._mean)))
        mix.eliminate_zeros()
        return SparseColumns(self._given, self._mean, mix, self._shape[1])

    def _dense(self, j: Any) -> np.ndarray:
        """(1, n) a column of X."""
        return self._by_columns[:, j : j + 1].toarray().T


def _alone(values: np.ndarray) -> np.ndarray:
    return np.asarray(values)[None]


def _with_values(X: Any, values: np.ndarray) -> Any:
    return type(X)((values, X.indices, X.indptr), shape=X.shape)


def _centre(
    Z: np.ndarray, origin: np.ndarray, share: np.ndarray, gather: Gather
) -> tuple[np.ndarray, np.ndarray]:
    """Centre columns that are measured from `origin`, and return their means and deviations."""
    shift = np.einsum("ji,i->j", Z, share) / share.sum()
    own_mean = origin + shift
    means = gather(own_mean)
    mean = means[0] + gather(share.sum()) @ (means - means[0])
    Z -= (shift + (mean - own_mean))[:, None]
    with np.errstate(over="ignore"):
        return mean, np.sqrt(gather(np.einsum("ji,ji,i->j", Z, Z, share)).sum(axis=0))


def _transposed(X: np.ndarray, columns: np.ndarray, shape: tuple[int, int]) -> np.ndarray:
    """X's columns less their first value, which makes a constant column exactly zero."""
    n, d = len(X), len(columns)
    Z = aligned_zeros(shape)
    pick = slice(None) if np.array_equal(columns, np.arange(X.shape[1])) else columns
    step = max(64, _BLOCK // max(d, 1))
    for start in range(0, n, step):
        stop = min(start + step, n)
        Z[:d, start:stop] = (X[start:stop, pick] - X[0, pick]).T
    return Z


def _constant_within(Z: np.ndarray, strata: np.ndarray, spread: np.ndarray) -> np.ndarray:
    member = np.zeros(int(strata.max()) + 1, np.intp)
    member[strata] = np.arange(len(strata))
    partner, noise = member[strata], 1e-12 * spread
    # Nearly every column is cleared by its first few hundred rows.
    found = np.abs(Z[:, :256] - Z[:, partner[:256]]).max(axis=1) <= noise
    for j in np.flatnonzero(found):
        found[j] = np.abs(Z[j] - Z[j, partner]).max() <= noise[j]
    return found
