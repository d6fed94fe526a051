"""The Fine-Gray log partial likelihood, in O(n).

    l = Σ over events i of w_i [η_i − log Σ_j w_j R_j(X_i) exp(η_j)]

R_j(t) is 1 while row j is followed, G(t−) / G(X_j−) after a competing event, and otherwise 0.
Ties are Breslow's. Every derivative in the library comes from autodiff of this.
"""

import chex
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxpsh.core.arrays import dot, working_dtype
from jaxpsh.core.scans import running_max, running_sum
from jaxpsh.core.sets import RiskSets
from jaxpsh.core.spans import sum_over_spans
from jaxpsh.core.timeline import tally


def partial_likelihood(eta: ArrayLike, sets: RiskSets) -> Array:
    """The log partial likelihood of any (n,) predictor, such as a network's output.

    >>> from jaxpsh.core import risk_sets
    >>> sets = risk_sets(jnp.array([1.0, 2.0, 3.0]), jnp.array([2, 1, 0]))
    >>> round(float(jnp.exp(partial_likelihood(jnp.zeros(3), sets))), 4)  # 1 event among 3
    0.3333
    """
    eta = jnp.asarray(eta)
    chex.assert_equal_shape([eta, sets.weight])
    eta = eta.astype(working_dtype(eta))
    sets = in_dtype(sets, eta.dtype)
    shifted, _, log_total = _risk_set_sums(eta, sets)
    return jnp.sum(sets.event * shifted) - jnp.sum(sets.deaths * log_total)


def log_likelihood(beta: ArrayLike, X: ArrayLike, sets: RiskSets) -> Array:
    """The log partial likelihood of (d,) coefficients and (n, d) covariates."""
    beta, X = jnp.asarray(beta), jnp.asarray(X)
    chex.assert_rank(beta, 1)
    chex.assert_shape(X, (len(sets.weight), len(beta)))
    return partial_likelihood(dot(X, beta), sets)


def log_denominators(eta: Array, sets: RiskSets) -> Array:
    """(T,) log Σ_j w_j R_j(t) exp(η_j) at each bin that has an event."""
    _, shift, log_total = _risk_set_sums(eta, sets)
    return shift + log_total


def in_dtype(sets: RiskSets, dtype: jnp.dtype) -> RiskSets:
    """The same sets in the predictor's precision, whatever that of the times was."""
    names = ("weight", "event", "deaths", "linger", "decay")
    return sets._replace(**{name: getattr(sets, name).astype(dtype) for name in names})


def _risk_set_sums(eta: Array, sets: RiskSets) -> tuple[Array, Array, Array]:
    """The one risk-set operator: a running sum back in time, and one forward.

    Each bin's sum is scaled by the largest η that it holds, so no range of η overflows, and
    none makes a later, smaller risk set underflow. Returns η less the shift at each row's
    anchor, the (T,) shifts, and the (T,) logs of the scaled sums.
    """
    line, (size, curves) = sets.events, sets.decay.shape
    fixed = lax.stop_gradient(eta)
    lowest = jnp.min(fixed)
    largest = jnp.full(size, lowest).at[sets.anchor].max(jnp.where(sets.weight > 0, fixed, lowest))
    shift = running_max(largest, line.joined)
    shifted = eta - shift[sets.anchor]
    # Only a row of weight zero can exceed its shift. The cap keeps 0 × exp from being NaN.
    risk = sets.weight * jnp.exp(jnp.where(shifted > 60, 60, shifted))

    # Competing rows are scaled as at their stratum's final bin, and are rescaled bin by bin.
    rescale = jnp.exp(jnp.minimum(shift[line.final] - shift, 0))
    if line.entered is None:
        exits = tally(risk, line.last, size, sets.competing[:, None], 2)
        link = jnp.exp(jnp.where(line.joined, shift - jnp.roll(shift, 1), -jnp.inf))
        followed = running_sum(exits[:, 0] + rescale * exits[:, 1], link, reverse=True)
    else:
        followed = sum_over_spans(risk, shift[sets.anchor], shift, line)

    curve = 0 if sets.curve is None else sets.curve
    arriving = tally(risk[:, None] * sets.linger, line.following, size, curve, curves)
    total = followed + rescale * running_sum(arriving, sets.decay).sum(axis=1)
    usable = (sets.deaths != 0) | (total > 1e-15)
    return shifted, shift, jnp.log(jnp.where(usable, total, 1))
