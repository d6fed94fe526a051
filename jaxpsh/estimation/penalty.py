"""A plan's penalty on the solver's columns, its grid of λ, and the adaptive LASSO's weights."""

from dataclasses import replace

import jax
import numpy as np

from jaxpsh.core.own_penalties import as_it_is_now
from jaxpsh.core.penalty import GroupPenalty, Groups, runs, tolerance_unit
from jaxpsh.errors import InputError
from jaxpsh.estimation import programs
from jaxpsh.estimation.problem import Problem
from jaxpsh.options import Grid, tolerance
from jaxpsh.penalties import AdaptiveLasso, Penalty, as_data, entry_slope
from jaxpsh.runtime.padding import power_of_two

ENDLESS = 1e12  # a λ at which only the unpenalized columns are in the model
_RIDGE_HEADROOM = 1e3  # ridge never reaches zero, so its grid starts this far above the LASSO's


def group_penalty(problem: Problem, penalty: Penalty, weights: np.ndarray) -> GroupPenalty:
    """The penalty on the solver's columns, given a penalty weight for each of them."""
    plan, scaling = problem.plan, problem.scaling
    first, size = runs(scaling.groups)
    factor = weights * np.sqrt(np.bincount(first, scaling.alive)[first].clip(1))
    width = min(power_of_two(size.max(), 1), len(size))
    spread, ones = problem.cast(scaling.spread), problem.cast(np.ones(len(first)))
    groups = Groups(first, size, problem.cast(factor), spread, ones, width)
    if not plan.standardize:
        norms = group_norms(groups, scaling.spread)
        unit = tolerance_unit(norms, tolerance(plan.options), plan.options.dtype)
        groups = replace(groups, unit=problem.cast(unit))
    scale = problem.centers / problem.rows if plan.per_center else 1
    return GroupPenalty(
        jax.tree.map(problem.cast, as_data(as_it_is_now(penalty))),
        groups,
        problem.cast(scale),
        None,
    )


def group_norms(groups: Groups, values: np.ndarray) -> np.ndarray:
    return np.sqrt(np.bincount(groups.first, np.square(values, dtype=float))[groups.first])


def make_grid(
    grid: Grid, kind: Penalty, on_groups: GroupPenalty, score: np.ndarray, crowded: bool
) -> np.ndarray:
    """The values of λ, given the `score` over n at `ENDLESS`. A `crowded` grid is shorter."""
    if (top := _lambda_max(on_groups, score)) == 0:
        return np.ones(1)  # nothing is penalized, or nothing can enter: every λ gives one fit
    ratio = 0.05 if crowded else 1e-3
    if isinstance(kind, AdaptiveLasso):
        ratio /= 10
    if entry_slope(kind) == 0:
        ratio /= _RIDGE_HEADROOM
    return top * np.geomspace(1, grid.ratio or ratio, grid.size)


def _lambda_max(on_groups: GroupPenalty, score: np.ndarray) -> float:
    """The smallest λ at which no penalized group leaves zero."""
    factor = on_groups.groups.factor.astype(float)
    size = np.where(factor > 0, group_norms(on_groups.groups, score), 0) / float(on_groups.scale)
    if not size.any():
        return 0.0
    if (slope := entry_slope(on_groups.penalty)) is not None:
        return float(np.max(size[factor > 0] / factor[factor > 0])) / (slope or 1 / _RIDGE_HEADROOM)

    def holds(lam: float) -> bool:
        return bool(np.all(programs.entry_slope(on_groups.penalty, lam * factor) >= size))

    low, high = 1 / ENDLESS, ENDLESS
    at_zero = programs.entry_slope(on_groups.penalty, np.ones_like(factor))
    if not (1e-9 < at_zero[0] < 1e6 and holds(high)) or holds(low):
        raise InputError(
            f"No grid can be found for {on_groups.penalty!r}: its slope at zero must be positive, "
            "finite and rising in λ. Pass lambdas=."
        )
    for _ in range(48):
        middle = np.sqrt(low * high)
        low, high = (low, middle) if holds(middle) else (middle, high)
    return float(high)


def adaptive_weights(problem: Problem, first: np.ndarray) -> np.ndarray:
    """(D,) one over the size of each column's group in a `first` estimate."""
    groups = problem.scaling.groups
    sizes = np.sqrt(np.bincount(groups, first.astype(float) ** 2))
    return 1 / np.maximum(sizes[groups], 1e-6 * sizes.max() or 1)


def ridge_estimate(problem: Problem) -> np.ndarray:
    """(D,) a first estimate that always exists. It needs only scores, and no d × d matrix."""
    from scipy.optimize import minimize, root

    # This is the prior that gives independent standardized columns a predictor of variance 1.
    spread = np.where(problem.scaling.alive, problem.scaling.spread, 1)
    strength = problem.scaling.alive.sum() / problem.rows
    enough = float(np.finfo(problem.plan.options.dtype).eps) ** 0.6

    def loss(b: np.ndarray) -> tuple[float, np.ndarray]:
        (value,), (score,) = (part / problem.rows for part in problem.evaluate(b[None] / spread))
        return strength * (b @ b) / 2 - value, strength * b - score / spread

    limits = {"gtol": enough, "ftol": 0, "maxiter": 500}
    near = minimize(loss, np.zeros(len(spread)), jac=True, method="L-BFGS-B", options=limits).x
    # A line search stalls once the loss is level but for rounding, and the gradient is finer.
    limits = {"fatol": enough, "ftol": 0, "maxfev": 200, "fnorm": lambda g: np.abs(g).max()}
    finer = root(lambda b: loss(b)[1], near, method="df-sane", options=limits)
    return problem.cast((finer.x if finer.success else near) / spread)
