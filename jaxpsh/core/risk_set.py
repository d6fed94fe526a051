"""Risk sets: who counts in each event's denominator, and by how much.

They are built in two steps. `lay_out` sorts, and knows nothing of weights. `weigh` applies case
weights, and is differentiable in them. The models differ only in the table below.
"""

from dataclasses import replace
from functools import partial
from typing import Any, Literal, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxpsh.core.arrays import check_shape, working_dtype
from jaxpsh.core.callers import as_ranks, as_times, entry_point
from jaxpsh.core.censoring import Censoring, estimate_curves, shares
from jaxpsh.core.spans import levels
from jaxpsh.core.timeline import Timeline, pick, rank_times, tally, timeline


class CenterRole(NamedTuple):
    """Whether centers have their own risk sets and censoring curves, and are the unit."""

    stratified: bool
    local_censoring: bool
    clustered: bool


CENTER_ROLES = {
    "pooled": CenterRole(stratified=False, local_censoring=False, clustered=False),
    "stratified": CenterRole(stratified=True, local_censoring=True, clustered=False),
    "highly_stratified": CenterRole(stratified=True, local_censoring=False, clustered=True),
    "marginal": CenterRole(stratified=False, local_censoring=False, clustered=True),
    "frailty": CenterRole(stratified=False, local_censoring=False, clustered=False),
}


class Layout(NamedTuple):
    """The (n,) status, and the rows' places among the times of events and of censoring."""

    status: Array
    events: Timeline
    censoring: Censoring


class RiskSets(NamedTuple):
    """What `risk_sets` returns: a pytree to pass on. Its fields are not part of the interface.

    A bin is one event time in one stratum. There are T bins, and m curves G of censoring.
    """

    events: Timeline
    weight: Array  # (n,)
    event: Array  # (n,) the weight of a row that had the event of interest
    deaths: Array  # (T,) the sum of `event` in each bin: the d(t) of a life table
    anchor: Array  # (n,) the last bin at which a row counts
    competing_rows: Array | None  # c rows that include every competing event, if not all n
    arrival: Array  # (c,) a row's following bin; or bin × m + curve, if it follows one curve
    carried: Array  # (c, 1 or m) a competing row's G(t−) / G(t_j−), at the next event time t
    decay: Array  # (T, m) each curve's value at a bin over that at the bin before
    is_last: Array | None  # (n,) whether a row is its patient's last, if some are not
    time: Array | None = None  # (n,) for `cumulative_incidence`, if these sets give one
    stratum: Array | None = None  # (n,) likewise the centers, if each has its own baseline

    @property
    def patients(self) -> Array:
        """n, the sum of the case weights with each patient counted once."""
        return jnp.sum(self.weight if self.is_last is None else self.weight * self.is_last)

    @property
    def cells(self) -> int:
        """The size of the largest array in a pass of the likelihood, for each predictor."""
        spans = 0 if self.events.entered is None else levels(len(self.deaths))
        return max(self.weight.size, self.carried.size, self.decay.size, spans * len(self.deaths))

    def emphasize(self, factor: Array) -> Self:
        """Multiply each bin's term of the likelihood by `factor` (T,)."""
        event = self.event * factor[self.events.last]
        return self._replace(event=event, deaths=self.deaths * factor)


@entry_point
def risk_sets(
    time: ArrayLike,
    status: ArrayLike,
    center: ArrayLike | None = None,
    model: str = "pooled",
    weights: ArrayLike | None = None,
    *,
    entry: ArrayLike | None = None,
    hazard: Literal["subdistribution", "cause_specific"] = "subdistribution",
) -> RiskSets:
    """Build the risk sets of n rows, in any order.

    Args:
        time: (n,) follow-up.
        status: (n,) 0 for censored, 1 for the event of interest, 2 for a competing event.
        center: (n,) integers from 0 to below n.
        model: "pooled", "stratified", "highly_stratified" or "marginal". Static under `jit`.
        weights: (n,) case weights, which enter the censoring curve too. 0 removes a row.
        entry: (n,) times of delayed entry; 0 means followed from the start.
        hazard: Under "cause_specific" a row leaves the risk sets at a competing event, as in
            Cox's model. Static under `jit`.
    """
    if hazard not in ("subdistribution", "cause_specific"):
        raise ValueError(f"Unknown hazard {hazard!r}. Use 'subdistribution' or 'cause_specific'.")
    if model not in (choices := [name for name in CENTER_ROLES if name != "frailty"]):
        raise ValueError(f"jaxpsh.core has no model {model!r}. It has {', '.join(choices)}.")
    if center is None and CENTER_ROLES[model].stratified:
        raise ValueError(f"The {model} model needs a center for each row.")
    times = as_times(time)
    check_shape(times, None)
    time, entry = as_ranks(time, entry)
    given = [None if x is None else jnp.asarray(x) for x in (time, status, center, entry, weights)]
    for column in given:
        check_shape(times if column is None else column, len(times))
    *columns, weight = given
    columns[1] = status_under(jnp, hazard, columns[1])
    dtype = working_dtype(times, 0 if weight is None else weight)
    weight = jnp.ones(len(times), dtype) if weight is None else weight.astype(dtype)
    sets = _build(CENTER_ROLES[model], columns, weight)
    if hazard == "cause_specific":
        return sets
    return sets._replace(time=times, stratum=given[2] if CENTER_ROLES[model].stratified else None)


@partial(jax.jit, static_argnums=0)
def _build(role: CenterRole, columns: list[Array | None], weight: Array) -> RiskSets:
    return weigh(lay_out(jnp, role, *columns), weight)


def status_under(xp: Any, hazard: str, status: Any) -> Any:
    """For the cause-specific hazard, a competing event acts as censoring does."""
    return xp.where(status == 1, status, 0) if hazard == "cause_specific" else status


def lay_out(
    xp: Any, role: CenterRole, time: Any, status: Any, center: Any = None, entry: Any = None
) -> Layout:
    """Place the rows on their timelines. `xp` is `numpy` or `jax.numpy`."""
    for_events = _rank(xp, role.stratified, time, center, entry)
    same = role.local_censoring == role.stratified
    for_censoring = for_events if same else _rank(xp, role.local_censoring, time, center, entry)
    censoring = _censoring(xp, for_censoring, status == 0, None if entry is None else entry > 0)
    return Layout(status, timeline(xp, *for_events, status == 1), censoring)


def lay_out_patients(
    role: CenterRole, time: Any, status: Any, center: Any, entry: Any, start: Any, is_last: Any
) -> Layout:
    """As `lay_out` in NumPy, for patients with several rows, each of which begins at its `entry`.

    For censoring and truncation a patient is one row: the last, followed from the `start`.
    """
    events = timeline(np, *_rank(np, role.stratified, time, center, entry), status == 1)
    ranks = _rank(np, role.local_censoring, time, center, start)
    censoring = _censoring(np, ranks, is_last & (status == 0), is_last & (start > 0))
    return Layout(status, events, replace(censoring, is_last=is_last))


def _rank(xp: Any, by_center: bool, time: Any, center: Any, entry: Any) -> tuple[Any, Any]:
    stratum = center if by_center else xp.zeros(len(time), np.uint8)
    if entry is not None:  # An entry of 0 comes before every time. Whole numbers stay exact.
        entry = entry.astype(xp.result_type(entry.dtype, np.int8))
        first = np.iinfo(entry.dtype).min if entry.dtype.kind == "i" else -np.inf
        entry = xp.where(entry > 0, entry, first)
    return rank_times(xp, stratum, time, entry), stratum


def _censoring(xp: Any, ranks: tuple[Any, Any], censored: Any, late: Any) -> Censoring:
    entries = None if late is None else timeline(xp, *ranks, late, at_entry=True)
    return Censoring(timeline(xp, *ranks, censored), entries)


def weigh(layout: Layout, weight: Array, for_sandwich: bool = False) -> RiskSets:
    """Apply (n,) case weights. See `estimate_curves` for `for_sandwich`."""
    status, events, censoring = layout
    competing = (status != 0) & (status != 1)
    tables, position = estimate_curves(censoring, status == 0, weight, for_sandwich)
    rows = censoring.competing_rows

    def cell(bins: Array) -> Array:
        """(c,) where a row reads a table of the curves: its bin, and its curve if it has one."""
        group = censoring.group
        return pick(bins if group is None else bins * censoring.curves + group, rows)

    def own_curves(table: Array, bins: Array) -> Array:
        return (table if censoring.group is None else table.reshape(-1, 1))[cell(bins)]

    def exp_where(condition: Array, logs: Array) -> Array:
        return jnp.exp(jnp.where(condition[:, None], logs, -jnp.inf))

    at_bin = jnp.asarray(sum(table[bins[events.row]] for table, bins in tables))
    fall = own_curves(at_bin, events.following) - sum(own_curves(*pair) for pair in tables)
    carried = exp_where(pick(competing & (events.following > 0), rows), fall)
    if position is not None:
        carried *= shares(pick(position, rows), censoring.curves)
    event = weight * (status == 1)
    return RiskSets(
        events=events,
        weight=weight,
        event=event,
        deaths=tally(event, events.last, len(events.joined))[:, 0],
        anchor=jnp.where(
            competing, events.final[jnp.maximum(events.last, events.following)], events.last
        ),
        competing_rows=rows,
        arrival=cell(events.following),
        carried=carried,
        decay=exp_where(events.joined, at_bin - jnp.roll(at_bin, 1, axis=0)),
        is_last=censoring.is_last,
    )
