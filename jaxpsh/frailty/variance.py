"""An interval and a test for the frailty variance θ, from its adjusted profile likelihood.

The profile is h − ½ log det J, with β and v at their best for each θ. It is what the fit maximizes.
As there, any penalty is replaced by its tangent at the estimate.
"""

from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import numpy as np

from jaxpsh.estimation.estimates import Estimate
from jaxpsh.frailty.model import profiled_problem
from jaxpsh.frailty.profile import Profile
from jaxpsh.frailty.solver import LARGEST_VARIANCE
from jaxpsh.numerics import normal_quantile

_MOST_STEPS = 30


class VarianceTest(NamedTuple):
    """θ with its interval, and the likelihood ratio test that it is 0."""

    variance: float
    lower: float
    upper: float
    chi2: float
    p: float


def profile_test(point: Estimate, level: float) -> VarianceTest:
    """The interval holds each θ that the likelihood ratio does not reject."""
    from scipy.optimize import brentq
    from scipy.special import chdtrc

    height, estimate = _adjusted_profile(point), point.effects.variance**0.5
    top, reach = height(estimate), normal_quantile(level)

    def past_limit(sd: float) -> float:
        """The root of the likelihood ratio is nearly linear in √θ, so its zero is quickly found."""
        return float(np.sqrt(max(2 * (top - height(sd)), 0))) - reach

    far = 1.5 * estimate + 0.25
    while past_limit(far) < 0 and far**2 < LARGEST_VARIANCE:
        far *= 2
    upper = brentq(past_limit, estimate, far, xtol=1e-6) if past_limit(far) >= 0 else np.inf
    lower = brentq(past_limit, 0, estimate, xtol=1e-6) if past_limit(0.0) > 0 else 0.0
    # θ = 0 is on the boundary, where the estimate stays in half of all samples.
    chi2 = max(2 * (top - height(0.0)), 0.0)
    p = float(chdtrc(1, chi2)) / 2 if chi2 > 0 else 1.0
    return VarianceTest(point.effects.variance, lower**2, upper**2, chi2, p)


def _adjusted_profile(point: Estimate) -> Callable[[float], float]:
    """The profile as a function of √θ, up to a constant."""
    center, columns = point.problem.cohort.center, point.columns
    problem = point.conditional.with_offset(-point.effects.effect[center])
    profile, tangent = Profile(problem, problem.plan.options), point.problem.score(point.coef)
    coef = point.coef.copy()

    @cache
    def height(sd: float) -> float:
        for _ in range(_MOST_STEPS):
            profile.settle_effects(coef, sd**2)
            in_coef = profiled_problem(problem, coef, profile.effects())
            information = in_coef.information(coef, columns)
            score = (in_coef.score(coef) - tangent)[columns]
            step = np.linalg.solve(information, score)
            if score @ step < 1e-12:
                break
            coef[columns] += step / max(1, np.abs(step * problem.scaling.spread[columns]).max())
        value = profile.place.expansion.log_likelihood - tangent[columns] @ coef[columns]
        return float(value - np.linalg.slogdet(information)[1] / 2)

    return height
