"""The middle of the sandwich: how each row's case weight moves the score."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxpsh.core.arrays import dot, map_columns
from jaxpsh.core.likelihood import partial_likelihood
from jaxpsh.core.objective import Design
from jaxpsh.core.sets import Layout, RiskSets, weigh


def influence(design: Design, layout: Layout, coef: Array, columns: Array, count: Any) -> Array:
    """φ, the derivative of the score by each case weight, its effect on G included.

    Returns (len(columns), n), at one reverse pass for each of the first `count` columns.
    """

    def at_moment(f: Array, _: RiskSets, share: Any) -> Array:
        eta = dot(coef * f, design.X)

        def residuals(weight: Array) -> Array:
            sets = weigh(layout, weight, for_sandwich=True)
            sets = sets if design.moments is None else sets.emphasize(share)
            return jax.grad(partial_likelihood)(eta, sets)

        pull = jax.vjp(residuals, design.sets.weight)[1]
        return map_columns(lambda j: pull(f[j] * design.X[j])[0], columns, eta.size, count)

    return design.total(at_moment)


def score_covariance(phi: Array, scale: Array, unit: Array | None, units: int) -> Array:
    """Σ φφᵀ over independent units: rows, each times its (n,) `scale`, or their sums by `unit`."""
    phi = (phi * scale[None]).T
    if unit is not None:
        phi = jnp.zeros((units, phi.shape[1]), phi.dtype).at[unit].add(phi)
    return dot(phi.T, phi)
