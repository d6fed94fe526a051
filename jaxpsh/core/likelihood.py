"""The Fine-Gray log partial likelihood, in O(n).

    l = Σ over events i of w_i [η_i − log Σ_j w_j R_j(t_i) exp(η_j)]

Row j has the case weight w_j, and is followed to t_j. G(t) is the chance of being uncensored at t.
R_j(t) is 1 while the row is followed, G(t−) / G(t_j−) after a competing event, and otherwise 0.
Ties are Breslow's. Every derivative in the library comes from autodiff of `risk_set_sums`.

It takes L predictors at once, on a last axis. A segment sum then moves whole rows, and each step
of a running sum is a vector operation, which makes a predictor several times cheaper than alone.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxpsh.core.arrays import check_shape, dot, working_dtype
from jaxpsh.core.callers import entry_point
from jaxpsh.core.risk_set import RiskSets
from jaxpsh.core.running_sums import running_max, running_sum
from jaxpsh.core.spans import sum_over_spans
from jaxpsh.core.timeline import pick, segment_sum

_SMALL = 15  # below this |η|, even float32 can square the sums of a billion rows


@entry_point
def partial_likelihood(eta: ArrayLike, sets: RiskSets) -> Array:
    """The log partial likelihood of any (n,) predictor, such as a network's output.

    >>> from jaxpsh.core import risk_sets
    >>> sets = risk_sets(jnp.array([1.0, 2.0, 3.0]), jnp.array([2, 1, 0]))
    >>> round(float(jnp.exp(partial_likelihood(jnp.zeros(3), sets))), 4)  # 1 event among 3
    0.3333
    """
    eta = row_values(eta, sets)
    check_shape(eta, None)
    return likelihood(eta, in_dtype(sets, eta.dtype))


@entry_point
def log_likelihood(beta: ArrayLike, X: ArrayLike, sets: RiskSets) -> Array:
    """The log partial likelihood of (d,) coefficients and (n, d) covariates."""
    X, beta = row_values(X, sets), jnp.asarray(beta)
    check_shape(beta, None)
    check_shape(X, None, len(beta))
    dtype = working_dtype(X, beta)
    return partial_likelihood(dot(X.astype(dtype), beta.astype(dtype)), sets)


def likelihood(eta: Array, sets: RiskSets) -> Array:
    """`partial_likelihood` for arguments that need no checks."""
    return likelihoods(eta[:, None], sets)[0]


def likelihoods(eta: Array, sets: RiskSets) -> Array:
    """(L,) the log partial likelihood of each of (n, L) predictors."""
    scale = scales(lax.stop_gradient(eta), sets)
    # An event and its risk set have one scale, which cancels.
    numerators = eta - scale.shift[sets.events.last]
    return dot(sets.event, numerators) - dot(sets.deaths, _log_sums(eta, scale, sets))


def log_denominators(eta: Array, sets: RiskSets) -> Array:
    """log Σ_j w_j R_j(t) exp(η_j) at each event time: (T,) from (n,), or (T, L) from (n, L)."""
    if eta.ndim == 1:
        return log_denominators(eta[:, None], sets)[:, 0]
    scale = scales(lax.stop_gradient(eta), sets)
    return scale.shift + _log_sums(eta, scale, sets)


def risk_set_sums(eta: Array, scale: "Scales", sets: RiskSets) -> Array:
    """(T, L) Σ_j w_j R_j(t) exp(η_j − shift(t)), the one risk-set operator.

    The rows that are still followed are a running sum back in time. Those that have had a
    competing event are a running sum forward, which decays as G does.
    """
    line, (size, curves), rows = sets.events, sets.decay.shape, sets.competing_rows
    at_exit = scale.shift[line.last]
    risk = _risk(sets.weight, eta - at_exit)
    if line.entered is None:
        followed = running_sum(segment_sum(risk, line.last, size), scale.link, reverse=True)
    else:
        followed = sum_over_spans(risk, at_exit, scale.shift, line)

    risk = _risk(pick(sets.weight, rows), pick(eta, rows) - scale.shift[pick(sets.anchor, rows)])
    cells = size * curves // sets.carried.shape[1]
    arriving = segment_sum(risk[:, None] * sets.carried[..., None], sets.arrival, cells)
    competing = running_sum(arriving.reshape(size, curves, -1), sets.decay).sum(axis=1)
    return followed + scale.rescale * competing


def _risk(weight: Array, eta: Array) -> Array:
    # Only a row that counts for nothing can reach the cap, which keeps 0 × exp from being NaN.
    return weight[:, None] * jnp.exp(jnp.where(eta > 60, 60, eta))


def _log_sums(eta: Array, scale: "Scales", sets: RiskSets) -> Array:
    """An empty risk set, which has no event, gives 0 and not −∞."""
    total = risk_set_sums(eta, scale, sets)
    return jnp.log(jnp.where((sets.deaths != 0)[:, None] | (total > 1e-15), total, 1))


class Scales(NamedTuple):
    """(T, L) arrays that keep the sums of exp(η) in range, as in log-sum-exp.

    Each risk set is scaled by its own largest η, so that no η overflows, and none makes a later,
    smaller risk set underflow. Competing rows are summed on the scale of their stratum's last bin.
    """

    shift: Array  # the log of each bin's scale
    link: Array  # converts a sum to the scale of the bin before
    rescale: Array  # converts a sum from the scale of the last bin


@jax.jit
def scales(eta: Array, sets: RiskSets) -> Scales:
    """The scales of (n, L) predictors. Small predictors need none, and skip the search."""
    line, zeros = sets.events, jnp.zeros_like(sets.deaths[:, None] + eta[:1])
    joined = jnp.broadcast_to(line.joined[:, None], zeros.shape)

    def by_largest() -> Scales:
        lowest = jnp.min(eta, axis=0, keepdims=True)
        counted = jnp.where(sets.weight[:, None] > 0, eta, lowest)
        shift = running_max((zeros + lowest).at[sets.anchor].max(counted), joined)
        shift = jnp.where(jnp.abs(shift) < _SMALL, 0, shift)
        link = jnp.exp(jnp.where(joined, shift - jnp.roll(shift, 1, axis=0), -jnp.inf))
        return Scales(shift, link, jnp.exp(jnp.minimum(shift[line.final] - shift, 0)))

    def by_one() -> Scales:
        return Scales(zeros, jnp.where(joined, zeros + 1, 0), zeros + 1)

    return lax.cond(jnp.all(jnp.abs(eta) < _SMALL), by_one, by_largest)


def row_values(values: ArrayLike, sets: RiskSets) -> Array:
    """A caller's (n, ...) values as floats. A row of weight zero may hold NaN or ∞."""
    values = jnp.asarray(values)
    check_shape(values, len(sets.weight), *values.shape[1:])
    values = values.astype(working_dtype(values))
    absent = jnp.expand_dims(sets.weight == 0, range(1, values.ndim))
    return jnp.where(absent & ~jnp.isfinite(values), 0, values)


def in_dtype(sets: RiskSets, dtype: jnp.dtype) -> RiskSets:
    """The same sets in the predictor's precision, whatever that of the times was."""
    names = ("weight", "event", "deaths", "carried", "decay")
    return sets._replace(**{name: getattr(sets, name).astype(dtype) for name in names})
