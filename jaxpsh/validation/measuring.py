"""The measures of a split's predictions, on rows that are already read and encoded."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from jaxpsh.core.risk_set import CENTER_ROLES
from jaxpsh.errors import InputError
from jaxpsh.estimation.plan import Plan
from jaxpsh.inputs import Cohort
from jaxpsh.metrics.accuracy import mean_brier
from jaxpsh.metrics.discrimination import concordance_measure, separation
from jaxpsh.metrics.horizon import Horizon, Measure
from jaxpsh.nonparametric.outcomes import Outcomes, outcomes_of

RANKING = "c_index", "d_index"  # the measures that need no horizon
STEPS = 101  # times from 0 to a horizon, over which the prediction error is averaged


class Forecast(NamedTuple):
    """What a fit predicts for n rows.

    Attributes:
        risk: (n,) the log hazard ratio.
        curves: (n, horizons, steps) the incidence on the way to each horizon, which is the last
            step. None if the fit gives no incidence.
        refusal: Why it gives none.
    """

    risk: np.ndarray
    curves: np.ndarray | None = None
    refusal: str = ""

    def take(self, rows: np.ndarray) -> "Forecast":
        curves = None if self.curves is None else self.curves[rows]
        return Forecast(self.risk[rows], curves, self.refusal)


class Scores(NamedTuple):
    """The measures of one split, resample or center. Without a horizon, T is 1.

    Attributes:
        values: (T, measures).
        beside: (T, measures) a resample's optimism, or a center's standard errors.
        reasons: (measure, message) for each NaN.
    """

    values: np.ndarray
    beside: np.ndarray
    reasons: list[tuple[str, str]]


@dataclass
class Judge:
    """The outcomes of some rows. Work on those alone is done once, for any number of forecasts.

    Attributes:
        room: The most rows of any test set, so that the D-index's fits share one program.
    """

    cohort: Cohort
    plan: Plan
    measures: tuple[str, ...]
    horizons: np.ndarray
    room: int
    _at: dict[int, Horizon] = field(default_factory=dict, init=False)

    def of(self, cohort: Cohort) -> Self:
        """The same measures, on other rows."""
        return replace(self, cohort=cohort)

    def blank(self, reasons: list[tuple[str, str]]) -> Scores:
        """Scores that are all NaN."""
        values, beside = np.full((2, max(len(self.horizons), 1), len(self.measures)), np.nan)
        return Scores(values, beside, reasons)

    def score(self, forecast: Forecast, with_errors: bool = False) -> Scores:
        """Every measure at every horizon. A measure of ranking is the same at each."""
        scores = self.blank([])
        for m, name in enumerate(self.measures):
            for t in range(1 if name in RANKING else len(self.horizons)):
                times = slice(None) if name in RANKING else t
                try:
                    found = self._measure(name, t, forecast)
                except InputError as error:
                    scores.reasons.append((name, str(error)))
                    continue
                if not isinstance(found, Measure):
                    scores.values[times, m] = found
                elif found.reason:
                    scores.reasons.append((name, f"It is undefined, as {found.reason}."))
                else:
                    scores.values[times, m] = found.estimate
                    scores.beside[times, m] = found.se if with_errors else np.nan
        return scores

    def _measure(self, name: str, t: int, forecast: Forecast) -> Measure | float:
        if name == "c_index":
            return concordance_measure(forecast.risk, self._ranked)
        if name == "d_index":
            return separation(forecast.risk, self.cohort, self.plan, self.room)
        if forecast.curves is None:
            raise InputError(forecast.refusal)
        at, curves, end = self._horizon(t), forecast.curves[:, t], self.horizons[t]
        if name == "prediction_error":
            return mean_brier(curves, np.linspace(0, end, STEPS), self._patients, end)
        return getattr(at, name)(curves[self._patients.index, -1])

    @cached_property
    def _ranked(self) -> Outcomes:
        """Pairs are compared within centers where each has its own baseline."""
        stratified = CENTER_ROLES[self.plan.model].stratified
        return outcomes_of(self.cohort, self.cohort.center if stratified else None)

    @cached_property
    def _patients(self) -> Outcomes:
        """Censoring is estimated in the user's groups, if any, but not in each center.

        A part of a small center is seldom followed to the horizon.
        """
        return outcomes_of(self.cohort, self.cohort.censoring_group).by_patient()

    def _horizon(self, t: int) -> Horizon:
        if t not in self._at:
            try:
                self._at[t] = Horizon(self._patients, self.horizons[t])
            except InputError as error:
                if self.cohort.censoring_group is None:
                    raise
                raise InputError(
                    "The rows of a censoring group are not observed at "
                    f"{self.horizons[t]:g}. Merge groups, or choose an earlier horizon."
                ) from error
        return self._at[t]
