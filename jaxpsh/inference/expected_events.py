"""The events that each row would be expected to have, if all centers shared one baseline.

Where each center has its own censoring curve, its risk set is a step function of time that changes
only as its own rows come and go. So each center's is found apart, at those times, and they are
then added up. That takes memory for the rows, and not for event times × centers.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from jaxpsh.arguments import Hazard
from jaxpsh.core import expected
from jaxpsh.core.risk_set import CENTER_ROLES
from jaxpsh.errors import InputError
from jaxpsh.estimation.building import build
from jaxpsh.estimation.censoring_model import fit_censoring
from jaxpsh.estimation.interpolation import LAST_BANDWIDTH, with_nodes
from jaxpsh.estimation.plan import likelihood_plan
from jaxpsh.estimation.problem import Problem
from jaxpsh.inputs import Cohort
from jaxpsh.records import TimeEffects
from jaxpsh.runtime.compiling import program
from jaxpsh.runtime.padding import SMALL_COLUMN, pad

_expected_events = program(expected.expected_events, small=SMALL_COLUMN)
_TOLERANCE = 1e-8  # of the interpolation of time effects, as a share of all the events


class Predictor(NamedTuple):
    """What a fit says of some rows.

    Attributes:
        eta: (n,) the part of the linear predictor that is constant in time.
        gamma: (q,) the coefficients of the time effects.
    """

    model: str
    hazard: Hazard
    eta: np.ndarray
    gamma: np.ndarray
    time_effects: TimeEffects | None


def expected_events(
    cohort: Cohort, model: Predictor, horizon: float
) -> tuple[np.ndarray, np.ndarray]:
    """(n,) the case weights of any rows, and those times their expected events by `horizon`."""
    eta, gamma, times = model.eta, model.gamma, np.unique(cohort.time[cohort.status == 1])
    n, problem = len(eta), _risk_sets(cohort, model, times)
    weight, is_event = problem.weight[:n], cohort.status == 1
    events = np.bincount(np.searchsorted(times, cohort.time[is_event]), weight[is_event])
    events = events * (times <= horizon)

    until = 1 + np.searchsorted(times, problem.cohort.time[problem.event_rows])
    after = np.r_[0, until[:-1]]
    if problem.role.stratified:
        stratum = np.asarray(problem.cohort.center)[problem.event_rows]
        after[1:][np.diff(stratum) != 0] = 0

    def in_bins(values: np.ndarray) -> np.ndarray:
        return pad(np.r_[0, values].astype(values.dtype), problem.shape.bins)

    def share_out(eta: np.ndarray, events: np.ndarray) -> np.ndarray:
        stretches = in_bins(after.astype(np.int32)), in_bins(until.astype(np.int32))
        centred = pad(eta - eta.mean(), problem.shape.rows)
        found = _expected_events(centred, problem.design.sets, *stretches, in_bins(events))
        return np.asarray(found)[:n]

    if not gamma.any():
        return weight, share_out(eta, events).clip(0)

    slopes = problem.cohort.X[:n] * gamma[gamma != 0]
    bins, previous = 1 + np.unique(until, return_index=True)[1], np.full(n, np.inf)
    while True:
        assert problem.design.nodes is not None
        values, shares = map(np.asarray, problem.design.nodes)
        values = values[:, slopes.shape[1] : 2 * slopes.shape[1]]
        total = np.zeros(n)
        for node in np.flatnonzero(shares.any(axis=1)):
            total += share_out(eta + slopes @ values[node], events * shares[node, bins])
        if np.abs(total - previous).sum() <= _TOLERANCE * events.sum():
            return weight, total.clip(0)
        if problem.bandwidth >= LAST_BANDWIDTH:
            raise InputError(
                "The time effects are too steep on these rows to find their expected events. "
                "Look for extreme values in the columns of time_effects."
            )
        problem, previous = with_nodes(problem, 2 * problem.bandwidth), total


def _risk_sets(cohort: Cohort, model: Predictor, times: np.ndarray) -> Problem:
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
    cohort = _with_markers(cohort, times) if by_center else cohort
    return build(cohort, plan, cox=fit_censoring(cohort, plan, None))


def _with_markers(cohort: Cohort, times: np.ndarray) -> Cohort:
    """Add an event of weight zero to a center at the last of `times` before each change in it."""
    n, center = len(cohort.time), np.asarray(cohort.center, np.int64)
    changes = [cohort.time, np.full(n, np.inf)] + ([] if cohort.entry is None else [cohort.entry])
    reached = np.searchsorted(times, np.concatenate(changes), side="right")
    _, first = np.unique(np.tile(center, len(changes)) * (len(times) + 1) + reached, True)
    first = first[reached[first] > 0]
    longer, zeros = cohort.take(np.r_[np.arange(n), first % n]), np.zeros(len(first))
    patient = cohort.patient
    if patient is not None:
        patient = np.r_[patient, patient.max() + 1 + np.arange(len(first))]
    return replace(
        longer,
        time=np.r_[cohort.time, times[reached[first] - 1]],
        status=np.r_[cohort.status, np.ones(len(first), cohort.status.dtype)],
        counts=np.r_[np.ones(n) if cohort.counts is None else cohort.counts, zeros],
        entry=None if cohort.entry is None else np.r_[cohort.entry, zeros],
        patient=patient,
    )
