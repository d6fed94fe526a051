"""The derivative of a solution, by the implicit function theorem on its active set."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxpsh.core.arrays import dot, ratio, solve
from jaxpsh.core.design import Objective
from jaxpsh.core.penalty import NEGLIGIBLE, GroupPenalty


@jax.custom_jvp
def stationary_point(
    coef: Array, value: Array, objective: Objective, penalty: GroupPenalty
) -> tuple[Array, Array]:
    """A solution and its log-likelihood as they are, but moving with `objective` and `penalty`.

    On the active set the gradient g of the penalized likelihood stays zero. So the solution moves
    by (I + p″)⁻¹ times the change that the arguments make in g.
    """
    return coef, value


@stationary_point.defjvp
@jax.numpy_dtype_promotion("standard")  # it is traced after the entry point has returned
def _tangent(primals: Any, tangents: Any) -> Any:
    # Taking the point from the function itself makes higher derivatives right too.
    (coef, value), (objective, penalty) = stationary_point(*primals), primals[2:]
    size = penalty.groups.norm(coef)
    information = objective.information(coef) / objective.rows
    matrix = information + jax.jacfwd(_penalty_gradient)(coef, penalty)
    active = ((size > 0) | (penalty.slope(size) < NEGLIGIBLE)) & (jnp.diagonal(matrix) != 0)
    matrix = jnp.where(active[:, None] & active[None], matrix, jnp.eye(len(coef), dtype=coef.dtype))

    def at_coef(objective: Objective, penalty: GroupPenalty) -> Any:
        (value,), (score,) = objective.evaluate(coef[None])
        return (value, score / objective.rows - _penalty_gradient(coef, penalty)), score

    _, (value_change, gradient_change), score = jax.jvp(
        at_coef, primals[2:], tangents[2:], has_aux=True
    )
    coef_change = solve(matrix, jnp.where(active, gradient_change, 0))
    return (coef, value), (coef_change, value_change + dot(score, coef_change))


def _penalty_gradient(coef: Array, penalty: GroupPenalty) -> Array:
    size = penalty.groups.norm(coef)
    # The derivatives of b / |b| cancel only to rounding, which a tiny b would magnify.
    direction = jnp.where(penalty.groups.size == 1, jnp.sign(coef), ratio(coef, size))
    return jnp.where(size > 0, direction * penalty.slope(size), coef * penalty.curvature(size))
