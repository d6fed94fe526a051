"""AIC, BIC and EBIC along a path."""

import math

import numpy as np

from jaxpsh.criteria import BIC, EBIC, InformationCriterion
from jaxpsh.errors import InputError, warn
from jaxpsh.estimation.estimates import SolvedPath
from jaxpsh.estimation.problem import Problem
from jaxpsh.selection.choice import Selection, best, degrees_of_freedom


def by_information(
    criterion: InformationCriterion,
    problem: Problem,
    path: SolvedPath,
    factor: np.ndarray | int = 1,
) -> Selection:
    """Choose the λ with the least criterion. An (L,) `factor` multiplies the price of each."""
    df = degrees_of_freedom(problem, path, criterion.df)
    values = -2 * path.log_likelihood + factor * _price(criterion, df, problem)
    chosen = best(values, path.converged)
    at_the_end = path.saturated and chosen == len(df) - 1  # which has a warning of its own
    if problem.scaling.alive.sum() > problem.events and not at_the_end:
        strict = -2 * path.log_likelihood + factor * _price(EBIC(), df, problem)
        if df[chosen] > 10 + 2 * (fewer := df[best(strict, path.converged)]):
            warn(
                f"There are more columns than events, so {type(criterion).__name__} admits noise: "
                f"it chose {df[chosen]:.0f} degrees of freedom where criterion='ebic' would "
                f"choose {fewer:.0f}. Use that."
            )
    return Selection(df, values, None, chosen)


def _price(criterion: InformationCriterion, df: np.ndarray, problem: Problem) -> np.ndarray:
    """What the criterion adds to −2 log-likelihood."""
    if not isinstance(criterion, BIC):
        return 2 * df
    price = df * math.log(_size(criterion, problem))
    if isinstance(criterion, EBIC):
        d, lgamma = int(problem.scaling.alive.sum()), math.lgamma
        log_models = [lgamma(d + 1) - lgamma(k + 1) - lgamma(d - k + 1) for k in df.clip(0, d)]
        price += 2 * np.array(log_models)
    return price


def _size(criterion: BIC, problem: Problem) -> float:
    size: str = criterion.size
    if size == "auto":
        size = "centers" if problem.plan.model == "marginal" else "rows"
    elif size == "centers" and problem.centers < 2:
        raise InputError("BIC(size='centers') needs several centers. Pass center=, or drop size=.")
    # Sampling weights can bring the events below 1, which would reward each column.
    return max(
        {"rows": problem.rows, "events": problem.events, "centers": problem.centers}[size], 1
    )
