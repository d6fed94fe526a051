"""Each risk set's mean covariates and its share in each center, without an n × K array."""

import jax.numpy as jnp
from jax import Array, lax

from jaxpsh.core.arrays import ratio
from jaxpsh.core.scans import running_max, running_sum
from jaxpsh.core.sets import RiskSets


def risk_set_means(eta: Array, sets: RiskSets, rows: Array, center: Array, K: int) -> Array:
    """(T, d + K) the means of (n, d) `rows` and of the centers' indicators, weighted by risk.

    This is the derivative of `log_denominators`, and is scaled in the same way. Autodiff would
    pass over the rows once for each center; a segment sum into (T, K) does so once in all.
    Each row must follow one censoring curve.
    """
    line, (size, curves), d = sets.events, sets.decay.shape, rows.shape[1]
    fixed = lax.stop_gradient(eta)
    lowest = jnp.min(fixed)
    largest = jnp.full(size, lowest).at[sets.anchor].max(jnp.where(sets.weight > 0, fixed, lowest))
    shift = running_max(largest, line.joined)
    risk = sets.weight * jnp.exp(jnp.minimum(eta - shift[sets.anchor], 60))
    rescale = jnp.exp(jnp.minimum(shift[line.final] - shift, 0))

    def tally(values: Array, slot: Array, slots: int) -> Array:
        columns = jnp.zeros((slots, d), eta.dtype).at[slot].add(values[:, None] * rows)
        centers = jnp.zeros(slots * K, eta.dtype).at[slot * K + center].add(values)
        return jnp.concatenate([columns, centers.reshape(slots, K)], axis=1)

    change = tally(risk * jnp.where(sets.competing > 0, rescale[line.last], 1), line.last, size)
    if line.entered is not None:
        at_entry = jnp.exp(jnp.minimum(shift[sets.anchor] - shift[line.entered], 0))
        change -= tally(risk * at_entry, line.entered, size)
    link = jnp.exp(jnp.where(line.joined, shift - jnp.roll(shift, 1), -jnp.inf))
    followed = running_sum(change, link, reverse=True)

    slot = line.following if sets.curve is None else line.following * curves + sets.curve[:, 0]
    arriving = tally(risk * sets.linger[:, 0], slot, size * curves).reshape(size, curves, -1)
    sums = followed + rescale[:, None] * running_sum(arriving, sets.decay).sum(axis=1)
    total = jnp.where(sets.deaths > 0, sums[:, d:].sum(axis=1), 0)
    return sums * ratio(jnp.ones_like(total), total)[:, None]
