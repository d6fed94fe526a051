"""Step along a grid of λ from the host, each λ warm-started from the one before."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any, cast

import jax
import numpy as np

from jaxpsh.core.arrays import CPU_BATCH
from jaxpsh.core.design import Derivatives, Design, Objective
from jaxpsh.core.newton import Control, State, pick_solver, start_at
from jaxpsh.core.paths import Outcome, Window, lane_count, open_window, refreshed
from jaxpsh.core.penalty import GroupPenalty
from jaxpsh.estimation import programs
from jaxpsh.estimation.estimates import SolvedPath, join
from jaxpsh.estimation.problem import Problem, Reach
from jaxpsh.options import Options, tolerance
from jaxpsh.penalties import ConvexPieces, Pieces
from jaxpsh.runtime import sharding
from jaxpsh.runtime.padding import power_of_two

_GRID = 64  # the length to which a stretch of λ is padded
# In multiplications. A call that Ctrl-C abandons should soon end by itself, and a progress bar
# should move.
_WORK_PER_CALL = 10**9


class Solver(ABC):
    """What follows a grid, and remembers where it is."""

    @property
    @abstractmethod
    def score(self) -> np.ndarray:
        """(D,) the score over n at the last λ."""

    @abstractmethod
    def stretches(self, lambdas: np.ndarray, most: float = np.inf) -> Iterator[SolvedPath]:
        """Solve at each λ, a few at a time. It may stop after one with more columns than `most`."""

    def advance(self, lambdas: np.ndarray, most: float = np.inf) -> SolvedPath:
        return join(list(self.stretches(lambdas, most)))


MakeSolver = Callable[[Problem, GroupPenalty, Options], Solver]


def choose_lanes(problem: Problem, options: Options, d: int, convex: Any) -> tuple[str, int]:
    """The solver for d columns, and how many λ it takes together, on the devices of `options`."""
    on_cpu, plan = sharding.on_cpu(options.devices), problem.plan
    solver = pick_solver(options.solver, d, on_cpu)
    lanes = lane_count(on_cpu, problem.design.sets.cells, d, np.dtype(options.dtype).itemsize)
    grid = plan.lambdas.size  # a Grid's, or an array's
    # A working set is chosen for the last of its λ, so many at once would make it needlessly big.
    lanes = min(lanes, CPU_BATCH if problem.wide else power_of_two(grid, CPU_BATCH))
    if options.strategy != "auto":
        return solver, lanes if options.strategy == "vmap" else 1
    # On a CPU, lanes pay only where the passes over the data cost far more than the models, and
    # none of them is spent on checking a lane against its neighbor.
    pays = not on_cpu or (convex and solver == "lqa" and not problem.small and not problem.wide)
    return solver, lanes if pays and plan.penalty is not None and grid > 2 else 1


class DenseSolver(Solver):
    """A `Solver` whose information matrix has every column of its `objective`.

    With the `reach` of a design, it takes the moderate likelihood for as long as that is safe.
    """

    def __init__(
        self,
        problem: Problem,
        cost: GroupPenalty,
        options: Options,
        objective: Objective,
        reach: Reach | None = None,
        start: Any = None,
    ) -> None:
        d, self.dtype = len(cost.groups.first), np.dtype(options.dtype)
        self.problem, self.objective, self.reach = problem, objective, reach
        if options.solver == "auto" and not cost.groups.factor.any():
            options = replace(options, solver="lqa")
        solver, self.lanes = choose_lanes(problem, options, d, cost.penalty.convex)
        if solver == "lqa" and (cost.groups.width > 1 or problem.small):
            # LQA asks only whether there are groups, so any formula can share this program.
            cost = cost._replace(groups=replace(cost.groups, width=d))
        if self.lanes > 1 and isinstance(cost.penalty, Pieces) and cost.penalty.convex:
            cost = cost._replace(penalty=ConvexPieces(**vars(cost.penalty)))
        limits = self.dtype.type(tolerance(options)), np.int32(min(options.max_iterations, 2**30))
        self.program = programs.advance
        self.cost, self.control = cost, Control(*limits, solver)
        self.state = start_at(np.zeros(d, self.dtype) if start is None else start)

        nodes = 1 if problem.design.nodes is None else 16
        work = nodes * problem.design.sets.cells * max(d, 16) + d**3  # of one step at one λ
        on_cpu = sharding.on_cpu(options.devices)
        self.rounds = np.int32(max(1, _WORK_PER_CALL // (work * self.lanes)) if on_cpu else _GRID)

    @property
    def score(self) -> np.ndarray:
        return np.asarray(self.state.score)

    def stretches(self, lambdas: np.ndarray, most: float = np.inf) -> Iterator[SolvedPath]:
        for start in range(0, len(lambdas), _GRID):
            part = lambdas[start : start + _GRID]
            cost = self.cost._replace(lam=np.resize(part, _GRID).astype(self.dtype))
            window = open_window(np, self.state, self.lanes, _GRID, len(part))
            while (solved := window.position) < window.end:
                window = self._call(cost, window, most)
                if window.position > solved:
                    self.state = State._make(x[0] for x in window.lanes)
                    yield _estimates(part, window.outcome, slice(solved, window.position))
            if window.end < len(part):
                return

    def _call(self, cost: GroupPenalty, window: Window, most: float) -> Window:
        """Compute the information if a lane waits for it, and advance."""
        objective = self.objective
        if self.reach is not None and not self.reach.allows(window.lanes.coef):
            self.reach = None
        if self.reach is not None:
            objective = cast(Design, objective).moderate()
        limits = self.rounds, np.int32(min(most, 2**30))
        if window.waiting >= 0:
            if not self.state.known:  # in a first fit, another core is compiling the information
                self.program.compile(objective, cost, window, self.control, *limits)
            found = self._derivatives(objective, window.lanes.coef[window.waiting])
            per_row = Derivatives._make(self.problem.cast(x / self.problem.rows) for x in found)
            window = refreshed(np, window, per_row)
        # Were the window left on several devices, the next call would compile again.
        after = jax.tree.map(
            np.asarray, self.program(objective, cost, window, self.control, *limits)
        )
        if self.reach is None or self.reach.allows(np.r_[after.lanes.coef, after.outcome.coef]):
            return after
        self.reach = None
        return window

    def _derivatives(self, objective: Objective, coef: np.ndarray) -> Derivatives:
        if self.objective is self.problem.objective and not coef.any():
            return self.problem.at_zero
        return Derivatives._make(map(np.asarray, programs.derivatives(objective, coef)))


def _estimates(lambdas: np.ndarray, outcome: Outcome, rows: slice) -> SolvedPath:
    coef, value, converged, _, shrinkage = (x[rows] for x in outcome)
    value, shrinkage = value.astype(float), shrinkage.astype(float)
    return SolvedPath(lambdas[rows], coef, value, converged, shrinkage, np.full(len(coef), None))
