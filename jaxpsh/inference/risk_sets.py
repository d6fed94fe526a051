"""Sums over the risk sets at one estimate, as NumPy arrays without padding.

Row j has a share p_j(t) of the risk set at each of T event times, where d(t) events happen. Its
covariate z is the solver's column x, times that column's function of time if it is a time effect.
"""

from collections.abc import Callable
from functools import cached_property, partial
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxpsh.core import baseline, sandwich
from jaxpsh.core.fast.blocks import block_columns
from jaxpsh.core.risk_set import Layout, RiskSets
from jaxpsh.estimation.problem import Problem
from jaxpsh.numerics import blocks, sum_by
from jaxpsh.runtime.compiling import program
from jaxpsh.runtime.padding import SMALL_TABLE, pad

# These take η and not a design, so that one compilation serves any columns.
log_jumps = program(baseline.log_jumps, small=SMALL_TABLE)
_means = program(baseline.risk_set_means, hot=True, small=SMALL_TABLE)
_expected = program(baseline.expected_events, hot=True, small=SMALL_TABLE)


@partial(program, hot=True, small=SMALL_TABLE)
def _phi(eta: Array, layout: Layout, weight: Array, emphasis: Array, x: Array) -> Array:
    return jax.vmap(sandwich.score_influence(eta, layout, weight, emphasis).on, 1, 1)(x)


class Node(NamedTuple):
    """The (n,) η at one of the times from which time effects are interpolated.

    `share` (T,) is its part in each event time. Without time effects there is one node, of share 1.
    """

    eta: np.ndarray
    share: np.ndarray


class RiskSetSums:
    """The risk sets of any predictor. `deaths` (T,) is d(t)."""

    def __init__(self, sets: RiskSets, nodes: list[Node]) -> None:
        self.sets, self.nodes, self.dtype = sets, nodes, sets.weight.dtype
        self.rows, self.bins = slice(0, len(nodes[0].eta)), slice(1, 1 + len(nodes[0].share))
        self.deaths = np.asarray(sets.deaths, float)[self.bins]

    def log_jumps(self) -> np.ndarray:
        """(T,) the logs of Breslow's jumps."""
        total = np.zeros(len(self.deaths))
        for eta, share in self.nodes:
            total += share * np.asarray(log_jumps(self._padded(eta), self.sets))[self.bins]
        return total

    def mean_of(self, values: np.ndarray) -> np.ndarray:
        """(T, k) Σ_j p_j(t) values_j, for (n, k) values."""
        total = np.zeros((len(self.deaths), values.shape[1]))
        for eta, share in self.nodes:
            means = partial(_means, self._padded(eta), self.sets)
            total += share[:, None] * self._in_blocks(means, values, self.rows, self.bins)
        return total

    def expected(self, values: np.ndarray) -> np.ndarray:
        """(n, k) Σ_t d(t) p_j(t) values(t), for (T, k) values."""
        total = np.zeros((self.rows.stop, values.shape[1]), order="F")
        for eta, share in self.nodes:
            expected = partial(_expected, self._padded(eta), self.sets)
            events = (share * self.deaths)[:, None] * values
            total += self._in_blocks(expected, events, self.bins, self.rows)
        return total

    def _padded(self, eta: np.ndarray) -> np.ndarray:
        return pad(np.asarray(eta, self.dtype), len(self.sets.weight))

    def _in_blocks(
        self, product: Callable[[np.ndarray], Any], values: np.ndarray, given: slice, wanted: slice
    ) -> np.ndarray:
        """Apply `product` to blocks of one padded shape. The slices are `rows` or `bins`."""
        size, count = block_columns(self.sets.cells), values.shape[1]
        padded = len(self.sets.weight if given is self.rows else self.sets.deaths)
        result = np.empty((wanted.stop - wanted.start, count), order="F")
        for start in range(0, count, size):
            part = values[:, start : start + size]
            block = np.zeros((padded, size), self.dtype)
            block[given, : part.shape[1]] = part
            result[:, start : start + size] = np.asarray(product(block))[wanted, : part.shape[1]]
        return result


class FittedRiskSets(RiskSetSums):
    """The risk sets of a problem at `coef`, with sums of its columns.

    Attributes:
        multiplier: (nodes, D) each column's function of time at each node.
        functions, kind: The (T, q) distinct functions of time, and (D,) which one each column has.
    """

    def __init__(self, problem: Problem, coef: np.ndarray) -> None:
        self.problem, self.coef, design = problem, coef, problem.design
        self.multiplier, share = np.ones((1, problem.width)), np.ones((1, len(problem.event_rows)))
        self.functions, self.kind = share.T, np.zeros(problem.width, int)
        if design.nodes is not None:
            multiplier, share = (np.asarray(part, float) for part in design.nodes)
            used = share.any(axis=1)
            self.multiplier, share = multiplier[used], share[used, problem.event_bins]
            at_nodes, kind = np.unique(self.multiplier, axis=1, return_inverse=True)
            self.functions, self.kind = share.T @ at_nodes, kind.ravel()
        if problem.sparse or design.nodes is not None:
            etas = problem.columns.times(coef * self.multiplier)
        else:  # every fit comes here, and BLAS's threads would spin beside XLA's afterwards
            etas = np.einsum("d,dn->n", problem.cast(coef), np.asarray(design.X))[None]
        etas = (etas + np.asarray(design.offset))[:, : len(problem.weight)]
        super().__init__(design.sets, list(map(Node, etas, share)))

    def covariates(self, columns: np.ndarray) -> np.ndarray:
        """(n, k) x of some columns."""
        return np.asarray(self.problem.columns.dense(columns)[:, self.rows].T, float)

    def in_time(self, columns: np.ndarray) -> np.ndarray:
        """(T, k) the functions of time of some columns."""
        return self.functions[:, self.kind[columns]]

    def means(self, columns: np.ndarray) -> np.ndarray:
        """(T, k) z̄(t) = Σ_j p_j(t) z_j."""
        return self.mean_of(self.covariates(columns)) * self.in_time(columns)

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
            deviations = self.deviations(columns, function[:, None])
            total[alike] = self.problem.columns.products(deviations)[alike]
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

    def score_influence(self, columns: np.ndarray, emphasis: np.ndarray | float = 1) -> np.ndarray:
        """(n, k) φ, the derivative of the score by each case weight, its effect on G included.

        Each event time's term of the score is multiplied by (T,) `emphasis`.
        """
        problem, x = self.problem, self.covariates(columns)
        total = np.zeros(x.shape, order="F")
        for (eta, share), multiplier in zip(self.nodes, self.multiplier, strict=True):
            factor = in_bins(problem, share * emphasis)
            phi = partial(_phi, self._padded(eta), problem.layout, self.sets.weight, factor)
            total += self._in_blocks(phi, x, self.rows, self.rows) * multiplier[columns]
        return total

    def schoenfeld(self, columns: np.ndarray) -> np.ndarray:
        """(T, k) the sum of z − z̄(t) over the events at each time."""
        events = np.flatnonzero(self.problem.cohort.status == 1)
        time = np.asarray(self.sets.events.last)[events] - 1
        weighted = self.problem.weight[events, None] * self.covariates(columns)[events]
        observed = sum_by(time, weighted) * self.in_time(columns)
        return observed - self.deaths[:, None] * self.means(columns)


def in_bins(problem: Problem, values: np.ndarray) -> np.ndarray:
    """(T,) values by event time, placed after the void bin and padded."""
    return pad(problem.cast(np.r_[0, values]), problem.shape.bins)


def user_columns(problem: Problem, columns: np.ndarray, entries: np.ndarray) -> np.ndarray:
    """The matrix that turns the solver's `columns` into the centred columns of `entries` of β."""
    unit_vectors = 1.0 * (entries[:, None] == np.arange(len(problem.scaling.order)))
    return problem.scaling.from_user(unit_vectors)[:, columns].T
