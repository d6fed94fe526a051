"""A plan's penalty, spread over the solver's columns."""

from dataclasses import replace

import jax
import numpy as np

from jaxpsh.core.own_penalties import as_it_is_now
from jaxpsh.core.penalty import GroupPenalty, Groups, runs, tolerance_unit
from jaxpsh.estimation.problem import Problem
from jaxpsh.options import tolerance
from jaxpsh.penalties import Penalty, as_data
from jaxpsh.runtime.padding import power_of_two


def make_cost(problem: Problem, penalty: Penalty, weights: np.ndarray) -> GroupPenalty:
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
