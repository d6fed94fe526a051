"""The solver's columns, and the products with all of them: stored, or implied by a sparse X."""

from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from jaxpsh.inputs import SparseMatrix


class Columns(Protocol):
    """Z, the (D, rows) standardized columns with their padding, on the host."""

    def dense(self, index: np.ndarray) -> np.ndarray:
        """(k, rows) some of the columns."""

    def times(self, coefs: np.ndarray) -> np.ndarray:
        """(L, rows) the predictors of (L, D) coefficients."""

    def products(self, values: np.ndarray) -> np.ndarray:
        """(D, k) every column times (n, k) `values`, which may lack the padded rows."""


@dataclass(frozen=True)
class DenseColumns:
    """`Columns` that are stored."""

    Z: np.ndarray

    def dense(self, index: np.ndarray) -> np.ndarray:
        return self.Z[index]

    def times(self, coefs: np.ndarray) -> np.ndarray:
        return coefs @ self.Z

    def products(self, values: np.ndarray) -> np.ndarray:
        return self.Z[:, : len(values)] @ values


@dataclass(frozen=True)
class SparseColumns:
    """`Columns` that are never formed together: Z = mix (X − mean)ᵀ.

    Attributes:
        X: (n, d).
        mean: (d,).
        mix: (D, d) a CSR array that scales the columns, and orthonormalizes those of a group.
        rows: n with its padding.
    """

    X: SparseMatrix
    mean: np.ndarray
    mix: Any
    rows: int

    def dense(self, index: np.ndarray) -> np.ndarray:
        """An index past the last column gives zeros, as in `Design.take`."""
        n, real = self.X.shape[0], np.flatnonzero(index < self.mix.shape[0])
        entries, shifts = self._uncentred(index[real]), self.mix[index[real]] @ self.mean
        Z = aligned_zeros((len(index), self.rows))
        for k, (row, shift) in enumerate(zip(real, shifts, strict=True)):
            own = slice(entries.indptr[k], entries.indptr[k + 1])
            Z[row, :n] = -shift
            Z[row, entries.indices[own]] = entries.data[own] - shift
        return Z

    def times(self, coefs: np.ndarray) -> np.ndarray:
        beta, eta = coefs @ self.mix, np.zeros((len(coefs), self.rows))
        X, used = self.X.stored, np.flatnonzero(beta.any(axis=0))
        shift = beta @ self.mean
        if 8 * len(used) < X.shape[1]:
            X, beta = self.X.columns(used), beta[:, used]
        eta[:, : X.shape[0]] = (X @ beta.T - shift).T
        return eta

    def products(self, values: np.ndarray) -> np.ndarray:
        values = np.asarray(values[: self.X.shape[0]], np.float64)
        return self.mix @ (self.X.stored.T @ values - np.outer(self.mean, values.sum(axis=0)))

    def _uncentred(self, index: np.ndarray) -> Any:
        """(k, n) some of the columns before their means are taken off, as a CSR array."""
        mix = self.mix[index]
        used = np.unique(mix.indices)
        return mix[:, used] @ self.X.columns(used).T


def aligned_zeros(shape: tuple[int, int]) -> np.ndarray:
    """Zeros on a 64-byte boundary, which JAX can use on a CPU without a copy."""
    size = 8 * shape[0] * shape[1]
    raw = np.zeros(size + 64, np.uint8)
    start = -raw.ctypes.data % 64
    return raw[start : start + size].view(np.float64).reshape(shape)
