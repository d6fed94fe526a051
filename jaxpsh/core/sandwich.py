"""Robust variances, from the derivative of a statistic by each row's case weight.

That derivative is the row's influence. It includes the weight's effect on the censoring curve G,
since G is estimated from the same rows. A statistic's variance is the sum of the squared influences
of the independent units. For the score, whose influence is φ, that sum is the M of the sandwich

    cov(b) = (I + nA)⁻¹ M (I + nA)⁻¹,    M = Σ φφᵀ.

I is the information and n the number of patients. A = diag(p′(‖b_g‖) / ‖b_g‖), for the penalty p.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxpsh.core.arrays import dot
from jaxpsh.core.design import Design
from jaxpsh.core.fast.blocks import gram, map_columns
from jaxpsh.core.likelihood import likelihood
from jaxpsh.core.risk_set import Layout, RiskSets, weigh


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Units:
    """The independent units: rows, patients with several rows, or centers.

    Attributes:
        scale: (n,) what multiplies each row's influence, usually its case weight.
        code: (n,) each row's unit, below `count`; None if every row is a unit.
    """

    scale: Any
    code: Any = None
    count: int = field(default=0, metadata={"static": True})

    def total(self, influence: Array) -> Array:
        """Each unit's influence, from that of the (n,) rows."""
        scaled = self.scale * influence
        return scaled if self.code is None else jax.ops.segment_sum(scaled, self.code, self.count)


class Influence:
    """The derivative of a vector `statistic` of the risk sets by the (n,) case weights.

    As a matrix it could be n × n, so it is never formed. Each method costs a pass over the rows.
    """

    def __init__(
        self, statistic: Callable[[RiskSets], Array], layout: Layout, weight: Array
    ) -> None:
        def at_weights(weight: Array) -> Array:
            return statistic(weigh(layout, weight, for_sandwich=True))

        self._jvp = jax.linearize(at_weights, weight)[1]
        self._vjp = jax.linear_transpose(self._jvp, weight)

    def on(self, contrast: Array) -> Array:
        """(n,) each row's influence on `contrast` · statistic."""
        return self._vjp(contrast)[0]

    def covariance(self, other: Array, units: Units) -> Array:
        """That of each entry of the statistic with a number whose (n,) influence is `other`."""
        total = units.total(other)
        return self._jvp(units.scale * (total if units.code is None else total[units.code]))


def score_influence(eta: Array, layout: Layout, weight: Array, emphasis: Any = None) -> Influence:
    """The influence on the residuals ∂l/∂η. A column x has the score x · residuals, so φ = `on(x)`.

    Each event time's term of the likelihood is multiplied by (T,) `emphasis`, if that is given.
    """

    def residuals(sets: RiskSets) -> Array:
        sets = sets if emphasis is None else sets.emphasize(emphasis)
        return jax.grad(likelihood)(eta, sets)

    return Influence(residuals, layout, weight)


def score_covariance(
    design: Design, layout: Layout, coef: Array, columns: Array, count: Any, units: Units
) -> Array:
    """M over the first `count` of `columns`, at one pass for each. The others are padding."""

    def phi_at_node(f: Array, _: RiskSets, share: Any) -> Array:
        emphasis = None if design.nodes is None else share
        influence = score_influence(
            design.predictor(coef * f), layout, design.sets.weight, emphasis
        )

        def phi(j: Array) -> Array:
            return units.total(influence.on(f[j] * design.X[j]))

        return map_columns(phi, columns, design.sets.cells, count)

    phi = design.total(phi_at_node)
    return gram(phi, jnp.ones(len(phi), phi.dtype), axis=0)


def score_covariance_in_less_memory(
    design: Design, layout: Layout, coef: Array, columns: Array, count: Any, units: Units
) -> Array:
    """The same without time effects, at two passes for a column and with no array as large as X."""
    influence = score_influence(design.predictor(coef), layout, design.sets.weight)

    def column(j: Array) -> Array:
        return dot(design.X, influence.covariance(influence.on(design.X[j]), units))

    cells = 2 * design.sets.cells  # a column fills the arrays of both passes
    return map_columns(column, columns, cells, count)[columns]
