"""Sums over the risk sets at one estimate, as NumPy arrays without padding.

Row j has a share p_j(t) of the risk set at each event time, where d(t) events happen. Its z is the
solver's column x, times that column's function of time f(t) if it is a time effect.
"""

from collections.abc import Callable
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np

from jaxpsh.core import shares
from jaxpsh.core.arrays import block_columns
from jaxpsh.estimation.problem import Problem
from jaxpsh.numerics import blocks
from jaxpsh.runtime.compiling import program
from jaxpsh.runtime.padding import SMALL_TABLE, pad

_over_rows, _over_times, _by_weights = (
    program(product, hot=True, small=SMALL_TABLE)
    for product in (shares.over_rows, shares.over_times, shares.by_weights)
)


class _Node(NamedTuple):
    """Where time effects stand still: padded η, the (T,) share in each time, and the (D,) f."""

    eta: np.ndarray
    share: np.ndarray
    multiplier: np.ndarray


class Shares:
    """The risk sets at `coef`.

    Attributes:
        functions, kind: The (T, q) distinct functions of time, and (D,) which one each column has.
    """

    def __init__(self, problem: Problem, coef: np.ndarray) -> None:
        self.problem, self.deaths, design = problem, problem.deaths, problem.design_for(coef)
        self.coef, self.sets = coef, design.sets
        self.rows, self.bins = slice(0, len(problem.weight)), problem.event_bins
        multiplier, share = np.ones((1, problem.width)), np.ones((1, len(self.deaths)))
        self.functions, self.kind = share.T, np.zeros(problem.width, int)
        if design.nodes is not None:
            multiplier, share = (np.asarray(part, float) for part in design.nodes)
            multiplier, share = multiplier[share.any(axis=1)], share[share.any(axis=1), self.bins]
            at_nodes, kind = np.unique(multiplier, axis=1, return_inverse=True)
            self.functions, self.kind = share.T @ at_nodes, kind.ravel()
        etas = problem.cast(problem.columns.times(coef * multiplier) + np.asarray(design.offset))
        self.nodes = list(map(_Node, etas, share, multiplier))

    def covariates(self, columns: np.ndarray) -> np.ndarray:
        """(n, k) x of some columns."""
        return np.asarray(self.problem.columns.dense(columns)[:, self.rows].T, float)

    def products(self, values: np.ndarray) -> np.ndarray:
        """(D, k) every column's x times (n, k) `values`."""
        return self.problem.columns.products(values)

    def in_time(self, columns: np.ndarray) -> np.ndarray:
        """(T, k) f of some columns."""
        return self.functions[:, self.kind[columns]]

    def means(self, columns: np.ndarray) -> np.ndarray:
        """(T, k) z̄(t) = Σ_j p_j(t) z_j."""
        x, total = self.covariates(columns), np.zeros((len(self.deaths), len(columns)))
        for eta, share, _ in self.nodes:
            product = partial(_over_rows, eta, self.sets)
            total += share[:, None] * self._in_blocks(product, x, self.rows, self.bins)
        return total * self.in_time(columns)

    def expected(self, values: np.ndarray) -> np.ndarray:
        """(n, k) Σ_t d(t) p_j(t) values(t), for (T, k) values."""
        total = np.zeros((self.rows.stop, values.shape[1]), order="F")
        for eta, share, _ in self.nodes:
            product = partial(_over_times, eta, self.sets)
            weighted = (share * self.deaths)[:, None] * values
            total += self._in_blocks(product, weighted, self.bins, self.rows)
        return total

    @cached_property
    def expected_events(self) -> np.ndarray:
        """(n,) Σ_t d(t) p_j(t)."""
        return self.expected(np.ones((len(self.deaths), 1)))[:, 0]

    def deviations(self, columns: np.ndarray, emphasis: np.ndarray | float = 1) -> np.ndarray:
        """(n, k) Σ_t d(t) p_j(t) (z_j − z̄(t)), with each term multiplied by (T, 1) `emphasis`."""
        k, sums = len(columns), self.expected(emphasis * np.c_[self.means(columns), self.functions])
        return self.covariates(columns) * sums[:, k + self.kind[columns]] - sums[:, :k]

    def information_with(self, columns: np.ndarray) -> np.ndarray:
        """(D, k) the information between every column and a few."""
        total = np.zeros((self.problem.width, len(columns)))
        for which, function in enumerate(self.functions.T):
            alike = self.kind == which
            total[alike] = self.products(self.deviations(columns, function[:, None]))[alike]
        prior = self.problem.prior
        return total if prior is None else total + prior.information[:, columns]

    def information_diagonal(self) -> np.ndarray:
        """(D,) each column's information with itself."""
        squares, total = self.expected(self.functions**2), np.empty(self.problem.width)
        for part in blocks(len(total), min(self.rows.stop, 2**14)):
            columns = np.arange(len(total))[part]
            x, weight = self.covariates(columns), squares[:, self.kind[columns]]
            total[part] = np.einsum("jk,jk,jk->k", x, x, weight)
            total[part] -= self.deaths @ self.means(columns) ** 2
        prior = self.problem.prior
        return total if prior is None else total + np.diagonal(prior.information)

    def information_within(self, terms: np.ndarray) -> np.ndarray:
        """(terms, s, s) the information among each row of the (terms, s) columns."""
        if (size := terms.shape[1]) == 1:
            return self.information_diagonal()[terms][:, :, None]
        total = np.empty((*terms.shape, size))
        for part in blocks(len(terms), size * min(self.rows.stop, 2**14)):
            columns, shape = terms[part].ravel(), (self.rows.stop, -1, size)
            x, kinds = self.covariates(columns).reshape(shape), self.kind[terms[part]]
            for which in np.unique(kinds):
                deviations = self.deviations(columns, self.functions[:, [which]]).reshape(shape)
                products = x.transpose(1, 2, 0) @ deviations.transpose(1, 0, 2)
                total[part][kinds == which] = products[kinds == which]
        if (prior := self.problem.prior) is not None:
            total += prior.information[terms[:, :, None], terms[:, None, :]]
        return total

    def by_weights(self, columns: np.ndarray, emphasis: np.ndarray | float = 1) -> np.ndarray:
        """(n, k) φ, the derivative of the score by each case weight, its effect on G included.

        Each event time's term of the score is multiplied by (T,) `emphasis`.
        """
        problem, x = self.problem, self.covariates(columns)
        total = np.zeros(x.shape, order="F")
        for eta, share, multiplier in self.nodes:
            factor = in_bins(problem, share * emphasis)
            product = partial(_by_weights, eta, self.sets, problem.layout, factor)
            total += self._in_blocks(product, x, self.rows, self.rows) * multiplier[columns]
        return total

    def _in_blocks(
        self, product: Callable[[np.ndarray], Any], values: np.ndarray, given: slice, wanted: slice
    ) -> np.ndarray:
        """Apply `product` to blocks of one padded shape. The slices are `rows` or `bins`."""
        problem, count = self.problem, values.shape[1]
        size = block_columns(self.sets.cells)
        padded = problem.shape.rows if given is self.rows else problem.shape.bins
        result = np.empty((wanted.stop - wanted.start, count), order="F")
        for start in range(0, count, size):
            part = values[:, start : start + size]
            block = np.zeros((padded, size), problem.plan.options.dtype)
            block[given, : part.shape[1]] = part
            result[:, start : start + size] = np.asarray(product(block))[wanted, : part.shape[1]]
        return result


def in_bins(problem: Problem, values: np.ndarray) -> np.ndarray:
    """(T,) values by event time, placed after the void bin and padded."""
    return pad(problem.cast(np.r_[0, values]), problem.shape.bins)
