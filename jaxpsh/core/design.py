"""The likelihood as a function of the coefficients, with its score and its information."""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol, Self

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxpsh.core.arrays import Tree, dot
from jaxpsh.core.fast import gram
from jaxpsh.core.fast.blocks import written_out
from jaxpsh.core.likelihood import likelihood, likelihoods
from jaxpsh.core.risk_set import RiskSets


def residuals(eta: Array, sets: RiskSets) -> tuple[Array, Array]:
    """l at each of (n, L) predictors, and its gradient in them. The score is X times that."""
    values, gradient = jax.vjp(lambda eta: likelihoods(eta, sets), eta)
    return values, gradient(jnp.ones_like(values))[0]


def information(coef: Array, X: Array, offset: Array, sets: RiskSets) -> Array:
    """(d, d) minus the Hessian of l. X is (d, n), which makes its products faster."""
    return -jax.hessian(lambda coef: likelihood(dot(coef, X) + offset, sets))(coef)


class Objective(Protocol):
    """What a solver climbs: a pytree with a concave log-likelihood of (d,) coefficients."""

    @property
    def rows(self) -> Array:
        """n, the sum of the patients' case weights."""

    def evaluate(self, coefs: Array) -> tuple[Array, Array]:
        """l and its score at each of (L, d) coefficients."""

    def information(self, coef: Array) -> Array:
        """(d, d) minus the Hessian of l."""


class Nodes(NamedTuple):
    """A time effect is evaluated at M chosen times, the nodes, and interpolated between them.

    Attributes:
        multiplier: (M, d) f(t) at each node for a time effect, and 1 for any other column.
        share: (M, T) each node's weight in each event time. A row of zeros is padding.
    """

    multiplier: Array
    share: Array


class Design(NamedTuple):
    """(d, n) covariates and an (n,) offset on their risk sets: the usual `Objective`."""

    X: Array
    sets: RiskSets
    offset: Array
    nodes: Nodes | None = None

    @property
    def rows(self) -> Array:
        return self.sets.patients

    def predictor(self, coef: Array) -> Array:
        """(n,) η."""
        return dot(coef, self.X) + self.offset

    def evaluate(self, coefs: Array) -> tuple[Array, Array]:
        def at_node(f: Array, sets: RiskSets, _: Array) -> tuple[Array, Array]:
            if len(coefs) <= 2:  # a product with a vector has faster kernels
                eta = jnp.stack([self.predictor(coef * f) for coef in coefs], axis=1)
                values, gradient = residuals(eta, sets)
                return values, jnp.stack([f * dot(self.X, each) for each in gradient.T])
            eta = written_out(written_out(dot(coefs * f[None], self.X)).T + self.offset[:, None])
            values, gradient = residuals(eta, sets)
            return values, f[None] * written_out(dot(self.X, written_out(gradient))).T

        return self.total(at_node)

    def information(self, coef: Array) -> Array:
        compute = gram.information if gram.pays(self.X) else information

        def at_node(f: Array, sets: RiskSets, _: Array) -> Array:
            return jnp.outer(f, f) * compute(coef * f, self.X, self.offset, sets)

        total = self.total(at_node)
        return (total + total.T) / 2

    def take(self, columns: Array) -> Self:
        """The design of some columns. An index past the last one gives a column of zeros."""
        nodes = self.nodes
        if nodes is not None:
            multiplier = jnp.take(nodes.multiplier, columns, axis=1, fill_value=1)
            nodes = nodes._replace(multiplier=multiplier)
        return self._replace(X=jnp.take(self.X, columns, axis=0, fill_value=0), nodes=nodes)

    def total(self, function: Callable[[Array, RiskSets, Any], Tree]) -> Tree:
        """Sum `function(multiplier, sets, share)` over the nodes, holding one at a time.

        Without time effects there is one node, whose multiplier and share are 1.
        """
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
