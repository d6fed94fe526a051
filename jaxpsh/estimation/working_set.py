"""Solve a wide problem on a working set of its columns."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from jaxpsh.core.fast.blocks import CPU_BATCH
from jaxpsh.core.penalty import NEGLIGIBLE, GroupPenalty, Groups, runs
from jaxpsh.estimation import programs
from jaxpsh.estimation.estimates import SolvedPath
from jaxpsh.estimation.penalty import group_norms
from jaxpsh.estimation.problem import MOST_COLUMNS, Problem
from jaxpsh.estimation.solver import DenseSolver, Solver
from jaxpsh.options import Options, tolerance
from jaxpsh.penalties import entry_slope

_BEYOND = 16  # columns past `most`, which are enough to show that a solution has too many


class WorkingSetSolver(Solver):
    """Follows λ on a working set of groups, so that no d × d matrix is formed.

    The set holds the non-zero groups and those nearest to entering. Every solution is checked
    against the score of all columns, and is redone with a larger set if a group outside fails.
    """

    def __init__(self, problem: Problem, on_groups: GroupPenalty, options: Options) -> None:
        self.problem, self.on_groups, self.options = problem, on_groups, options
        self.coef = np.zeros(problem.width, options.dtype)
        self._score = problem.score(self.coef) / problem.rows
        self.inside = np.zeros(problem.width, bool)
        # The set is chosen for the last λ of a stride, so a long one would make it needlessly big.
        self.stride = 1 if options.strategy == "sequential" else CPU_BATCH

    @property
    def score(self) -> np.ndarray:
        return self._score

    def stretches(self, lambdas: np.ndarray, most: float = np.inf) -> Iterator[SolvedPath]:
        for start in range(0, len(lambdas), self.stride):
            yield self._solve(lambdas[start : start + self.stride], most)

    def _solve(self, lambdas: np.ndarray, most: float) -> SolvedPath:
        """A solution past `most` is not checked: settling a saturated model can take minutes."""
        groups, margin = self.on_groups.groups, tolerance(self.options) * self.on_groups.groups.unit
        slopes = [self._entry_slope(lam) for lam in lambdas]
        needed = (group_norms(groups, self.coef) > 0) | (slopes[-1] < NEGLIGIBLE)
        needed |= entry_slope(self.on_groups.penalty) == 0  # ridge leaves nothing out
        score_size = group_norms(groups, self.score)
        failing = score_size > slopes[-1] + margin
        while True:
            ranking = np.argsort(-score_size / np.maximum(slopes[-1], NEGLIGIBLE), kind="stable")
            # Far from the solution many groups fail that will not enter, so growth is limited.
            count = int(needed.sum())
            growth = int(min(max(64, count // 2), max(most - count, 0) + _BEYOND))
            worst = ranking[(failing & ~needed)[ranking]][:growth]
            needed = needed | np.isin(groups.first, groups.first[worst])
            if not self.inside.any() or (needed & ~self.inside).any():
                self._gather(needed, ranking, min(most + _BEYOND, MOST_COLUMNS))
            before = self.inner.start
            found = self._widen(self.inner.advance(lambdas, most))
            scores = self.problem.evaluate(found.coef)[1] / self.problem.rows
            score_sizes = np.array([group_norms(groups, score) for score in scores])
            kept = found.converged & found.within(most)
            fails = (score_sizes > np.array(slopes[: len(kept)]) + margin) & kept[:, None]
            score_size, failing = score_sizes.max(axis=0), fails.any(axis=0) & ~self.inside
            if not failing.any():
                self.coef, self._score = found.coef[-1], scores[-1]
                return found
            needed |= group_norms(groups, np.abs(found.coef).max(axis=0)) > 0
            self.inner.start = before

    def _entry_slope(self, lam: float) -> np.ndarray:
        lambdas = (lam * self.on_groups.groups.factor).astype(self.options.dtype)
        if (slope := entry_slope(self.on_groups.penalty)) is not None:
            return self.on_groups.scale * slope * lambdas
        return self.on_groups.scale * np.asarray(
            programs.entry_slope(self.on_groups.penalty, lambdas)
        )

    def _gather(self, needed: np.ndarray, ranking: np.ndarray, most: float) -> None:
        """Make a set of the `needed` columns, and fill its spare room with whole groups.

        It has an eighth to spare, unless that makes it larger than `most`.
        """
        groups, d = self.on_groups.groups, len(needed)
        count = int(needed.sum())
        wanted = max(int(min(count + count // 8, most)), count, groups.width)
        room = self.problem.room_for(wanted) - count
        leaders = ranking[(~needed & (groups.first == np.arange(d)))[ranking]]
        leaders = leaders[np.cumsum(groups.size[leaders]) <= room]
        self.inside = needed | np.isin(groups.first, leaders)
        columns = self.problem.padded_columns(np.flatnonzero(self.inside))

        def subset(values: np.ndarray, fill: Any) -> np.ndarray:
            return np.where(columns < d, values[columns % d], fill).astype(values.dtype)

        first, size = runs(subset(groups.first, columns))
        factor, unit = subset(groups.factor, groups.factor.max()), subset(groups.unit, 1)
        spread, width = subset(groups.spread, 0), min(groups.width, len(columns))
        groups = Groups(first, size, factor, spread, unit, width)
        self.__dict__.pop("inner", None)  # so that two sets are never held at once
        self.inner = DenseSolver(
            self.problem,
            self.on_groups._replace(groups=groups),
            self.options,
            self.problem.take(columns),
            subset(self.coef, 0),
        )

    def _widen(self, found: SolvedPath) -> SolvedPath:
        def wide(values: np.ndarray) -> np.ndarray:
            full = np.zeros((len(values), len(self.inside)), values.dtype)
            full[:, self.inside] = values[:, : self.inside.sum()]
            return full

        return replace(found, coef=wide(found.coef), shrinkage=wide(found.shrinkage))


def dense_or_working_set(problem: Problem, on_groups: GroupPenalty, options: Options) -> Solver:
    """The solver that suits the problem's width."""
    if problem.wide:
        return WorkingSetSolver(problem, on_groups, options)
    return DenseSolver(problem, on_groups, options, problem.objective)
