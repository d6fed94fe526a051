"""The likelihood of a design, with the derivatives that the solvers and the variance need."""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol, Self

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxpsh.core.arrays import Tree, dot, gram, map_blocks, written_out
from jaxpsh.core.likelihood import (
    likelihoods,
    partial_likelihood,
    risk_set_mean,
)
from jaxpsh.core.risk_set import Moderate, RiskSets


class Derivatives(NamedTuple):
    """l, its score and minus its Hessian at one point. Each field is a sum over the centers.

    `moments` are (4, d) sums of each column's powers from 0 to 3, weighted by expected events.
    They tell a solver how the information will change, and are no part of the answer.
    """

    value: Any
    score: Any
    information: Any
    moments: Any


class Objective(Protocol):
    """What a solver climbs: a pytree with a concave log-likelihood of (d,) coefficients."""

    @property
    def rows(self) -> Array:
        """n, the sum of the patients' case weights."""

    def log_likelihood(self, coef: Array) -> Array:
        """l."""

    def evaluate(self, coefs: Array) -> tuple[Array, Array]:
        """l and its score at each of (L, d) coefficients."""

    def derivatives(self, coef: Array) -> Derivatives:
        """All that a quadratic model of l needs."""


class Nodes(NamedTuple):
    """Effects that vary in time, interpolated from M nodes at which they stand still.

    Attributes:
        multiplier: (M, d) f(t) at each node for a time effect, and 1 for any other column.
        share: (M, T) how each event time interpolates between the nodes. A row of zeros is
            padding, and is skipped.
    """

    multiplier: Array
    share: Array


def residuals(eta: Array, sets: RiskSets) -> tuple[Array, Array]:
    """l at each of (n, L) predictors, and its (n, L) derivative in them."""
    values, pull = jax.vjp(lambda eta: likelihoods(eta, sets), eta)
    return values, pull(jnp.ones_like(values))[0]


class Design(NamedTuple):
    """Covariates on risk sets. X is (d, n): both of its products are faster that way round."""

    X: Array
    sets: RiskSets
    offset: Array  # (n,)
    nodes: Nodes | None = None

    @property
    def rows(self) -> Array:
        return self.sets.patients

    def predictor(self, coef: Array) -> Array:
        """(n,) η."""
        return dot(coef, self.X) + self.offset

    def log_likelihood(self, coef: Array) -> Array:
        return self.total(lambda f, sets, _: partial_likelihood(self.predictor(coef * f), sets))

    def evaluate(self, coefs: Array) -> tuple[Array, Array]:
        def at_node(f: Array, sets: RiskSets, _: Array) -> Array:
            if len(coefs) == 1:  # products with a vector have faster kernels
                values, slopes = residuals(self.predictor(coefs[0] * f)[:, None], sets)
                return jnp.append(values, f * dot(self.X, slopes[:, 0]))[:, None]
            eta = written_out(written_out(dot(coefs * f[None], self.X)).T + self.offset[:, None])
            values, slopes = residuals(eta, sets)
            scores = written_out(dot(self.X, written_out(slopes)))
            return jnp.vstack([values, f[:, None] * scores])

        total = self.total(at_node)
        return total[0], total[1:].T

    def derivatives(self, coef: Array) -> Derivatives:
        """The information is Σ expected × xxᵀ over rows, less Σ deaths × x̄x̄ᵀ over event times."""

        def at_node(f: Array, sets: RiskSets, _: Array) -> Derivatives:
            eta = self.predictor(coef * f)
            value, slopes = jax.value_and_grad(partial_likelihood)(eta, sets)
            expected = sets.event - slopes
            means = map_blocks(risk_set_mean(eta, sets), self.X, sets.cells)
            information = jnp.outer(f, f) * (gram(self.X, expected) - gram(means, sets.deaths, 0))
            moments = jnp.stack([f**k * s for k, s in enumerate(_power_sums(self.X, expected))])
            return Derivatives(value, f * dot(self.X, slopes), information, moments)

        total = self.total(at_node)
        return total._replace(information=(total.information + total.information.T) / 2)

    def moderate(self) -> Self:
        """The design for coefficients that are known to keep |η| below `MODERATE`."""
        return self._replace(sets=self.sets._replace(moderate=Moderate()))

    def take(self, columns: Array) -> Self:
        """The design of some columns. An index past the last one gives a column of zeros."""
        nodes = self.nodes
        if nodes is not None:
            multiplier = jnp.take(nodes.multiplier, columns, axis=1, fill_value=1)
            nodes = nodes._replace(multiplier=multiplier)
        return self._replace(X=jnp.take(self.X, columns, axis=0, fill_value=0), nodes=nodes)

    def total(self, function: Callable[[Array, RiskSets, Any], Tree]) -> Tree:
        """Sum `function(multiplier, sets, share)` over the nodes, holding one at a time."""
        ones = jnp.ones(len(self.X), self.X.dtype)
        if self.nodes is None:
            return function(ones, self.sets, 1)

        @jax.checkpoint
        def add(total: Tree, node: Nodes) -> tuple[Tree, None]:
            def with_term() -> Tree:
                term = function(node.multiplier, self.sets.emphasize(node.share), node.share)
                return jax.tree.map(jnp.add, total, term)

            return lax.cond(node.share.any(), with_term, lambda: total), None

        one = jax.eval_shape(function, ones, self.sets, self.nodes.share[0])
        return lax.scan(add, jax.tree.map(jnp.zeros_like, one), self.nodes)[0]


def _power_sums(X: Array, weight: Array) -> tuple[Array, ...]:
    """Σ weight × xᵏ for k from 0 to 3. As one reduction, they take one pass and no memory."""
    terms = tuple(weight[None] * X**k for k in (1, 2, 3))
    zeros = (jnp.zeros((), X.dtype),) * len(terms)
    sums = lax.reduce(terms, zeros, lambda a, b: tuple(map(jnp.add, a, b)), (1,))
    return jnp.sum(weight), *sums
