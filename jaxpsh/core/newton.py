"""One Newton step at one λ, in two halves. Neither touches the data.

`propose` builds a quadratic model of l / n, and lets LQA or coordinate descent maximize it. Given
the true likelihood and score there, `judge` keeps the step only if the true objective rose. The
information costs as much as tens of scores, so it is carried from step to step and from λ to λ,
and is marked stale only when progress is slow.

Two things keep it fit on the way. A skewed column's information follows its expected events, and
so its score, which `_tilted` allows for. `learn` corrects the rest by BFGS updates.
"""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpsh.core import coordinate, lqa
from jaxpsh.core.arrays import choose, dot, ratio
from jaxpsh.core.design import Derivatives
from jaxpsh.core.penalty import GroupPenalty
from jaxpsh.core.quadratic import maximize

SOLVERS = {"lqa": lqa.improve, "cd": coordinate.improve}

# Up to this many columns a Cholesky factor costs little beside a pass over the data.
_NARROW = 128
_RESTRAINT = 0.05
_LAST_RISE = 1e-10  # in l / n. So near the top, a few more steps cost less than the information.


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Control:
    """How to solve, and when to stop."""

    tolerance: Any
    max_iterations: Any
    solver: str = field(metadata={"static": True})


def pick_solver(solver: str, columns: int, on_cpu: bool) -> str:
    """Resolve "auto". LQA ignores conditioning; an accelerator is bad at single coordinates."""
    if solver != "auto":
        return solver
    return "cd" if on_cpu and columns > _NARROW else "lqa"


class State(NamedTuple):
    """A point with l / n, its score and its approximate information, and how its λ is going."""

    coef: Any
    value: Any
    score: Any
    information: Any
    skew: Any  # how fast each column's own information rises as its score falls
    known: Any  # whether `value` and `score` have been computed
    stale: Any  # whether to compute the information before the next step
    damping: Any
    age: Any  # steps at this λ since the information was computed
    iterations: Any  # steps at this λ

    def restarted(self, where: Any = np.True_) -> "State":
        """The same point, as the start of another λ."""
        damping, age, iterations = (x * ~where for x in (self.damping, self.age, self.iterations))
        return self._replace(damping=damping, age=age, iterations=iterations)


def start_at(coef: Any) -> State:
    """A state at `coef`, where nothing has been evaluated."""
    d, zero, none = len(coef), np.zeros((), coef.dtype), np.int32(0)
    score, information = np.zeros(d, coef.dtype), np.zeros((d, d), coef.dtype)
    return State(coef, zero, score, information, score, np.False_, np.True_, zero, none, none)


def skew_of(xp: Any, found: Derivatives) -> Any:
    """Each column's third central moment over its second. `xp` is `numpy` or `jax.numpy`.

    Only variation within risk sets matters, so it is scaled down by the share that lies there.
    It is 0 where a cube overflows.
    """
    total, *sums = xp.where(xp.isfinite(found.moments).all(axis=0)[None], found.moments, 0)
    mean, square, cube = (part / xp.where(total > 0, total, 1) for part in sums)
    second, third = square - mean**2, cube - mean * (3 * square - 2 * mean**2)
    varies = second > 1e-4 * square
    second = xp.where(varies, second, 1)
    within = (xp.diagonal(found.information) / xp.where(varies, total * second, 1)).clip(0, 1)
    return xp.where(varies, within * third / second, 0)


def propose(cost: GroupPenalty, state: State, wanted: Array, control: Control) -> Array:
    """The maximum of the damped model at `state`; or its own point, unless a step is `wanted`."""
    gaps = cost.gaps(state.coef, state.score)
    forcing = 1e-3 if len(gaps) <= _NARROW else 3e-2
    target = jnp.maximum(forcing * jnp.max(gaps / cost.groups.unit), control.tolerance / 10)
    target = jnp.where(wanted & state.known, target, jnp.inf)
    diagonal = state.damping * _damping_scale(state) + _restraint(gaps, cost)
    # The step should remove the imbalance, and the information halfway there is right on average.
    model = _tilted(state, cost.imbalance(state.coef, state.score) / 2) + jnp.diag(diagonal)
    return maximize(state.coef, state.score, model, cost, target, SOLVERS[control.solver])


def judge(cost: GroupPenalty, old: State, coef: Array, value: Array, score: Array) -> State:
    """Move to the proposed `coef`, whose l / n and score are given, or stay and damp the model."""
    eps, patience = float(jnp.finfo(coef.dtype).eps), 5 + len(coef) // 16
    rise = value - old.value - (cost.value(coef) - cost.value(old.coef))
    finite = jnp.isfinite(value + jnp.sum(score))
    accepted = ~old.known | (finite & (rise >= -64 * eps * (1 + jnp.abs(value))))
    information = _tilted(old, (old.score - score) * old.known)
    age, damping = old.age + old.known, old.damping
    slow = age >= patience + (rise < _LAST_RISE) * min(patience, 8)
    return State(
        *choose(accepted, (coef, value, score, information), old[:4]),
        skew=old.skew,
        known=jnp.ones((), bool),
        stale=jnp.where(accepted, slow, (age > 1) | (old.iterations == 0)),
        damping=jnp.where(accepted, damping * (damping > 1e-3) / 8, 4 * damping + 0.25),
        age=age,
        iterations=old.iterations + old.known,
    )


def _damping_scale(state: State) -> Array:
    """The diagonal, raised to the score where a strong effect has flattened the likelihood."""
    return jnp.diagonal(state.information) + jnp.abs(state.score)


def _restraint(gaps: Array, cost: GroupPenalty) -> Array:
    """A least curvature for the model, which vanishes as the solution nears.

    A level without events leaves the likelihood flat in one direction. Any step along it is then
    accepted, and noise would carry the coefficient so far that rounding spoils the other columns.
    """
    spread = cost.groups.spread
    distance = jnp.max(ratio(gaps, cost.groups.norm(spread)))
    return _RESTRAINT * jnp.maximum(distance, 0) * spread**2


def _growth(state: State, fall: Array) -> Array:
    """By how much the root of each column's own information grows if the score has a `fall`."""
    own = jnp.diagonal(state.information)
    return jnp.sqrt(jnp.clip(1 + ratio(state.skew * fall, own), 1 / 2, 2))


def _tilted(state: State, fall: Array) -> Array:
    """The information as it will be after a `fall` in the score, with the same correlations."""
    growth = _growth(state, fall)
    return state.information * jnp.outer(growth, growth)


class Secant(NamedTuple):
    """A step in the coefficients, and the score before and after it."""

    step: Any
    before: Any
    after: Any


def learn(state: State, secant: Secant, own: Any) -> State:
    """Make the information map a step to the fall in the score, unless that is noise.

    A step that is not the state's `own` counts only if the two nearly agree already.
    """
    eps, information = float(jnp.finfo(state.coef.dtype).eps), state.information
    growth = _growth(state, state.score - (secant.before + secant.after) / 2)
    step, fall = secant.step * growth, (secant.before - secant.after) / growth
    expected = dot(step, information)
    actual, modelled = dot(step, fall), dot(step, expected)
    noise = 1e3 * eps * jnp.sum(jnp.abs(step))
    trusted = (modelled > noise) & (actual > noise + 1e-3 * modelled)
    trusted &= own | (jnp.abs(actual - modelled) < modelled / 4)
    trusted = trusted.astype(step.dtype)
    gain, loss = ratio(trusted, actual), ratio(trusted, modelled)
    change = jnp.outer(gain * fall, fall) - jnp.outer(loss * expected, expected)
    return state._replace(information=information + change)
