"""The curves that keep a row in the risk set after its competing event.

Such a row counts at time t with weight G(t−) / G(X−). G is Kaplan-Meier's estimate of censoring,
one for each group of rows, or a Cox model's. With delayed entry it is multiplied by Geskus's H.

A Cox model gives each row its own curve exp(−Λ(t)ρ), which would cost n × T. That function of
log ρ is interpolated from a few fixed curves instead, of which each row has fractional shares.
"""

from dataclasses import dataclass, field
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpsh.core.arrays import dot, ratio
from jaxpsh.core.running_sums import running_sum
from jaxpsh.core.timeline import Timeline, tally

# Stands for the log of a factor of zero: earlier rows get no weight past it, later ones are intact.
_CUT = -200.0


class CoxCensoring(NamedTuple):
    """A fitted Cox model of censoring.

    Attributes:
        X: (q, n) covariates.
        coef: (q,).
        covariance: (q, q) the inverse information.
        middle, radius: The interval that holds every row's log ρ.
    """

    X: Array
    coef: Array
    covariance: Array
    middle: Array
    radius: Array


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Censoring:
    """All that the curves need apart from the case weights.

    Attributes:
        exits: A bin for each time of censoring.
        entries: A bin for each time of delayed entry, if any.
        group: (n,) each row's Kaplan-Meier curve, if there are several.
        cox: The Cox model, if one is used.
        competing_rows: Some rows that include every competing event. Only those need a curve.
        is_last: (n,) where patients have several rows, which of them stands for the patient.
        curves: m, the number of groups or of interpolation points.
    """

    exits: Timeline
    entries: Timeline | None = None
    group: Array | None = None
    cox: CoxCensoring | None = None
    competing_rows: Array | None = None
    is_last: Array | None = None
    curves: int = field(default=1, metadata={"static": True})


class CensoringCurves(NamedTuple):
    """The m curves, as tables of logarithms to be added.

    Attributes:
        tables: Pairs of a (bins, m) table and the (n,) bin at which each row reads it.
        position: (n,) under a Cox model, where in (−1, 1) each row lies among the curves.
    """

    tables: list[tuple[Array, Array]]
    position: Array | None = None


def estimate_curves(
    censoring: Censoring, censored: Array, weight: Array, for_sandwich: bool
) -> CensoringCurves:
    """Estimate the curves from (n,) case weights; `censored` marks the censored rows.

    `for_sandwich` keeps the values and changes their derivative in the weights to the one that
    Fine and Gray's variance uses: that of the right-continuous Nelson-Aalen estimate.
    """
    exits, cox = censoring.exits, censoring.cox
    if censoring.is_last is not None:
        weight = weight * censoring.is_last
    curve: Array | int = 0 if censoring.group is None else censoring.group
    groups = 1 if censoring.group is None else censoring.curves
    leaving = tally(weight * censored, exits.last, len(exits.joined), curve, groups)
    truncation = []
    if censoring.entries is not None:
        log_h = _log_truncation(censoring.entries, weight, curve, groups)
        log_h = jnp.broadcast_to(log_h, (len(log_h), censoring.curves))
        truncation = [(log_h, censoring.entries.before)]

    if cox is not None:
        log_risk = _cox_predictor(cox, exits, weight, weight * censored, leaving)
        hazard = ratio(leaving, _at_risk(weight * jnp.exp(log_risk), exits, exits.last))
        points = jnp.asarray(np.cos(_angles(censoring.curves)), weight.dtype)
        table = -running_sum(hazard, exits.joined) * jnp.exp(cox.middle + cox.radius * points)[None]
        return CensoringCurves(
            [(table, exits.before), *truncation], (log_risk - cox.middle) / cox.radius
        )

    hazard = ratio(leaving, _at_risk(weight, exits, exits.last, curve, groups))
    fixed = lax.stop_gradient(hazard)
    factor = fixed if for_sandwich else hazard
    logs = jnp.where(factor < 1, jnp.log1p(-jnp.where(factor < 1, factor, 0)), _CUT)
    tables = [(running_sum(logs, exits.joined), exits.before), *truncation]
    if for_sandwich:
        tables.append((running_sum(fixed - hazard, exits.joined), exits.last))
    return CensoringCurves(tables)


def _at_risk(
    values: Array, line: Timeline, until: Array, curve: Array | int = 0, curves: int = 1
) -> Array:
    """(T, curves) sums over the rows that entered before a bin and stay `until` it or longer."""
    size = len(line.joined)
    change = tally(values, until, size, curve, curves)
    if line.entered is not None:
        change -= tally(values, line.entered, size, curve, curves)
    return running_sum(change, line.joined, reverse=True)


def _log_truncation(line: Timeline, weight: Array, curve: Array | int, curves: int) -> Array:
    """log H up to a constant in each stratum: H grows at e by (present + entering) / present."""
    assert line.entered is not None
    entering = tally(weight, line.entered, len(line.joined), curve, curves)
    present = _at_risk(weight, line, line.before, curve, curves)
    # Counted in whole rows, since a difference of weights need not round to zero.
    empty = _at_risk((weight > 0).astype(weight.dtype), line, line.before, curve, curves) < 0.5
    growth = jnp.log1p(entering / jnp.where(empty, 1, present))
    logs = jnp.where(empty, jnp.where(entering > 0, _CUT, 0), growth)
    return running_sum(logs.at[0].set(0), line.joined)


def _cox_predictor(
    cox: CoxCensoring, exits: Timeline, weight: Array, events: Array, leaving: Array
) -> Array:
    """log ρ after one Newton step, which stays in place but carries the weights' derivative."""

    def log_likelihood(coef: Array) -> Array:
        eta = dot(coef, cox.X)
        total = _at_risk(weight * jnp.exp(eta), exits, exits.last)
        return dot(events, eta) - jnp.sum(leaving * jnp.log(jnp.where(leaving > 0, total, 1)))

    return dot(cox.coef + dot(cox.covariance, jax.grad(log_likelihood)(cox.coef)), cox.X)


def _angles(count: int) -> np.ndarray:
    """Those whose cosines are the Chebyshev points in (−1, 1)."""
    return np.pi * (np.arange(count) + 0.5) / count


def shares(position: Array, count: int) -> Array:
    """(n, count) the Lagrange weights of each position, on the Chebyshev points."""
    degree = np.arange(count)
    basis = np.where(degree == 0, 1, 2)[:, None] * np.cos(np.outer(degree, _angles(count))) / count
    polynomials = jnp.cos(jnp.arccos(position)[:, None] * degree[None].astype(position.dtype))
    return dot(polynomials, jnp.asarray(basis, position.dtype))
