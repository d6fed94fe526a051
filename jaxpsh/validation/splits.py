"""Random splits into four fifths and one. They see centers and counts, and never an outcome."""

import numpy as np

from jaxpsh.core.risk_set import CENTER_ROLES
from jaxpsh.errors import InputError
from jaxpsh.estimation.plan import Plan
from jaxpsh.inputs import Cohort
from jaxpsh.validation.measuring import Forecast, Judge, Scores
from jaxpsh.validation.scheme import Division, Scheme, counted

PARTS = 5


class Splits(Scheme):
    """Hold out a fifth of the centers where those are the units, and else a fifth of each center.

    Attributes:
        whole: Whether whole centers are held out.
        row: (patients,) the last row of each patient who can be held out.
        center: (patients,) codes from 0, none unused.
    """

    name, unit = "splits", "split"
    measures = "c_index", "d_index", "prediction_error", "auc"

    def __init__(self, cohort: Cohort, plan: Plan, count: int, seed: int) -> None:
        super().__init__(cohort, plan, count, seed)
        row, self.whole = cohort.patients(), CENTER_ROLES[plan.model].clustered
        center = np.zeros(len(row), int) if cohort.center is None else cohort.center[row]
        if plan.model == "stratified":
            # Holding out a center's only patient would leave no baseline to predict from.
            accompanied = np.bincount(center)[center] > 1
            row, center = row[accompanied], center[accompanied]
        self.row, (labels, self.center) = row, np.unique(center, return_inverse=True)
        if self.whole and len(labels) < 3:
            raise InputError(
                f"model={plan.model!r} is validated on whole centers, and {len(labels)} are too "
                "few to split. Use model='stratified' or 'pooled'."
            )
        if not self.whole and len(row) < 2 * PARTS:
            raise InputError(f"{len(row)} rows are too few to hold out a fifth of them.")

    def held_out(self, split: int) -> np.ndarray:
        rng = np.random.default_rng([self.seed, split])
        place = rng.permutation(int(self.center.max()) + 1)
        if self.whole:
            held = np.flatnonzero(place[self.center] < round(len(place) / PARTS))
        else:
            # Line the patients up by center, shuffled, and take every fifth. Each center then gives
            # a fifth to within one patient, and every patient has the same chance.
            order = np.argsort(place[self.center] + rng.random(len(self.row)) / 2)
            held = order[rng.integers(PARTS) :: PARTS]
        return self.by_row(self.row[held])

    def score(self, judge: Judge, forecast: Forecast, division: Division) -> list[Scores]:
        return [judge.of(division.test).score(forecast)]

    def summarize(self, measure: str, values: np.ndarray, beside: np.ndarray) -> dict[str, float]:
        values = values[~np.isnan(values)]
        mean = values.mean() if len(values) else np.nan
        sd = values.std(ddof=1) if len(values) > 1 else np.nan
        return {"mean": mean, "sd": sd, "splits": len(values)}

    def describe(self) -> str:
        part = "each center" if self.center.any() else f"the {self.row_noun}"
        part = "the centers" if self.whole else part
        return f"{counted(self.count, 'split')}, each holding out a fifth of {part}"
