"""The derivative of a solution, by the implicit function theorem on its active set."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxpsh.core.arrays import ratio
from jaxpsh.core.design import Objective
from jaxpsh.core.penalty import NEGLIGIBLE, GroupPenalty


@jax.custom_jvp
def stationary_point(coef: Array, objective: Objective, cost: GroupPenalty) -> Array:
    """`coef` itself, which must be stationary, moving with `objective` and `cost` to stay so."""
    return coef


@stationary_point.defjvp
def _tangent(primals: Any, tangents: Any) -> tuple[Array, Array]:
    # Taking the point from the function itself makes higher derivatives right too.
    coef, (objective, cost) = stationary_point(*primals), primals[1:]
    size = cost.groups.norm(coef)
    information = objective.derivatives(coef).information / objective.rows
    matrix = information + jax.jacfwd(_penalty_gradient)(coef, cost)
    active = ((size > 0) | (cost.slope(size) < NEGLIGIBLE)) & (jnp.diagonal(matrix) != 0)
    matrix = jnp.where(jnp.outer(active, active), matrix, jnp.eye(len(coef), dtype=coef.dtype))

    def gradient(objective: Objective, cost: GroupPenalty) -> Array:
        score = jax.grad(objective.log_likelihood)(coef) / objective.rows
        return score - _penalty_gradient(coef, cost)

    push = jax.jvp(gradient, primals[1:], tangents[1:])[1]
    with jax.default_matmul_precision("highest"):
        return coef, jnp.linalg.solve(matrix, jnp.where(active, push, 0))


def _penalty_gradient(coef: Array, cost: GroupPenalty) -> Array:
    size = cost.groups.norm(coef)
    # The derivatives of b / |b| cancel only to rounding, which a tiny b would magnify.
    direction = jnp.where(cost.groups.size == 1, jnp.sign(coef), ratio(coef, size))
    return jnp.where(size > 0, direction * cost.slope(size), coef * cost.bend(size))
