"""Random splits into four fifths and one. They see centers and counts, and never an outcome."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from jaxpsh.core.risk_set import CENTER_ROLES
from jaxpsh.errors import InputError
from jaxpsh.estimation.building import patient_counts
from jaxpsh.inputs import Cohort

PARTS = 5


@dataclass(frozen=True, eq=False)
class Splits:
    """What it takes to draw any split again, which is less than storing them all.

    A row with a count is split patient by patient, as its repeated rows would be.

    Attributes:
        whole: Whether whole centers are held out, and not a share of each.
        index: (n,) each row's position in the user's data.
        last_row: (n,) the last row of each row's patient.
        row: (patients,) the last row of each patient who can be held out.
        center: (patients,) codes from 0, none unused.
    """

    seed: int
    whole: bool
    index: np.ndarray
    last_row: np.ndarray
    row: np.ndarray
    center: np.ndarray

    @classmethod
    def of(cls, cohort: Cohort, model: str, seed: int) -> Self:
        row, whole = cohort.patients(), CENTER_ROLES[model].clustered
        center = np.zeros(len(row), int) if cohort.center is None else cohort.center[row]
        if model == "stratified":
            # Holding out a center's only patient would leave no baseline to predict from.
            accompanied = np.bincount(center)[center] > 1
            row, center = row[accompanied], center[accompanied]
        labels, center = np.unique(center, return_inverse=True)
        if whole and len(labels) < 3:
            raise InputError(
                f"model={model!r} is validated on whole centers, and {len(labels)} are too few to "
                "split. Use model='stratified' or 'pooled'."
            )
        if not whole and len(row) < 2 * PARTS:
            raise InputError(f"{len(row)} rows are too few to hold out a fifth of them.")
        return cls(seed, whole, cohort.index, cohort.last_row, row, center)

    @property
    def several_rows(self) -> bool:
        """Whether any patient has more than one row."""
        return bool(np.any(self.last_row != np.arange(len(self.index))))

    def held_out(self, split: int) -> np.ndarray:
        """(n,) how many of each row's patients the split holds out."""
        rng = np.random.default_rng([self.seed, split])
        place = rng.permutation(int(self.center.max()) + 1)
        if self.whole:
            held = place[self.center] < round(len(place) / PARTS)
        else:
            # Every fifth of a shuffled line-up by center: each center gives a fifth to within one
            # patient, and however small it is, its patients have the same chance as any.
            order = np.argsort(place[self.center] + rng.random(len(self.row)) / 2)
            held = order[rng.integers(PARTS) :: PARTS]
        return np.bincount(self.row[held], minlength=len(self.index))[self.last_row]

    def most_rows(self, splits: int) -> int:
        """A bound on the rows that any of the first `splits` splits holds out."""
        if self.whole or self.several_rows:
            return max(int(np.count_nonzero(self.held_out(split))) for split in range(splits))
        return min(len(self.index), len(self.row) // PARTS + 1)

    def divide(self, cohort: Cohort, split: int) -> tuple[Cohort, Cohort]:
        """The training rows and the held-out rows."""
        held = self.held_out(split)
        return cohort.recount(patient_counts(cohort) - held), cohort.recount(held)
