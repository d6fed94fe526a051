"""Maximize a quadratic model of l / n less the penalty, without touching the data.

Each round replaces the penalty by a convex bound that touches it at the current point, and a
solver improves on that. Even one coordinate's true problem need not be convex, because the
information is often smaller than SCAD's and MCP's concavity. The bound makes every round an
ascent, and keeps both solvers on the slope on which they started.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpsh.core.arrays import dot, ratio
from jaxpsh.core.penalty import GroupPenalty, Groups

_ROUNDS = 300
_STRETCHES = np.sqrt(2) ** np.arange(16)


class Bound(NamedTuple):
    """Maximize scoreᵀδ − δᵀ information δ / 2 − Σ_g (slope s + ridge s² / 2), s = ‖coef + δ‖."""

    coef: Array
    score: Array
    information: Array
    slope: Array
    ridge: Array
    groups: Groups


Improve = Callable[[Bound, Any], Array]  # given which round it is


def maximize(
    coef: Array,
    score: Array,
    information: Array,
    cost: GroupPenalty,
    target: Array,
    improve: Improve,
) -> Array:
    """Climb the model built at `coef` until its violation is at most `target`."""

    def unfinished(state: tuple[Array, Array, int]) -> Array:
        point, residual, rounds = state
        return (cost.violation(point, residual) > target) & (rounds < _ROUNDS)

    def advance(state: tuple[Array, Array, int]) -> tuple[Array, Array, int]:
        point, residual, rounds = state
        size = cost.groups.norm(point)
        slope = cost.slope(size)
        ridge = jnp.maximum(cost.bend(size), 0)
        ridge = jnp.where(ridge * size > slope, ratio(slope, size), ridge)
        linear = jnp.maximum(slope - ridge * size, 0)
        better = improve(Bound(point, residual, information, linear, ridge, cost.groups), rounds)
        step = better - point
        change = dot(step, information)
        extra = 0 if cost.penalty.convex is True else _extra(point, step, residual, change, cost)
        return better + extra * step, residual - (1 + extra) * change, rounds + 1

    return lax.while_loop(unfinished, advance, (coef, score, 0))[0]


def _extra(point: Array, step: Array, residual: Array, change: Array, cost: GroupPenalty) -> Array:
    """What to add to the step's length. Whether the penalty is convex may itself be data."""
    return lax.cond(
        cost.penalty.convex,
        lambda: jnp.zeros((), point.dtype),
        lambda: _stretch(point, step, residual, change, cost) - 1,
    )


def _stretch(
    point: Array, step: Array, residual: Array, change: Array, cost: GroupPenalty
) -> Array:
    """The longest multiple of `step` up to which the model keeps rising.

    Where the penalty's concavity nearly cancels the information, the bound's own steps are
    short. Slopes are compared rather than values, whose differences would drown in rounding.
    """
    lengths = jnp.asarray(_STRETCHES, point.dtype)
    points = point[None] + lengths[:, None] * step[None]
    sizes = cost.groups.norm(points)
    climb = dot(cost.slope(sizes) * ratio(points, sizes), step)
    rising = dot(residual, step) - lengths * dot(change, step) > climb
    first_fall = jnp.min(jnp.where(rising, jnp.inf, lengths))
    return jnp.max(jnp.where(lengths < first_fall, lengths, 1))
