"""Fit the Cox model of censoring: the same likelihood, with censoring as the only event."""

import math
from dataclasses import replace

import numpy as np

from jaxpsh.core.censoring import CoxCensoring
from jaxpsh.core.risk_set import CENTER_ROLES
from jaxpsh.errors import InputError
from jaxpsh.estimation import estimability
from jaxpsh.estimation.building import CensoringModel, build
from jaxpsh.estimation.path import unpenalized
from jaxpsh.estimation.plan import Plan
from jaxpsh.estimation.working_set import dense_or_working_set
from jaxpsh.inputs import Cohort
from jaxpsh.runtime.padding import Shape

_WIDEST = 12.0  # half the range of log ρ that is interpolated


def fit_censoring(cohort: Cohort, plan: Plan, shape: Shape | None) -> CensoringModel | None:
    """The model, and the number of curves that interpolate it to 1e-10; None if there is none."""
    X, censored = cohort.censoring_covariates, (cohort.status == 0) & cohort.is_last
    if X is None or not censored.any():
        return None
    cohort = replace(cohort, X=X, status=censored.astype(np.int8), offset=None)
    plan = plan.without_penalty(
        "stratified" if CENTER_ROLES[plan.model].local_censoring else "pooled",
        tuple(f"censoring covariate {j}" for j in range(X.shape[1])),
    )
    # With the roles exchanged, the times of both kinds of event share one timeline. A redundant
    # covariate changes no curve, so it goes without a warning.
    problem = build(cohort, plan, shape and Shape.roomy(shape.rows))
    found, columns = (
        unpenalized(problem, dense_or_working_set),
        np.flatnonzero(problem.scaling.alive),
    )
    coef = found.coef[0]
    matrix = problem.information(coef, columns)
    log_risk = coef @ np.asarray(problem.design.X)
    radius = float(np.ptp(log_risk)) / 2 + 0.05
    if (
        not found.converged[0]
        or radius > _WIDEST
        or len(estimability.diverging(problem, coef, columns, matrix))
    ):
        raise InputError(
            "The Cox model of censoring has an infinite or extreme coefficient, as when a level "
            "has no censored rows or a covariate has outliers. Give jaxpsh.Cox fewer or "
            "transformed covariates, or use jaxpsh.KaplanMeier(by=...)."
        )
    covariance = np.zeros((len(coef), len(coef)))
    covariance[np.ix_(columns, columns)] = np.linalg.inv(matrix)
    middle = (log_risk.max() + log_risk.min()) / 2
    # exp(−Λeˣ) is bounded in the strip |Im x| < π/2, which sets Chebyshev's rate for every Λ.
    curves = 32 * math.ceil(23 / math.asinh(math.pi / 2 / radius) / 32)
    parts = map(problem.cast, (coef, covariance, middle, radius))
    return CoxCensoring._make([problem.design.X, *parts]), curves
