"""Breslow's baseline hazard: that of each stratum, and that of all centers together."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from jaxpsh.arguments import Hazard
from jaxpsh.core.risk_set import CENTER_ROLES, RiskSets
from jaxpsh.core.timeline import rank_times, timeline
from jaxpsh.errors import InputError
from jaxpsh.estimation import building, programs
from jaxpsh.estimation.censoring_model import fit_censoring
from jaxpsh.estimation.interpolation import LAST_BANDWIDTH, time_values, with_nodes
from jaxpsh.estimation.plan import likelihood_plan
from jaxpsh.estimation.problem import Problem
from jaxpsh.inference.risk_sets import FittedRiskSets, Node, RiskSetSums
from jaxpsh.inputs import Cohort
from jaxpsh.records import Baseline, TimeEffects
from jaxpsh.runtime.padding import bucket, pad, pad_layout

_TOLERANCE = 1e-8  # of the interpolation of time effects, as a share of all the events


def breslow(problem: Problem, coef: np.ndarray) -> Baseline | None:
    """Breslow's estimate. Centers too small for their own censoring curve are too small for it."""
    cohort, role, rows = problem.cohort, problem.role, problem.event_rows
    if role.stratified and not role.local_censoring:
        return None
    log_jump = FittedRiskSets(problem, coef).log_jumps() - _at_mean(problem, coef, rows)
    local = role.stratified and cohort.center is not None
    stratum = np.asarray(cohort.center if local else np.zeros(len(cohort.time)), np.int64)
    follow_up = np.full(len(cohort.schema.centers) if local else 1, -np.inf)
    np.maximum.at(follow_up, stratum, cohort.time)
    follow_up[np.isinf(follow_up)] = np.nan
    return Baseline(stratum[rows], cohort.time[rows], log_jump, follow_up)


def pooled_breslow(problem: Problem, coef: np.ndarray) -> Baseline | None:
    """In the stratified model, the estimate over all centers together, which a new center gets.

    Other models have none, and nor has a fit whose processes each see only some of the centers.
    """
    if not problem.role.local_censoring or problem.plan.options.distributed:
        return None
    pooled = PooledRiskSets(problem, FittedRiskSets(problem, coef).nodes)
    log_jump = pooled.log_jumps() - _at_mean(problem, coef, pooled.event_rows)
    return _one_baseline(problem.cohort, log_jump)


def _at_mean(problem: Problem, coef: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """η of the mean row at some `rows`' event times. The solver's columns are centred on it."""
    scaling, d = problem.scaling, problem.cohort.X.shape[1]
    terms = scaling.to_user(coef)
    terms[scaling.order] *= scaling.mean[: len(terms)]
    varying = 0 if problem.plan.time_effects is None else time_values(problem, rows) @ terms[d:]
    return terms[:d].sum() + varying


def _one_baseline(cohort: Cohort, log_jump: np.ndarray) -> Baseline:
    times = np.unique(cohort.time[cohort.status == 1])
    return Baseline(np.zeros(len(times), np.int64), times, log_jump, cohort.time.max()[None])


class _Periods(NamedTuple):
    """At one `Node`: the periods' risk sets, and their denominators over exp(`log_scale`)."""

    sums: RiskSetSums
    risk: np.ndarray
    log_scale: float
    share: np.ndarray


class PooledRiskSets:
    """As `RiskSetSums`, for the centers' risk sets joined at each of the U distinct event times.

    Each center keeps its own censoring curve. Its risk set changes only as its own rows come and
    go, so it is found once for each such period, and the periods that cover a time are added up.
    That takes memory for the rows, and not for event times × centers.

    Attributes:
        event_rows, deaths: (U,) a row that had the event at each time, and the weight of all such.
    """

    def __init__(self, problem: Problem, nodes: list[Node]) -> None:
        times, first, position = np.unique(
            problem.cohort.time[problem.event_rows], return_index=True, return_inverse=True
        )
        self.event_rows = problem.event_rows[first]
        self.deaths = np.bincount(position, problem.deaths)
        sets, ends, center = _by_period(problem, times[-1])
        # A period covers the event times numbered from `start` to before `stop`.
        self._stop = np.searchsorted(times, ends, side="right")
        self._start = np.r_[0, np.where(np.diff(center) == 0, self._stop[:-1], 0)]
        self._rows, self._nodes, ones = len(problem.weight), [], np.ones(len(ends))

        def periods(eta: np.ndarray, events: np.ndarray) -> RiskSetSums:
            deaths: Any = pad(problem.cast(np.r_[0, events]), len(sets.deaths))
            return RiskSetSums(sets._replace(deaths=deaths), [Node(eta, ones)])

        for eta, share in nodes:
            # One event makes the baseline jump by one over the denominator.
            logs = np.where(self._stop > self._start, -periods(eta, ones).log_jumps(), -np.inf)
            risk = np.exp(logs - logs.max())
            self._nodes.append(_Periods(periods(eta, risk > 0), risk, logs.max(), share[first]))

    def log_jumps(self) -> np.ndarray:
        total = np.log(self.deaths)
        for _, risk, log_scale, share in self._nodes:
            total -= share * (log_scale + np.log(self._pool(risk)))
        return total

    def mean_of(self, values: np.ndarray) -> np.ndarray:
        total = np.zeros((len(self.deaths), values.shape[1]))
        for periods, risk, _, share in self._nodes:
            weight = share / self._pool(risk)
            for k, means in enumerate(periods.mean_of(values).T):
                total[:, k] += weight * self._pool(risk * means)
        return total

    def expected(self, values: np.ndarray) -> np.ndarray:
        total = np.zeros((self._rows, values.shape[1]))
        for periods, risk, _, share in self._nodes:
            jumps = (share * self.deaths / self._pool(risk))[:, None] * values
            hazard = np.vstack([np.zeros(values.shape[1]), np.cumsum(jumps, axis=0)])
            total += periods.expected(risk[:, None] * (hazard[self._stop] - hazard[self._start]))
        return total

    def _pool(self, values: np.ndarray) -> np.ndarray:
        """(U,) the sum of `values` over the periods that cover each event time."""
        size = len(self.deaths) + 1
        change = np.bincount(self._stop, values, size) - np.bincount(self._start, values, size)
        return np.cumsum(change[:0:-1])[::-1]  # back in time, since the late risk sets are small


def _by_period(problem: Problem, last: float) -> tuple[RiskSets, np.ndarray, np.ndarray]:
    """Risk sets with a bin at the end of each period, and each bin's time and center.

    A period ends at each exit, at each entry and at the `last` event time. Rows of weight zero are
    added to mark the latter two.
    """
    cohort, n, old = problem.cohort, len(problem.weight), problem.layout.censoring
    late = np.zeros(0, int) if cohort.entry is None else np.flatnonzero(cohort.entry > 0)
    member = np.full(len(cohort.schema.centers), -1)
    member[cohort.center] = np.arange(n)
    copied = np.r_[late, member[member >= 0]]
    marks = np.r_[
        [] if cohort.entry is None else cohort.entry[late],
        np.full(np.count_nonzero(member >= 0), last),
    ]

    longer = replace(cohort, X=np.zeros((n, 0)), inner=None).take(np.r_[np.arange(n), copied])
    time, center, entry = np.r_[cohort.time, marks], np.asarray(longer.center), longer.entry
    longer.status[n:] = 1  # which keeps a mark out of the censoring curve
    if entry is not None:
        entry[n:] = 0
    if longer.patient is not None:
        longer.patient[n:] = longer.patient.max() + 1 + np.arange(len(marks))
    longer = replace(longer, time=time)

    stratum = center.astype(np.min_scalar_type(center.max()))  # which NumPy sorts by radix
    start = None if entry is None else np.where(entry > 0, entry, -np.inf)
    bins = timeline(np, rank_times(np, stratum, time, start), stratum, np.ones(len(time), bool))
    layout = building.lay_out_cohort(longer, problem.plan)._replace(events=bins)
    shape = bucket(layout)
    if all(needed <= room for needed, room in zip(shape, problem.shape, strict=True)):
        shape = problem.shape  # whose programs are compiled
    cox = None if old.cox is None else (old.cox._replace(X=old.cox.X[:, :n]), old.curves)
    layout = building.with_censoring_curves(
        pad_layout(layout, shape), longer, problem.plan.options, cox
    )
    sets = programs.weigh(layout, pad(problem.cast(problem.weight), shape.rows))
    return sets, time[bins.row[1:]], center[bins.row[1:]]


def all_centers(problem: Problem, nodes: list[Node]) -> RiskSetSums | PooledRiskSets:
    """The risk sets of all centers together, for any model that has a baseline."""
    if problem.role.stratified:
        return PooledRiskSets(problem, nodes)
    return RiskSetSums(problem.design.sets, nodes)


class Predictor(NamedTuple):
    """What a fit says of some rows, which need not be the ones that it was fitted to.

    Attributes:
        eta: (n,) the part of the linear predictor that is constant in time.
        gamma: (q,) the coefficients of the time effects.
    """

    model: str
    hazard: Hazard
    eta: np.ndarray
    gamma: np.ndarray
    time_effects: TimeEffects | None


class Expected(NamedTuple):
    """Under one `baseline` for all centers: (n,) case weights, and those times expected events."""

    weight: np.ndarray
    events: np.ndarray
    baseline: Baseline


def expected_events(cohort: Cohort, model: Predictor, horizon: float) -> Expected:
    """The events that any rows would have by `horizon`, if all their centers shared a baseline."""
    times = np.unique(cohort.time[cohort.status == 1])
    problem, counted = _with_time_effects_only(cohort, model, times), (times <= horizon)[:, None]
    slopes = problem.cohort.X * model.gamma[model.gamma != 0]
    before: Any = np.inf
    while True:
        nodes = [Node(model.eta, np.ones(len(problem.event_rows)))]
        if problem.design.nodes is not None:
            values, shares = map(np.asarray, problem.design.nodes)
            values = values[:, slopes.shape[1] : 2 * slopes.shape[1]]
            pairs = zip(values, shares[:, problem.event_bins], strict=True)
            nodes = [Node(model.eta + slopes @ f, share) for f, share in pairs if share.any()]
        sets = all_centers(problem, nodes)
        events = sets.expected(counted)[:, 0]
        if not model.gamma.any() or np.abs(events - before).sum() <= _TOLERANCE * events.sum():
            return Expected(problem.weight, events.clip(0), _one_baseline(cohort, sets.log_jumps()))
        if problem.bandwidth >= LAST_BANDWIDTH:
            raise InputError(
                "The time effects are too steep on these rows to find their expected events. "
                "Look for extreme values in the columns of time_effects."
            )
        problem, before = with_nodes(problem, 2 * problem.bandwidth), events


def _with_time_effects_only(cohort: Cohort, model: Predictor, times: np.ndarray) -> Problem:
    """A problem with the fit's R, whose columns are those of the time effects that are in use."""
    X, effects, used = np.zeros((len(cohort.time), 1)), None, model.gamma != 0
    if (table := model.time_effects) is not None and used.any():
        X = cohort.X[:, table.columns[used]]
        # A fit keeps its functions of time only at its own event times.
        values = [np.interp(times, table.time, f) for f in table.values.T[used]]
        effects = TimeEffects(np.arange(X.shape[1]), times, np.stack(values, axis=1))
    names = tuple(map(str, range(X.shape[1] + used.sum())))
    by_center = CENTER_ROLES[model.model].local_censoring
    plan = likelihood_plan("stratified" if by_center else "pooled", names, effects, model.hazard)
    cohort = replace(cohort, X=X, offset=None)
    return building.build(cohort, plan, cox=fit_censoring(cohort, plan, None))
