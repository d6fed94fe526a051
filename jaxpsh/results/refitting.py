"""The unpenalized fit on the terms that a penalty selected."""

from dataclasses import replace

import numpy as np

from jaxpsh.errors import InputError
from jaxpsh.inference import notices
from jaxpsh.inference.newton import count_events
from jaxpsh.models import MODELS
from jaxpsh.options import tolerance
from jaxpsh.penalties import Lasso
from jaxpsh.results.assembly import make_record
from jaxpsh.results.pooling.records import pool
from jaxpsh.results.pooling.tables import on_training_tables
from jaxpsh.results.record import FitRecord
from jaxpsh.results.training import Rows, rebuilt
from jaxpsh.selection import select

_NOT_SELECTED = "not selected"


def refit(fit: FitRecord, rows: Rows) -> FitRecord:
    """See `Fit.refit`. The other columns are held at zero, so it reads the same tables as `fit`."""
    refitted = pool(on_training_tables(fit, rows, _in_table))
    pooling = fit.pooling and replace(fit.pooling, tables=refitted.tables)
    return replace(refitted, pooling=pooling, ranges=fit.ranges if pooling else refitted.ranges)


def _in_table(fit: FitRecord, rows: Rows) -> FitRecord:
    model, d = MODELS[fit.model], len(fit.names)
    with rebuilt(fit, rows, "refit", fit.chosen) as selected:
        if fit.penalty is None:
            return fit
        old = selected.problem
        kept = old.scaling.order[selected.columns]
        if len(kept) >= (events := count_events(old)):
            raise InputError(
                f"refit() needs more events than columns, but the fit kept {len(kept):,} columns "
                f"for {events:,.0f} events. Use a penalty that selects, or a larger λ."
            )
        # A penalty on the other columns keeps them out of a wide problem's working set.
        plan = replace(
            old.plan,
            penalty=Lasso(),
            penalty_weights=1.0 * ~np.isin(np.arange(d), kept),
            lambdas=np.ones(1),
            standardize=True,
            interactions=(),
            options=replace(old.plan.options, tolerance=tolerance(old.plan.options) / 100),
        )
        others = dict.fromkeys(np.setdiff1d(np.arange(d), kept).tolist(), _NOT_SELECTED)
        problem = model.prepare(old.cohort, plan, old.shape, others)
        reasons = problem.scaling.left_out.items()
        notices.about_left_out(fit.names, {j: why for j, why in reasons if j not in others})
        problem, path = model.follow_path(problem)
        problem = replace(problem, plan=replace(plan, penalty=None))
        path = replace(path, lambdas=np.zeros(1), shrinkage=np.zeros_like(path.shrinkage))
        notices.about_path(path, 0)
        point = model.point(problem, path, 0)
        record = make_record(point, path, select(problem, path))
    return replace(record, selected_by=fit.penalty)
