"""Coordinate descent on the full information matrix, a group at a time."""

import jax.numpy as jnp
from jax import Array, lax

from jaxpsh.core.arrays import dot, ratio
from jaxpsh.core.quadratic import Subproblem


def improve(problem: Subproblem, turn: Array) -> Array:
    """Sweep over the groups that are non-zero or about to be: more often as the turns go by."""
    coef, score, _, slope, groups = problem
    d, width, information = len(coef), groups.width, problem.information.dense()
    columns = jnp.arange(d, dtype=jnp.int32)
    curvature = jnp.diagonal(information)
    if width > 1:
        # Gershgorin's bound on a group's largest eigenvalue makes its update a closed form.
        sums = jnp.sum(jnp.where(groups.together(), jnp.abs(information), 0), axis=1)
        curvature = jnp.zeros_like(sums).at[groups.first].max(sums)
    shrink = ratio(jnp.ones_like(coef), curvature)

    wanted = (groups.first == columns) & ((groups.norm(coef) > 0) | (groups.norm(score) > slope))
    queue, count = jnp.nonzero(wanted, size=d)[0].astype(jnp.int32), jnp.sum(wanted, dtype="int32")

    def update(visit: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        point, residual = state
        j = queue[lax.rem(visit, count)]
        start = jnp.minimum(j, d - width)

        def window(values: Array) -> Array:
            return lax.dynamic_slice_in_dim(values, start, width)

        old, inside = window(point), window(groups.first) == j
        free = jnp.where(inside, window(residual) + curvature[j] * old, 0)
        size = jnp.sqrt(jnp.sum(free**2))
        new = jnp.where(
            inside, free * ratio(jnp.maximum(size - slope[j], 0), size) * shrink[j], old
        )
        residual -= dot(new - old, window(information))
        return lax.dynamic_update_slice_in_dim(point, new, start, 0), residual

    return lax.fori_loop(jnp.int32(0), (4 + turn) * count, update, (coef, score))[0]
