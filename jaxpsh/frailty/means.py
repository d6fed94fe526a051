"""Each risk set's mean covariates and its share in each center, without an n × K array.

Both are derivatives of the likelihood's denominators, along a column or a center's indicator.
"""

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxpsh.core.arrays import dot
from jaxpsh.core.fast.blocks import CPU_BATCH, block_size, map_blocks, written_out
from jaxpsh.core.fast.gram import risk_set_mean
from jaxpsh.core.risk_set import RiskSets
from jaxpsh.core.timeline import segment_sum


def risk_set_means(eta: Array, sets: RiskSets, X: Array, center: Array, K: int) -> Array:
    """(T, d + K) the mean of w in each risk set, times the root of its bin's deaths.

    w is a column of (d, n) X followed by the indicators of its center.
    """
    mean, d = risk_set_mean(eta, sets, block_size(len(X) + K, sets.cells)), len(X)

    def of_block(index: Array) -> Array:
        covariates = X[jnp.minimum(index, d - 1)].T
        return mean(jnp.where(index[None] < d, covariates, center[:, None] == index[None] - d))

    means = map_blocks(of_block, jnp.arange(d + K, dtype=center.dtype), sets.cells)
    return jnp.sqrt(sets.deaths)[:, None] * means


def projected_means(
    eta: Array, sets: RiskSets, X: Array, center: Array, K: int, basis: Array
) -> Array:
    """(Q, d + K) `basis.T @ risk_set_means(...)` for a (T, Q) basis, at the cost of Q scores.

    Q is a multiple of `CPU_BATCH`.
    """
    like = jax.ShapeDtypeStruct((len(eta), CPU_BATCH), eta.dtype)
    to_rows = jax.linear_transpose(risk_set_mean(eta, sets, CPU_BATCH), like)

    def project(batch: Array) -> Array:
        weights = written_out(to_rows(jnp.sqrt(sets.deaths)[:, None] * batch)[0])
        return jnp.vstack([written_out(dot(X, weights)), segment_sum(weights, center, K)]).T

    batches = basis.reshape(len(basis), -1, CPU_BATCH).swapaxes(0, 1)
    means = project(basis) if len(batches) == 1 else lax.map(project, batches)
    return means.reshape(basis.shape[1], -1)
