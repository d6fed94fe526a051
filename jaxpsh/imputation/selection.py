"""One path and one selection for all the imputed tables.

The path maximizes the mean of the tables' log-likelihoods, less the penalty. That is the likelihood
of the tables stacked, with each a stratum of its own and each row counting 1/m, so the solver needs
no change. The criterion then charges each column for the information that its missing values held.
"""

import math
from collections.abc import Sequence
from dataclasses import fields, replace
from typing import Any, NamedTuple

import numpy as np

from jaxpsh import rubin
from jaxpsh.batch import FitBatch
from jaxpsh.criteria import CV
from jaxpsh.errors import InputError
from jaxpsh.estimation.estimability import invert
from jaxpsh.estimation.estimates import Estimate, SolvedPath
from jaxpsh.estimation.interpolation import LAST_BANDWIDTH, refine
from jaxpsh.estimation.plan import Plan
from jaxpsh.estimation.problem import Problem
from jaxpsh.inputs import Cohort
from jaxpsh.models import MODELS
from jaxpsh.selection import Selection
from jaxpsh.selection.information import by_information

# The model under which the stack's strata, which are tables or their centers, act as the model's.
_STACKED = {"pooled": "stratified", "marginal": "stratified"}


class SharedSolution(NamedTuple):
    """One λ of a path that all tables share: β, the standardized nA in β's order, and θ."""

    coef: np.ndarray
    shrinkage: np.ndarray
    frailty_variance: float | None


def check_plan(plan: Plan) -> None:
    """Refuse what cannot be right for imputed tables."""
    if plan.options.distributed:
        raise InputError("Imputations cannot be fitted with Options(distributed=True). Drop it.")
    if isinstance(plan.criterion, CV) and plan.penalty is not None:
        raise InputError(
            "criterion=CV() cannot be used with imputations: the imputed values already hold the "
            "outcomes of each fold, so noise would pass for signal. Use 'bic', 'aic' or 'ebic'."
        )


def stacked(
    cohorts: Sequence[Cohort], plan: Plan, left_out: dict[int, str] | None = None
) -> Problem:
    """The problem of all the tables, whose columns are standardized over them all."""
    first, m, n = cohorts[0], len(cohorts), len(cohorts[0].time)
    names = [f.name for f in fields(first) if isinstance(getattr(first, f.name), np.ndarray)]
    arrays: dict[str, Any] = {k: np.concatenate([getattr(c, k) for c in cohorts]) for k in names}
    table, schema = np.repeat(np.arange(m), n), first.schema
    arrays["counts"] = arrays.get("counts", np.ones(m * n)) / m
    if first.patient is not None:
        arrays["patient"] += table * (first.patient.max() + 1)
    # The frailty model has no strata, so its tables share their risk sets and the centers' effects.
    # Its denominators are then averaged before their logs are taken, and not after.
    if plan.model != "frailty":
        within = 1 if plan.model in _STACKED else int(arrays["center"].max()) + 1
        arrays["center"] = table * within + (arrays["center"] if within > 1 else 0)
        schema = replace(schema, centers=tuple(range(m * within)))
    model = _STACKED.get(plan.model, plan.model)
    cohort = replace(first, schema=schema, **arrays)
    problem = MODELS[model].prepare(cohort, replace(plan, model=model), None, left_out)
    centers = 1 if first.center is None else len(np.unique(first.center))
    return replace(problem, plan=plan, centers=centers)


def follow_path(stack: Problem, m: int) -> tuple[Problem, SolvedPath]:
    """The path, with the mean of the m tables' log-likelihoods."""
    stack, path = MODELS[stack.plan.model].follow_path(stack)
    # Rows that count 1/m make each denominator of a table's own risk sets that much smaller.
    excess = 0 if stack.plan.model == "frailty" else stack.events * math.log(m)
    return stack, replace(path, log_likelihood=path.log_likelihood - excess)


def solution(stack: Problem, path: SolvedPath, row: int) -> SharedSolution:
    """A row of the stack's path."""
    scaling, effects = stack.scaling, path.effects[row]
    shrinkage = path.shrinkage[row, np.argsort(scaling.order)]
    return SharedSolution(scaling.to_user(path.coef[row]), shrinkage, effects and effects.variance)


def estimate_at(problem: Problem, at: SharedSolution) -> tuple[Estimate, SolvedPath]:
    """A solution in one table's problem, and the same as a path of one point."""
    model, coef = MODELS[problem.plan.model], problem.scaling.from_user(at.coef[None])
    while problem.plan.time_effects is not None and problem.bandwidth < LAST_BANDWIDTH:
        finer, exact = refine(problem, coef)
        if exact.all():
            break
        problem = finer
    effects, shrinkage = np.full(1, None), problem.scaling.arrange(at.shrinkage[None])
    value, effects[0] = model.restore(problem, coef[0], at.frailty_variance)
    path = SolvedPath(np.zeros(1), coef, np.array([value]), np.ones(1, bool), shrinkage, effects)
    return model.point(problem, path, 0), path


def newton_step(
    point: Estimate, columns: np.ndarray, shrinkage: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """(I + nA)⁻¹ U over `columns`, and that inverse. Only its spread over the tables is used."""
    problem = point.problem
    if not len(columns):
        return np.zeros(0), np.zeros((0, 0))
    inverse = invert(problem, problem.information(point.coef, columns) + np.diag(shrinkage))[0]
    return inverse @ problem.score(point.coef)[columns], inverse


def select(stack: Problem, path: SolvedPath, tables: Sequence[Problem]) -> Selection:
    """Choose λ, with each column's price multiplied by its T/W."""
    used = stack.scaling.with_main_effects(path.coef != 0)
    factor = np.ones(len(used))
    if len(used) > 1 and used.any() and path.converged.any():
        ratios = _variance_ratios(stack, path, np.any(used, 0, keepdims=True)[0], tables)
        factor = used @ ratios / np.maximum(used.sum(axis=1), 1)
    criterion: Any = stack.plan.criterion
    return by_information(criterion, stack, path, factor)


def _variance_ratios(
    stack: Problem, path: SolvedPath, ever_used: np.ndarray, tables: Sequence[Problem]
) -> np.ndarray:
    """(D,) each column's total over its within-table variance, from the end of the path.

    They are those of the full model. Where it has too many columns for the events, the model of
    every column that the path uses stands in, with the path's shrinkage if that is still too many.
    """
    last, room = int(np.flatnonzero(path.converged)[-1]), stack.events / 2
    alive, at = stack.scaling.alive, solution(stack, path, last)
    columns = np.flatnonzero(alive if alive.sum() <= room else ever_used)
    shrinkage = np.minimum(path.shrinkage[last, columns], stack.events) * (
        len(columns) > 1.5 * room
    )

    def step_in(k: int) -> tuple[np.ndarray, np.ndarray]:
        return newton_step(estimate_at(tables[k], at)[0], columns, shrinkage)

    steps, inverses = zip(*FitBatch(tables[0]).map(step_in, len(tables), "tables"), strict=True)
    between, within = rubin.between(np.array(steps)), np.mean(inverses, axis=0)
    ratios, groups = np.ones(stack.width), stack.scaling.groups[columns]
    for group in np.unique(groups):
        # A trace over the group depends on no reference level.
        own = np.ix_(groups == group, groups == group)
        increase = np.trace(np.linalg.pinv(within[own]) @ between[own]) / len(within[own])
        ratios[columns[groups == group]] = 1 + increase
    return ratios
