"""Run a method that takes rows once for each imputed table, or once for an ordinary one."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, TypeVar

from jaxpsh.errors import InputError, collecting
from jaxpsh.estimation.plan import likelihood_plan
from jaxpsh.imputation.chains import draw_tables
from jaxpsh.imputation.selection import stacked
from jaxpsh.inputs.imputations import Imputations, check_observed
from jaxpsh.inputs.incomplete import find_variables, with_placeholders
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


def on_any_tables(fit: FitRecord, rows: Rows, work: Callable[[Rows], Result]) -> list[Result]:
    """`work` with each table of rows that the fit need not have seen."""
    if not isinstance(X := _completed(fit, rows), Imputations):
        return [work(rows)]
    check_observed(X, fit.schema.roles)
    return each_table(lambda k: work(rows._replace(X=X[k])), len(X))


def _completed(fit: FitRecord, rows: Rows) -> Any:
    """The rows' table or, if missing="impute" completed that very table, the same draws again."""
    pooling, others = fit.pooling, dict[str, Any](rows.others)
    if pooling is None or pooling.drawn_for is None or isinstance(rows.X, Imputations):
        return rows.X
    schema, others = pooling.drawn_for, censoring_roles(others.pop("censoring", None)) | others
    roles = [*schema.roles.values(), rows.time, rows.status, rows.center, *others.values()]
    try:
        table = with_placeholders(rows.X, roles)
    except InputError:  # such as a sparse matrix, which was never imputed
        return rows.X
    if {len(table.missing.get(name, ())) for name, _ in pooling.imputed} != {schema.rows}:
        return rows.X
    plan = likelihood_plan(fit.model, schema.names, None, fit.hazard)
    with own_settings(), collecting():  # the fit gave the warnings
        cohort = training.read(replace(fit, schema=schema), rows._replace(X=table.filled))
        return draw_tables(find_variables(cohort, table), plan, pooling.m, seed=0)


def at(fit: FitRecord, lambda_: Any, rows: Rows) -> FitRecord:
    """See `Fit.at`. The tables have no paths of their own, so each is stepped to from the one."""
    if not (fit.tables and fit.penalty):
        return pool(on_training_tables(fit, rows, lambda f, r: training.at(f, lambda_, r)), fit)

    def problem_of(table: FitRecord, rows: Rows) -> Any:
        with training.rebuilt(table, rows, "at", 0) as point:
            return point.problem

    fit, found = training.moved_to(fit, lambda_), on_training_tables(fit, rows, problem_of)
    cohorts, plan, left_out = [p.cohort for p in found], found[0].plan, found[0].scaling.left_out
    with own_settings():
        tables = [MODELS[fit.model].prepare(cohort, plan, None, left_out) for cohort in cohorts]
        return at_chosen(fit, stacked(cohorts, plan, left_out), tables)
