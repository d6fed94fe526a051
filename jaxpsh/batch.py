"""Many fits that share a design's shape: folds, splits, resamples and imputations.

A member of a batch is the parent's rows with other counts (`Cohort.recount`) or other values. It is
padded to the parent's shape, so the whole batch runs on one set of compiled programs. A member's
fit stops at the path, and its caller computes only what it needs from that.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import TypeVar

import numpy as np

from jaxpsh.estimation.estimates import SolvedPath
from jaxpsh.estimation.plan import Plan
from jaxpsh.estimation.problem import Problem
from jaxpsh.inputs import Cohort
from jaxpsh.models import MODELS
from jaxpsh.runtime.padding import Shape
from jaxpsh.runtime.threads import each

Result = TypeVar("Result")


class FitBatch:
    """The fits of cohorts like the `parent`'s. It keeps none of the parent's arrays.

    Attributes:
        shape: The size to which every member is padded.
        plan: The parent's, without a progress bar for each member.
    """

    def __init__(self, parent: Problem, shape: Shape | None = None) -> None:
        options = parent.plan.options
        self.shape = shape or parent.shape
        self.plan = replace(parent.plan, options=replace(options, progress=False))
        self._progress, self._on_threads = options.progress, parent.suits_threads

    def map(self, work: Callable[[int], Result], count: int, label: str) -> list[Result]:
        """`work(i)` for each member, side by side where that pays, under one progress bar."""
        return each(work, count, label, self._progress, self._on_threads)

    def follow_path(
        self,
        cohort: Cohort,
        lambdas: np.ndarray | None = None,
        *,
        plan: Plan | None = None,
        left_out: dict[int, str] | None = None,
    ) -> tuple[Problem, SolvedPath]:
        """One member's problem and path. It is standardized and weighted from its own rows.

        Args:
            lambdas: The values of an automatic grid, if the member is not to find its own.
            plan: The member's own, if it is not the batch's.
            left_out: Columns to hold at zero, beside those that the member cannot estimate.
        """
        plan = plan or self.plan
        model = MODELS[plan.model]
        return model.follow_path(model.prepare(cohort, plan, self.shape, left_out), lambdas)
