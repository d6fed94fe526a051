"""What every criterion needs: degrees of freedom, and the rule that picks a minimum."""

from typing import NamedTuple

import numpy as np

from jaxpsh.estimation.estimability import invert
from jaxpsh.estimation.estimates import Estimate, SolvedPath
from jaxpsh.estimation.problem import Problem
from jaxpsh.models import MODELS
from jaxpsh.penalties import entry_slope


class Selection(NamedTuple):
    """(L,) degrees of freedom, scores and their standard errors if any, and the chosen row."""

    df: np.ndarray
    criterion: np.ndarray
    se: np.ndarray | None
    chosen: int


def best(criterion: np.ndarray, converged: np.ndarray) -> int:
    """The largest λ with the least criterion, so that rounding cannot break a tie."""
    usable = np.where(converged & ~np.isnan(criterion), criterion, np.inf)
    return int(np.argmax(usable <= usable.min() + 1e-6))


def degrees_of_freedom(problem: Problem, path: SolvedPath, kind: str = "auto") -> np.ndarray:
    """(L,) the "count" of non-zero coefficients or the "trace"; see `BIC`."""
    if kind == "trace" or (kind == "auto" and entry_slope(problem.plan.penalty) == 0):
        model = MODELS[problem.plan.model]
        return np.array([_trace(model.point(problem, path, k)) for k in range(len(path.coef))])
    return problem.scaling.with_main_effects(path.coef != 0).sum(axis=1).astype(float)


def _trace(point: Estimate) -> float:
    """The paper's degrees of freedom: the trace of (I + nA)⁻¹ I over the non-zero columns."""
    problem = point.problem
    columns = np.flatnonzero(problem.scaling.with_main_effects(point.coef != 0))
    information = problem.information(point.coef, columns)
    inverse = invert(problem, information + np.diag(point.shrinkage[columns]))[0]
    return float(np.sum(inverse * information))
