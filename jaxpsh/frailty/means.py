"""Each risk set's mean covariates and its share in each center, without an n × K array."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxpsh.core.arrays import CPU_BATCH, dot, ratio, written_out
from jaxpsh.core.fast.subset import Subset, pick
from jaxpsh.core.likelihood import risk_set_mean, scales
from jaxpsh.core.risk_set import RiskSets
from jaxpsh.core.running_sums import running_sum
from jaxpsh.core.timeline import segment_sum


def risk_set_means(eta: Array, sets: RiskSets, X: Array, center: Array, K: int) -> Array:
    """(T, d + K) the mean of w in each risk set, times the root of its bin's deaths.

    w is a column of (d, n) X followed by the indicators of its center. The means are the
    derivative of `log_denominators`, and are kept in range in the same way; but autodiff would
    pass over the rows once for each center, where a segment sum into (T, K) does so once in all.
    Each row must follow one censoring curve.
    """
    line, (size, curves), scaling = sets.events, sets.decay.shape, scales(eta[:, None], sets)
    risk = scaling.risk(eta[:, None], sets)[:, 0]
    shift, link, rescale, offset, at_exit = (part[:, 0] for part in scaling)
    shift = jnp.broadcast_to(shift, size)

    def tally(values: Array, bins: Array, count: int, rows: Subset | None = None) -> Array:
        by_center = segment_sum(values, bins * K + pick(center, rows), count * K).reshape(count, K)
        return jnp.hstack([segment_sum(values[:, None] * pick(X.T, rows), bins, count), by_center])

    change = tally(risk * at_exit, line.last, size)
    if line.entered is not None:
        at_entry = jnp.exp(jnp.minimum(offset - shift[line.entered], 0))
        change -= tally(risk * at_entry, line.entered, size)
    carried = pick(risk, sets.competing_rows) * sets.carried[:, 0]
    arriving = tally(carried, sets.arrival, size * curves, sets.competing_rows)
    arriving = arriving.reshape(size, curves, -1)
    competing = running_sum(arriving, sets.decay).sum(axis=1)
    sums = running_sum(change, link, reverse=True) + rescale[:, None] * competing
    return ratio(jnp.sqrt(sets.deaths), sums[:, len(X) :].sum(axis=1))[:, None] * sums


def projected_means(
    eta: Array, sets: RiskSets, X: Array, center: Array, K: int, basis: Array
) -> Array:
    """(Q, d + K) `basis.T @ risk_set_means(...)` for a (T, Q) basis, at the cost of Q scores.

    Q is a multiple of `CPU_BATCH`.
    """
    like = jax.ShapeDtypeStruct((len(eta), CPU_BATCH), eta.dtype)
    to_rows = jax.linear_transpose(risk_set_mean(eta, sets), like)

    def project(batch: Array) -> Array:
        weights = written_out(to_rows(jnp.sqrt(sets.deaths)[:, None] * batch)[0])
        return jnp.vstack([written_out(dot(X, weights)), segment_sum(weights, center, K)]).T

    batches = basis.reshape(len(basis), -1, CPU_BATCH).swapaxes(0, 1)
    means = project(basis) if len(batches) == 1 else lax.map(project, batches)
    return means.reshape(basis.shape[1], -1)
