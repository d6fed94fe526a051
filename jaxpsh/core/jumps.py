"""How each row's case weight moves a statistic that is made from the baseline's jumps."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxpsh.core.arrays import dot, ratio
from jaxpsh.core.design import Design
from jaxpsh.core.risk_set import Layout, weigh


def influence(design: Design, layout: Layout, coef: Array, slopes: Array) -> Array:
    """(n,) its derivative by the case weights at a fixed β, their effect on G included.

    `slopes` (T,) are its derivatives by the logs of Breslow's jumps.
    """

    def statistic(weight: Array) -> Array:
        sets = weigh(layout, weight, for_sandwich=True)
        deaths = ratio(sets.deaths, design.sets.deaths)  # moves as their log does
        return dot(slopes, deaths - design._replace(sets=sets).log_denominators(coef))

    return jax.grad(statistic)(jnp.asarray(design.sets.weight))
