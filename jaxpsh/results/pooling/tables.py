"""Run a method that takes rows once for each imputed table, or once for an ordinary one."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, TypeVar

from jaxpsh.errors import InputError, collecting
from jaxpsh.estimation.plan import likelihood_plan
from jaxpsh.estimation.scaling import COLLINEAR
from jaxpsh.imputation.chains import draw_tables
from jaxpsh.imputation.selection import stacked
from jaxpsh.inputs import reread
from jaxpsh.inputs.imputations import Imputations, check_observed
from jaxpsh.inputs.incomplete import find_variables, names_in, with_placeholders
from jaxpsh.models import MODELS
from jaxpsh.options import censoring_roles
from jaxpsh.results import training
from jaxpsh.results.pooling.records import at_chosen, each_table, pool
from jaxpsh.results.record import FitRecord
from jaxpsh.results.training import Rows
from jaxpsh.runtime.settings import own_settings

Result = TypeVar("Result")


def on_training_tables(
    fit: FitRecord, rows: Rows, work: Callable[[FitRecord, Rows], Result]
) -> list[Result]:
    """`work` with each table that was fitted, and the fit's record in that table."""
    X, records = _completed(fit, rows), fit.tables
    if not records:  # no column of the model was imputed, so any table is like the others
        return [work(fit, rows._replace(X=X[0] if isinstance(X, Imputations) else X))]
    if not isinstance(X, Imputations) or len(X) != len(records):
        raise InputError(
            f"This model was fitted to {len(records)} imputed tables, and needs the same again. "
            "Pass the Imputations or, after missing='impute', the table with its missing values."
        )
    return each_table(lambda k: work(records[k], rows._replace(X=X[k])), len(X))


def on_any_tables(
    fit: FitRecord, rows: Rows, work: Callable[[Rows], Result], redraw: bool = True
) -> list[Result]:
    """`work` with each table of rows that the fit need not have seen."""
    if not isinstance(X := _completed(fit, rows) if redraw else rows.X, Imputations):
        return [work(rows)]
    named = {role: value for role, value in _roles(rows).items() if list(names_in(value))}
    check_observed(X, {**fit.schema.roles, **named})
    return each_table(lambda k: work(rows._replace(X=X[k])), len(X))


def _roles(rows: Rows) -> dict[str, Any]:
    """Each argument that has a value for each row, by its role in a schema."""
    others = dict[str, Any](rows.others)
    censoring = censoring_roles(others.pop("censoring", None))
    return {"time": rows.time, "status": rows.status, "center": rows.center} | others | censoring


def _completed(fit: FitRecord, rows: Rows) -> Any:
    """The rows' table or, if missing="impute" completed that very table, the same draws again.

    No other table is imputed unasked, since the draws would read its outcomes.
    """
    pooling = fit.pooling
    if pooling is None or pooling.drawn_for is None or isinstance(rows.X, Imputations):
        return rows.X
    schema = pooling.drawn_for
    given = {role: value for role, value in _roles(rows).items() if role in schema.roles}
    with own_settings(), collecting():  # the fit gave the warnings
        try:
            table = with_placeholders(rows.X, [*schema.roles.values(), *given.values()])
            cohort = reread(schema, table.filled, every_cause=True, **given)
            incomplete = find_variables(cohort, table)
        except InputError:  # The method will say what is wrong with these rows, if anything.
            return rows.X
        if incomplete.digest != pooling.digest:
            return rows.X
        plan = likelihood_plan(fit.model, schema.names, None, fit.hazard)
        return draw_tables(incomplete, plan, pooling.m, seed=0)


def at(fit: FitRecord, lambda_: Any, rows: Rows) -> FitRecord:
    """See `Fit.at`. The tables have no paths of their own, so each is stepped to from the one."""
    if not (fit.tables and fit.penalty):
        return pool(on_training_tables(fit, rows, lambda f, r: training.at(f, lambda_, r)), fit)

    def problem_of(table: FitRecord, rows: Rows) -> Any:
        with training.rebuilt(table, rows, "at", 0) as point:
            return point.problem

    fit, found = training.moved_to(fit, lambda_), on_training_tables(fit, rows, problem_of)
    cohorts, plan = [problem.cohort for problem in found], training.plan_of(fit)
    left_out = {fit.names.index(name): COLLINEAR for name in fit.left_out}
    with own_settings():
        tables = [MODELS[fit.model].prepare(cohort, plan, None, left_out) for cohort in cohorts]
        # As in `rebuilt`, a column that is not shrunk is in the model even at exactly zero.
        stack, *tables = (
            replace(problem, plan=found[0].plan)
            for problem in (stacked(cohorts, plan, left_out), *tables)
        )
        return at_chosen(fit, stack, tables)
