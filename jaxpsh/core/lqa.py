"""The local quadratic approximation (LQA) of Fan and Li, on an active set.

The paper's step is b ← b + (I + nA)⁻¹(U − nAb), with A = diag(p′(‖b_g‖) / ‖b_g‖). It is always
safe. But it cannot leave zero, never reaches it, and crawls near it, where A is far larger than
the penalty's true curvature. So groups enter by the test of stationarity, and leave when a step
carries them through zero. And two turns in three leave out A's part along b_g, which makes the
step Newton's.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxpsh.core.arrays import ratio, solve
from jaxpsh.core.penalty import NEGLIGIBLE, Groups
from jaxpsh.core.quadratic import Information, Subproblem


class System(NamedTuple):
    """I + A on the `active` columns, less r_g r_gᵀ for each group's part of the (d,) `radial`.

    Here I and U are already divided by n.
    """

    information: Information
    diagonal: Array
    radial: Array
    groups: Groups
    active: Array


def step(system: System, gradient: Array) -> Array:
    """(I + A)⁻¹(U − Ab), where `gradient` is the last factor. Other columns do not move."""
    information, diagonal, radial, groups, active = system
    penalty = jnp.diag(diagonal) - jnp.where(groups.together(), jnp.outer(radial, radial), 0)
    eye = jnp.eye(len(gradient), dtype=gradient.dtype)
    matrix = jnp.where(active[:, None] & active[None], information.dense() + penalty, eye)
    return solve(matrix, jnp.where(active, gradient, 0), positive=True)


def improve(
    problem: Subproblem, turn: Array, step: Callable[[System, Array], Array] = step
) -> Array:
    """Take one step on the groups that are non-zero or violate stationarity."""
    coef, score, information, slope, groups = problem
    jitter = 100 * float(jnp.finfo(coef.dtype).eps)  # lets collinear columns through
    size, score_size, curvature = groups.norm(coef), groups.norm(score), information.diagonal()
    penalized = slope > NEGLIGIBLE
    active = ((size > 0) | (score_size > slope) | ~penalized) & (curvature > 0)
    # A group that enters is approximated where it would settle if it moved alone.
    direction = jnp.where(size > 0, ratio(coef, size), ratio(score, score_size))
    radius = jnp.where(size > 0, size, ratio(score_size - slope, groups.sum(curvature)))
    diagonal = jnp.where(penalized & active, ratio(slope, radius), 0)
    radial = jnp.where(turn % 3 == 2, 0, jnp.sqrt((1 - jitter) * diagonal) * direction)
    system = System(information, diagonal + jitter * curvature, radial, groups, active)
    full = step(system, score - slope * direction)

    # The penalty has a corner at zero. So try the whole step, the part of it up to the first
    # corner, a short one and none, and leave at zero each group that would cross.
    inward = -groups.sum(direction * full)
    blocked = penalized & (size > 0) & (inward > size)
    to_first_zero = jnp.min(jnp.where(blocked, ratio(size, inward), 0.5)) * (1 + jitter / 12)

    def shortened(length: Array) -> tuple[Array, Array]:
        move = jnp.where(length > 0, length * full, 0)
        crossed = penalized & (groups.sum(direction * (coef + move)) <= 0)
        move = jnp.where(crossed, -coef, move)
        point = coef + move
        # ‖b + δ‖ − ‖b‖ is written as a quotient, so that a tiny gain is not lost to cancellation.
        growth = ratio(move * (point + coef), groups.norm(point) + size)
        return point, jnp.sum(move * (score - information.times(move) / 2) - slope * growth)

    lengths = jnp.asarray([1, 1, 1 / 16, 0], coef.dtype).at[1].set(to_first_zero)
    points, gains = jax.vmap(shortened)(lengths)
    return points[jnp.argmax(jnp.where(jnp.isnan(gains), -jnp.inf, gains))]
