"""Products with the derivatives of the risk sets' sums, k vectors at a time.

P is the (T, n) matrix of each row's share of each risk set, which is the derivative of the log
denominators by η and is never formed. These take η and not a design, so that one compiled program
serves any columns.
"""

import jax
from jax import Array

from jaxpsh.core.likelihood import partial_likelihood, risk_set_mean
from jaxpsh.core.risk_set import Layout, RiskSets, weigh


def over_rows(eta: Array, sets: RiskSets, values: Array) -> Array:
    """(T, k) the mean over each risk set of (n, k) `values`."""
    return risk_set_mean(eta, sets)(values)


def over_times(eta: Array, sets: RiskSets, values: Array) -> Array:
    """(n, k) the sum of (T, k) `values`, each times the row's share of that risk set."""
    rows = jax.ShapeDtypeStruct((len(eta), values.shape[1]), values.dtype)
    return jax.linear_transpose(risk_set_mean(eta, sets), rows)(values)[0]


def by_weights(eta: Array, sets: RiskSets, layout: Layout, emphasis: Array, values: Array) -> Array:
    """(n, k) φ of (n, k) covariates, with each event time's term multiplied by (T,) `emphasis`."""

    def residuals(weight: Array) -> Array:
        moved = weigh(layout, weight, for_sandwich=True)._replace(moderate=sets.moderate)
        return jax.grad(partial_likelihood)(eta, moved.emphasize(emphasis))

    return jax.vmap(jax.vjp(residuals, sets.weight)[1], 1, 1)(values)[0]
