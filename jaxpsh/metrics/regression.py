"""An unpenalized Fine-Gray fit of a few columns in one compiled call, for measures that refit.

`jaxpsh.fit` would give the same coefficients. This skips its reading, scaling, path and tables,
which take most of the time on the few hundred rows that a validation holds out.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpsh import core
from jaxpsh.inputs.tables import factorize
from jaxpsh.nonparametric.outcomes import Outcomes
from jaxpsh.runtime.compiling import program
from jaxpsh.runtime.settings import own_settings

# Where the likelihood rises for ever, each Newton step moves the predictor by about 1. After so
# many, the score is still far above rounding error, so that cannot pass for convergence.
_MOST_STEPS, _TOLERANCE = 25, 1e-7


def coefficients(X: np.ndarray, rows: Outcomes, model: str, room: int) -> np.ndarray | None:
    """(d,) for (n, d) columns on a scale near 1, or None if there is no finite estimate."""
    coef = run(_maximize, X, rows, model, room)[0]
    return coef if np.isfinite(coef).all() else None


def run(
    compiled: Callable[..., Any], X: np.ndarray, rows: Outcomes, model: str, room: int = 0
) -> Any:
    """Call a program on the rows, padded to `room` or more with rows of weight zero."""
    n = max(len(X), room)
    step = 128 if n <= 128 else max(512, 2 ** (n.bit_length() - 3))

    def padded(values: np.ndarray) -> np.ndarray:
        result = np.zeros((n + -n % step, *values.shape[1:]), values.dtype)
        result[: len(values)] = values
        return result

    center = padded(factorize(rows.center)[0]) if model.endswith("stratified") else None
    entry = padded(np.maximum(rows.entry, 0)) if rows.is_delayed else None
    outcomes = padded(rows.time), padded(np.minimum(rows.status, 2)), center, entry
    with own_settings():
        result = compiled(padded(X), outcomes, padded(rows.weights), model)
    return jax.tree.map(np.asarray, result)


def risk_sets(outcomes: tuple[Any, ...], weights: Array, model: str) -> core.RiskSets:
    """From the arguments that `run` passes."""
    time, status, center, entry = outcomes
    return core.risk_sets(time, status, center, model, weights, entry=entry)


def maximize(
    X: Array, outcomes: tuple[Any, ...], weights: Array, model: str
) -> tuple[Array, Array]:
    """Newton's method with step halving: the (d,) maximum or NaN, and the information there.

    A column of zeros is padding. It gets the coefficient 0 and the information `events`.
    """
    sets, events = risk_sets(outcomes, weights, model), jnp.sum(weights * (outcomes[1] == 1))
    d, padding = X.shape[1], jnp.diag(events * ~X.any(axis=0))

    def score(coef: Array) -> tuple[Array, tuple[Array, Array]]:
        value, gradient = jax.value_and_grad(core.log_likelihood)(coef, X, sets)
        return gradient, (value, gradient)

    def attempt(state: tuple[Array, ...]) -> tuple[Array, ...]:
        count, coef, step, best, information = state
        hessian, (value, gradient) = jax.jacfwd(score, has_aux=True)(coef + step)
        curvature = padding - hessian
        accepted = coef + step, jnp.linalg.solve(curvature, gradient), value, curvature
        refused = coef, step / 2, best, information
        rises = value >= best - 1e-12 * (events + jnp.abs(value))
        return count + 1, *jax.tree.map(lambda a, b: jnp.where(rises, a, b), accepted, refused)

    def unfinished(state: tuple[Array, ...]) -> Array:
        count, _, step, *_ = state
        return (count == 0) | ((count < _MOST_STEPS) & (jnp.abs(step).max() > _TOLERANCE))

    start: Any = jnp.array(0), jnp.zeros(d), jnp.zeros(d), jnp.array(-jnp.inf, float), jnp.eye(d)
    _, coef, step, _, information = jax.lax.while_loop(unfinished, attempt, start)
    found = (jnp.abs(step).max() <= _TOLERANCE) & (jnp.diag(information).min() > 1e-12 * events)
    return jnp.where(found, coef + step, jnp.nan), information


_maximize = program(maximize, static=("model",))
