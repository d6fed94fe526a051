"""From checked rows to a problem: standardize, build the risk sets, and pad."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from jaxpsh.core.censoring import CoxCensoring
from jaxpsh.core.design import Design
from jaxpsh.core.risk_set import (
    CENTER_ROLES,
    Layout,
    lay_out,
    lay_out_patients,
    status_under,
)
from jaxpsh.errors import InputError
from jaxpsh.estimation import estimability, programs
from jaxpsh.estimation.interpolation import with_time_effects
from jaxpsh.estimation.plan import Plan
from jaxpsh.estimation.problem import WIDE, Problem
from jaxpsh.estimation.scaling import COLLINEAR, standardize
from jaxpsh.inputs import Cohort
from jaxpsh.options import Options
from jaxpsh.runtime import sharding
from jaxpsh.runtime.padding import Shape, bucket, pad, pad_layout, padded_width
from jaxpsh.runtime.processes import Shared, gather

_MOST_CURVE_CELLS = 2**25

CensoringModel = tuple[CoxCensoring, int]  # with the number of curves that interpolate it


def build(
    cohort: Cohort,
    plan: Plan,
    shape: Shape | None = None,
    left_out: dict[int, str] | None = None,
    cox: CensoringModel | None = None,
) -> Problem:
    """The problem, without those unpenalized columns that cannot be estimated.

    A subset of the rows that is given its parent's `shape` reuses the parent's programs.
    """
    problem = _assemble(cohort, plan, shape, left_out or {}, cox)
    scaling = problem.scaling
    free = np.flatnonzero(scaling.arrange(plan.unpenalized) & scaling.alive)
    extra = scaling.order[estimability.redundant(problem, free)]
    if not len(extra):
        return problem
    left_out = scaling.left_out | dict.fromkeys(extra.tolist(), COLLINEAR)
    return _assemble(cohort, plan, shape, left_out, cox)


def patient_counts(cohort: Cohort) -> np.ndarray:
    """(n,) how many patients each row ends, as `Cohort.recount` takes them."""
    return np.bincount(cohort.patients(), minlength=len(cohort.time))


def _assemble(
    cohort: Cohort,
    plan: Plan,
    shape: Shape | None,
    left_out: dict[int, str],
    cox: CensoringModel | None,
) -> Problem:
    options, effects = plan.options, plan.time_effects
    devices, weight = sharding.resolve(options.devices), _case_weights(cohort, options)
    layout = lay_out_cohort(cohort, plan)
    event_rows = np.asarray(layout.events.row[1:])
    if shape is None:
        rows, *bins = gather(options, bucket(layout, len(plan.names))).max(axis=0).tolist()
        shape = Shape(rows + -rows % max(len(devices), 1), *bins)
    layout = with_censoring_curves(pad_layout(layout, shape), cohort, options, cox)
    layout = sharding.place_layout(layout, devices)

    def by_rows(values: np.ndarray) -> Any:
        return sharding.by_rows(pad(values.astype(options.dtype), shape.rows), devices)

    sets = programs.weigh(layout, by_rows(weight))
    source, width = np.arange(cohort.X.shape[1]), padded_width(len(plan.names), shape.rows)
    Z, scaling = standardize(
        # Only a working set makes use of sparsity, and only a wide problem has one.
        cohort.X if width > WIDE and not options.distributed else np.asarray(cohort.X),
        source if effects is None else np.r_[source, effects.columns],
        plan.groups,
        weight * cohort.share_of_patient,
        names=plan.names,
        shape=(width, shape.rows),
        rescale=plan.standardize,
        strata=cohort.center if CENTER_ROLES[plan.model].stratified else None,
        left_out=left_out,
        interactions=plan.interactions,
        gather=partial(gather, options),
    )
    offset = by_rows(0 * weight if cohort.offset is None else cohort.offset)
    if isinstance(Z, np.ndarray):
        Z = sharding.by_rows(Z.astype(options.dtype, copy=False), devices)
    design = Design(Z, sets, offset)
    present = 1 if cohort.center is None else np.count_nonzero(np.bincount(cohort.center))
    counts = [weight[cohort.is_last].sum(), weight[cohort.status == 1].sum(), present]
    patients, events, centers = gather(options, counts).sum(axis=0).tolist()
    problem = Problem(
        cohort=cohort,
        plan=plan,
        design=design,
        layout=layout,
        scaling=scaling,
        shape=shape,
        weight=weight,
        event_rows=event_rows,
        rows=patients,
        events=events,
        centers=int(centers),
        shared=Shared.of(design) if options.distributed else None,
    )
    return problem if effects is None else with_time_effects(problem)


def _case_weights(cohort: Cohort, options: Options) -> np.ndarray:
    counts = np.ones(len(cohort.time)) if cohort.counts is None else cohort.counts
    if cohort.weights is None:
        return counts
    weight = counts * (cohort.weights / gather(options, cohort.weights.max()).max())
    last = cohort.is_last
    patients, total = gather(options, [counts[last].sum(), weight[last].sum()]).sum(axis=0)
    return weight / total * patients


def lay_out_cohort(cohort: Cohort, plan: Plan) -> Layout:
    center = cohort.center
    if center is not None:  # NumPy sorts 16-bit integers by radix
        center = center.astype(np.min_scalar_type(int(center.max())))
    status = status_under(np, plan.hazard, cohort.status)
    rows = CENTER_ROLES[plan.model], cohort.time, status, center, cohort.entry
    if cohort.patient is None or cohort.entry is None:
        return lay_out(np, *rows)
    return lay_out_patients(*rows, cohort.first_entry, cohort.is_last)


def with_censoring_curves(
    layout: Layout, cohort: Cohort, options: Options, cox: CensoringModel | None
) -> Layout:
    """A padded layout with the Cox model of censoring, or with each row's Kaplan-Meier group."""
    if cox is not None:
        # The model of censoring has other columns, so its rows may be padded to another size.
        X: Any = pad(np.asarray(cox[0].X)[:, : len(cohort.time)], len(layout.status))
        model = cox[0]._replace(X=X)
        censoring = replace(layout.censoring, cox=model, curves=cox[1])
        return layout._replace(censoring=censoring)
    if cohort.censoring_group is None:
        return layout
    curves = int(gather(options, cohort.censoring_group.max()).max()) + 1
    if curves > (room := _MOST_CURVE_CELLS // len(layout.events.joined)):
        raise InputError(
            f"KaplanMeier(by=...) has {curves:,} groups, and these data have room for "
            f"{room:,}. Merge groups, or use censoring=jaxpsh.Cox(...)."
        )
    group: Any = pad(cohort.censoring_group.astype(np.int32), len(layout.status))
    return layout._replace(censoring=replace(layout.censoring, group=group, curves=curves))
