"""What the three schemes share. A split is one division of the rows, and has one fit."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, ClassVar, NamedTuple

import numpy as np

from jaxpsh.criteria import Criterion
from jaxpsh.estimation.building import patient_counts
from jaxpsh.estimation.plan import Plan
from jaxpsh.estimation.problem import Problem
from jaxpsh.inputs import Cohort
from jaxpsh.runtime.padding import Shape
from jaxpsh.validation.measuring import Forecast, Judge, Scores


class Division(NamedTuple):
    """The rows that one split fits, and those that it predicts.

    Attributes:
        held_out: Which rows of `test` have a patient who is not in `training`.
        criterion: The split's own, if it is not the plan's.
    """

    training: Cohort
    test: Cohort
    held_out: np.ndarray | slice = slice(None)
    criterion: Criterion | None = None


class Scheme(ABC):
    """How the rows are divided, which measures are taken, and how those are summarized.

    It keeps what it takes to draw any split again, which is less than storing them all, and no
    covariate or outcome. A row with a count is divided patient by patient, as its repeated rows
    would be.

    Attributes:
        count: How many splits there are.
        index: (n,) each row's position in the user's data.
        last_row: (n,) the last row of each row's patient.
        patients: (n,) how many patients each row belongs to: its count, or 1.
    """

    name: ClassVar[str]
    unit: ClassVar[str]  # what each row of `Validation.measures` is about
    measures: ClassVar[tuple[str, ...]]

    def __init__(self, cohort: Cohort, plan: Plan, count: int, seed: int) -> None:
        self.count, self.seed = count, seed
        self.index, self.last_row = cohort.index, cohort.last_row
        self.patients = patient_counts(cohort)[cohort.last_row]

    @property
    def labels(self) -> Sequence[Any]:
        """The name of each unit."""
        return range(self.count)

    def units_of(self, split: int) -> Sequence[int]:
        """The positions in `labels` of the units that a split measures."""
        return [split]

    @abstractmethod
    def held_out(self, split: int) -> np.ndarray:
        """(n,) how many of each row's patients the split's fit does not see."""

    def fitted(self, split: int) -> np.ndarray:
        """(n,) how many times each row is in the split's fit."""
        return self.patients - self.held_out(split)

    def divide(self, cohort: Cohort, split: int) -> Division:
        held = self.held_out(split)
        return Division(cohort.recount(self.patients - held), cohort.recount(held))

    def shape(self, whole: Problem) -> Shape:
        """A padded size that holds the training rows of every split, given the problem of all."""
        return whole.shape

    @abstractmethod
    def score(self, judge: Judge, forecast: Forecast, division: Division) -> list[Scores]:
        """The measures of each of a split's units. `judge` has all rows of the data."""

    @abstractmethod
    def summarize(self, measure: str, values: np.ndarray, beside: np.ndarray) -> dict[str, float]:
        """One row of `Validation.summary`, from each unit's `Scores` for one measure and time."""

    @abstractmethod
    def describe(self) -> str:
        """A line that says how the rows were divided."""

    @property
    def row_noun(self) -> str:
        several = np.any(self.last_row != np.arange(len(self.index)))
        return "patients" if several else "rows"

    def by_row(self, ends: np.ndarray) -> np.ndarray:
        """(n,) how many times each row's patient is among those whose last rows are `ends`."""
        return np.bincount(ends, minlength=len(self.index))[self.last_row]


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"


def repeated(cohort: Cohort, copies: np.ndarray, new_centers: bool = False) -> Cohort:
    """Each row `copies` times. A copy is another patient, and with `new_centers` another center."""
    rows = np.repeat(np.arange(len(copies)), copies)
    copy = np.arange(len(rows)) - np.repeat(np.cumsum(copies) - copies, copies)

    def apart(codes: np.ndarray | None) -> np.ndarray | None:
        if codes is None:
            return None
        return np.unique(codes.astype(int) * copies.max() + copy, return_inverse=True)[1]

    cohort = cohort.take(rows)
    center = apart(cohort.center) if new_centers else cohort.center
    return replace(cohort, patient=apart(cohort.patient), center=center)
