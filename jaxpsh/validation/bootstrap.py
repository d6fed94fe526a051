"""Harrell's bootstrap: how much better a fit does on its own rows than on their population.

A resample stands to the data as the data stand to the population. So a fit's optimism is its
measure on its resample, less its measure on the original rows.
"""

from dataclasses import replace

import numpy as np

from jaxpsh.core.risk_set import CENTER_ROLES
from jaxpsh.criteria import CV, Criterion
from jaxpsh.errors import InputError
from jaxpsh.estimation.plan import Plan
from jaxpsh.estimation.problem import Problem
from jaxpsh.inputs import Cohort
from jaxpsh.runtime import sharding
from jaxpsh.runtime.padding import Shape
from jaxpsh.selection.cross_validation import deal
from jaxpsh.validation.measuring import Forecast, Judge, Scores
from jaxpsh.validation.scheme import Division, Scheme, counted, repeated


class Resamples(Scheme):
    """Draw the model's independent units with replacement, and keep each stratum's size.

    Attributes:
        whole: Whether the units are centers, and not patients.
        row: (patients,) each patient's last row.
        center: (n,) codes from 0: each row's center if `whole`, and else its stratum.
    """

    name, unit = "bootstrap", "resample"
    measures = "c_index", "auc", "brier", "oe", "slope"

    def __init__(self, cohort: Cohort, plan: Plan, count: int, seed: int) -> None:
        super().__init__(cohort, plan, count, seed)
        role, criterion = CENTER_ROLES[plan.model], plan.criterion
        self.whole, self.center = role.clustered, np.zeros(len(self.index), int)
        if cohort.center is not None and (role.clustered or role.stratified):
            self.center = np.unique(cohort.center, return_inverse=True)[1]
        row = cohort.patients()
        self.row = row[np.argsort(self.center[row], kind="stable")]
        sizes = np.bincount(self.center[row])
        self._first, self._size = np.repeat(np.cumsum(sizes) - sizes, sizes), sizes.repeat(sizes)
        automatic = isinstance(criterion, CV) and np.ndim(criterion.folds) == 0
        self._cv = criterion if automatic else None

        if self.whole and len(sizes) < 3:
            raise InputError(
                f"model={plan.model!r} is validated on whole centers, and {len(sizes)} are too few "
                "to resample. Use model='stratified' or 'pooled'."
            )
        if self._cv and not self.whole and self.patients.max() > 1:
            raise InputError(
                "scheme='bootstrap' does not take counts= with the automatic folds of CV, since it "
                "could not keep a patient who is drawn twice in one fold. Repeat the rows, pass "
                "CV(folds=labels), or use criterion='bic'."
            )

    def _draw(self, split: int) -> np.ndarray:
        """How many times each center is drawn, or each patient of `row`."""
        rng = np.random.default_rng([self.seed, split])
        if self.whole:
            centers = int(self.center.max()) + 1
            return np.bincount(rng.integers(centers, size=centers), minlength=centers)
        return np.bincount(self._first + rng.integers(self._size), minlength=len(self.row))

    def held_out(self, split: int) -> np.ndarray:
        missed = self._draw(split) == 0
        return self.patients * missed[self.center] if self.whole else self.by_row(self.row[missed])

    def fitted(self, split: int) -> np.ndarray:
        drawn = self._draw(split)
        if self.whole:
            return self.patients * drawn[self.center]
        return self.by_row(self.row.repeat(drawn))

    def divide(self, cohort: Cohort, split: int) -> Division:
        fitted = self.fitted(split)
        if self.whole:
            resample = repeated(cohort, fitted // self.patients, new_centers=True)
        else:
            resample = replace(cohort, counts=fitted.astype(float)).take(np.flatnonzero(fitted))
        unseen = np.flatnonzero(self.held_out(split))
        return Division(resample, cohort, unseen, self._with_folds(cohort, fitted > 0))

    def shape(self, whole: Problem) -> Shape:
        """A resample that draws the large centers has more rows than the data."""
        if not self.whole:
            return whole.shape
        most = max(np.sum(self.fitted(split) // self.patients) for split in range(self.count))
        # Few sizes mean few compilations, and each must divide among the devices.
        devices = len(sharding.resolve(whole.plan.options.devices)) or 1
        step = devices * -(-whole.shape.rows // (8 * devices))
        return Shape.roomy(max(whole.shape.rows, step * (int(most) // step + 1)))

    def _with_folds(self, cohort: Cohort, drawn: np.ndarray) -> Criterion | None:
        """The plan's CV with a fold for each of the `drawn` rows, which its copies then share.

        A copy in another fold would predict its twin, and so favor too small a penalty.
        """
        if not isinstance(self._cv, CV):
            return None
        distinct, labels = cohort.take(np.flatnonzero(drawn)), np.zeros(cohort.schema.rows, int)
        fold = deal(self._cv, distinct, self.whole).argmax(axis=0)
        labels[distinct.index] = fold[distinct.last_row]
        return replace(self._cv, folds=labels)

    def score(self, judge: Judge, forecast: Forecast, division: Division) -> list[Scores]:
        resample, on_original = division.training, judge.score(forecast)
        own = judge.of(resample).score(forecast.take(self.index.searchsorted(resample.index)))
        optimism = own.values - on_original.values
        values = np.where(np.isnan(optimism), np.nan, on_original.values)
        return [Scores(values, optimism, on_original.reasons + own.reasons)]

    def summarize(self, measure: str, values: np.ndarray, beside: np.ndarray) -> dict[str, float]:
        optimism = beside[~np.isnan(beside)]
        return {"optimism": optimism.mean() if len(optimism) else np.nan}

    def describe(self) -> str:
        within = " within each center" * bool(self.center.any())
        units = "centers" if self.whole else self.row_noun + within
        return f"{counted(self.count, 'bootstrap resample')} of the {units}"
