"""The checked rows of a fit as plain arrays, and whether their centers suit a model."""

from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from jaxpsh.errors import InputError, warn
from jaxpsh.inputs.cohorts.schema import Schema
from jaxpsh.inputs.outcomes import last_rows, shares_of_follow_up
from jaxpsh.inputs.tables import Matrix

_MOST_PATIENTS = 10**8


@dataclass(frozen=True)
class Cohort:
    """Checked rows, none missing and none of weight zero. Arrays may be the user's: never write.

    Attributes:
        X: (n, d) float64, which may be sparse.
        time: (n,) float64.
        status: (n,) 0 for censored, 1 for the cause of interest, 2 for any other.
        index: (n,) each row's position in the user's data.
        center: (n,) positions in `schema.centers`.
        entry, weights, counts: (n,) float64.
        censoring_group: (n,) codes from 0.
        censoring_covariates: (n, q) float64.
        offset: (n,) a known term in each row's linear predictor.
        patient: (n,) codes, where a patient may have several rows. Those follow each other in time
            without gap or overlap. All but the last have status 0, and they share their center,
            weight, count, censoring group and censoring covariates.
        outcome: (n,) positions in `schema.outcomes`, if the rows were read for every cause.
        inner: (n, q) the `inner_variables` of the encoding, if it has any and they were given.
    """

    schema: Schema
    X: Matrix
    time: np.ndarray
    status: np.ndarray
    index: np.ndarray
    center: np.ndarray | None = None
    entry: np.ndarray | None = None
    weights: np.ndarray | None = None
    counts: np.ndarray | None = None
    censoring_group: np.ndarray | None = None
    censoring_covariates: np.ndarray | None = None
    offset: np.ndarray | None = None
    patient: np.ndarray | None = None
    outcome: np.ndarray | None = None
    inner: np.ndarray | None = None

    def take(self, rows: np.ndarray) -> Self:
        """The same cohort with only `rows`. Codes and the schema keep their meaning."""
        values = {field.name: getattr(self, field.name) for field in fields(self)}
        taken: dict[str, Any] = {k: v[rows] for k, v in values.items() if isinstance(v, Matrix)}
        return replace(self, **taken)

    @cached_property
    def last_row(self) -> np.ndarray:
        """(n,) the position of the last row of each row's patient."""
        return last_rows(self.patient, self.time)

    @property
    def is_last(self) -> np.ndarray:
        """(n,) whether a row ends its patient's follow-up."""
        return self.last_row == np.arange(len(self.time))

    @property
    def first_entry(self) -> np.ndarray | None:
        """(n,) the time at which each row's patient came under observation."""
        if self.patient is None or self.entry is None:
            return self.entry
        first = np.full(len(self.time), np.inf)
        np.minimum.at(first, self.last_row, self.entry)
        return first[self.last_row]

    @property
    def share_of_patient(self) -> np.ndarray:
        """(n,) each row's share of its patient's follow-up."""
        if self.patient is None or self.entry is None:
            return np.ones(len(self.time))
        return shares_of_follow_up(self.last_row, self.entry, self.time)

    def patients(self) -> np.ndarray:
        """The last row of each patient: a row with a count is repeated that many times."""
        rows = np.flatnonzero(self.is_last)
        if self.counts is None:
            return rows
        if self.counts.sum() > _MOST_PATIENTS:
            raise InputError(
                f"counts adds up to {self.counts.sum():,.0f} patients, and at most "
                f"{_MOST_PATIENTS:,} can be split at random. Use criterion='bic' on all of them."
            )
        return np.repeat(rows, self.counts[rows].astype(int))

    def recount(self, counts: np.ndarray) -> Self:
        """The cohort with (n,) `counts` of the patients whom each row ends."""
        counts = counts[self.last_row]
        cohort = self if self.counts is None else replace(self, counts=counts.astype(float))
        return cohort.take(np.flatnonzero(counts))


# A censoring curve from fewer rows is too coarse; a sandwich from fewer centers is too small.
SMALL_CENTER = 10
FEW_CENTERS = {"sandwich": 20, "corrected": 10, "model": 0}


def check_centers(cohort: Cohort, model: str, variance: str = "sandwich") -> None:
    """Refuse a model that the centers cannot support, and warn of one that they suit badly."""
    if model == "pooled":
        return
    if cohort.center is None:
        raise InputError(f"model={model!r} needs a center. Pass center=, or use model='pooled'.")
    last = cohort.is_last
    sizes = np.bincount(cohort.center, last if cohort.counts is None else last * cohort.counts)
    sizes = sizes[sizes > 0]
    if len(sizes) == 1 and model != "stratified":
        raise InputError(
            f"model={model!r} needs several centers, but every row is in one center. "
            "Use model='pooled'."
        )
    if sizes.max() == 1 and model in ("stratified", "highly_stratified"):
        raise InputError(
            f"model={model!r} compares rows within a center, but each center has one row. "
            "Check center=, or use model='pooled'."
        )
    # By rows, so that a registry's tail of tiny centers does not outvote the large ones.
    share = sizes[sizes < SMALL_CENTER].sum() / sizes.sum()
    small, few = share > 0.5, len(sizes) < FEW_CENTERS[variance]
    if model == "stratified" and small:
        warn(
            f"{share:.0%} of the rows are in centers of fewer than {SMALL_CENTER} rows, too small "
            "for model='stratified', whose standard errors need large centers. Use "
            "model='highly_stratified'" + (" or, with so few centers, 'pooled'." if few else ".")
        )
    if model in ("marginal", "highly_stratified") and few:
        _warn_of_few(len(sizes), model, variance, small)


def _warn_of_few(centers: int, model: str, variance: str, small: bool) -> None:
    remedy = "Use model='stratified'" + (" or, with centers so small, 'pooled'." if small else ".")
    if centers >= FEW_CENTERS["corrected"]:
        remedy = "Pass variance='corrected'."
    elif variance != "corrected":
        remedy += " If you keep this model, variance='corrected' mends some of the error."
    even = ", even when corrected" if variance == "corrected" else ""
    warn(
        f"{centers} centers are too few for model={model!r}: its standard errors treat each center "
        f"as one observation, and are too small with fewer than {FEW_CENTERS[variance]}{even}. "
        + remedy
    )
