"""All that a fit knows, as a plain record. Tables, predictions and files are functions of it."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from jaxpsh.arguments import Hazard, Variance
from jaxpsh.inputs import Schema
from jaxpsh.records import (
    Baseline,
    BaselineVariance,
    Frailty,
    Path,
    Recalibration,
    Recipe,
    Record,
    TimeEffects,
)

NEAR_TIE = 2  # A smaller difference in BIC is by custom no evidence for either model.


@dataclass(frozen=True, eq=False, repr=False)
class Pooling(Record):
    """What a fit on m imputed tables keeps of them.

    Attributes:
        tables: The fit in each, at the chosen λ. Empty if the tables do not differ in any column
            of the model, which makes the fit an ordinary one.
        imputed: (column, how many of its values were filled in), for the model's columns.
        drawn_for, digest: After missing="impute", the model that they were drawn for, and
            `Incomplete.digest`. The same rows then give the same tables again.
    """

    m: int
    tables: tuple["FitRecord", ...] = ()
    imputed: tuple[tuple[str, int], ...] = ()
    drawn_for: Schema | None = None
    digest: str | None = None


@dataclass(frozen=True, eq=False, repr=False)
class FitRecord(Record):
    """The fields of a saved file. A new one needs the default None, and a check on loading."""

    model: str
    penalty: str | None
    criterion: str
    names: tuple[str, ...]
    path: Path
    chosen: int  # the row of `path`
    covariance: np.ndarray  # (s, s), over the s non-zero coefficients in their order
    schema: Schema
    recipe: Recipe
    baseline: Baseline | None  # None for the highly stratified model
    time_effects: TimeEffects | None = None
    frailty: Frailty | None = None
    left_out: tuple[str, ...] = ()  # constant or collinear columns, held at zero
    infinite: tuple[str, ...] = ()  # columns whose estimate has no finite value
    best: int | None = None  # the row that the criterion chose, if `at` has left it
    baseline_variance: BaselineVariance | None = field(default=None, metadata={"key": "spread"})
    whole: tuple[int, int, int] | None = None  # rows, centers and events of all processes
    corrected: bool | None = None  # True under variance="corrected"
    selected_by: str | None = None  # after `refit`, the penalty that chose the terms
    few_events: tuple[str, ...] | None = None  # selected columns that rest on a few events
    cause_specific: bool | None = None  # True for that hazard; else it is the subdistribution's
    ranges: Mapping[str, Any] | None = None  # [low, middle, high] of each numeric variable
    pooled_baseline: Baseline | None = None  # in the stratified model, that of a new center
    pooled_variance: BaselineVariance | None = None  # its error, after `with_intervals`
    model_based: bool | None = None  # True under variance="model"
    understated: tuple[str, ...] | None = None  # columns whose sandwich is far below the model's
    recalibration: Recalibration | None = None
    pooling: Pooling | None = None  # for a fit on imputations

    @property
    def tables(self) -> tuple["FitRecord", ...]:
        """The fit in each imputed table; none for an ordinary fit."""
        return () if self.pooling is None else self.pooling.tables

    @property
    def hazard(self) -> Hazard:
        return "cause_specific" if self.cause_specific else "subdistribution"

    @property
    def variance(self) -> Variance:
        return "corrected" if self.corrected else "model" if self.model_based else "sandwich"

    @property
    def coef(self) -> np.ndarray:
        return self.path.coef[self.chosen]

    @property
    def se(self) -> np.ndarray:
        se = np.full(len(self.names), np.nan)
        se[self.coef != 0] = np.sqrt(np.diag(self.covariance))
        return se

    @property
    def cov(self) -> np.ndarray:
        cov = np.full((len(self.names),) * 2, np.nan)
        cov[np.ix_(self.coef != 0, self.coef != 0)] = self.covariance
        return cov

    @property
    def selected(self) -> tuple[str, ...]:
        return tuple(self.names[j] for j in np.flatnonzero(self.coef))

    @property
    def without_se(self) -> list[str]:
        """The selected columns that have no standard error."""
        return [self.names[j] for j in np.flatnonzero((self.coef != 0) & np.isnan(self.se))]

    @property
    def log_likelihood(self) -> float:
        return float(self.path.log_likelihood[self.chosen])

    @property
    def lambda_(self) -> float:
        return float(self.path.lambdas[self.chosen])

    @property
    def converged(self) -> bool:
        return bool(self.path.converged[self.chosen])

    @property
    def rival(self) -> int | None:
        """The row of the path's best model with other columns, if BIC nearly chose it.

        Under AIC one more column never costs more than 2, so nearly every choice would have one.
        """
        path = self.path
        if self.criterion not in ("BIC", "EBIC") or self.best is not None:
            return None
        other = path.converged & np.any((path.coef != 0) != (self.coef != 0), axis=1)
        near = np.flatnonzero(other & (path.criterion < path.criterion[self.chosen] + NEAR_TIE))
        return int(near[np.argmin(path.criterion[near])]) if len(near) else None


def hazard_name(fit: FitRecord) -> str:
    """Either "subdistribution" or "cause-specific"."""
    return fit.hazard.replace("_", "-")


def cause_name(fit: FitRecord) -> str:
    """The cause as a sentence names it: "relapse", or "status 1"."""
    cause = fit.schema.cause
    return cause if isinstance(cause, str) else f"status {cause}"


def ratio_name(fit: FitRecord) -> str:
    """What a hazard ratio's axis shows."""
    return f"{hazard_name(fit).capitalize()} hazard ratio of {cause_name(fit)}"


def selection_caveat(fit: FitRecord) -> str:
    """What to add to "95% interval" if the data chose the columns."""
    return ", ignoring the selection" if fit.penalty or fit.selected_by else ""
