"""The steps of a fit that a model can change, as the models without random effects take them."""

from typing import Any

import numpy as np

from jaxpsh.core.penalty import GroupPenalty
from jaxpsh.estimation import estimability
from jaxpsh.estimation.building import build
from jaxpsh.estimation.censoring_model import fit_censoring
from jaxpsh.estimation.estimates import Estimate, SolvedPath
from jaxpsh.estimation.interpolation import LAST_BANDWIDTH, refine
from jaxpsh.estimation.path import follow, unpenalized
from jaxpsh.estimation.penalty import adaptive_weights, ridge_estimate
from jaxpsh.estimation.plan import Plan
from jaxpsh.estimation.problem import MOST_COLUMNS, Problem
from jaxpsh.estimation.solver import Solver
from jaxpsh.estimation.working_set import dense_or_working_set
from jaxpsh.inference import precompiling
from jaxpsh.inference.delta_method import Errors, ModelErrors
from jaxpsh.inference.variance import rests_on_model
from jaxpsh.inputs import Cohort
from jaxpsh.options import Options
from jaxpsh.penalties import AdaptiveLasso
from jaxpsh.records import Frailty
from jaxpsh.runtime.padding import Shape


class Model:
    """The pooled, stratified, highly stratified and marginal models. Another is a subclass."""

    def prepare(
        self,
        cohort: Cohort,
        plan: Plan,
        shape: Shape | None = None,
        left_out: dict[int, str] | None = None,
    ) -> Problem:
        """Standardize, and build the risk sets. Folds and splits do so on their own rows."""
        return build(cohort, plan, shape, left_out, fit_censoring(cohort, plan, shape))

    def compiled_ahead(self, with_variance: bool) -> list[precompiling.Part]:
        """What a first fit compiles on other threads."""
        return [precompiling.likelihood, *[precompiling.sandwich] * with_variance]

    def solver(self, problem: Problem, on_groups: GroupPenalty, options: Options) -> Solver:
        return dense_or_working_set(problem, on_groups, options)

    def follow_path(
        self, problem: Problem, lambdas: np.ndarray | None = None
    ) -> tuple[Problem, SolvedPath]:
        """Follow the path, and again more finely if time effects outgrow their interpolation."""
        while True:
            weights = problem.scaling.arrange(problem.plan.penalty_weights)
            if isinstance(problem.plan.penalty, AdaptiveLasso):
                weights = weights * adaptive_weights(problem, self.first_estimate(problem))
            path = follow(problem, self.solver, weights, lambdas)
            if problem.plan.time_effects is None:
                return problem, path
            finer, exact = refine(problem, path.coef)
            if exact.all() or problem.bandwidth >= LAST_BANDWIDTH:
                path.converged[~exact] = False
                return problem, path
            problem = finer

    def first_estimate(self, problem: Problem) -> np.ndarray:
        """For the adaptive LASSO: the unpenalized estimate, or ridge where that does not exist."""
        coef = self.unpenalized_estimate(problem)
        return ridge_estimate(problem) if coef is None else coef

    def unpenalized_estimate(self, problem: Problem) -> np.ndarray | None:
        """The estimate without a penalty, if it is finite and unique."""
        columns = np.flatnonzero(problem.scaling.alive)
        too_many = len(columns) >= min(problem.events, MOST_COLUMNS)
        if too_many or len(estimability.redundant(problem, columns)):
            return None
        path = unpenalized(problem, self.solver)
        if not path.converged[0]:
            return None
        point = self.point(problem, path, 0)
        return (
            None if len(estimability.diverging(point.problem, point.coef, columns)) else point.coef
        )

    def point(self, problem: Problem, path: SolvedPath, row: int) -> Estimate:
        """One λ of the path, ready for inference."""
        return Estimate(problem, problem, path.coef[row], path.shrinkage[row])

    def errors(self, point: Estimate, covariance: np.ndarray) -> Errors:
        """What gives the errors of predictions, given the covariance of the selected β."""
        return (ModelErrors if rests_on_model(point.problem) else Errors)(point, covariance)

    def partial_likelihoods(self, problem: Problem, path: SolvedPath) -> np.ndarray:
        """(L,) the log partial likelihood of any rows, at estimates on their scale."""
        return problem.log_likelihoods(path.coef)

    def fitted_likelihoods(self, problem: Problem, path: SolvedPath) -> np.ndarray:
        """The same for the rows that the path was fitted to."""
        return path.log_likelihood

    def saved_effects(self, point: Estimate, path: SolvedPath) -> Frailty | None:
        """What a fit keeps of the model's other estimates."""
        return None

    def restore(
        self, problem: Problem, coef: np.ndarray, variance: float | None
    ) -> tuple[float, Any]:
        """The log-likelihood and the other estimates at saved coefficients and frailty variance."""
        return problem.log_likelihood(coef), None
