"""How the baseline's jumps move with the case weights.

Arrays of T entries follow the bins of event times. ℓ is the log of Breslow's jump at each.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from jaxpsh.core.design import Design
from jaxpsh.core.risk_set import Layout


def jump_covariance(
    design: Design,
    layout: Layout,
    coef: Array,
    scale: Array,
    unit: Array | None,
    contrasts: Array,
    others: Array,
) -> Array:
    """The robust covariance of ℓ, at fixed β, with k statistics, as (k, T).

    With J = ∂ℓ/∂w, the covariance of ℓ is J W Jᵀ, where W pairs the rows of a unit. Neither J nor
    W is formed: a statistic costs one pass back and one forward.

    Args:
        scale, unit: (n,) as in `score_covariance`.
        contrasts, others: (k, T) and (k, n). A statistic's derivative by the case weights is that
            of `contrasts` · ℓ, plus `others`.
    """
    log_jumps, weight = _log_jumps(design, layout, coef), design.sets.weight
    push = jax.linearize(log_jumps, weight)[1]
    pull = jax.linear_transpose(push, weight)

    def with_statistic(contrast: Array, other: Array) -> Array:
        part = scale * (pull(contrast)[0] + other)
        if unit is not None:
            part = jnp.zeros_like(part).at[unit].add(part)[unit]
        return push(scale * part)

    return jax.vmap(with_statistic)(contrasts, others)


def _log_jumps(design: Design, layout: Layout, coef: Array) -> Callable[[Array], Array]:
    def at_weights(weight: Array) -> Array:
        moved = design.reweighed(layout, weight)
        deaths = moved.sets.deaths
        return jnp.log(jnp.where(deaths > 0, deaths, 1)) - moved.log_denominators(coef)

    return at_weights
