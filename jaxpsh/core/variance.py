"""The middle of the sandwich: how each row's case weight moves the score."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxpsh.core.arrays import dot, gram, map_columns
from jaxpsh.core.design import Design
from jaxpsh.core.likelihood import partial_likelihood
from jaxpsh.core.risk_set import Layout, RiskSets


def _residuals(design: Design, layout: Layout, coef: Array, share: Any) -> Callable[[Array], Array]:
    """l's derivative in η, as a function of the case weights."""
    eta = design.predictor(coef)

    def at_weights(weight: Array) -> Array:
        sets = design.reweighed(layout, weight).sets
        sets = sets if design.nodes is None else sets.emphasize(share)
        return jax.grad(partial_likelihood)(eta, sets)

    return at_weights


def influence(
    design: Design,
    layout: Layout,
    coef: Array,
    columns: Array,
    count: Any,
    by_unit: Callable[[Array], Array] = lambda phi: phi,
) -> Array:
    """φ, the derivative of the score by each case weight, its effect on G included.

    Returns (n, len(columns)), at one reverse pass for each of the first `count` columns. The linear
    map `by_unit` is applied to each column as it is made, which saves holding them twice.
    """

    def at_node(f: Array, _: RiskSets, share: Any) -> Array:
        pull = jax.vjp(_residuals(design, layout, coef * f, share), design.sets.weight)[1]
        return map_columns(
            lambda j: by_unit(pull(f[j] * design.X[j])[0]), columns, design.sets.cells, count
        )

    return design.total(at_node)


def score_covariance(
    design: Design,
    layout: Layout,
    coef: Array,
    columns: Array,
    count: Any,
    scale: Array,
    unit: Array | None,
    units: int,
    lean: bool,
) -> Array:
    """Σ φφᵀ over independent units: rows, each times its (n,) `scale`, or their sums by `unit`.

    A `lean` sum takes twice the passes, and spares an array of the size of X.
    """
    X, weight = design.X, design.sets.weight
    if lean and unit is None and design.nodes is None:
        # φᵀ is the forward derivative, so each column of φ can be used up as it is made.
        push = jax.linearize(_residuals(design, layout, coef, 1), weight)[1]
        pull = jax.linear_transpose(push, weight)

        def column(j: Array) -> Array:
            return dot(X, push(scale**2 * pull(X[j])[0]))

        cells = 2 * design.sets.cells  # a column fills the arrays of both passes
        return map_columns(column, columns, cells, count)[columns]

    def by_unit(phi: Array) -> Array:
        return phi * scale if unit is None else jax.ops.segment_sum(phi * scale, unit, units)

    phi = influence(design, layout, coef, columns, count, by_unit)
    return gram(phi, jnp.ones(len(phi), phi.dtype), axis=0)
