"""The information as two Gram matrices, in place of `design.information`.

    I = Σ over rows of e_j x_j x_jᵀ − Σ over event times of d(t) x̄(t) x̄(t)ᵀ

A row's expected events e_j and a risk set's mean x̄(t) are the likelihood's own derivatives, by
`vjp` and `jvp`. `jax.hessian` would hold several arrays as large as X; this holds none.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from jaxpsh.core import likelihood
from jaxpsh.core.arrays import dot
from jaxpsh.core.fast.blocks import block_size, gram, map_blocks
from jaxpsh.core.risk_set import RiskSets

_FEW_ELEMENTS = 2**12


def pays(X: Array) -> bool:
    """Whether a (d, n) design is large enough to gain."""
    return X.size > _FEW_ELEMENTS


def information(coef: Array, X: Array, offset: Array, sets: RiskSets) -> Array:
    """(d, d) minus the Hessian of l."""
    eta = dot(coef, X) + offset
    means = map_blocks(risk_set_mean(eta, sets, block_size(len(X), sets.cells)), X, sets.cells)
    return gram(X, expected_events(eta, sets)) - gram(means, sets.deaths, axis=0)


def expected_events(eta: Array, sets: RiskSets) -> Array:
    """(n,) each row's share of every risk set, times the events there."""
    return jax.vjp(lambda eta: likelihood.log_denominators(eta, sets), eta)[1](sets.deaths)[0]


def risk_set_mean(eta: Array, sets: RiskSets, k: int) -> Callable[[Array], Array]:
    """The linear map from (n, k) values to their (T, k) means in each risk set, weighted by risk.

    A mean is how fast the log denominator rises as η moves along the values.
    """
    copies = jnp.broadcast_to(eta[:, None], (len(eta), k))
    return jax.linearize(lambda eta: likelihood.log_denominators(eta, sets), copies)[1]
