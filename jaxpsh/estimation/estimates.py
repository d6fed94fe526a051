"""Solutions on the solver's scale: a whole path, and the one that inference starts from."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from jaxpsh.core.penalty import NEGLIGIBLE
from jaxpsh.estimation.problem import Problem

_BY_LAMBDA = ("lambdas", "coef", "log_likelihood", "converged", "shrinkage", "effects")


@dataclass(frozen=True)
class SolvedPath:
    """A path, or a stretch of one.

    Attributes:
        lambdas, log_likelihood, converged: (L,).
        coef: (L, D).
        shrinkage: (L, D) the diagonal of the paper's nA.
        effects: (L,) objects: whatever else the model estimates at each λ, or None.
        saturated: Whether the grid was ended early, for having too many columns.
    """

    lambdas: np.ndarray
    coef: np.ndarray
    log_likelihood: np.ndarray
    converged: np.ndarray
    shrinkage: np.ndarray
    effects: np.ndarray
    saturated: bool = False

    def take(self, rows: np.ndarray | slice) -> Self:
        return replace(self, **{name: getattr(self, name)[rows] for name in _BY_LAMBDA})

    def within(self, most: float) -> np.ndarray:
        """(L,) which λ come before the first that has more than `most` columns."""
        return np.logical_and.accumulate(np.count_nonzero(self.coef, axis=1) <= most)


def join(stretches: Sequence[SolvedPath]) -> SolvedPath:
    whole: dict[str, Any] = {
        name: np.concatenate([getattr(part, name) for part in stretches]) for name in _BY_LAMBDA
    }
    return SolvedPath(**whole)


@dataclass(frozen=True)
class Estimate:
    """One λ of a path.

    Attributes:
        problem: Its score and information are the model's in the coefficients alone. Any random
            effects follow the coefficients, as they would if they were estimated again.
        conditional: The problem with any random effects held at their estimates.
        coef, shrinkage: (D,) on the solver's scale; the latter is the diagonal of nA.
        effects: Whatever else the model estimated.
    """

    problem: Problem
    conditional: Problem
    coef: np.ndarray
    shrinkage: np.ndarray
    effects: Any = None

    @cached_property
    def columns(self) -> np.ndarray:
        """The solver's columns that are in the model."""
        return in_model(self.problem, self.coef, self.shrinkage)

    @cached_property
    def selected(self) -> np.ndarray:
        """The non-zero entries of β."""
        return np.flatnonzero(self.problem.scaling.to_user(self.coef))

    @cached_property
    def information(self) -> np.ndarray:
        """Over `columns`."""
        if not len(self.columns):
            return np.zeros((0, 0))
        return self.problem.information(self.coef, self.columns)

    @property
    def to_selected(self) -> np.ndarray:
        """The (columns, selected) matrix that carries the solver's coefficients to the user's."""
        basis = self.columns[:, None] == np.arange(self.problem.width)
        return self.problem.scaling.to_user(basis)[:, self.selected]


def in_model(problem: Problem, coef: np.ndarray, shrinkage: np.ndarray) -> np.ndarray:
    """The columns of non-zero or unpenalized groups, and the main effects of those."""
    scaling = problem.scaling
    free = scaling.arrange(problem.plan.unpenalized) & unshrunk(problem, shrinkage)
    used = np.isin(scaling.groups, scaling.groups[coef != 0]) | free
    return np.flatnonzero(scaling.with_main_effects(used))


def unshrunk(problem: Problem, shrinkage: np.ndarray) -> np.ndarray:
    """Where the penalty is flat. The 1e6 undoes the 1e-6 that `lqa_diagonal` adds to a size."""
    return shrinkage <= problem.rows * NEGLIGIBLE * 1e6
