"""The local quadratic approximation (LQA) of Fan and Li, on an active set.

The paper's step is b ← b + (I + nA)⁻¹(U − nAb), with A = diag(p′(‖b_g‖) / ‖b_g‖). It is always
safe, but it cannot leave zero, never reaches it, and crawls near it, where A is far larger than
the penalty's true curvature. So groups enter by the test of stationarity and leave when a step
carries them through zero, and two turns in three solve the same system without A's part along
b_g, which is Newton's step.
"""

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import sequential_vmap

from jaxpsh.core.arrays import dot, ratio
from jaxpsh.core.penalty import NEGLIGIBLE
from jaxpsh.core.quadratic import Bound


def improve(bound: Bound, turn: Array) -> Array:
    """Take one step on the groups that are non-zero or violate stationarity."""
    coef, score, information, slope, ridge, groups = bound
    eps = float(jnp.finfo(coef.dtype).eps)
    score = score - ridge * coef
    size, pull = groups.norm(coef), groups.norm(score)
    curvature = jnp.diagonal(information) + ridge
    penalized = slope > NEGLIGIBLE
    active = ((size > 0) | (pull > slope) | ~penalized) & (curvature > 0)
    # A group that enters is approximated where it would settle if it moved alone.
    direction = jnp.where(size > 0, ratio(coef, size), ratio(score, pull))
    radius = jnp.where(size > 0, size, ratio(pull - slope, groups.sum(curvature)))
    diagonal = jnp.where(penalized, ratio(slope, radius), 0)
    gradient = jnp.where(active, score - slope * direction, 0)

    # The jitter lets collinear columns through; it changes the step and not the answer.
    radial, eye = jnp.where(turn % 3 == 2, 1, 100 * eps), jnp.eye(len(coef), dtype=coef.dtype)
    matrix = information + eye * (ridge + 100 * eps * curvature + radial * diagonal)[None]
    if groups.width > 1:
        same = groups.first[:, None] == groups.first[None]
        matrix += (1 - radial) * diagonal[:, None] * (eye - same * jnp.outer(direction, direction))
    matrix = jnp.where(jnp.outer(active, active), matrix, eye)
    # On a CPU, batched LAPACK calls wait for XLA's own threads, so two fits at once can deadlock.
    step = lax.platform_dependent(matrix, gradient, cpu=sequential_vmap(_solve), default=_solve)

    inward = -groups.sum(direction * step)
    blocked = penalized & (size > 0) & (inward > size)
    to_first_zero = jnp.min(jnp.where(blocked, ratio(size, inward), 0.5)) * (1 + 8 * eps)
    steps = jnp.stack([step, to_first_zero * step, step / 16, 0 * gradient])

    crossed = penalized[None] & (groups.sum(direction[None] * (coef[None] + steps)) <= 0)
    steps = jnp.where(crossed, -coef[None], steps)
    # ‖b + δ‖ − ‖b‖ is written as a quotient, so that a tiny gain is not lost to cancellation.
    points = coef[None] + steps
    growth = ratio(steps * (points + coef[None]), groups.norm(points) + size[None])
    response = dot(steps, information) + ridge[None] * steps
    gain = jnp.sum(steps * (score[None] - response / 2) - slope[None] * growth, axis=1)
    return points[jnp.argmax(jnp.where(jnp.isnan(gain), -jnp.inf, gain))]


def _solve(matrix: Array, vector: Array) -> Array:
    lower = lax.linalg.cholesky(matrix, symmetrize_input=False)
    return jax.scipy.linalg.cho_solve((lower, True), vector)
