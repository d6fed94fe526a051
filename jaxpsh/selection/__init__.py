"""Choose one λ of a path, by an information criterion or by cross-validation."""

from jaxpsh.criteria import CV
from jaxpsh.estimation.estimates import SolvedPath
from jaxpsh.estimation.problem import Problem
from jaxpsh.selection.choice import Selection
from jaxpsh.selection.cross_validation import cross_validate
from jaxpsh.selection.information import by_information

__all__ = ["Selection", "select"]


def select(problem: Problem, path: SolvedPath) -> Selection:
    """Score the path by the plan's criterion."""
    criterion = problem.plan.criterion
    if isinstance(criterion, CV):
        return cross_validate(criterion, problem, path)
    return by_information(criterion, problem, path)
