"""The frailty model's answer to each step of a fit that differs from the other models'."""

from dataclasses import replace

import jax
import numpy as np

from jaxpsh.core.penalty import GroupPenalty
from jaxpsh.estimation.estimates import Estimate, SolvedPath
from jaxpsh.estimation.plan import Plan
from jaxpsh.estimation.problem import Prior, Problem
from jaxpsh.estimation.solver import Solver
from jaxpsh.frailty import limits
from jaxpsh.frailty.profile import CenterEffects, Profile
from jaxpsh.frailty.solver import FrailtySolver
from jaxpsh.frailty.uncertainty import FrailtyErrors
from jaxpsh.inference import precompiling
from jaxpsh.inference.model import Model
from jaxpsh.inputs import Cohort
from jaxpsh.options import Options
from jaxpsh.records import Frailty
from jaxpsh.runtime.padding import Shape, pad


class FrailtyModel(Model):
    """The pooled model with a normal effect v for each center, whose variance is θ."""

    def prepare(
        self,
        cohort: Cohort,
        plan: Plan,
        shape: Shape | None = None,
        left_out: dict[int, str] | None = None,
    ) -> Problem:
        limits.check(cohort, plan)
        return super().prepare(cohort, plan, shape, left_out)

    def compiled_ahead(self, with_variance: bool) -> list[precompiling.Part]:
        return []

    def solver(self, problem: Problem, on_groups: GroupPenalty, options: Options) -> Solver:
        return FrailtySolver(problem, on_groups, options)

    def first_estimate(self, problem: Problem) -> np.ndarray:
        coef = self.unpenalized_estimate(problem)
        return Model().first_estimate(problem) if coef is None else coef

    def point(self, problem: Problem, path: SolvedPath, row: int) -> Estimate:
        coef, effects = path.coef[row], path.effects[row]
        profiled, conditional = profiled_problem(problem, coef, effects), _given(problem, effects)
        return Estimate(profiled, conditional, coef, path.shrinkage[row], effects)

    def errors(self, point: Estimate, covariance: np.ndarray) -> FrailtyErrors:
        return FrailtyErrors(point, covariance)

    def partial_likelihoods(self, problem: Problem, path: SolvedPath) -> np.ndarray:
        """l(β, v), without the density of v. Held-out rows get their center's fitted effect."""
        pairs = zip(path.coef, path.effects, strict=True)
        return np.array([_given(problem, effects).log_likelihood(coef) for coef, effects in pairs])

    def fitted_likelihoods(self, problem: Problem, path: SolvedPath) -> np.ndarray:
        return self.partial_likelihoods(problem, path)

    def saved_effects(self, point: Estimate, path: SolvedPath) -> Frailty:
        variances = np.array([effects.variance for effects in path.effects])
        return Frailty(point.effects.variance, point.effects.effect, point.effects.se, variances)

    def restore(
        self, problem: Problem, coef: np.ndarray, variance: float | None
    ) -> tuple[float, CenterEffects]:
        assert variance is not None
        profile = Profile(problem, problem.plan.options)
        profile.settle_effects(coef, variance)
        return float(profile.place.expansion.log_likelihood), profile.effects()


def _given(problem: Problem, effects: CenterEffects) -> Problem:
    """The pooled problem with v as an offset. Its baseline is that of a center with v = 0."""
    return problem.with_offset(effects.effect[problem.cohort.center])


def profiled_problem(problem: Problem, coef: np.ndarray, effects: CenterEffects) -> Problem:
    """A pooled problem whose score and information at `coef` are h's, with v profiled out.

    Near the estimate the best v is u − S b. Putting that in h takes each center's row of S off
    the covariates, makes u an offset, and turns −vᵀv / 2θ into a quadratic in b.
    """
    if effects.variance == 0:
        return problem
    S, center = effects.shift, np.asarray(problem.cohort.center)
    u = effects.effect + S @ coef
    X = np.asarray(problem.design.X) - pad(S.T[:, center], problem.shape.rows)
    design = problem.design._replace(X=jax.device_put(X))
    prior = Prior(u @ S / effects.variance, S.T @ S / effects.variance)
    return replace(problem, design=design, prior=prior).with_offset(u[center])
