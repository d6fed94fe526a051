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

# Where the likelihood rises for ever, each Newton step moves the predictor by about 1. After so
# many, the score is still far above rounding error, so that cannot pass for convergence.
_MOST_STEPS, _TOLERANCE = 25, 1e-7


def coefficients(X: np.ndarray, rows: Outcomes, model: str) -> np.ndarray | None:
    """(d,) for (n, d) columns on a scale near 1, or None if there is no finite estimate."""
    coef = run(_coefficients, X, rows, model)
    return coef if np.isfinite(coef).all() else None


def run(compiled: Callable[..., Any], X: np.ndarray, rows: Outcomes, model: str, *more: Any) -> Any:
    """Call a program on the rows, padded with rows of weight zero so that it can be reused."""
    n = len(X)
    step = 128 if n <= 128 else max(512, 2 ** (n.bit_length() - 3))

    def padded(values: np.ndarray) -> np.ndarray:
        return np.concatenate([values, np.zeros((-n % step, *values.shape[1:]), values.dtype)])

    center = padded(factorize(rows.center)[0]) if model.endswith("stratified") else None
    entry = padded(np.maximum(rows.entry, 0)) if rows.is_delayed else None
    outcomes = padded(rows.time), padded(np.minimum(rows.status, 2)), center, entry
    with jax.enable_x64(True):
        result = compiled(padded(X), outcomes, padded(rows.weights), model, *more)
    return jax.tree.map(np.asarray, result)


def risk_sets(outcomes: tuple[Any, ...], weights: Array, model: str) -> core.RiskSets:
    """From the arguments that `run` passes."""
    time, status, center, entry = outcomes
    return core.risk_sets(time, status, center, model, weights, entry=entry)


def maximize(likelihood: Callable[[Array], Array], d: int, events: Array) -> tuple[Array, Array]:
    """Newton's method with step halving: the (d,) maximum or NaN, and the information there."""

    def score(coef: Array) -> tuple[Array, tuple[Array, Array]]:
        value, gradient = jax.value_and_grad(likelihood)(coef)
        return gradient, (value, gradient)

    def attempt(state: tuple[Array, ...]) -> tuple[Array, ...]:
        count, coef, step, best, information = state
        hessian, (value, gradient) = jax.jacfwd(score, has_aux=True)(coef + step)
        accepted = coef + step, jnp.linalg.solve(-hessian, gradient), value, -hessian
        refused = coef, step / 2, best, information
        rises = value >= best - 1e-12 * (events + jnp.abs(value))
        return count + 1, *jax.tree.map(lambda a, b: jnp.where(rises, a, b), accepted, refused)

    def unfinished(state: tuple[Array, ...]) -> Array:
        count, _, step, *_ = state
        return (count == 0) | ((count < _MOST_STEPS) & (jnp.abs(step).max() > _TOLERANCE))

    start = jnp.array(0), jnp.zeros(d), jnp.zeros(d), jnp.array(-jnp.inf, float), jnp.eye(d)
    _, coef, step, _, information = jax.lax.while_loop(unfinished, attempt, start)
    found = (jnp.abs(step).max() <= _TOLERANCE) & (jnp.diag(information).min() > 1e-12 * events)
    return jnp.where(found, coef + step, jnp.nan), information


def _fit(X: Array, outcomes: tuple[Any, ...], weights: Array, model: str) -> Array:
    sets, events = risk_sets(outcomes, weights, model), jnp.sum(weights * (outcomes[1] == 1))
    return maximize(lambda coef: core.log_likelihood(coef, X, sets), X.shape[1], events)[0]


_coefficients = program(_fit, static=("model",))
