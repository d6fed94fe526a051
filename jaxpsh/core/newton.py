"""One Newton step at one λ, in two halves. Neither touches the data.

`propose` builds a quadratic model of l / n, and maximizes it less the penalty. Given the true
likelihood and score there, `judge` keeps the step only if the true objective rose. Otherwise the
next model is damped, as in Levenberg and Marquardt's method.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpsh.core.arrays import choose, dot, ratio
from jaxpsh.core.fast import secants
from jaxpsh.core.penalty import GroupPenalty
from jaxpsh.core.quadratic import Improve, Information, maximize

_LEAST_CURVATURE = 0.05
_LAST_RISE = 1e-10  # in l / n. So near the top, a few more steps cost less than the information.


class Iterate(NamedTuple):
    """The solver's current point at one λ."""

    coef: Any
    value: Any  # l / n
    score: Any  # over n
    step: Any  # the step that led here
    fall: Any  # what that took from the score
    damping: Any
    iterations: Any  # steps at this λ; −1 until `value` and `score` have been computed
    age: Any  # 0 if the information was computed right here; it grows with each step at this λ
    stale: Any  # whether the information should be computed before the next


def start_at(coef: Any) -> Iterate:
    """An iterate at `coef`, where nothing has been evaluated."""
    zero, zeros = np.zeros((), coef.dtype), np.zeros(len(coef), coef.dtype)
    return Iterate(coef, zero, zeros, zeros, zeros, zero, np.int32(-1), np.int32(0), np.False_)


def propose(
    penalty: GroupPenalty,
    at: Iterate,
    target: Array,
    finest: Array,
    information: Array,
    improve: Improve,
) -> Array:
    """The maximum of the model at `at`. See `maximize` for the precisions."""
    # Where a strong effect has flattened the likelihood, the score sets the scale of the damping.
    damping = at.damping * (jnp.diagonal(information) + jnp.abs(at.score))
    correction = secants.correction(at.step, at.fall, dot(at.step, information))
    model = Information(information, damping + _least_curvature(penalty, at), *correction)
    return maximize(at.coef, at.score, model, penalty, target, finest, improve)


def judge(
    penalty: GroupPenalty, old: Iterate, coef: Array, value: Array, score: Array, information: Array
) -> Iterate:
    """Move to the proposed `coef`, whose l / n and score are given, or stay and damp the model."""
    rise = value - old.value - (penalty.value(coef) - penalty.value(old.coef))
    noise = 64 * float(jnp.finfo(coef.dtype).eps) * (1 + jnp.abs(value))
    # Under a concave penalty, a step by a poor model may cross to another maximum. It is taken
    # again with the information of its own start.
    error = old.score - score - dot(coef - old.coef, information)
    poor = jnp.max(ratio(jnp.abs(error), penalty.groups.spread)) > penalty.lam
    fresh = old.age == 0
    retaken = poor & ~fresh & jnp.logical_not(penalty.penalty.convex) & (penalty.lam > 0)
    rose = jnp.isfinite(value + jnp.sum(score)) & (rise >= -noise)
    accepted = (old.iterations < 0) | (rose & ~retaken)
    age, patience = old.age + (old.iterations >= 0), 8 + len(coef) // 16
    slow = age >= jnp.where(rise < _LAST_RISE, patience + min(patience, 8), patience)
    moved = coef, value, score, coef - old.coef, old.score - score
    stayed = *old[:3], jnp.zeros_like(coef), jnp.zeros_like(coef)
    relaxed = jnp.where(old.damping > 1e-3, old.damping / 8, 0)
    return Iterate(
        *choose(accepted, moved, stayed),
        damping=jnp.where(
            accepted, relaxed, jnp.where(retaken, old.damping, 4 * old.damping + 0.25)
        ),
        iterations=old.iterations + 1,
        age=age,
        stale=jnp.where(accepted, slow, ~fresh),
    )


def _least_curvature(penalty: GroupPenalty, at: Iterate) -> Array:
    """(d,) what is added to the model's diagonal. It vanishes as the solution nears.

    A level without events leaves the likelihood flat in one direction. Any step along it is then
    accepted, and noise would carry the coefficient so far that rounding spoils the other columns.
    """
    groups = penalty.groups
    gaps = groups.gaps(at.coef, at.score, penalty.slope(groups.norm(at.coef)))
    distance = jnp.max(ratio(gaps, groups.norm(groups.spread)))
    return _LEAST_CURVATURE * jnp.maximum(distance, 0) * groups.spread**2
