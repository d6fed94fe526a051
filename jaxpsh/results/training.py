"""A fit with its rows again: rebuild its problem, and refuse any other rows."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from numbers import Real
from typing import Any, NamedTuple, TypedDict

import numpy as np

from jaxpsh import inputs
from jaxpsh.arguments import PerRow
from jaxpsh.errors import InputError, listing, unknown, warn
from jaxpsh.estimation.estimates import Estimate, SolvedPath
from jaxpsh.estimation.interpolation import LAST_BANDWIDTH, refine
from jaxpsh.estimation.plan import Plan, likelihood_plan
from jaxpsh.estimation.problem import Problem
from jaxpsh.estimation.scaling import COLLINEAR
from jaxpsh.inference import variance as variances
from jaxpsh.inference.baseline import breslow
from jaxpsh.inputs.cohorts.new_rows import find_table, readable_part, widen, with_centers_of
from jaxpsh.inputs.formulas import interactions
from jaxpsh.models import MODELS
from jaxpsh.options import Cox, KaplanMeier, censoring_roles
from jaxpsh.results.assembly import checksums, infer
from jaxpsh.results.prediction import used_columns
from jaxpsh.results.record import FitRecord
from jaxpsh.runtime.settings import own_settings

_SPELLING = {"censoring_by": "KaplanMeier(by=...)", "censoring_covariates": "Cox(...)"}


class RowArguments(TypedDict, total=False):
    """The other arguments of `fit` that hold a value for each row."""

    weights: PerRow | None
    counts: PerRow | None
    entry: PerRow | None
    id: PerRow | None
    offset: PerRow | None
    censoring: KaplanMeier | Cox | None


class Rows(NamedTuple):
    """The training data, as the user passed them again."""

    X: Any
    time: Any
    status: Any
    center: Any
    others: RowArguments


def at(fit: FitRecord, lambda_: Any, rows: Rows) -> FitRecord:
    """`Fit.at` in one table."""
    moved, frailty = moved_to(fit, lambda_), fit.frailty
    if moved.chosen != fit.chosen and frailty is not None and frailty.path_variance is None:
        raise InputError("This file lacks the frailty variance at that lambda. Fit again.")
    with rebuilt(fit, rows, "at", moved.chosen) as point:
        inference = infer(point)
    if frailty is not None:
        found = point.effects
        frailty = replace(frailty, variance=found.variance, effect=found.effect, se=found.se)
    return replace(moved, frailty=frailty, **inference._asdict())


def moved_to(fit: FitRecord, lambda_: Any) -> FitRecord:
    """The record with another λ chosen. Its variance and baseline are yet to be replaced."""
    row, best = _find(fit, lambda_), fit.chosen if fit.best is None else fit.best
    best_elsewhere = None if row == best else best
    return replace(
        fit, chosen=row, best=best_elsewhere, baseline_variance=None, pooled_variance=None
    )


@contextmanager
def rebuilt(fit: FitRecord, rows: Rows, method: str, row: int) -> Iterator[Estimate]:
    """The problem at a `row` of the path, in double precision whatever the fit's was."""
    if fit.recalibration is not None:
        raise InputError(
            f"{method}() needs the rows that the coefficients were estimated from, and a "
            "recalibrated fit has left them behind. Call it on the original fit."
        )
    if not fit.path.converged[row]:
        raise InputError(
            f"{method}() needs a fit that converged. Raise Options(max_iterations=...), or fit "
            "fewer columns."
        )
    cohort, table, model = read(fit, rows), fit.time_effects, MODELS[fit.model]
    event_times = np.unique(cohort.time[cohort.status == 1])
    if not len(event_times) or not (table is None or np.array_equal(event_times, table.time)):
        raise _other_rows("their event times differ")
    left_out = {fit.names.index(name): COLLINEAR for name in fit.left_out}
    with own_settings():
        problem = model.prepare(cohort, plan_of(fit), left_out=left_out)
        if problem.scaling.left_out.keys() != left_out.keys():
            raise _other_rows("a column is now constant or collinear")
        # An unshrunk column is in the model even at exactly zero. A wide path is different: it
        # also reports no shrinkage for the columns that it screened out.
        if not (problem.wide and fit.penalty):
            plan = replace(problem.plan, penalty_weights=np.zeros(len(fit.names)))
            problem = replace(problem, plan=plan)
        checked = _rows_to_check(fit, row)
        problem, path = _same_likelihood(fit, problem, checked)
        point = model.point(problem, path, checked.index(row))
        if fit.converged:
            same = row == fit.chosen
            _same_results(
                fit, point if same else model.point(problem, path, checked.index(fit.chosen))
            )
        _same_columns(fit, problem)
        yield point


def _rows_to_check(fit: FitRecord, row: int) -> list[int]:
    """The end of the path uses the most columns, and so checks the most."""
    rows = {row, fit.chosen, int(np.flatnonzero(fit.path.converged)[-1])}
    if fit.frailty is not None and fit.frailty.path_variance is None:
        rows = {fit.chosen}
    return [k for k in sorted(rows) if fit.path.converged[k]]


def _find(fit: FitRecord, lambda_: Any) -> int:
    if (
        isinstance(lambda_, bool)
        or not isinstance(lambda_, Real)
        or not 0 <= float(lambda_) < np.inf
    ):
        raise InputError(
            f"lambda_ comes first, and must be one number from path.lambdas, not {lambda_!r:.60}."
        )
    lambdas, usable, wanted = fit.path.lambdas, fit.path.converged, float(lambda_)
    if not usable.any():
        raise InputError("No lambda of this path converged. Raise Options(max_iterations=...).")
    # The grid is geometric, so nearness is a ratio; but zero has none to anything.
    gap = np.abs(lambdas - wanted) / (np.maximum(lambdas, wanted) if wanted else 1)
    matches = gap <= 1e-6 * bool(wanted)
    row = int(np.argmin(np.where(usable, gap, np.inf)))
    if not matches[row]:
        fault = "did not converge" if matches.any() else "is not on the path"
        raise InputError(
            f"lambda_={wanted:.8g} {fault}. "
            f"The nearest usable value is {lambdas[row]:.8g}, which is path.lambdas[{row}]. For "
            "any other, fit again with lambdas=."
        )
    return row


def read(fit: FitRecord, rows: Rows) -> inputs.Cohort:
    others, roles = dict[str, Any](rows.others), fit.schema.roles
    if extra := [name for name in others if name not in RowArguments.__annotations__]:
        error = unknown("row argument", extra[0], RowArguments.__annotations__)
        raise InputError(f"{error} The fit remembers its other arguments.")
    others |= censoring_roles(others.pop("censoring", None))
    # `reread` would name these two by their roles, which the user has never typed.
    for role, spelling in _SPELLING.items():
        if others[role] is not None and role not in roles:
            raise InputError(f"The model was not fitted with censoring=jaxpsh.{spelling}. Drop it.")
        by_name = roles.get(role) is not None and not isinstance(rows.X, np.ndarray)
        if others[role] is None and role in roles and not by_name:
            raise InputError(
                f"The model keeps no rows. Pass censoring=jaxpsh.{spelling} as in the fit."
            )
    return inputs.reread(fit.schema, rows.X, rows.time, rows.status, rows.center, **others)


def read_new(fit: FitRecord, rows: Rows, by_center: bool, purpose: str) -> inputs.Cohort:
    """Any complete rows with their outcomes, in centers of their own or in none."""
    roles = {role: source for role, source in fit.schema.roles.items() if role != "center"}
    schema = replace(fit.schema, centers=(), roles=roles, dropped=1)
    if by_center:
        schema = with_centers_of(fit.schema, rows.X, rows.center)
    if rows.others.get("id") is not None and "entry" in schema.roles:
        schema = replace(schema, roles={"id": None, **schema.roles})  # only these may be split
    part, kept = readable_part(schema, find_table(schema, rows.X), used_columns(fit))
    cohort = read(replace(fit, schema=part), rows)
    if cohort.patient is None:
        inputs.warn_if_split(cohort.time, cohort.status, cohort.entry, cohort.center, cohort.X)
    found = cohort.schema
    if found.dropped and (found.rows, found.missing) != (fit.schema.rows, fit.schema.missing):
        warn(
            f"{found.dropped:,} of the {found.rows:,} rows are left out of {purpose}, for "
            f"missing values in {listing(name for name, _ in found.missing)}. Fill those in "
            "to count them."
        )
    whole = replace(found, names=schema.names, terms=schema.terms, encoding=schema.encoding)
    return replace(cohort, schema=whole, X=widen(cohort.X, kept))


def plan_of(fit: FitRecord) -> Plan:
    """The fit's plan less its penalty, for which the stored shrinkage stands in."""
    return replace(
        likelihood_plan(fit.model, fit.names, fit.time_effects, fit.hazard),
        groups=fit.recipe.groups,
        group_names=fit.recipe.group_names,
        standardize=fit.recipe.standardize,
        variance=fit.variance,
        interactions=interactions(fit.schema.encoding) if fit.recipe.hierarchical else (),
    )


def _restore(fit: FitRecord, problem: Problem, rows: list[int]) -> SolvedPath:
    """Some `rows` of the saved path on the solver's scale, with their likelihoods found again."""
    coefs, frailty = problem.scaling.from_user(fit.path.coef[rows]), fit.frailty
    values, effects = np.empty(len(rows)), np.full(len(rows), None)
    for k, row in enumerate(rows):
        variance = None if frailty is None else frailty.variance
        if frailty is not None and frailty.path_variance is not None:
            variance = float(frailty.path_variance[row])
        values[k], effects[k] = MODELS[fit.model].restore(problem, coefs[k], variance)
    shrinkage = problem.scaling.arrange(fit.recipe.shrinkage[rows])
    converged = fit.path.converged[rows]
    return SolvedPath(fit.path.lambdas[rows], coefs, values, converged, shrinkage, effects)


def _precision(fit: FitRecord) -> float:
    """The relative error to which the same rows repeat the stored log-likelihood."""
    stored = fit.path.log_likelihood[fit.path.converged]
    if np.all(stored.astype(np.float32) == stored):  # the only trace that float32 leaves
        return 1e-5
    # These are found by iteration, to a tolerance that the fit does not keep.
    iterated = fit.time_effects or fit.frailty or "censoring_covariates" in fit.schema.roles
    return 1e-7 if iterated else 1e-11


def _same_likelihood(
    fit: FitRecord, problem: Problem, rows: list[int]
) -> tuple[Problem, SolvedPath]:
    """Check `rows` of the path. Return the problem, its time effects fine enough, and those."""
    stored = fit.path.log_likelihood[rows]
    allowed, matched = _precision(fit) * (np.abs(stored) + problem.events), False
    while True:
        path = _restore(fit, problem, rows)
        found = path.log_likelihood
        # A fit with a loose tolerance may have stopped at a coarser interpolation than this will.
        matched |= bool(np.all(np.abs(found - stored) <= allowed))
        if fit.time_effects is None or problem.bandwidth >= LAST_BANDWIDTH:
            break
        finer, exact = refine(problem, path.coef)
        if exact.all():
            break
        problem = finer
    if not matched:
        worst = np.argmax(np.abs(found - stored))
        raise _other_rows(f"their log-likelihood is {found[worst]:.12g}, not {stored[worst]:.12g}")
    return problem, path


def _same_results(fit: FitRecord, point: Estimate) -> None:
    """The likelihood is blind to the unit of time, a column's origin and the independent units."""
    slack = 10 * np.sqrt(_precision(fit))
    old, new = fit.baseline, breslow(point.conditional, point.coef)
    if old is not None and new is not None:
        if not np.array_equal(old.time, new.time):
            raise _other_rows("their event times differ")
        if np.any(np.abs(old.log_jump - new.log_jump) > slack):
            raise _other_rows("their baseline differs, as when a column has been shifted")
    if (fit.model == "marginal" or "id" in fit.schema.roles) and len(point.columns):
        covariance = variances.on_user_scale(point, variances.covariance(point)).covariance
        ratio = np.sqrt(np.diag(covariance)) / fit.se[fit.coef != 0]
        if np.any(np.abs(ratio - 1) > slack):
            raise _other_rows("their standard errors differ, as when the centers or ids do")


def _same_columns(fit: FitRecord, problem: Problem) -> None:
    """`debias` and `diagnose` read the columns that never entered the path, too."""
    if (stored := fit.recipe.checksums) is None:
        return
    deviation = fit.recipe.deviation[: len(stored)]
    mean = problem.weight / problem.weight.sum() @ problem.cohort.X
    differs = np.abs(checksums(problem) - stored) > 1e-9 * (deviation + np.abs(mean))
    if changed := [fit.names[j] for j in np.flatnonzero(differs & (deviation > 0))]:
        raise _other_rows(f"the values of {listing(changed)} differ")


def _other_rows(sign: str) -> InputError:
    return InputError(
        f"These are not the rows that the model was fitted to: {sign}. Pass the training data "
        "unchanged, with the same weights, counts, entry and censoring."
    )
