"""Follow the path: find the grid, and take a solver down it."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from jaxpsh.estimation.estimates import SolvedPath, join
from jaxpsh.estimation.penalty import ENDLESS, group_penalty, make_grid
from jaxpsh.estimation.problem import Problem
from jaxpsh.estimation.solver import MakeSolver, Solver
from jaxpsh.inputs import array_limit
from jaxpsh.options import Grid, tolerance
from jaxpsh.penalties import AdaptiveLasso, Lasso, entry_slope
from jaxpsh.runtime.progress import bar

_CHEAP_BYTES = 2**28  # of the columns in a model


def unpenalized(problem: Problem, make_solver: MakeSolver) -> SolvedPath:
    """The maximum likelihood estimate: one point, so it can afford a finer tolerance."""
    options = problem.plan.options
    if options.tolerance is None and options.dtype == "float64":
        options = replace(options, tolerance=tolerance(options) / 100)
    on_groups = group_penalty(problem, Lasso(), np.zeros(problem.width))
    return make_solver(problem, on_groups, options).advance(np.zeros(1))


def follow(
    problem: Problem, make_solver: MakeSolver, weights: np.ndarray, lambdas: np.ndarray | None
) -> SolvedPath:
    """The plan's path under (D,) penalty `weights`; `lambdas` fixes the values of its grid."""
    plan, most, open_ended = problem.plan, np.inf, False
    if plan.penalty is None:
        return unpenalized(problem, make_solver)
    penalty = Lasso() if isinstance(plan.penalty, AdaptiveLasso) else plan.penalty
    on_groups = group_penalty(problem, penalty, weights)
    solver = make_solver(problem, on_groups, plan.options)
    if not isinstance(plan.lambdas, Grid):
        lambdas = plan.lambdas
    else:
        # The unpenalized columns are fitted first, since they move the others' scores.
        solver.advance(np.array([ENDLESS]))
        most = _saturation(problem, on_groups.groups.factor == 0, in_fold=lambdas is not None)
        if lambdas is None:
            lambdas = make_grid(plan.lambdas, plan.penalty, on_groups, solver.score, most < np.inf)
            open_ended = problem.sparse and entry_slope(plan.penalty) != 0

    stretches = []
    with bar(len(lambdas), "λ path", plan.options.progress) as count:
        found_within = _while_useful if open_ended else _within
        for found, limit in found_within(problem, solver, lambdas, most):
            count(len(found.lambdas))
            stretches.append(found.take(roomy := found.within(limit)))
            if not roomy.all():
                break
    path = _free_main_effects(problem, join(stretches))
    return replace(path, saturated=len(path.lambdas) < len(lambdas))


def _within(
    problem: Problem, solver: Solver, lambdas: np.ndarray, most: float
) -> Iterator[tuple[SolvedPath, float]]:
    """Each stretch of the path, and the most columns that it may have."""
    return ((found, most) for found in solver.stretches(lambdas, most))


def _while_useful(
    problem: Problem, solver: Solver, lambdas: np.ndarray, most: float
) -> Iterator[tuple[SolvedPath, float]]:
    """As `_within`, but a large model may have only about twice the columns of the best so far.

    The columns in the model are dense, so the foot of a grid would undo what a sparse X saves. The
    best is judged by the mildest form of BIC.
    """
    cheap = min(_CHEAP_BYTES, array_limit() / 4) // (8 * problem.shape.rows)
    least, limit = np.inf, most
    while len(lambdas):
        found = next(solver.stretches(lambdas, limit))
        yield found, limit
        lambdas = lambdas[len(found.lambdas) :]
        for count, value in zip(np.count_nonzero(found.coef, 1), found.log_likelihood, strict=True):
            if (criterion := count * np.log(problem.events) - 2 * value) < least:
                least, best = criterion, count
        limit = min(most, max(cheap, 2 * best + 16))


def _saturation(problem: Problem, free: np.ndarray, in_fold: bool) -> float:
    """How many columns end an automatic grid; infinite where there are not that many."""
    # A fold may go further, so as to score all of the path that the whole data allow.
    alive, room = problem.scaling.alive, problem.events / (1 if in_fold else 2)
    if alive.sum() <= room or entry_slope(problem.plan.penalty) == 0:
        return np.inf
    return max(room, 1 + np.sum(alive & free))


def _free_main_effects(problem: Problem, path: SolvedPath) -> SolvedPath:
    """A main effect that only its interaction brings in gets the error of an unshrunk estimate."""
    brought_in = problem.scaling.with_main_effects(path.coef != 0) & (path.coef == 0)
    return replace(path, shrinkage=np.where(brought_in, 0, path.shrinkage))
