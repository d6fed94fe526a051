"""Take the compiled path down a grid of λ in short calls, so that Ctrl-C and a bar can work."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

import jax
import numpy as np

from jaxpsh.core import paths
from jaxpsh.core.design import Objective
from jaxpsh.core.newton import Iterate, start_at
from jaxpsh.core.paths import NO_LIMIT, Control, PathState, Workload
from jaxpsh.core.penalty import GroupPenalty
from jaxpsh.estimation import programs
from jaxpsh.estimation.estimates import SolvedPath, join
from jaxpsh.estimation.problem import Problem
from jaxpsh.options import Options, tolerance
from jaxpsh.runtime import sharding

_GRID = 64  # the length to which a stretch of λ is padded
# In multiplications. A call that Ctrl-C abandons should soon end by itself.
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


class DenseSolver(Solver):
    """A `Solver` whose information matrix has every column of its `objective`.

    Attributes:
        start: Where the next λ climbs from.
        information: Over n, on the device; None until it is needed.
    """

    def __init__(
        self,
        problem: Problem,
        penalty: GroupPenalty,
        options: Options,
        objective: Objective,
        start: Any = None,
    ) -> None:
        d, self.dtype = len(penalty.groups.first), np.dtype(options.dtype)
        self.problem, self.objective, self.program = problem, objective, programs.advance
        self.start = start_at(np.zeros(d, self.dtype) if start is None else start)
        self.information: Any = None

        on_cpu, cells = sharding.on_cpu(options.devices), problem.design.sets.cells
        penalized = penalty.groups.factor.any()
        solver: str = "lqa" if options.solver == "auto" and not penalized else options.solver
        # A given grid may be as short as one λ, and a lane for each would compile another program.
        lambdas = _GRID if penalized and problem.plan.lambdas.size > 2 else 1
        # One program serves every penalty on a small table, which saves more than lanes would.
        convex = bool(penalty.penalty.convex) and not (problem.small and options.strategy == "auto")
        work = Workload(cells, d, self.dtype, lambdas, convex, on_cpu)
        solver, lanes = paths.resolve(solver, options.strategy, work)
        limits = (
            self.dtype.type(tolerance(options)),
            np.int32(min(options.max_iterations, int(NO_LIMIT))),
        )
        self.control = Control(*limits, solver, lanes)
        if solver != "cd" and penalty.groups.width > 1:
            # LQA asks only whether there are groups, so any formula can share this program.
            penalty = penalty._replace(groups=replace(penalty.groups, width=d))
        self.penalty = penalty

        nodes = 1 if problem.design.nodes is None else 16
        step = nodes * cells * max(d, 16) + d**2 * (d if solver == "lqa" else 32)  # products
        self.rounds = np.int32(max(1, _WORK_PER_CALL // (step * lanes)) if on_cpu else _GRID)

    @property
    def score(self) -> np.ndarray:
        return np.asarray(self.start.score)

    def stretches(self, lambdas: np.ndarray, most: float = np.inf) -> Iterator[SolvedPath]:
        limits, room = (self.rounds, np.int32(min(most, int(NO_LIMIT)))), _GRID + self.control.lanes
        for first in range(0, len(lambdas), _GRID):
            grid = lambdas[first : first + _GRID]
            penalty = self.penalty._replace(lam=np.resize(grid, _GRID).astype(self.dtype))
            state = paths.begin(np, self.start, self.information, room, len(grid))
            if self.information is None:
                state = self._first_information(penalty, state, limits)
            solved, end = 0, len(grid)
            while solved < end:
                state, shrinkage = self._call(penalty, state, limits)
                rows = slice(solved, int(state.position))
                solved, end = rows.stop, int(state.end)
                if rows.stop > rows.start:
                    yield self._finished(grid, state, shrinkage, rows)
            if end < len(grid):
                return

    def _first_information(self, penalty: GroupPenalty, state: PathState, limits: Any) -> PathState:
        """The solver is compiled first, since another thread may be compiling the information."""
        square = np.empty((len(self.start.coef),) * 2, self.dtype)
        blank = state._replace(information=square)
        self.program.compile(self.objective, penalty, blank, self.control, *limits)
        return state._replace(information=self._information(self.start.coef))

    def _call(self, penalty: GroupPenalty, state: PathState, limits: Any) -> tuple[PathState, Any]:
        """One pass through the loop of `paths.follow`. The state stays on the device."""
        if (stale := int(state.stale)) >= 0:
            information = self._information(np.asarray(state.iterates.coef)[stale])
            state = paths.informed(state, information, stale)
        if isinstance(state.information, jax.Array) and len(state.information.devices()) > 1:
            state = jax.device_get(state)  # or each placement of it would compile again
        return self.program(self.objective, penalty, state, self.control, *limits)

    def _information(self, coef: np.ndarray) -> Any:
        problem = self.problem
        if self.objective is problem.objective and not coef.any():
            return problem.cast(problem.null_information / problem.rows)
        return programs.information(self.objective, coef, problem.cast(1 / problem.rows))

    def _finished(
        self, grid: np.ndarray, state: PathState, shrinkage: Any, rows: slice
    ) -> SolvedPath:
        found, n = Iterate._make(np.asarray(x)[rows] for x in state.iterates), self.problem.rows
        self.start, self.information = Iterate._make(x[-1] for x in found), state.information
        return SolvedPath(
            lambdas=grid[rows],
            coef=found.coef,
            log_likelihood=(self.dtype.type(n) * found.value).astype(float),
            converged=np.asarray(state.converged)[rows],
            shrinkage=n * np.asarray(shrinkage)[rows].astype(float),
            effects=np.full(len(found.coef), None),
        )
