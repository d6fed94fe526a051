"""The Fine-Gray log partial likelihood, in O(n).

    l = Σ over events i of w_i [η_i − log Σ_j w_j R_j(X_i) exp(η_j)]

R_j(t) is 1 while row j is followed, G(t−) / G(X_j−) after a competing event, and otherwise 0.
Ties are Breslow's. Every derivative in the library comes from autodiff of this.

It takes L predictors at once, on a last axis. A segment sum then moves whole rows, and each step
of a running sum is a vector operation, which makes a predictor several times cheaper than alone.
"""

from collections.abc import Callable
from typing import NamedTuple

import chex
import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxpsh.core.arrays import dot, working_dtype, written_out
from jaxpsh.core.fast.subset import pick
from jaxpsh.core.risk_set import RiskSets
from jaxpsh.core.running_sums import running_max, running_sum
from jaxpsh.core.spans import sum_over_spans
from jaxpsh.core.timeline import segment_sum

_SMALL = 15  # below this |η|, even float32 can square the sums of a billion rows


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
    return likelihoods(eta[:, None], in_dtype(sets, eta.dtype))[0]


def likelihoods(eta: Array, sets: RiskSets) -> Array:
    """(L,) the log partial likelihood of each of (n, L) predictors."""
    scale = scales(eta, sets)
    log_total = _log(risk_set_sums(scale.risk(eta, sets), scale, sets), sets)
    return dot(sets.event, eta - scale.offset) - dot(sets.deaths, log_total)


def log_likelihood(beta: ArrayLike, X: ArrayLike, sets: RiskSets) -> Array:
    """The log partial likelihood of (d,) coefficients and (n, d) covariates."""
    beta, X = jnp.asarray(beta), jnp.asarray(X)
    chex.assert_rank(beta, 1)
    chex.assert_shape(X, (len(sets.weight), len(beta)))
    return partial_likelihood(dot(X, beta), sets)


def log_denominators(eta: Array, sets: RiskSets) -> Array:
    """(T,) log Σ_j w_j R_j(t) exp(η_j) at each bin that has an event."""
    scale = scales(eta[:, None], sets)
    total = risk_set_sums(scale.risk(eta[:, None], sets), scale, sets)
    return (scale.shift + _log(total, sets))[:, 0]


def risk_set_mean(eta: Array, sets: RiskSets) -> Callable[[Array], Array]:
    """The map from (n, k) values to their (T, k) means in each risk set, weighted by risk.

    It is the derivative of `log_denominators`, with the k tangents kept on the last axis.
    """
    scale = scales(eta[:, None], sets)
    risk = scale.risk(eta[:, None], sets)
    total = risk_set_sums(risk, scale, sets)
    share = jnp.where(_usable(total, sets), 1 / jnp.where(_usable(total, sets), total, 1), 0)
    return lambda values: share * risk_set_sums(risk * values, scale, sets)


def _usable(total: Array, sets: RiskSets) -> Array:
    return (sets.deaths != 0)[:, None] | (total > (1e-15 if sets.moderate is None else 1e-150))


def _log(total: Array, sets: RiskSets) -> Array:
    return jnp.log(jnp.where(_usable(total, sets), total, 1))


def in_dtype(sets: RiskSets, dtype: jnp.dtype) -> RiskSets:
    """The same sets in the predictor's precision, whatever that of the times was."""
    names = ("weight", "event", "deaths", "carried", "decay")
    return sets._replace(**{name: getattr(sets, name).astype(dtype) for name in names})


class Scales(NamedTuple):
    """How the sums of exp(η) are kept in range. None of this has a derivative.

    Each bin's sum is scaled by the largest η that it holds, so no range of η overflows, and none
    makes a later, smaller risk set underflow. A competing row is scaled as at its stratum's final
    bin, and is rescaled to each bin that it counts in.
    """

    shift: Array  # (T, L) the log of each bin's scale
    link: Array  # (T, L) what carries a sum to the bin before
    rescale: Array  # (T, L) what carries a sum from the final bin
    offset: Array  # (n, L) the shift at each row's anchor
    at_exit: Array  # (n, L) what carries a row from its anchor to its last bin

    def risk(self, eta: Array, sets: RiskSets) -> Array:
        """(n, L) w exp(η), scaled."""
        shifted = eta - self.offset
        if sets.moderate is None:
            # Only a row of weight zero can reach the cap, which keeps 0 × exp from being NaN.
            shifted = jnp.where(shifted > 60, 60, shifted)
        return _weighted_exp(sets.weight[:, None], shifted)


@jax.custom_jvp
def _weighted_exp(weight: Array, eta: Array) -> Array:
    """As its own derivative in η, this spares the backward pass a second (n, L) array."""
    return written_out(weight * jnp.exp(eta))


_weighted_exp.defjvps(
    lambda change, risk, weight, eta: change * jnp.exp(eta),
    lambda change, risk, weight, eta: change * risk,
)


def scales(eta: Array, sets: RiskSets) -> Scales:
    """The scales of (n, L) predictors. Those of moderate ones are 1, and broadcast."""
    if sets.moderate is None:
        return _search_scales(lax.stop_gradient(eta), sets)
    zeros, link = jnp.zeros((1, 1), eta.dtype), sets.events.joined.astype(eta.dtype)
    return Scales(zeros, link[:, None], zeros + 1, zeros, zeros + 1)


@jax.jit
def _search_scales(eta: Array, sets: RiskSets) -> Scales:
    """A small scale is taken as 1. Where all are, skipping the search saves a quarter."""
    line, shape = sets.events, (len(sets.deaths), eta.shape[1])
    joined = jnp.broadcast_to(line.joined[:, None], shape)

    def by_largest() -> Scales:
        lowest = jnp.min(eta, axis=0, keepdims=True)
        counted = jnp.where(sets.weight[:, None] > 0, eta, lowest)
        shift = running_max(jnp.broadcast_to(lowest, shape).at[sets.anchor].max(counted), joined)
        shift = jnp.where(jnp.abs(shift) < _SMALL, 0, shift)
        link = jnp.exp(jnp.where(joined, shift - jnp.roll(shift, 1, axis=0), -jnp.inf))
        rescale = jnp.exp(jnp.minimum(shift[line.final] - shift, 0))
        at_exit = jnp.where(sets.competing[:, None], rescale[line.last], 1)
        return Scales(shift, link, rescale, shift[sets.anchor], at_exit)

    def by_one() -> Scales:
        zeros, link = jnp.zeros(shape, eta.dtype), joined.astype(eta.dtype)
        return Scales(zeros, link, zeros + 1, jnp.zeros_like(eta), jnp.ones_like(eta))

    return lax.cond(jnp.max(jnp.abs(eta)) < _SMALL, by_one, by_largest)


def risk_set_sums(risk: Array, scale: Scales, sets: RiskSets) -> Array:
    """The one risk-set operator, (n, L) to (T, L): a running sum back in time, and one forward."""
    line, (size, curves) = sets.events, sets.decay.shape
    if line.entered is None:
        exits = segment_sum(risk * scale.at_exit, line.last, size)
        followed = running_sum(exits, scale.link, reverse=True)
    else:
        followed = sum_over_spans(risk, scale.offset, scale.shift, line)

    risk, cells = pick(risk, sets.competing_rows), size * curves // sets.carried.shape[1]
    arriving = segment_sum(risk[:, None] * sets.carried[..., None], sets.arrival, cells)
    competing = running_sum(arriving.reshape(size, curves, -1), sets.decay)
    return followed + scale.rescale * competing.sum(axis=1)
