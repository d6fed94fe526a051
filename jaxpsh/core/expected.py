"""The events that each row is due under one baseline for all strata."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxpsh.core.arrays import dot, ratio
from jaxpsh.core.likelihood import log_denominators
from jaxpsh.core.risk_set import RiskSets


def expected_events(eta: Array, sets: RiskSets, after: Array, until: Array, events: Array) -> Array:
    """(n,) w ∫ R(t) exp(η) dΛ(t), where Breslow's Λ pools the strata's risk sets.

    The event times of all strata are numbered together, from 1. Each bin stands for a stretch of
    them, over which its stratum's risk set does not change.

    Args:
        after, until: (T,) the stretches. One is empty where the two are equal.
        events: (T,) the weight of the events to share out at each number.
    """
    logs = log_denominators(eta, sets._replace(deaths=jnp.ones_like(sets.deaths)))
    logs = jnp.where(until > after, logs, -jnp.inf)
    risk = jnp.exp(logs - logs.max())
    # Summed back in time, since it is the late risk sets that are small.
    change = jnp.zeros_like(risk).at[until].add(risk).at[after].add(-risk)
    hazard = jnp.cumsum(ratio(events, jax.lax.cumsum(change, reverse=True)))
    due = risk * (hazard[until] - hazard[after])
    # A row's share of a risk set is the derivative of the set's log denominator.
    return jax.grad(lambda eta: dot(due, log_denominators(eta, sets._replace(deaths=due))))(eta)
