"""Maximize a quadratic model of l / n less the penalty, without touching the data.

Under SCAD and MCP that problem has several maxima. So the penalty is replaced by its tangent at
the current point, which leaves a problem with one maximum. That is solved in full, and only then
is the tangent taken again. Each turn is an ascent, and none depends on the order of the columns or
on which solver is used.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpsh.core.arrays import dot, ratio
from jaxpsh.core.callers import varying_as
from jaxpsh.core.penalty import GroupPenalty, Groups

_MOST_TANGENTS, _MOST_TURNS = 300, 300
_IN_FULL = 1e-5  # of the gap that a tangent starts with
_STRETCHES = np.sqrt(2) ** np.arange(16)


class Information(NamedTuple):
    """The (d, d) matrix `shared + diag(ridge) + Σ_k weights_k vectors_k vectors_kᵀ`.

    It is kept in parts because the λ that are solved together share the first.
    """

    shared: Array
    ridge: Array
    vectors: Array
    weights: Array

    @staticmethod
    def of(matrix: Array) -> "Information":
        return Information(matrix, jnp.zeros_like(matrix[0]), matrix[:0], matrix[0, :0])

    def times(self, step: Array) -> Array:
        """The product with a (d,) vector."""
        along = self.weights * jnp.sum(self.vectors * step[None], axis=1)
        return (
            dot(step, self.shared) + self.ridge * step + jnp.sum(along[:, None] * self.vectors, 0)
        )

    def diagonal(self) -> Array:
        squares = jnp.sum(self.weights[:, None] * self.vectors**2, axis=0)
        return jnp.diagonal(self.shared) + self.ridge + squares

    def dense(self) -> Array:
        terms = (w * jnp.outer(v, v) for w, v in zip(self.weights, self.vectors, strict=True))
        return sum(terms, self.shared + jnp.diag(self.ridge))


class Subproblem(NamedTuple):
    """Maximize scoreᵀδ − δᵀ information δ / 2 − Σ_g slope_g ‖coef_g + δ_g‖ over the step δ."""

    coef: Array
    score: Array
    information: Information
    slope: Array
    groups: Groups


Improve = Callable[[Subproblem, Array], Array]  # returns a better point, given which turn it is


def maximize(
    coef: Array,
    score: Array,
    information: Information,
    penalty: GroupPenalty,
    target: Array,
    finest: Array,
    improve: Improve,
) -> Array:
    """Climb the model built at `coef` until it is within `target` of stationary.

    No violation below `finest` is worth removing.
    """
    groups, convex = penalty.groups, penalty.penalty.convex

    def unfinished(state: tuple[Array, Array, Array, int]) -> Array:
        return (state[2] > target) & (state[3] < _MOST_TANGENTS)

    def climb(state: tuple[Array, Array, Array, int]) -> tuple[Array, Array, Array, int]:
        point, residual, violation, count = state
        slope, ridge = _tangent(penalty, groups.norm(point))
        with_ridge = information._replace(ridge=information.ridge + ridge)
        problem = Subproblem(point, residual - ridge * point, with_ridge, slope, groups)
        # Under a convex penalty an inexact answer cannot lead to another maximum.
        enough = jnp.where(convex, target, jnp.minimum(target, _IN_FULL * violation))
        better, left = _solve(problem, jnp.maximum(enough, finest), improve)
        step, change = better - point, residual - left - ridge * better
        extra = _extra_length(point, step, residual, change, penalty)
        point, residual = better + extra * step, residual - (1 + extra) * change
        return point, residual, penalty.violation(point, residual), count + 1

    return lax.while_loop(unfinished, climb, (coef, score, penalty.violation(coef, score), 0))[0]


def _tangent(penalty: GroupPenalty, size: Array) -> tuple[Array, Array]:
    """The convex function slope × s + ridge × s² / 2 that touches the penalty at `size`."""
    slope, ridge = penalty.slope(size), jnp.maximum(penalty.curvature(size), 0)
    ridge = jnp.where(ridge * size > slope, ratio(slope, size), ridge)
    return jnp.maximum(slope - ridge * size, 0), ridge


def _solve(problem: Subproblem, target: Array, improve: Improve) -> tuple[Array, Array]:
    """The subproblem's maximum, and the score that is left there."""

    def unfinished(state: tuple[Array, Array, Array, Array]) -> Array:
        point, score, moved, turn = state
        violation = problem.groups.violation(point, score, problem.slope)
        return (violation > target) & moved & (turn < _MOST_TURNS)

    def turn(state: tuple[Array, Array, Array, Array]) -> tuple[Array, Array, Array, Array]:
        point, score, _, turn = state
        better = improve(problem._replace(coef=point, score=score), turn)
        moved = jnp.any(better != point) | (turn < 2)  # past that, rounding has stopped it
        return better, score - problem.information.times(better - point), moved, turn + 1

    start = problem.coef, problem.score, jnp.asarray(True), jnp.int32(0)
    return lax.while_loop(unfinished, turn, varying_as(start, problem))[:2]


def _extra_length(
    point: Array, step: Array, residual: Array, change: Array, penalty: GroupPenalty
) -> Array:
    """By what multiple of itself `step` can be lengthened while the model keeps rising.

    Where the penalty's concavity nearly cancels the information, the tangents' own steps are
    short. Slopes are compared rather than values, whose differences would drown in rounding.
    """

    def search() -> Array:
        lengths = jnp.asarray(_STRETCHES, point.dtype)
        points = point[None] + lengths[:, None] * step[None]
        sizes = penalty.groups.norm(points)
        price = dot(penalty.slope(sizes) * ratio(points, sizes), step)
        rising = dot(residual, step) - lengths * dot(change, step) > price
        first_fall = jnp.min(jnp.where(rising, jnp.inf, lengths))
        return jnp.max(jnp.where(lengths < first_fall, lengths, 1)) - 1

    return lax.cond(penalty.penalty.convex, lambda: jnp.zeros_like(point[0]), search)
