"""Step along a grid of λ in the frailty model, estimating θ at each."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from jaxpsh.core.newton import start_at
from jaxpsh.core.penalty import GroupPenalty
from jaxpsh.estimation import programs
from jaxpsh.estimation.estimates import SolvedPath, in_model
from jaxpsh.estimation.problem import Problem
from jaxpsh.estimation.solver import DenseSolver, Solver
from jaxpsh.frailty.likelihood import EXCESS_TOLERANCE, Profiled, rise_in_excess
from jaxpsh.frailty.profile import Place, Profile
from jaxpsh.options import Options
from jaxpsh.runtime.compiling import program

LARGEST_VARIANCE = 100.0  # a θ that is still rising here has not converged
_STEPS_PER_ROUND = 12  # of the solver, before its information is renewed
_RETURNS = 3  # to one set of columns, before θ and the selection count as chasing each other

_CANDIDATES = np.r_[0, np.geomspace(1e-5, 20, 48)]

_rise, _cost = program(rise_in_excess), program(GroupPenalty.value)
# Each step passes over the rows several times, which repays a slower compilation sooner.
_advance = program(programs.advance.function, hot=True)


class FrailtySolver(Profile, Solver):
    """Alternates the solver, at a fixed θ, with Newton's steps on the adjusted profile."""

    def __init__(self, problem: Problem, on_groups: GroupPenalty, options: Options) -> None:
        super().__init__(problem, options)
        self.problem, self.rounds = problem, options.max_iterations
        self.enough = min(EXCESS_TOLERANCE * self.tolerance, 1e-2)
        self.solver = DenseSolver(
            problem, on_groups, replace(options, strategy="sequential"), self.model
        )
        self.solver.program = _advance
        self.solved_at = np.nan  # the θ of the solver's state
        self.gain = 1.0  # corrects Newton's step in θ, by the last secant
        self.trust = 1.0  # corrects the forecast of θ, by how the last one turned out
        self.examined: Place | None = None  # for other peaks

    @property
    def score(self) -> np.ndarray:
        """(D,) h's score over n at the last λ."""
        return self.solver.score

    def stretches(self, lambdas: np.ndarray, most: float = np.inf) -> Iterator[SolvedPath]:
        """Solve at each λ in turn. The log-likelihood is h adjusted for v."""
        for lam in lambdas:
            outcome = self._follow(lam)
            if outcome.converged[0] and self.place is not self.examined:
                for variance in _other_peaks(self.place):
                    outcome = self._challenge(lam, outcome, variance)
            self.examined = self.place
            outcome.effects[0] = self.effects()
            yield outcome

    def _follow(self, lam: float) -> SolvedPath:
        """Settle at the next λ. A θ forecast from one step in β usually saves an expansion."""
        old, root, step = self.place, self._root(), 0.0
        guide, coef = old.expansion.guide, old.expansion.guide.coef
        if root:
            outcome, selected = self._solve(lam, self.model_at(old.variance), coef, steps=1)
            coef = outcome.coef[0]
        if not np.array_equal(coef, guide.coef):
            rise = float(_rise(guide, coef, selected, old.selected))
            step = self.trust * self.gain * rise / float(old.expansion.rate)
        start = float(np.clip(root + step, 0.8 * root, 1.25 * root)) if step else old.variance
        outcome = self._settle(lam, start, coef)
        if step and self._root():
            self.trust = float(np.clip(self.trust * (self._root() - root) / step, 0.9, 1.1))
        return outcome

    def _root(self) -> float:
        """Where the profile is level, if the last expansion is close to that; otherwise 0."""
        variance, _, at = self.place
        close = variance > 0 and at.rate > 0 and abs(at.excess) <= self.enough
        return max(float(variance + self.gain * at.excess / at.rate), 0) if close else 0

    def _solve(
        self, lam: float, model: Profiled, start: np.ndarray, steps: int = _STEPS_PER_ROUND
    ) -> tuple[SolvedPath, np.ndarray]:
        """A round of the solver at a fixed θ, and the (d,) mask of the columns that it selects."""
        solver = self.solver
        if model.variance != self.solved_at or not np.array_equal(start, solver.start.coef):
            solver.start = start_at(start)
        solver.information = np.asarray(model.guide.information) / self.problem.rows
        solver.objective, self.solved_at = model, model.variance
        solver.control = replace(solver.control, max_iterations=np.int32(min(steps, self.rounds)))
        outcome, selected = solver.advance(np.array([lam])), np.zeros(len(start), bool)
        selected[in_model(self.problem, outcome.coef[0], outcome.shrinkage[0])] = True
        return outcome, selected

    def _settle(self, lam: float, variance: float, coef: np.ndarray) -> SolvedPath:
        """Find a θ at which the adjusted profile is level, or falls from θ = 0."""
        visits: list[bytes] = []
        ever = np.zeros_like(self.place.selected)
        before: tuple[float, float] | None = None
        for _ in range(self.rounds):
            old, model = self.place, self.model_at(variance)
            outcome, selected = self._solve(lam, model, coef)
            coef = outcome.coef[0]
            ever |= selected
            if visits[-1:] != [selected.tobytes()]:
                visits.append(selected.tobytes())
            # A column on the verge can move θ so as to leave when it is in J, and enter when it
            # is not. It then stays in J, at zero if need be.
            if max(map(visits.count, visits)) >= _RETURNS:
                selected = ever.copy()
            changed = not np.array_equal(selected, old.selected)
            moved = variance != old.variance or not np.array_equal(coef, old.expansion.guide.coef)
            if changed or moved or old.expansion.distance > self.tolerance:
                new = self.expand(model, coef, selected)
                if not np.isfinite(new.expansion.excess + new.expansion.log_likelihood):
                    break
                self.place = new

            at = self.place.expansion
            if not (outcome.converged[0] and at.distance <= self.tolerance):
                continue
            if abs(at.excess) <= self.enough or (variance == 0 and at.excess < 0):
                return replace(outcome, log_likelihood=at.log_likelihood[None])
            if variance >= LARGEST_VARIANCE and at.excess > 0:
                break
            step = float(at.excess / at.rate)
            if before is not None and not changed and step != before[1]:
                secant = (variance - before[0]) / (before[1] - step)
                self.gain = float(np.clip(secant, 0.05, 8)) if secant > 0 else 2.0
            before = (variance, step) if variance else None  # a secant from 0 overshoots
            highest = min(4 * variance + 1, LARGEST_VARIANCE)
            variance = float(np.clip(variance + self.gain * step, 0, highest))
        value = self.place.expansion.log_likelihood[None]
        return replace(outcome, log_likelihood=value, converged=np.zeros(1, bool))

    def _challenge(self, lam: float, outcome: SolvedPath, variance: float) -> SolvedPath:
        """Climb from another θ, and stay there if that is a different and higher peak."""
        old, state, gain = self.place, self.solver.start, self.gain
        rival = self._settle(lam, variance, old.expansion.guide.coef)
        new, on_groups = self.place, self.solver.penalty._replace(lam=np.float64(lam))
        # Determinants over different columns are in different units, and cannot be compared.
        comparable = np.array_equal(old.selected, new.selected)

        def height(place: Place) -> float:
            at = place.expansion
            penalty = self.problem.rows * float(_cost(on_groups, at.guide.coef))
            return float(at.log_likelihood - penalty - comparable * at.adjustment)

        if rival.converged[0] and _apart(old, new.variance) > 0.5 and height(new) > height(old):
            return rival
        self.place, self.gain = old, gain
        self.solver.start, self.solved_at = state, old.variance
        return outcome


def _apart(place: Place, variance: float) -> float:
    """How far another θ is, as the log ratio of the shrinkage of the largest center's effect."""
    most = max(np.diagonal(place.expansion.among_centers).max(), 0)
    return float(abs(np.log1p(most * variance) - np.log1p(most * place.variance)))


def _other_peaks(place: Place) -> list[float]:
    """Distant θ that may be higher maxima, judged by treating the centers as independent.

    A few large centers that agree, among many small ones that do not, make a peak at or near
    θ = 0 and another further out.
    """
    among, center_score = place.expansion.among_centers, place.expansion.guide.center_score
    score = center_score + place.variance * np.einsum("ij,j->i", among, center_score)  # at v = 0
    spread = 1 + np.outer(_CANDIDATES, np.diagonal(among))
    height = np.sum(_CANDIDATES[:, None] * score**2 / spread - np.log(spread), axis=1) / 2
    rising = np.diff(height) > 0
    peaks = np.r_[True, rising] & np.r_[~rising, True] & (height > height.max() - 3)
    return [float(theta) for theta in _CANDIDATES[peaks] if _apart(place, theta) > 1]
