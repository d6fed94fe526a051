"""Carry a fit to other rows: keep its linear predictor, and estimate their own baselines."""

import math
from dataclasses import replace

import numpy as np

from jaxpsh import rubin
from jaxpsh.errors import InputError, listing, warn
from jaxpsh.estimation.estimability import diverging
from jaxpsh.estimation.estimates import Estimate
from jaxpsh.estimation.plan import likelihood_plan
from jaxpsh.estimation.problem import Problem
from jaxpsh.inference import delta_method, variance
from jaxpsh.inference.baseline import breslow
from jaxpsh.inference.newton import count_events, unpenalized_on
from jaxpsh.inference.risk_sets import FittedRiskSets
from jaxpsh.inputs import Cohort
from jaxpsh.models import MODELS
from jaxpsh.records import Path, Recalibration
from jaxpsh.results import prediction, training
from jaxpsh.results.pooling.records import pool
from jaxpsh.results.pooling.tables import on_any_tables
from jaxpsh.results.record import FitRecord, cause_name
from jaxpsh.results.tables.summaries import student_df
from jaxpsh.results.training import Rows
from jaxpsh.runtime.settings import own_settings


def recalibrate(fit: FitRecord, rows: Rows, slope: bool) -> FitRecord:
    """See `Fit.recalibrate`."""
    _check(fit, slope)
    tables = on_any_tables(fit, rows, lambda rows: _in_table(fit, rows, slope))
    pooled, done = pool(tables), [table.recalibration for table in tables if table.recalibration]
    if not slope:
        return pooled
    slopes, errors = np.array([[each.slope, each.slope_se] for each in done]).T
    factor, total, _ = rubin.pool(slopes, errors**2)
    found = replace(done[0], slope=float(factor), slope_se=float(total) ** 0.5)
    return replace(pooled, recalibration=found)


def _in_table(fit: FitRecord, rows: Rows, slope: bool) -> FitRecord:
    named = fit.model != "pooled" and prediction.has_centers(fit, rows.X)
    by_center = rows.center is not None or named
    cohort = training.read_new(fit, rows, by_center, "the recalibration")
    _check_events(fit, cohort)
    d, selected = cohort.X.shape[1], np.flatnonzero(fit.coef)
    eta, x = prediction.combine(cohort.X, fit.coef[:d]), np.asarray(cohort.X[:, selected])
    model, covariance = "stratified" if by_center else "pooled", fit.covariance
    factor, factor_variance = 1.0, 0.0

    with own_settings():
        if slope:
            factor, factor_variance = _slope(_problem(cohort, model, eta, 0 * eta))
        problem = _problem(cohort, model, 0 * eta, factor * eta)
        zero = np.zeros(problem.width)
        baseline, sets = breslow(problem, zero), FittedRiskSets(problem, zero)
        means, log_likelihood = sets.mean_of(x), problem.log_likelihood(zero)
        if slope:
            beta = fit.coef[selected]
            # The slope follows β, and makes up for any error in its length.
            turn = factor * np.eye(len(beta)) + np.outer(
                beta, _slope_by_coef(sets, x, beta, factor)
            )
            covariance = turn @ covariance @ turn.T + factor_variance * np.outer(beta, beta)
    assert baseline is not None
    jumps = delta_method.event_variance(problem) / problem.deaths**2
    errors = delta_method.independent_jumps(baseline, jumps, means, varying=False)

    # The original's imputations are left behind, but for the fewest degrees of freedom they gave.
    df = student_df(fit, None)
    done = Recalibration(round(problem.rows), round(count_events(problem)), df=df and math.ceil(df))
    if slope:
        done = replace(done, slope=factor, slope_se=factor_variance**0.5)
    if (table := fit.time_effects) is not None:  # none is selected, so their values are never read
        times = np.unique(baseline.time)
        table = replace(table, time=times, values=np.zeros((len(times), len(table.columns))))
    path, row = fit.path, slice(fit.chosen, fit.chosen + 1)
    coef, value = factor * path.coef[row] + 0.0, np.array([log_likelihood])
    return replace(
        fit,
        model=model,
        schema=replace(fit.schema, centers=cohort.schema.centers, roles=cohort.schema.roles),
        path=Path(path.lambdas[row], coef, value, path.df[row], value * np.nan, np.ones(1, bool)),
        chosen=0,
        best=None,
        recipe=replace(fit.recipe, shrinkage=fit.recipe.shrinkage[row]),
        covariance=covariance,
        baseline=baseline,
        baseline_variance=None if fit.without_se else errors,
        pooled_baseline=None,
        pooled_variance=None,
        time_effects=table,
        frailty=None,
        whole=None,
        pooling=None,
        recalibration=done,
    )


def _problem(cohort: Cohort, model: str, column: np.ndarray, known: np.ndarray) -> Problem:
    """The rows with one `column`, and with a `known` term added to any offset of their own."""
    offset = known if cohort.offset is None else known + cohort.offset
    plan = likelihood_plan(model, ("the linear predictor",), None, "subdistribution")
    return MODELS[model].prepare(replace(cohort, X=column[:, None], offset=offset), plan)


def _slope(problem: Problem) -> tuple[float, float]:
    """The coefficient of a problem's one column, and the larger of its two variances."""
    column, zero = np.flatnonzero(problem.scaling.alive), np.zeros(problem.width)
    coef = unpenalized_on(problem, zero, column) if len(column) else None
    if coef is None or not coef.any() or len(diverging(problem, coef, column)):
        raise InputError(
            "These rows give the slope no finite estimate: it needs several events, and patients "
            "of one center who differ in the selected columns. Leave out slope=True."
        )
    point = Estimate(problem, problem, coef, zero)
    both = variance.sandwich(point), variance.inverse_information(point)
    if (slope := float(problem.scaling.to_user(coef)[0])) < 0:
        warn(
            f"The slope is {slope:.3g}, so the recalibrated fit ranks patients in the opposite "
            "order. Check the coding of these rows, or leave out slope=True."
        )
    return slope, max(float(kind.matrix[0, 0] * point.to_selected[0, 0] ** 2) for kind in both)


def _slope_by_coef(
    sets: FittedRiskSets, x: np.ndarray, beta: np.ndarray, slope: float
) -> np.ndarray:
    """The derivative of the slope c by the β of (n, s) columns `x`, which keeps βᵀU(cβ) at zero."""
    problem, x = sets.problem, x - x.mean(axis=0)
    means, eta = sets.mean_of(x), x @ beta[:, None]
    score = problem.weight * (problem.cohort.status == 1) @ x - sets.deaths @ means
    with_eta = sets.deaths @ (sets.mean_of(x * eta) - means * sets.mean_of(eta))
    return (score - slope * with_eta) / (beta @ with_eta)


def _check(fit: FitRecord, slope: bool) -> None:
    if not isinstance(slope, bool | np.bool_):
        raise InputError(f"slope must be True or False, not {slope!r}.")
    if not fit.converged:
        raise InputError(
            "recalibrate() needs a fit that converged. Raise Options(max_iterations=...), or fit "
            "fewer columns."
        )
    if fit.cause_specific:
        raise InputError(
            "recalibrate() does not take a cause-specific fit, whose incidence depends on the "
            "other causes too. Use jaxpsh.fit() for a model to carry to other centers."
        )
    d = len(fit.schema.names)
    if varying := [fit.names[d + k] for k in np.flatnonzero(fit.coef[d:])]:
        raise InputError(
            f"recalibrate() does not take time_effects ({listing(varying)}), since a fit keeps "
            "those functions only at its own event times. Fit again with the new rows added."
        )
    prediction.require_fixed_covariates(fit)


def _check_events(fit: FitRecord, cohort: Cohort) -> None:
    events, cause = cohort.status == 1, cause_name(fit)
    if not events.any():
        raise InputError(f"These rows have no event ({cause}), so they give no baseline.")
    if cohort.center is not None and len(
        none := np.setdiff1d(cohort.center, cohort.center[events])
    ):
        warn(
            f"Center {listing(cohort.schema.centers[k] for k in none)} has no event ({cause}), so "
            "its incidence is estimated as 0. Use the original fit with new_center=True there."
        )
