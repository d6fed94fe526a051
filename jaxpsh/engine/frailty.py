"""The frailty model's path, and what is read from a point of it."""

from dataclasses import replace

import jax
import numpy as np

from jaxpsh.engine import adaptive, curvature, inference, programs
from jaxpsh.engine.climbers import make_cost, tolerance
from jaxpsh.engine.frailty_climber import FrailtyClimber, padded_centers
from jaxpsh.engine.paths import FrailtyPoint, Trace, descend
from jaxpsh.engine.plan import Plan
from jaxpsh.engine.problem import Problem
from jaxpsh.engine.shapes import pad
from jaxpsh.errors import InputError
from jaxpsh.inputs.cohort import Cohort
from jaxpsh.options import Grid
from jaxpsh.penalties import AdaptiveLasso, Lasso

MOST_CENTERS, MOST_COLUMNS = 2048, 256
_MOST_CELLS = 2**25  # in an array of event times × centers, of which several are held at once


def check(cohort: Cohort, plan: Plan) -> None:
    """Refuse what the frailty model cannot do."""
    other = "or use model='marginal' or 'stratified'"
    K, d = len(cohort.schema.centers), len(plan.names)
    times = len(np.unique(cohort.time[cohort.status == 1]))
    curves = 1 if cohort.censoring_group is None else int(cohort.censoring_group.max()) + 1
    room = _MOST_CELLS // (curves * (padded_centers(K) + d))
    faults = {
        "does not take sampling weights, because its variance and standard errors come from the "
        f"likelihood itself. Pass counts= if they are frequencies, {other}": (
            cohort.weights is not None
        ),
        f"does not take time_effects. Drop them, {other}": plan.time_effects is not None,
        f"does not take censoring=jaxpsh.Cox(...). Use jaxpsh.KaplanMeier(by=...), {other}": (
            cohort.censoring_covariates is not None
        ),
        "needs dtype='float64': float32 cannot resolve the slope from which its variance is "
        "found. Drop Options(dtype=...)": plan.options.dtype != "float64",
        "does not take strategy='vmap': each λ starts from the variance at the one before. Drop "
        "Options(strategy=...)": plan.options.strategy == "vmap",
        "runs on one device. Drop Options(devices=...) and Options(distributed=...)": (
            plan.options.devices is not None or plan.options.distributed
        ),
        f"takes at most {MOST_CENTERS:,} centers, and these data have {K:,}. Merge centers, or "
        "use model='marginal' or 'highly_stratified'": K > MOST_CENTERS,
        f"takes at most {MOST_COLUMNS} columns, and this design has {d:,}. Screen them first, "
        f"{other}": d > MOST_COLUMNS,
        f"has room for {room:,} distinct event times with these centers and censoring groups, "
        f"and the data have {times:,}. Round the times, {other}": times > room,
    }
    for fault, found in faults.items():
        if found:
            raise InputError(f"model='frailty' {fault}.")


def follow(problem: Problem, lambdas: np.ndarray | None) -> Trace:
    """The plan's path, with θ estimated at each λ; `lambdas` fixes the values of its grid."""
    plan = problem.plan
    if plan.penalty is None:
        return _unpenalized(problem)
    if isinstance(plan.penalty, AdaptiveLasso):
        cost = make_cost(problem, Lasso(), _adaptive_weights(problem))
    else:
        cost = make_cost(problem, plan.penalty, problem.scaling.arrange(plan.penalty_weights))
    walker = FrailtyClimber(problem, cost, plan.options)
    trace = descend(problem, cost, walker, lambdas)
    first = int(isinstance(plan.lambdas, Grid))  # a grid is found from one fit above it
    return replace(trace, frailty=tuple(walker.points[first : first + len(trace.lambdas)]))


def _unpenalized(problem: Problem) -> Trace:
    options = problem.plan.options
    if options.tolerance is None:
        options = replace(options, tolerance=tolerance(options) / 100)
    cost = make_cost(problem, Lasso(), np.zeros(len(problem.design.X)))
    walker = FrailtyClimber(problem, cost, options)
    trace = Trace.of(np.zeros(1), walker.advance(np.zeros(1)))
    return replace(trace, frailty=tuple(walker.points))


def _adaptive_weights(problem: Problem) -> np.ndarray:
    """From the unpenalized frailty fit, or as in the pooled model where that does not exist."""
    columns, groups = np.flatnonzero(problem.scaling.alive), problem.scaling.groups
    if len(columns) < problem.events and not len(curvature.redundant(problem, columns)):
        trace = _unpenalized(problem)
        coef, point = trace.coef[0], trace.frailty[0]
        matrix = point.information[np.ix_(columns, columns)]
        if trace.converged[0] and not len(
            curvature.diverging(given_effects(problem, point), coef, columns, matrix)
        ):
            sizes = np.sqrt(np.bincount(groups, coef**2))
            weights = problem.scaling.arrange(problem.plan.penalty_weights)
            return weights / np.maximum(sizes[groups], 1e-6 * sizes.max() or 1)
    return adaptive.penalty_weights(problem)


def given_effects(problem: Problem, point: FrailtyPoint) -> Problem:
    """The pooled problem with v as an offset, whose baseline is that of a center with v = 0.

    Each row's weight in the denominators carries exp(v), so the pooled programs serve as they are.
    """
    offset, design = pad(point.effect[problem.cohort.center], problem.shape.rows), problem.design
    weight = jax.device_put(np.asarray(design.sets.weight) * np.exp(offset))
    return replace(problem, design=design._replace(sets=design.sets._replace(weight=weight)))


def conditional_likelihood(problem: Problem, coef: np.ndarray, point: FrailtyPoint) -> float:
    """l(β, v), without the density of v."""
    events = problem.weight * (problem.cohort.status == 1)
    value = programs.log_likelihood(given_effects(problem, point).design, coef)
    return float(value) + float(events @ point.effect[problem.cohort.center])


def uncertainty(
    problem: Problem, coef: np.ndarray, shrinkage: np.ndarray, point: FrailtyPoint
) -> inference.Uncertainty:
    """J⁻¹'s block for the columns in the model."""
    columns = inference.in_model(problem, coef, shrinkage)
    if not len(columns):
        return inference.Uncertainty(np.zeros((0, 0)), columns, columns)
    matrix = point.information[np.ix_(columns, columns)]
    covariance, tangled = curvature.invert(problem, matrix)
    free = inference.unshrunk(problem, shrinkage[columns])
    given = given_effects(problem, point)
    infinite = curvature.diverging(given, coef, columns[free], matrix[np.ix_(free, free)])
    return inference.on_user_scale(problem, coef, columns, covariance, infinite, columns[tangled])


def effective_df(
    problem: Problem, coef: np.ndarray, shrinkage: np.ndarray, point: FrailtyPoint
) -> float:
    """The trace of (I + nA)⁻¹ I over the non-zero columns, with v profiled out of I."""
    columns = np.flatnonzero(coef)
    matrix = point.information[np.ix_(columns, columns)]
    return float(
        np.sum(curvature.invert(problem, matrix + np.diag(shrinkage[columns]))[0] * matrix)
    )
