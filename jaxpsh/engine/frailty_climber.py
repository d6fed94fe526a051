"""Step along a grid of λ in the frailty model, estimating θ at each."""

from dataclasses import replace

import jax
import numpy as np

from jaxpsh.core.frailty import Expansion, Guide, Profiled, expand
from jaxpsh.core.groups import Cost
from jaxpsh.core.newton import Outcome, start_at
from jaxpsh.core.sets import RiskSets
from jaxpsh.engine.climbers import Climber, join, tolerance
from jaxpsh.engine.compiling import program
from jaxpsh.engine.inference import in_model
from jaxpsh.engine.paths import FrailtyPoint
from jaxpsh.engine.problem import Problem
from jaxpsh.engine.shapes import pad, power_of_two
from jaxpsh.options import Options

LARGEST_VARIANCE = 100.0  # a θ that is still rising here has not converged
_STEPS_PER_ROUND = 12  # of the solver, before its information is renewed
_RETURNS = 3  # to one set of columns, before θ and the selection count as chasing each other

_expand = program(expand)


def padded_centers(count: int) -> int:
    """Work grows as K³, so the larger sizes are closer together than powers of two."""
    size = power_of_two(count, 16)
    return size if size <= 128 else size // 8 * -(-8 * count // size)


class FrailtyClimber:
    """Alternates the solver, at a fixed θ, with Newton's steps on the adjusted profile.

    Attributes:
        points: One for each λ that has been passed to `advance`.
    """

    stride = 1

    def __init__(self, problem: Problem, cost: Cost, options: Options) -> None:
        assert problem.cohort.center is not None
        self.problem, self.rounds = problem, options.max_iterations
        self.tolerance = max(tolerance(options), 1e-13)
        d, K = len(problem.design.X), padded_centers(len(problem.cohort.schema.centers))
        center = jax.device_put(pad(problem.cohort.center.astype(np.int32), problem.shape.rows))
        blank = Guide(np.zeros(d), np.zeros(K), np.eye(K), np.zeros((d, K)), np.zeros((d, d)))
        zero, limit = np.float64(0), np.float64(self.tolerance)
        self.model = Profiled(problem.design.X, _trimmed(problem), center, zero, blank, limit)
        steps = min(_STEPS_PER_ROUND, options.max_iterations)
        options = replace(options, strategy="sequential", max_iterations=steps)
        self.solver = Climber(self.model, cost, options, problem.shape.rows)
        self.solver.chunk = 1
        self.variance, self.selected = 0.0, np.zeros(d, bool)
        self.expansion = self._expand(self.model, blank.coef, self.selected)
        self.gain = 1.0  # corrects Newton's step in θ, by the last secant
        self.points: list[FrailtyPoint] = []

    @property
    def score(self) -> np.ndarray:
        """(d,) h's score over n at the last λ."""
        return self.solver.score

    def advance(self, lambdas: np.ndarray) -> Outcome:
        """Solve at each λ in turn. The log-likelihood is h adjusted for v."""
        outcomes = []
        for lam in lambdas:
            outcomes.append(self._settle(lam, self.variance))
            at, K = self.expansion, len(self.problem.cohort.schema.centers)
            effect, se = self.variance * at.guide.pull[:K] + 0.0, np.sqrt(at.effect_variance[:K])
            self.points.append(FrailtyPoint(self.variance, effect, se, at.guide.information))
        return join(outcomes)

    def _settle(self, lam: float, variance: float) -> Outcome:
        """Find the θ at which the adjusted profile is level, or falls from θ = 0."""
        enough = min(1e3 * self.tolerance, 1e-2)
        visits: list[bytes] = []
        ever = np.zeros_like(self.selected)
        before: tuple[float, float] | None = None
        for _ in range(self.rounds):
            model = self._model_at(variance)
            self.solver.objective, self.solver.state = model, start_at(model.guide.coef)
            outcome = self.solver.advance(np.array([lam]))
            coef, selected = outcome.coef[0], np.zeros_like(ever)
            selected[in_model(self.problem, coef, outcome.shrinkage[0])] = True
            ever |= selected
            if visits[-1:] != [selected.tobytes()]:
                visits.append(selected.tobytes())
            # A column on the verge can move θ so as to leave when it is in J, and enter when it
            # is not. It then stays in J, at zero if need be.
            if max(map(visits.count, visits)) >= _RETURNS:
                selected = ever.copy()
            changed = not np.array_equal(selected, self.selected)
            moved = variance != self.variance or not np.array_equal(coef, model.guide.coef)
            if changed or moved or not self.expansion.distance <= self.tolerance:
                expansion = self._expand(model, coef, selected)
                if not np.isfinite(expansion.excess + expansion.log_likelihood):
                    return self._report(outcome, False)
                self.variance, self.selected, self.expansion = variance, selected, expansion

            excess = float(self.expansion.excess)
            if not (outcome.converged[0] and self.expansion.distance <= self.tolerance):
                continue
            if abs(excess) <= enough or (variance == 0 and excess < 0):
                return self._report(outcome, True)
            if variance == LARGEST_VARIANCE and excess > 0:
                break
            step = excess / float(self.expansion.rate)
            if before is not None and not changed and step != before[1]:
                secant = (variance - before[0]) / (before[1] - step)
                self.gain = float(np.clip(secant, 0.05, 8)) if secant > 0 else 2.0
            before = variance, step
            highest = min(4 * variance + 1, LARGEST_VARIANCE)
            variance = float(np.clip(variance + self.gain * step, 0, highest))
        return self._report(outcome, False)

    def _report(self, outcome: Outcome, converged: bool) -> Outcome:
        value = np.array([self.expansion.log_likelihood])
        return outcome._replace(log_likelihood=value, converged=np.array([converged]))

    def _model_at(self, variance: float) -> Profiled:
        """The model at another θ, guided by the last expansion."""
        guide, among, change = *self.expansion[:2], variance - self.variance
        if abs(change) > 0.05 * self.variance:
            inverse = np.linalg.inv(np.eye(len(among)) + variance * among)
            cross = guide.response + self.variance * guide.response @ among
            information = guide.information - change * guide.response @ inverse @ cross.T
            guide = Guide(guide.coef, guide.pull, inverse, cross @ inverse, information)
        if change:
            guide = guide._replace(pull=guide.pull - change * guide.inverse @ (among @ guide.pull))
        return self.model._replace(variance=np.float64(variance), guide=guide)

    @staticmethod
    def _expand(model: Profiled, coef: np.ndarray, selected: np.ndarray) -> Expansion:
        return jax.tree.map(np.asarray, _expand(model, coef, selected))


def _trimmed(problem: Problem) -> RiskSets:
    """The risk sets with fewer empty bins: small data have one for each row, at K² apiece."""
    sets, size = problem.design.sets, power_of_two(len(problem.event_rows) + 1, 256)
    if size >= problem.shape.bins:
        return sets

    def cut(values: jax.Array) -> jax.Array:
        return jax.device_put(np.asarray(values)[:size])

    line = sets.events
    line = line._replace(joined=cut(line.joined), final=cut(line.final), row=cut(line.row))
    return sets._replace(events=line, deaths=cut(sets.deaths), decay=cut(sets.decay))
