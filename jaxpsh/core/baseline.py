"""Breslow's baseline hazard, the incidence that follows from it, and its derivatives.

At each of T event times the baseline jumps by d(t) / Σ_j w_j R_j(t) exp(η_j), where d(t) counts
the events. The denominator is the likelihood's own.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxpsh.core.arrays import check_shape, working_dtype
from jaxpsh.core.callers import as_times, entry_point
from jaxpsh.core.design import Design
from jaxpsh.core.likelihood import in_dtype, log_denominators, row_values
from jaxpsh.core.risk_set import Layout, RiskSets
from jaxpsh.core.sandwich import Influence, Units


def log_jumps(eta: Array, sets: RiskSets) -> Array:
    """(T,) the log of each jump. It means nothing at a bin without events."""
    return jnp.log(jnp.where(sets.deaths > 0, sets.deaths, 1)) - log_denominators(eta, sets)


def risk_set_means(eta: Array, sets: RiskSets, values: Array) -> Array:
    """(T, k) the mean of (n, k) `values` in each risk set, with rows weighted by their risk.

    It is how fast the log jumps fall as η moves along the values.
    """
    jvp = jax.linearize(lambda eta: -log_jumps(eta, sets), eta)[1]
    return jax.vmap(jvp, 1, 1)(values)


def expected_events(eta: Array, sets: RiskSets, events: Array) -> Array:
    """(n, k) each row's part, when (T, k) `events` are shared out over their risk sets by risk."""
    vjp = jax.vjp(lambda eta: -log_jumps(eta, sets), eta)[1]
    return jax.vmap(vjp, 1, 1)(events)[0]


def jump_influence(design: Design, layout: Layout, coef: Array) -> Influence:
    """The rows' influence on the (T,) log jumps, with the coefficients held fixed."""

    def statistic(sets: RiskSets) -> Array:
        return design.total(lambda f, _, share: share * log_jumps(design.predictor(coef * f), sets))

    return Influence(statistic, layout, design.sets.weight)


def jump_covariance(
    design: Design, layout: Layout, coef: Array, units: Units, contrasts: Array, others: Array
) -> Array:
    """(k, T) the robust covariance of k statistics with the log jumps.

    A statistic is one of the (k, T) `contrasts` of the log jumps, plus a part whose influence is
    one of the (k, n) `others`.
    """
    influence = jump_influence(design, layout, coef)

    def with_statistic(contrast: Array, other: Array) -> Array:
        return influence.covariance(influence.on(contrast) + other, units)

    return jax.vmap(with_statistic)(contrasts, others)


@entry_point
def cumulative_incidence(
    eta: ArrayLike,
    sets: RiskSets,
    new_eta: ArrayLike,
    times: ArrayLike,
    center: ArrayLike | None = None,
) -> Array:
    """The incidence 1 − exp(−Λ₀(t) exp(η)) of new rows, as (rows, times), with Breslow's Λ₀.

    It is differentiable in both predictors, and in the weights that `sets` were built from.

    Args:
        eta: (n,) any predictor of the rows of `sets`, such as a network's output.
        sets: From `risk_sets`, for the subdistribution hazard.
        new_eta: (rows,) the same predictor of the new rows.
        times: (times,) in any order. Past the last event the incidence keeps its last value.
        center: (rows,) the new rows' centers, which stratified sets need and others ignore. A
            center that has no rows in `sets` gives NaN.

    >>> from jaxpsh.core import risk_sets
    >>> sets = risk_sets(jnp.array([1.0, 2.0, 3.0]), jnp.array([2, 1, 0]))
    >>> risk = cumulative_incidence(jnp.zeros(3), sets, jnp.zeros(1), jnp.array([1.5, 2.5]))
    >>> [round(float(value), 4) for value in risk[0]]  # 1 - exp(-1/3) after the one event
    [0.0, 0.2835]
    """
    if sets.time is None:
        raise ValueError(
            "One cause-specific hazard does not give the incidence, which depends on the other "
            "causes too. Build the risk sets with hazard='subdistribution'."
        )
    if sets.stratum is not None and center is None:
        raise ValueError("Each center of these risk sets has its own baseline. Pass center=.")
    eta, new_eta, times = (
        row_values(eta, sets),
        jnp.asarray(new_eta),
        jnp.atleast_1d(as_times(times)),
    )
    check_shape(eta, len(sets.weight))
    check_shape(new_eta, None)
    check_shape(times, None)
    dtype = working_dtype(eta)

    stratum, own = jnp.zeros(len(eta), int), jnp.zeros(len(new_eta), int)
    if sets.stratum is not None:
        stratum, own = sets.stratum, jnp.asarray(center)
        check_shape(own, len(new_eta))
    strata, row = 1 if sets.stratum is None else len(eta), sets.events.row
    reached = sets.time[row, None] <= times[None]
    logs = log_jumps(eta.astype(dtype), in_dtype(sets, dtype))
    logs = jnp.where(reached & (sets.deaths > 0)[:, None], logs[:, None], -jnp.inf)
    log_hazard = _log_sums(logs, stratum[row], strata)[own] + new_eta[:, None].astype(dtype)
    incidence = -jnp.expm1(-jnp.exp(jnp.minimum(log_hazard, 10)))  # exp(−e¹⁰) is 0 already

    present = jax.ops.segment_sum(sets.weight, stratum, strata) > 0
    known = (own >= 0) & present.at[own].get(mode="fill", fill_value=False)
    return jnp.where(known[:, None] & ~jnp.isnan(times)[None], incidence, jnp.nan)


def _log_sums(logs: Array, stratum: Any, strata: int) -> Array:
    """log Σ exp(logs) in each stratum. An empty sum gives −∞, with a derivative of zero."""
    top = jax.ops.segment_max(lax.stop_gradient(logs), stratum, strata)
    empty = jnp.isneginf(top)
    total = jax.ops.segment_sum(jnp.exp(logs - jnp.where(empty, 0, top)[stratum]), stratum, strata)
    return top + jnp.log(jnp.where(empty, 1, total))
